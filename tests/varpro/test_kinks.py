"""Breakpoints and thresholds, whose minima often lie on a kink of the rss."""

import numpy as np
import pytest
from scipy.optimize import minimize

import qr_wy_diff as qd

from ..support.common import random
from ..support.fits import assert_converged

T = np.arange(1.0, 15)
# Each true x puts a kink on a data point. The triangle's kinks follow no axis of x.
MODELS = {
    "a breakpoint": (lambda x: [np.minimum(T, x[0]), 1], [4.0]),
    "a threshold": (lambda x: [np.sqrt(np.maximum(T - x[0], 0)), 1], [4.0]),
    "a delayed decay": (lambda x: [np.exp(-x[1] * np.maximum(T - x[0], 0)), 1], [4, 0.3]),
    "two breakpoints": (lambda x: [np.minimum(T, x[0]), np.maximum(T, x[1]), 1], [4.0, 10]),
    "a triangle": (lambda x: [np.maximum(1 - abs(T - x[0]) / x[1], 0), 1], [7.3, 3.7]),
}


def matrix(basis, x):
    return np.column_stack(np.broadcast_arrays(*basis(np.asarray(x))))


def assert_local_minimum(basis, y, x, errors):
    """No point within a hundredth of a standard error is better by a share of one."""

    def rss(u):
        return np.linalg.lstsq(matrix(basis, x + errors * np.clip(u, -1, 1) / 100), y)[1][0]

    simplex = np.vstack([0 * x, np.eye(len(x)) / 3])
    options = {"initial_simplex": simplex, "maxfev": 60, "fatol": 0}
    assert np.isfinite(errors).all()
    assert minimize(rss, 0 * x, method="Nelder-Mead", options=options).fun > rss(0 * x) * (
        1 - 1e-4
    )


@pytest.mark.parametrize("together", [False, True], ids=["varpro", "varpro_batch"])
@pytest.mark.parametrize(("basis", "truth"), MODELS.values(), ids=MODELS)
def test_a_minimum_on_a_kink_is_a_success(basis, truth, together):
    clean = matrix(basis, truth).sum(axis=1)
    ys, x0 = clean + np.ptp(clean) / 30 * random((30, len(T))), 1.1 * np.array(truth)
    if together:
        fits = qd.varpro_batch(basis, ys, x0)
        status, xs, errors = fits.status, fits.x, fits.stderr_x
    else:
        fits = [qd.varpro(basis, y, x0) for y in ys]
        status, xs, errors = zip(
            *((fit.status, fit.x, fit.stderr_x) for fit in fits), strict=True
        )
    assert set(status) == {qd.FitStatus.CONVERGED}
    for y, x, error in zip(ys, xs, errors, strict=True):
        assert_local_minimum(basis, y, x, error)
    places = np.array(xs) @ ([1, 1] if truth[0] == 7.3 else np.eye(len(truth))[0])
    assert (np.abs(places - places.round()) < 1e-5).any(), "none was on a kink"


@pytest.mark.parametrize("x0", [3, 4, 5, 6])
def test_a_start_on_a_data_point(x0):
    basis = MODELS["a threshold"][0]
    y = matrix(basis, [4.4]) @ [2, 1] + 0.02 * random(T.shape)
    fit = qd.varpro(basis, y, x0)
    assert_converged(fit)
    assert abs(fit.x[0] - 4.4) < 3 * fit.stderr_x[0] < 0.1


@pytest.mark.parametrize("beyond", [np.greater, np.greater_equal])
@pytest.mark.parametrize(("factor", "status"), [(1, "CONVERGED"), (2, "WRONG_DERIVATIVE")])
@pytest.mark.parametrize("x0", [4, 4.5])
def test_the_derivative_of_either_side_is_right(beyond, factor, status, x0):
    y = np.minimum(T, 4) + 0.3 * (T == 4) + 0.01 * random(T.shape)
    fit = qd.varpro(
        MODELS["a breakpoint"][0],
        y,
        x0,
        basis_jac=lambda x: {(0, 0): factor * beyond(T, x)},
    )
    assert fit.status.name == status
    assert fit.x[0] == pytest.approx(4)

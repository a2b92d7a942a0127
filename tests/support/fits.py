"""Models, data and comparisons for the tests of fitting."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import curve_fit

import qr_wy_diff as qd

from .common import assert_close, random
from .nist_models import complex_step

T = np.linspace(0, 4, 60)
JACOBIANS = [None, "exact", "kaufman", "golub-pereyra"]
RATES, START = np.array([0.5, 3.0]), [1.0, 2.0]


def decays(x, t=T):
    return np.exp(-np.outer(t, x))


def decays_jac(x, t=T):
    return {(i, i): -t * np.exp(-rate * t) for i, rate in enumerate(x)}


Y = decays(RATES) @ [2, 5] + 0.01 * random(T.shape)


def covariance():
    return 1e-4 * 0.6 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))


def waves(x):
    return np.exp(np.outer(T, [-x[0] + 1j * x[1], -0.2]))


def drift(x):
    return np.sin(x[2] * T)


def wave_data(s):
    truth = [0.7, 5.0, 1.3]
    clean = waves(truth) @ random((2, s), complex) + drift(truth)[:, None]
    return clean + 0.02 * random((60, s), complex, 1)


def one_of_a_batch(basis, y, x0, **options):
    """Return the result of varpro_batch for one curve, in the form of varpro's."""
    fits = qd.varpro_batch(basis, y, x0, **options)
    fields = vars(fits) | {
        "success": bool(fits.success),
        "status": qd.FitStatus(int(fits.status)),
    }
    return SimpleNamespace(**fields, message="", cov=fits.cov, predict=fits.predict)


each_function = pytest.mark.parametrize("varpro", [qd.varpro, one_of_a_batch])


def assert_status(fit, name):
    assert fit.status is qd.FitStatus[name], fit.message
    assert fit.success is (name in ("CONVERGED", "LOST_TERM"))


def assert_converged(fit):
    assert_status(fit, "CONVERGED")


def assert_same_fit(fit, expected, tolerance):
    assert_converged(fit)
    assert (np.abs(fit.x - expected.x) <= tolerance * expected.stderr_x).all()
    np.testing.assert_allclose(fit.stderr_x, expected.stderr_x, tolerance)


NO_BOUNDS = -np.inf, np.inf


TRUTH, GUESS = np.array([0.5, 3.0, 5.0]), np.array([0.6, 2.7, 5.1])


def basis(x):
    return np.column_stack([decays(x[:2]), np.ones(60), np.cos(x[2] * T)])


def offset(x):
    return 0.3 * np.sin(x[2] * T)


def assert_as_curve_fit(fit, y, x0, sigma, bounds, coef_bounds, absolute=False, model=None):
    """Compare with a fit of all the free parameters to all the points that are kept."""
    basis_of, offset_of = model or (basis, offset)
    y, k, n = y.reshape(len(y), -1), len(x0), len(fit.coef)
    s, kept = y.shape[1], ~np.isnan(y.T.ravel())
    low, high = (
        np.r_[np.broadcast_to(a, k), np.tile(np.broadcast_to(b, n), s)]
        for a, b in zip(bounds, coef_bounds, strict=True)
    )
    free, start = low < high, np.clip(np.r_[x0, 1.1 * fit.coef.T.ravel() + 0.01], low, high)

    def predict(p):
        whole = start.astype(p.dtype)
        whole[free] = p
        x, coef = whole[:k], whole[k:].reshape(s, n)
        return (coef @ basis_of(x).T + offset_of(x)).ravel()

    jacobian = complex_step(predict)
    p, cov = curve_fit(
        lambda _, *p: predict(np.array(p))[kept],
        None,
        y.T.ravel()[kept],
        start[free],
        sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)],
        absolute,
        bounds=(low[free], high[free]),
        jac=lambda _, *p: jacobian(np.array(p)).T[kept],
        method="trf",
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    best, whole_cov = start.copy(), np.zeros((len(start), len(start)))
    best[free], whole_cov[np.ix_(free, free)] = p, cov
    errors, J = np.sqrt(whole_cov.diagonal()), jacobian(p)
    own = [np.r_[:k, k + n * j : k + n * (j + 1)] for j in range(s)]

    assert_converged(fit)
    assert_close(np.r_[fit.x, fit.coef.T.ravel()], best, 1e-6)
    found = np.r_[fit.stderr_x, fit.stderr_coef.T.ravel()]
    np.testing.assert_allclose(found, errors, 1e-5)
    blocks = np.array([whole_cov[np.ix_(i, i)] for i in own])
    assert_close(fit.cov.reshape(blocks.shape), blocks, 1e-5)
    band = np.sqrt(np.einsum("ji,jk,ki->i", J, cov, J))
    np.testing.assert_allclose(fit.stderr_fit().T.ravel(), band, 1e-5, 1e-12)
    assert fit.stderr_fit().shape == fit.residual.shape
    np.testing.assert_allclose(fit.residual.T.ravel(), y.T.ravel() - predict(p), atol=1e-6)

"""Minima at which the Jacobian is singular, and searches that could run off."""

import numpy as np
import pytest
from scipy.special import voigt_profile

import qr_wy_diff as qd
from qr_wy_diff._varpro.algebra import ONE_FIT
from qr_wy_diff._varpro.solver import search

from ..support.common import assert_close, random
from ..support.fits import assert_converged, assert_status, each_function
from ..support.random_fits import matrix, nelson_siegel
from ..support.spectra import SPECTRUM, spectra, two_lines

T, U = np.linspace(0, 20, 60), np.linspace(-10, 10, 80)
YEARS = np.array([0.25, 0.5, 1, 2, 3, 5, 7, 10, 15, 20, 30])


def two_voigts(x):
    return [voigt_profile(U - x[0] - c, s, x[1]) for c, s in ((-4, x[2]), (4, x[3]))]


# The model, the truth, the start and options.
SQUARES = {
    "a frequency": (lambda x: [np.exp(-T / x[0]) * np.cos(x[1] * T)], [4, 0], [3, 0.1], {}),
    "a variance": (
        lambda x: [np.exp(-((U - x[0]) ** 2) / 2 / (1 + x[1] ** 2)), 1],
        [0, 0],
        [0.3, 0.5],
        {},
    ),
    "a width on its bound": (
        lambda x: [voigt_profile(U - x[0], x[2], x[1]), 1],
        [0.3, 1, 0],
        [0, 0.5, 0.5],
        {"bounds": ([None, 0, 0], None)},
    ),
    "two widths": (two_voigts, [0.3, 1, 0, 0], [0, 0.8, 0.5, 0.4], {"bounds": (0, None)}),
}


@pytest.mark.parametrize(("basis", "truth", "x0", "options"), SQUARES.values(), ids=SQUARES)
def test_a_square_at_zero_is_a_success(basis, truth, x0, options):
    clean = matrix(basis, np.array(truth)).sum(axis=1)
    y = clean + 0.003 * random((8, len(clean)))
    fits = qd.varpro_batch(basis, y, x0, **options)
    assert fits.success.all()
    at_zero = np.flatnonzero(abs(fits.x[:, -1]) < 1e-4)
    assert len(at_zero) >= 2
    for i in at_zero[:3]:
        fit = qd.varpro(basis, y[i], x0, **options)
        assert_converged(fit)
        start = np.where(is_zero := (abs(fit.x) < 1e-4), 0, fit.x)
        bounds = np.where(is_zero, 0, [[-np.inf], [np.inf]])
        held = qd.varpro(basis, y[i], start, bounds=bounds)
        assert fit.rss == pytest.approx(held.rss, 1e-6) == fits.rss[i]
        for errors in fit.stderr_x, fits.stderr_x[i]:
            assert np.isinf(errors).tolist() == is_zero.tolist()
            np.testing.assert_allclose(errors[~is_zero], held.stderr_x[~is_zero], 1e-2)
        assert "singular in x[" in fit.message


@each_function
def test_a_square_at_zero_in_data_without_noise(varpro):
    basis, _, x0, _ = SQUARES["a frequency"]
    for lifetime in 3.3, 4.552, 4.7:
        fit = varpro(basis, 5 * np.exp(-T / lifetime), x0)
        assert_converged(fit)
        np.testing.assert_allclose(fit.x, [lifetime, 0], atol=1e-6)


def test_a_yield_curve_without_a_hump():
    """The decay time then trades against the size of the hump, and against that alone."""

    def basis(x):
        return nelson_siegel(YEARS, x)

    y = 4 - 2 * basis([2.0])[1] + 0.01 * random((20, len(YEARS)))
    fits = qd.varpro_batch(basis, y, [1.5])
    assert fits.success.all()
    is_singular = abs(fits.coef[:, 2]) < 1e-4
    assert is_singular.sum() > 5
    errors = np.c_[fits.stderr_x, fits.stderr_coef]
    assert (np.isinf(errors) == np.outer(is_singular, [1, 0, 0, 1])).all()


@each_function
def test_the_square_of_a_difference_leaves_both_without_an_error(varpro):
    def basis(x):
        return [np.exp(-T / (x[0] + x[1])) * np.cos((x[0] - x[1]) * T / 10)]

    fit = varpro(
        basis, np.exp(-T / 4) * np.cosh(T / 20) + 1e-3 * random(T.shape), [2.2, 1.6]
    )
    assert_converged(fit)
    assert abs(fit.x[0] - fit.x[1]) < 1e-3
    assert np.isinf(fit.stderr_x).all()
    assert 1e-4 < fit.stderr_coef[0] < 1e-2


@each_function
@pytest.mark.parametrize(
    "square", [lambda x: x[0] ** 2, lambda x: 3 * x[0] * x[1] - x[0] ** 2 - x[1] ** 2]
)
def test_a_singular_maximum_or_saddle_is_left(varpro, square):
    y = np.exp(-T / 4) + 1e-3 * random(T.shape)
    fit = varpro(lambda x: [np.exp(-T / 10 * np.exp(square(x)))], y, [0, 0])
    assert square(fit.x) == pytest.approx(np.log(2.5), 1e-2)
    assert_status(fit, "UNDETERMINED")


def test_a_plateau_that_ends_on_a_bound_is_no_minimum():
    y, ends = T + 0.005 * T**2 + 5 * random((200, 60)), np.linspace(20.05, 21, 200)[:, None]
    fits = qd.varpro_batch(lambda x: [np.minimum(T, x[0]), 1], y, ends, bounds=(0, 40))
    assert (on_plateau := fits.x[:, 0] > 20.01).sum() > 20
    assert not fits.success[on_plateau].any()


def test_a_rise_that_the_jacobian_explains_is_not_taken_for_singular(monkeypatch):
    def stalled(*args):
        return judge(*args)._replace(status=qd.FitStatus.STALLED.value)

    judge = search.judge
    monkeypatch.setattr(search, "judge", stalled)
    monkeypatch.setattr(search, "judge_kink", lambda _, verdict, point: verdict)
    fit = qd.varpro(lambda x: np.exp(-T / x[0]), np.exp(-T / 4) + 0.01 * random(T.shape), 3)
    assert_status(fit, "STALLED")


def test_two_rates_from_far_too_high_a_start():
    t = np.linspace(0, 4, 32)
    truth = np.random.default_rng(0).uniform([0.3, 2.5, 1, 1], [1, 6, 3, 6], (60, 4))
    y = (truth[:, 2:, None] * np.exp(-truth[:, :2, None] * t)).sum(axis=1)
    y += 0.02 * random(y.shape)
    fits = qd.varpro_batch(lambda x: [np.exp(-r * t) for r in x], y, [5, 20])
    assert fits.success.all()
    assert np.median(abs(np.sort(fits.x) / truth[:, :2] - 1)) < 0.03


@pytest.mark.parametrize("x0", [[7, 8, 2, 2, 0.1], [7, 7, 3, 3, np.pi / 4]])
def test_an_angle_that_has_no_effect_at_the_start(x0):
    row, column = np.mgrid[:16, :16].reshape(2, -1)

    def basis(x):
        turned = (row - x[0] + 1j * (column - x[1])) * np.exp(-1j * x[4])
        return [np.exp(-((turned.real / x[2]) ** 2 + (turned.imag / x[3]) ** 2) / 2), 1]

    for i, angle in enumerate(np.linspace(-1.2, 1.2, 8)):
        y = 50 * basis([7.7, 7.2, 1.5, 3, angle])[0] + 5 + random((256,), seed=i)
        fit = qd.varpro(basis, y, x0)
        assert_converged(fit)
        assert_close(np.sort(abs(fit.x[2:4])), np.array([1.5, 3]), 0.03)


@pytest.mark.parametrize("i", range(3))
def test_a_hopeless_fit_gives_up_in_time(i):
    """Least squares sends the lines after the spikes, where the model is barely finite."""
    calls = []
    fit = qd.varpro(
        lambda x: calls.append(0) or two_lines(x), spectra(3)[i], SPECTRUM.start
    )
    assert fit.status in qd.FitStatus
    assert len(calls) < 12_000


def test_an_svd_that_fails_raises_nothing():
    assert all(np.isnan(x).all() for x in ONE_FIT.svd(np.full((3, 2), np.nan)))

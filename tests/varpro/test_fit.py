"""varpro against curve_fit and least_squares, and on large and hard problems."""

import tracemalloc

import numpy as np
import pytest
from scipy.optimize import Bounds, curve_fit, least_squares

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import (
    JACOBIANS,
    RATES,
    START,
    T,
    Y,
    assert_converged,
    covariance,
    decays,
    decays_jac,
    drift,
    wave_data,
    waves,
)


@pytest.mark.parametrize("sigma", [None, 0.02, 0.01 + T / 100, covariance()], ids=np.ndim)
@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_curve_fit(sigma, absolute):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    fit = qd.varpro(decays, Y, START, basis_jac=decays_jac, **options)
    best, cov, info, *_ = curve_fit(
        lambda _, *p: decays(p[:2]) @ p[2:],
        T,
        Y,
        [*RATES, 2, 5],
        full_output=True,
        **options,
    )
    assert_converged(fit)
    assert_close(np.r_[fit.x, fit.coef], best, 1e-6)
    assert_close(np.r_[fit.stderr_x, fit.stderr_coef], np.sqrt(cov.diagonal()), 1e-4)
    assert_close((fit.cov_x, fit.cov), (cov[:2, :2], cov), 1e-4)
    assert_close(fit.residual, Y - decays(fit.x) @ fit.coef)
    assert fit.rss == pytest.approx(info["fvec"] @ info["fvec"])


@pytest.mark.parametrize("s", [1, 3, 20])
@pytest.mark.parametrize("jacobian", JACOBIANS)
def test_complex_curves_with_an_offset_agree_with_the_full_problem(s, jacobian):
    y = wave_data(s)
    fit = qd.varpro(waves, y, [1.0, 4.7, 1.2], offset=drift, jacobian=jacobian)

    def residual(p):
        coef = p[3:].view(complex).reshape(2, s)
        return (y - waves(p) @ coef - drift(p)[:, None]).view(float).ravel()

    found = np.r_[fit.x, fit.coef.ravel().view(float)]
    full = least_squares(residual, found * 1.001, "3-point", ftol=1e-15, xtol=1e-15)
    cov = np.linalg.inv(full.jac.T @ full.jac) * 2 * full.cost / (120 * s - len(found))
    variance = cov.diagonal()
    assert_converged(fit)
    assert_close(found, full.x, 1e-7)
    assert_close(fit.stderr_x, np.sqrt(variance[:3]), 1e-6)
    assert_close(fit.stderr_coef, np.sqrt(variance[3:].reshape(2, s, 2).sum(-1)), 1e-6)
    of_fit = np.einsum("ij,jk,ik->i", full.jac, cov, full.jac).reshape(60, s, 2).sum(-1)
    assert_close(fit.stderr_fit(), np.sqrt(of_fit), 1e-6)
    # From the real parameters to x and the complex coefficients of the last curve.
    pick = np.eye(len(found))
    real = 3 + 2 * (np.arange(2) * s + s - 1)
    pick = np.vstack([pick[:3], pick[real] + 1j * pick[real + 1]])
    assert_close(fit.cov[-1], pick @ cov @ pick.conj().T, 1e-6)


@pytest.mark.parametrize("form", [tuple, lambda pair: Bounds(*pair)])
@pytest.mark.parametrize("x0", [[0.8, 2.0], [0.6, 2.5]], ids=["inside", "on the bounds"])
def test_bounds_hold_for_every_evaluation(form, x0):
    low, high = np.array([0.6, 0.0]), np.array([np.inf, 2.5])

    def basis(x):
        assert (low <= x).all()
        assert (x <= high).all()
        return decays(x)

    fit = qd.varpro(basis, Y, x0, bounds=form((low, high)))
    limits = np.r_[low, -np.inf, -np.inf], np.r_[high, np.inf, np.inf]
    full = least_squares(
        lambda p: decays(p[:2]) @ p[2:] - Y, [0.8, 2, 1, 1], bounds=limits, ftol=1e-14
    )
    assert_converged(fit)
    assert_close(np.r_[fit.x, fit.coef], full.x, 1e-6)


@pytest.mark.parametrize(("centre", "width"), [(1e7, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_differences_find_the_scale_of_a_parameter(centre, width):
    u = np.linspace(-5, 5, 60)
    t = centre + width * u

    def peak(x):
        return np.exp(-(((t - x[0]) / x[1]) ** 2))[:, None]

    def peak_jac(x):
        v = ((t - x[0]) / x[1])[:, None]
        return np.stack([2 * v, 2 * v * v]) * peak(x) / x[1]

    y, x0 = np.exp(-((u - 0.3) ** 2)) + 0.01 * random((60,)), [centre, 1.5 * width]
    fit, exact = qd.varpro(peak, y, x0), qd.varpro(peak, y, x0, basis_jac=peak_jac)
    assert_converged(fit)
    assert_converged(exact)
    assert np.abs(fit.x - exact.x).max() < 1e-7 * width
    assert_close(fit.stderr_x, exact.stderr_x, 1e-6)


def test_a_model_with_no_linear_part():
    fit = qd.varpro(
        lambda x: np.empty((60, 0)), np.sin(T), [1.2], offset=lambda x: np.sin(x * T)
    )
    assert_converged(fit)
    assert fit.x == pytest.approx([1])


def test_a_step_that_overflows_is_rejected():
    overflows = []

    def basis(x):
        values = decays(x[:1]) * np.exp(1e5 * max(0.49 - x[0], 0))
        overflows.append(not np.isfinite(values).all())
        return values

    fit = qd.varpro(basis, decays([0.5])[:, 0], [5.0])
    assert any(overflows)
    assert_converged(fit)
    assert fit.x == pytest.approx([0.5])


def test_the_callback_sees_a_falling_rss():
    seen = []
    fit = qd.varpro(decays, Y, START, callback=lambda x, rss: seen.append(rss))
    assert_converged(fit)
    assert 2 < len(seen) <= fit.njev
    assert seen[-1] == pytest.approx(fit.rss)
    assert (np.diff(seen) <= 1e-12).all()


def test_loose_tolerances_end_sooner():
    tight = qd.varpro(decays, Y, START)
    for name in "ftol", "xtol", "gtol":
        loose = qd.varpro(decays, Y, START, **{name: 1e-2})
        assert_converged(loose)
        assert loose.nfev < tight.nfev


def test_fifty_peaks_with_two_almost_on_top_of_each_other():
    t = np.linspace(0, 102, 2000)
    centres = np.arange(2.0, 102, 2)
    centres[25] = centres[24] + 0.1
    truth = np.r_[centres, np.full(50, 0.5)]

    def peaks(x):
        return np.exp(-(((t[:, None] - x[:50]) / x[50:]) ** 2))

    def peaks_jac(x):
        u = (t[:, None] - x[:50]) / x[50:]
        slope = 2 * u * np.exp(-u * u) / x[50:]
        by_centre = {(j, j): slope[:, j] for j in range(50)}
        return by_centre | {(50 + j, j): slope[:, j] * u[:, j] for j in range(50)}

    noise = 1e-3 * random(t.shape)
    y = peaks(truth) @ (1 + np.abs(random((50,)))) + noise
    tracemalloc.start()
    fit = qd.varpro(
        peaks, y, truth + 0.02 * random((100,)), basis_jac=peaks_jac, max_nfev=30
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.status in (qd.FitStatus.CONVERGED, qd.FitStatus.MAX_NFEV)
    assert fit.rss <= noise @ noise
    assert np.abs(np.delete(fit.x[:50] - centres, [24, 25])).max() < 1e-3
    assert peak < 100 * 2000 * 50 * 8, "as large as the dense derivative"


def test_ten_thousand_curves_never_form_their_jacobian():
    t = np.linspace(0, 4, 256)
    y = decays(RATES, t) @ random((2, 10_000)) + 0.01 * random((256, 10_000))
    tracemalloc.start()
    fit = qd.varpro(lambda x: decays(x, t), y, START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_converged(fit)
    assert (np.abs(fit.x - RATES) < 4 * fit.stderr_x).all()
    assert peak < 3.5 * y.nbytes


@pytest.mark.parametrize("coef_bounds", [None, (0, None)])
def test_memory_is_linear_in_the_curves_that_have_their_own_weights(coef_bounds):
    t, peaks = np.linspace(0, 4, 128), []
    for s in 1000, 4000:
        y = decays(RATES, t) @ np.abs(random((2, s))) + 0.01 * random((128, s))
        options = {"weights": 1 + random(y.shape) ** 2, "coef_bounds": coef_bounds}
        tracemalloc.start()
        fit = qd.varpro(lambda x: decays(x, t), y, [0.6, 2.8], **options)
        peaks.append(tracemalloc.get_traced_memory()[1] / y.nbytes)
        tracemalloc.stop()
        assert_converged(fit)
        assert fit.x == pytest.approx(RATES, 0.01)
    assert peaks[1] <= peaks[0] < 8


def test_a_bound_is_not_touched_unless_the_minimum_is_there():
    def basis(x):
        assert x[0] > 0
        return decays(x)

    fit = qd.varpro(basis, decays([0.05])[:, 0] + Y / 100, 8, bounds=(0, None))
    assert_converged(fit)

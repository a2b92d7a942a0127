"""Robust and Poisson losses: their minima against SciPy, and their errors by simulation."""

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy.optimize import least_squares, minimize

import qr_wy_diff as qd
from qr_wy_diff._varpro.data import reduction

from ..support.common import assert_close, random
from ..support.fits import START, T, Y, assert_converged, covariance, each_function, waves
from ..support.libraries import LIBRARIES, Dask
from ..support.nist_models import complex_step
from ..support.random_fits import matrix
from ..support.spectra import (
    SPECTRUM,
    SPOT,
    deviance,
    likelihood_by_scipy,
    robust_by_scipy,
    spectra,
    spot,
    spots,
    two_lines,
)

ROBUST = "huber", "soft_l1", "cauchy"
TIGHT = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
SPIKED = Y + 3 * (np.arange(60) % 13 == 5)
COUNTS = np.random.default_rng(0).poisson(30 * np.exp(-0.8 * T) + 2)


def decays(x, t=T):
    xp = array_namespace(t)
    return [xp.exp(-t * x[0, ...]), xp.exp(-t * x[1, ...])]


def decay(x, t=T):
    return [array_namespace(t).exp(-t * x[0, ...]), 1]


def assert_at(fit, best, share=0.01):
    errors = np.r_[fit.stderr_x, fit.stderr_coef]
    assert (abs(np.r_[fit.x, fit.coef] - best) <= share * errors + 1e-9).all()


@each_function
@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("everything", [False, True])
def test_the_minimum_is_scipys(varpro, loss, everything):
    y, options, peer = SPIKED, {"loss": loss, "f_scale": 0.02}, {}
    if everything:
        y = np.where(T % 1 > 0.8, np.nan, y + np.sin(T))
        options |= {"weights": 1 + T, "offset": lambda x: np.sin(T * x[1] / 3)}
        peer = {"bounds": ([0.52, 0, 0, 0], [9, 9, 9, 4.9])}
    bounds = {"bounds": ([0.52, 0], 9), "coef_bounds": (0, [9, 4.9])} if everything else {}
    fit = varpro(decays, y, START, nan_policy="omit", **options, **bounds)
    best = robust_by_scipy(decays, y, [0.55, 3], [2, 4.8], **options, **peer, **TIGHT)
    assert_converged(fit)
    assert_at(fit, best.x)
    assert fit.rss == pytest.approx(2 * best.cost, 1e-7)
    assert np.r_[fit.active_x, fit.active_coef].tolist() == best.active_mask.tolist()


def test_a_spectrum_with_spikes():
    y, options = spectra(20), {"loss": "huber", "f_scale": 4}
    fits = qd.varpro_batch(two_lines, y, SPECTRUM.start, **options)
    assert fits.success.all()
    assert (abs(fits.x - SPECTRUM.x)[:, ::3] < 0.3).all()
    for i in range(3):
        fit = qd.varpro(two_lines, y[i], SPECTRUM.start, **options)
        best = robust_by_scipy(two_lines, y[i], SPECTRUM.x, SPECTRUM.coef, **options)
        assert fit.rss == pytest.approx(2 * best.cost, 1e-7) == fits.rss[i]
        assert_close(fits.cov[i], fit.cov, 0.02)


@each_function
@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_and_the_size_of_a_spike_do_not_matter(varpro, loss, unit):
    expected = qd.varpro(decays, Y + 1e3 * (SPIKED - Y), START, loss=loss, f_scale=0.02)
    fit = varpro(
        decays, unit * (Y + 1e5 * (SPIKED - Y)), START, loss=loss, f_scale=0.02 * unit
    )
    assert_converged(fit)
    assert (abs(fit.x - expected.x) < 0.02 * expected.stderr_x).all()
    assert_close(fit.stderr_coef / unit, expected.stderr_coef, 0.01)


@each_function
@pytest.mark.parametrize("loss", [*ROBUST, "poisson"])
@pytest.mark.parametrize("x0", [START, [1, 1]])
def test_data_without_noise(varpro, loss, x0):
    fit = varpro(decays, matrix(decays, np.array([0.5, 3])) @ [20, 50], x0, loss=loss)
    assert_converged(fit)
    assert_close(np.sort(np.r_[fit.x, fit.coef]), np.array([0.5, 3, 20, 50]), 1e-8)


@pytest.mark.parametrize("loss", ["huber", "poisson"])
@pytest.mark.parametrize("kind", ["plain", "gaps", "covariance", "covariance and gaps"])
def test_many_curves_that_share_x(loss, kind):
    if loss == "poisson" and "covariance" in kind:
        with pytest.raises(ValueError, match="sigma is given, but with loss"):
            qd.varpro(decay, COUNTS, 1, loss=loss, sigma=covariance())
        return
    rng, clean = (
        np.random.default_rng(1),
        matrix(decay, np.ones(1)) @ [[90, 40, 9], [5, 3, 8]],
    )
    y = rng.poisson(clean) + 50.0 * (rng.random(clean.shape) < 0.05 * (loss == "huber"))
    y[(rng.random(y.shape) < 0.1) & ("gaps" in kind)] = np.nan
    sigma = 1e4 * covariance() if "covariance" in kind else None
    fit = qd.varpro(decay, y, 0.5, loss=loss, f_scale=3, nan_policy="omit", sigma=sigma)

    def residual(p):
        parts = []
        for curve, mean in zip(
            y.T, p[1:].reshape(2, 3).T @ matrix(decay, p).T, strict=True
        ):
            kept = ~np.isnan(curve)
            r = (curve - mean)[kept]
            if sigma is not None:
                r = np.linalg.solve(np.linalg.cholesky(sigma[np.ix_(kept, kept)]), r)
            if loss == "poisson":
                r = np.sign(r) * deviance(curve[kept, None], mean[kept, None]) ** 0.5
            parts.append(r)
        return np.concatenate(parts)

    options = {"loss": "huber", "f_scale": 3} if loss == "huber" else {}
    best = least_squares(residual, [1, 90, 40, 9, 5, 3, 8], **options, **TIGHT)
    assert_converged(fit)
    assert fit.rss == pytest.approx(2 * best.cost, 1e-8)
    assert_close(np.r_[fit.x, fit.coef.ravel()], best.x, 1e-4)
    assert_close(fit.predict(decay)[1], fit.stderr_fit(), 1e-5)


@each_function
def test_a_complex_residual_counts_by_its_modulus(varpro):
    def basis(x):
        return [np.exp((1j * x[1] - x[0]) * T), np.exp(-0.2 * T)]

    y = waves([0.7, 5]) @ [1j, 2] + 0.02 * random(T.shape, complex) + 1j * (SPIKED - Y)
    fit = varpro(basis, y, [0.6, 5.1], loss="soft_l1", f_scale=0.03)

    def loss(p):
        return (2 * (np.hypot(0.03, abs(y - waves(p) @ p[2:].view(complex))) - 0.03)).sum()

    best = minimize(loss, [0.7, 5, 0, 1, 2, 0], tol=1e-9)
    assert fit.rss == pytest.approx(0.03 * best.fun, 1e-7)
    assert (abs(fit.x - best.x[:2]) < 0.01 * fit.stderr_x).all()


def test_spots_with_few_photons_are_all_at_the_maximum_of_the_likelihood():
    counts, truth = spots(1000)
    fits = qd.varpro_batch(spot, counts, SPOT.start, loss="poisson", coef_bounds=(0, None))
    assert fits.success.all()
    assert abs(fits.x - truth).max() < 0.4
    assert (abs((abs(fits.x - truth) < fits.stderr_x).mean(axis=0) - 0.68) < 0.05).all()
    np.testing.assert_allclose(fits.rss, deviance(counts, fits.predict(spot)[0]), 1e-9)
    assert (fits.active_coef[:12, 1] == -1).any()
    for i in range(12):
        best = likelihood_by_scipy(spot, counts[i], truth[i], SPOT.coef, tol=1e-12)
        assert best.fun - 1e-5 < fits.rss[i] < best.fun + 1e-5


@each_function
def test_poisson_errors_are_the_inverse_of_the_fisher_information(varpro):
    def mean(p):
        return p[1] * np.exp(-p[0] * T[T < 3]) + p[2] + T[T < 3]

    weights = 7 * (T < 3) * (1 + T)  # They are only a mask.
    fit = varpro(decay, COUNTS + 3, [1], loss="poisson", weights=weights, offset=T)
    J = complex_step(mean)(p := np.r_[fit.x, fit.coef])
    cov = np.linalg.inv(J / mean(p) @ J.T)
    assert_close(fit.cov, cov, 1e-4)
    newton_step = cov @ J @ ((COUNTS + 3)[T < 3] / mean(p) - 1)
    assert_at(fit, p + newton_step)


@each_function
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_without_bounds_a_mean_stops_at_zero(varpro, unit):
    counts = np.random.default_rng(0).poisson(8 * np.exp(-1.5 * T)) * (T < 2)
    fit = varpro(decay, unit * counts, [1], loss="poisson")

    def mean(p):
        return p[1] * np.exp(-p[0] * T) + p[2]

    limit = {"type": "ineq", "fun": mean}
    best = minimize(
        lambda p: deviance(counts, mean(p)), [1.5, 8, 0], constraints=limit, tol=1e-12
    )
    assert_converged(fit)
    assert fit.coef[1] < -1e-3 * unit
    assert mean(np.r_[fit.x, fit.coef / unit]).min() == pytest.approx(0, abs=1e-6)
    assert fit.rss / unit == pytest.approx(best.fun, abs=1e-4)


@each_function
def test_a_square_that_zigzags_does_not_hold_up_the_others(varpro):
    counts = np.random.default_rng(0).poisson(50 * np.exp(-1.4 * T) + 0.5)
    fit = varpro(
        lambda x: [np.exp(-x[0] * T) * np.cos(x[1] * T)],
        counts,
        [2.4, 0.02],
        loss="poisson",
    )
    assert_converged(fit)
    assert fit.nfev < 150


def test_counts_that_no_fit_can_explain():
    y = np.array([COUNTS, 0 * COUNTS, COUNTS - 3])
    fits = qd.varpro_batch(decay, y, [1], loss="poisson", coef_bounds=(0, None))
    names = [qd.FitStatus(status).name for status in fits.status]
    assert names == ["CONVERGED", "NO_SIGNAL", "INVALID_INPUT"]
    with pytest.raises(ValueError, match="no coefficients make the model positive"):
        qd.varpro(lambda x: np.sin(x[0] * T), COUNTS, 3, loss="poisson")


@pytest.mark.parametrize(
    ("loss", "f_scale", "absolute_sigma"),
    [
        *((loss, 1.5, False) for loss in ROBUST),
        ("huber", 0.02, False),
        ("cauchy", 1, True),
    ],
)
def test_one_standard_error_covers_two_thirds(loss, f_scale, absolute_sigma):
    rng, truth = np.random.default_rng(0), np.array([1, 100, 10])
    y = rng.normal(matrix(decay, truth) @ truth[1:], 1, (1000, 60))
    y += (rng.random(y.shape) < 0.04) * rng.normal(0, 100, y.shape)
    options = {"loss": loss, "f_scale": f_scale, "absolute_sigma": absolute_sigma}
    fits = qd.varpro_batch(decay, y, [0.8], **options)
    assert fits.success.all()
    covers = abs(np.c_[fits.x, fits.coef] - truth) < np.c_[fits.stderr_x, fits.stderr_coef]
    assert (abs(covers.mean(axis=0) - 0.68) < 0.05).all()


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_so_it_does_for_complex_data(absolute_sigma):
    y = (
        100j * np.exp(-T)
        + 10
        + random((1000, 60, 2)).view(complex)[..., 0]
        + 50 * (SPIKED - Y)
    )
    options = {"loss": "huber", "f_scale": 1.5, "absolute_sigma": absolute_sigma}
    fits = qd.varpro_batch(decay, y[:, 6:], [0.8], args=(T[None, 6:],), **options)
    assert fits.x.std() == pytest.approx(fits.stderr_x.mean(), 0.1)


@each_function
def test_dropped_points_do_not_count_in_the_errors(varpro):
    kept, options = T % 1 < 0.6, {"loss": "soft_l1", "f_scale": 0.01}
    fit = varpro(decays, SPIKED, START, weights=kept, **options)
    without = qd.varpro(lambda x: decays(x, T[kept]), SPIKED[kept], START, **options)
    assert_close(fit.cov, without.cov, 2e-3)


def test_robust_errors_far_from_zero():
    def errors(origin):
        y = 5 * np.exp(-((T - 2) ** 2)) + 0.1 * random((5, 60)) + SPIKED - Y
        options = {"loss": "huber", "f_scale": 0.15}
        return qd.varpro_batch(
            lambda x: [np.exp(-((origin + T - x[0]) ** 2))], y, [origin + 1.9], **options
        ).stderr_x

    assert_close(errors(1e8), errors(0), 2e-3)


@each_function
def test_counts_with_a_minimum_on_a_kink(varpro):
    """The curvature along the kink is well above the expected one."""
    t = np.linspace(0.1, 4.1, 40)
    counts = [7, 5, 3, 7, 9, 8, 8, 12, 10, 5, 13, 11, 10, 15, 18, 9, 13, 3, 14, 8]
    counts += [12, 11, 17, 9, 6, 8, 15, 7, 12, 8, 8, 6, 13, 9, 14, 9, 10, 13, 12, 12]
    fit = varpro(
        lambda x: [np.minimum(t, x[0]) ** x[1], 1], counts, [1.81, 0.7], loss="poisson"
    )
    assert_converged(fit)
    assert fit.x[0] == pytest.approx(t[10], 1e-4)


@each_function
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "arctan"}, "loss='arctan'"),
        ({"loss": "huber", "f_scale": 0}, "f_scale is 0"),
        ({"loss": "huber", "f_scale": [1, 2]}, "Pass one positive number"),
        ({"loss": "poisson", "y": COUNTS + 0j}, "y or the model is complex"),
    ],
)
def test_a_loss_without_meaning_is_refused(varpro, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        varpro(decay, **{"y": COUNTS, "x0": [1]} | options)


def test_what_one_fit_refuses():
    with pytest.raises(ValueError, match="y has a negative entry"):
        qd.varpro(decay, COUNTS - 3, 1, loss="poisson")
    with pytest.raises(ValueError, match='jacobian is "exact"'):
        qd.varpro(decay, COUNTS, 1, loss="huber", jacobian="exact")


def test_the_callback_sees_the_loss_fall():
    seen = []
    fit = qd.varpro(
        decay, COUNTS, 3, loss="poisson", callback=lambda x, rss: seen.append(rss)
    )
    assert np.diff(seen).max() < 1e-9
    assert seen[-1] == pytest.approx(fit.rss)


@pytest.mark.parametrize(("loss", "curves"), [("huber", 2), ("poisson", 1)])
@pytest.mark.extended_if("dask-cupy", "dask-huber")
def test_one_fit_on_each_library(xp, loss, curves, monkeypatch):
    monkeypatch.setattr(reduction, "_SMALL", 0)
    y = np.squeeze(
        np.c_[COUNTS, COUNTS[::-1] + 3.0 * COUNTS][:, :curves] * (T < 3.5)[:, None]
    )
    options = {"loss": loss, "f_scale": 2, "gtol": 1e-3}
    expected = qd.varpro(decay, y, 0.8, **options)
    t = xp.put(T)
    fit = qd.varpro(lambda x: decay(x, t), xp.put(y), 0.8, **options)
    assert_converged(fit)
    get = getattr(xp, "chunks", xp).get
    assert_close((get(fit.coef), get(fit.cov)), (expected.coef, expected.cov), 1e-3)


@pytest.mark.parametrize("name", ["strict", "cupy", "torch", "dask"])
@pytest.mark.parametrize("loss", ["cauchy", "poisson"])
def test_a_batch_on_each_library(name, loss):
    library, y = LIBRARIES[name](), np.array([COUNTS, COUNTS * (T < 2), 3.0 * COUNTS])
    options = {"loss": loss, "f_scale": 4, "starts": [0.5, 2]}
    t = getattr(library, "chunks", library).put(T)
    fits = qd.varpro_batch(lambda x: decay(x, t), library.put(y), [1], **options)
    expected = qd.varpro_batch(decay, y, [1], **options)
    assert expected.success.all()
    assert isinstance(library, Dask) == hasattr(fits.cov, "dask")
    assert_close(library.get(fits.cov), expected.cov, 1e-3)

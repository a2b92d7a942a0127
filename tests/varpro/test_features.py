"""Weights, gaps, bounds and fixed parameters, alone and together, against curve_fit."""

import itertools

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import (
    GUESS,
    JACOBIANS,
    NO_BOUNDS,
    RATES,
    START,
    TRUTH,
    T,
    Y,
    assert_as_curve_fit,
    assert_converged,
    assert_status,
    basis,
    covariance,
    decays,
    offset,
)


def curves(s):
    """Return data in which the last term would like to be negative in every other curve."""
    coef = np.outer([2, 5, 0.5, 0.2], 1 + random((s,)) ** 2)
    coef[3, ::2] = -0.01
    return basis(TRUTH) @ coef + offset(TRUTH)[:, None] + 0.01 * random((60, s))


FEATURES = "weights", "gaps", "coef_bounds", "fixed"
EVERY_SET = [c for size in range(5) for c in itertools.combinations(FEATURES, size)]


@pytest.mark.parametrize("s", [1, 3, 10])
@pytest.mark.parametrize("features", EVERY_SET, ids=lambda c: "+".join(c) or "plain")
def test_every_combination_agrees_with_curve_fit(features, s):
    y, x0, options = curves(s), GUESS.copy(), {}
    weights = np.ones_like(y)
    bounds, coef_bounds = (
        np.tile([[-np.inf], [np.inf]], 3),
        np.tile([[-np.inf], [np.inf]], 4),
    )
    if "coef_bounds" in features:
        coef_bounds[0], coef_bounds[1, 0] = 0, 4
    if "fixed" in features:
        x0[1] = bounds[:, 1] = 3.0
        coef_bounds[:, 2] = 0.6
    if "gaps" in features:
        y[random(y.shape, seed=1) > 1] = y[20:25] = np.nan
        options["nan_policy"] = "omit"
    expected = y.copy()
    if "weights" in features:
        weights = 50 + 50 * random(y.shape, seed=2) ** 2
        dropped = random(y.shape, seed=3) > 1.5
        expected[dropped] = np.nan
        options["weights"] = np.where(dropped, 0, weights)[:, 0 if s == 1 else slice(None)]
    absolute = len(features) % 2 == 1
    fit = qd.varpro(
        basis,
        y[:, 0] if s == 1 else y,
        x0,
        offset=offset,
        bounds=bounds,
        coef_bounds=coef_bounds,
        absolute_sigma=absolute,
        jacobian=JACOBIANS[(len(features) + s) % 4],
        **options,
    )
    assert fit.cov.shape == ((7, 7) if s == 1 else (s, 7, 7))
    assert (np.isnan(fit.residual).reshape(y.shape) == np.isnan(y)).all()
    fit.residual[np.isnan(expected).reshape(fit.residual.shape)] = np.nan
    assert_as_curve_fit(
        fit, expected, x0, 1 / weights.T.ravel(), bounds, coef_bounds, absolute
    )
    assert fit.rss == pytest.approx(
        np.nansum((weights * fit.residual.reshape(y.shape)) ** 2)
    )


@pytest.mark.parametrize("s", [1, 3, 10])
@pytest.mark.parametrize("same_gaps", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_gaps_with_sigma(s, same_gaps, correlated):
    y, sigma = curves(s), covariance() if correlated else 0.01 + T / 100
    y[20:25] = np.nan
    if not same_gaps:
        y[random(y.shape, seed=1) > 1] = np.nan
    whole = np.kron(np.eye(s), sigma) if correlated else np.tile(sigma, s)
    sigma[20] = np.nan
    options = {"sigma": sigma, "nan_policy": "omit", "coef_bounds": (0, None)}
    fit = qd.varpro(basis, y, GUESS, offset=offset, **options)
    assert_as_curve_fit(fit, y, GUESS, whole, NO_BOUNDS, (0, np.inf))


def test_weights_of_m_entries_serve_every_curve():
    y, weights = curves(10), 1 + T
    fit = qd.varpro(basis, y, GUESS, offset=offset, weights=weights)
    assert_as_curve_fit(fit, y, GUESS, np.tile(1 / weights, 10), NO_BOUNDS, NO_BOUNDS)


def test_weights_over_twelve_decades_lose_no_accuracy():
    y = decays(RATES) @ [[2, 1], [5, 3]]
    weights = np.ones_like(y)
    weights[0, 0] = weights[1, 1] = 1e6
    weights[30:] = 1e-6
    fit = qd.varpro(decays, y, START, weights=weights)
    assert_converged(fit)
    assert_close(fit.x, RATES, 1e-9)


@pytest.mark.parametrize("how", ["weights", "omit"])
def test_nothing_at_a_dropped_point_matters(how):
    t, y, weights = T.copy(), Y.copy(), np.ones(60)
    t[7], y[7] = np.nan, np.inf if how == "weights" else np.nan
    weights[7] = 0 if how == "weights" else np.nan
    policy = "raise" if how == "weights" else "omit"
    fit = qd.varpro(lambda x: decays(x, t), y, START, weights=weights, nan_policy=policy)
    short = qd.varpro(lambda x: decays(x, np.delete(T, 7)), np.delete(Y, 7), START)
    assert_converged(fit)
    assert_close((fit.x, fit.cov), (short.x, short.cov), 1e-7)


def test_with_every_parameter_fixed_the_fit_is_linear():
    fit = qd.varpro(decays, Y, RATES, bounds=(RATES, RATES))
    coef, (rss,), *_ = np.linalg.lstsq(decays(RATES), Y)
    assert_converged(fit)
    assert_close((fit.x, fit.coef), (RATES, coef))
    cov = np.linalg.inv(decays(RATES).T @ decays(RATES)) * rss / 58
    assert_close(fit.cov, np.pad(cov, (2, 0)))


def test_with_every_coefficient_fixed():
    fit = qd.varpro(decays, Y, START, coef_bounds=([2, 5], [2, 5]))
    model = decays, lambda x: 0
    assert_as_curve_fit(
        fit, Y, START, np.ones(60), NO_BOUNDS, ([2, 5], [2, 5]), model=model
    )


def test_fixing_a_parameter_cures_a_redundancy():
    def redundant(x):
        return decays(x[:2]) * x[2]

    assert_status(qd.varpro(redundant, Y, [1, 2, 3]), "UNDETERMINED")
    fit = qd.varpro(redundant, Y, [1, 2, 3], bounds=([None, None, 3], [None, None, 3]))
    assert_converged(fit)
    assert_close(fit.stderr_x, np.r_[qd.varpro(decays, Y, START).stderr_x, 0], 1e-7)


def peaks(centres, width):
    return np.exp(-(((T[:, None] - centres) / width) ** 2))


THREE_PEAKS = peaks([1, 2, 3], 0.3) @ [3, -0.03, 2] + 0.01 * random((60,))


def test_three_peaks_with_one_absent():
    def shared(x):
        return peaks(x[0] + np.arange(3), x[1])

    fit = qd.varpro(shared, THREE_PEAKS, [0.9, 0.4], coef_bounds=(0, None))
    assert fit.coef[1] == 0
    model = shared, lambda x: 0
    assert_as_curve_fit(
        fit, THREE_PEAKS, [0.9, 0.4], np.ones(60), NO_BOUNDS, (0, np.inf), model=model
    )


def test_the_place_of_an_absent_peak_is_named_and_spoils_nothing_else():
    options = {"coef_bounds": (0, None), "absolute_sigma": True}
    fit = qd.varpro(lambda x: peaks(x, 0.3), THREE_PEAKS, [1.05, 2, 2.95], **options)
    without = qd.varpro(lambda x: peaks(x, 0.3), THREE_PEAKS, fit.x[::2], **options)
    assert_status(fit, "LOST_TERM")
    assert "does not determine x[1]:" in fit.message
    assert fit.stderr_x[1] == fit.cov[1, 1] == np.inf
    assert_close(fit.stderr_x[::2], without.stderr_x, 1e-6)
    assert_close(fit.stderr_fit(), without.stderr_fit(), 1e-6)


def test_a_fit_with_every_term_absent_is_no_success():
    fit = qd.varpro(decays, -Y, START, coef_bounds=(0, None))
    assert_status(fit, "NO_SIGNAL")
    assert "x[0] and x[1]" in fit.message
    assert "coef_bounds" in fit.message


@pytest.mark.slow
def test_errors_match_the_scatter_of_poisson_counts():
    """The curves differ in brightness by a factor of a thousand, and have gaps."""
    rng, repeats = np.random.default_rng(0), 400
    mean = decays(RATES) @ np.outer([2, 5], [50, 1e3, 5e4])
    gaps = random(mean.shape) > 1.2
    values, errors = [], []
    for _ in range(repeats):
        y = np.where(gaps, np.nan, rng.poisson(mean))
        options = {"weights": mean**-0.5, "nan_policy": "omit", "coef_bounds": (0, None)}
        fit = qd.varpro(decays, y, RATES, **options)
        assert_converged(fit)
        values.append(np.r_[fit.x, fit.coef.ravel(), (decays(fit.x) @ fit.coef).ravel()])
        errors.append(
            np.r_[fit.stderr_x, fit.stderr_coef.ravel(), fit.stderr_fit().ravel()]
        )
    ratio = np.std(values, axis=0) / np.mean(errors, axis=0)
    assert np.abs(ratio - 1).max() < 4 / np.sqrt(2 * repeats)

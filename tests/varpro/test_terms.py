"""Terms that vanish on the data, that a bound holds at zero, or that are too many."""

import numpy as np
import pytest
from scipy.optimize import curve_fit, minimize_scalar, nnls

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import (
    assert_converged,
    assert_same_fit,
    assert_status,
    decays,
    each_function,
)


def line(t, centre, width):
    return np.exp(-(((t - centre) / width) ** 2) / 2)


@each_function
@pytest.mark.parametrize("coef_bounds", [None, (0, None)])
@pytest.mark.parametrize(
    ("far", "x0"), [(30, [0.1, 0.3]), (30, [0, 0.3]), (14, [0.1, 0.3]), (14, [0.1, 0.15])]
)
def test_a_line_beyond_the_data_is_left_out(varpro, far, x0, coef_bounds):
    t = np.linspace(0, 5, 100)
    y = 3 * line(t, 1.7, 0.2) + 0.05 * random(t.shape)

    def lines(x):
        return [line(t, centre + x[0], x[1]) for centre in (1.5, far)]

    fit = varpro(lines, y, x0, coef_bounds=coef_bounds)
    alone = qd.varpro(lambda x: lines(x)[0], y, x0)
    assert_status(fit, "LOST_TERM")
    assert fit.rss == pytest.approx(alone.rss)
    assert (np.abs(fit.x - alone.x) < 1e-2 * alone.stderr_x).all()
    assert_close(fit.stderr_x, alone.stderr_x, 1e-3)
    assert_close(fit.stderr_coef[:1], alone.stderr_coef, 1e-3)
    assert (fit.coef[1], fit.stderr_coef[1]) == (0, np.inf)


@each_function
def test_a_line_that_comes_within_range_on_the_way(varpro):
    t = np.linspace(0, 5, 100)
    y = 3 * line(t, 1.7, 0.4) + 0.05 * random(t.shape)
    fit = varpro(lambda x: [line(t, c + x[0], x[1]) for c in (1.5, 14)], y, [0.1, 0.2])
    assert_converged(fit)
    assert (np.abs(fit.x - [0.2, 0.4]) < 3 * fit.stderr_x).all()
    assert 1e100 < fit.stderr_coef[1] < np.inf


@each_function
def test_a_sine_that_is_zero_at_the_start_is_not_lost(varpro):
    t = np.linspace(0, 1, 50)
    y = np.sin(1.5 * t + 1) + 0.001 * random(t.shape)
    fit = varpro(lambda x: [np.sin(x[0] * t), np.cos(x[0] * t)], y, [0])
    assert_converged(fit)
    assert abs(fit.x[0]) == pytest.approx(1.5, 0.01)


@each_function
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("x0", [[20, 2, 70, 4], [15, 3, 70, 4], [42, 2, 58, 2]])
def test_a_line_that_its_bound_holds_at_zero_is_found(varpro, sign, x0):
    t = np.linspace(0, 100, 200)

    def model(t, *p):
        return p[4] * line(t, *p[:2]) + p[5] * line(t, *p[2:4]) + p[6]

    truth = [30, 4, 70, 4, 3 * sign, 2 * sign, 0.5 * sign]
    y = model(t, *truth) + 0.05 * random(t.shape)
    best, cov = curve_fit(model, t, y, truth)
    bounds = (0, None) if sign > 0 else (None, 0)
    fit = varpro(lambda x: [line(t, *x[:2]), line(t, *x[2:]), 1], y, x0, coef_bounds=bounds)
    assert_converged(fit)
    assert (
        np.abs(np.r_[abs(fit.x), fit.coef] - best) < 1e-2 * np.sqrt(cov.diagonal())
    ).all()


@each_function
def test_a_line_that_is_started_far_from_the_data_it_explains(varpro):
    """Held away from zero, it only slides further off, since the residual is negative."""
    t = np.linspace(0, 100, 200)
    y = 2 * line(t, 70, 4) + 3 * line(t, 40, 4) + 1 + 0.05 * random(t.shape)
    fit = varpro(
        lambda x: [*(line(t, c, 4) for c in x), 1], y, [10, 69], coef_bounds=(0, None)
    )
    assert_converged(fit)
    assert (np.abs(fit.x - [40, 70]) < 3 * fit.stderr_x).all()


@each_function
def test_a_line_that_is_not_there_stays_lost(varpro):
    t = np.linspace(0, 100, 200)
    y = 2 * line(t, 70, 4) - 0.1 * line(t, 20, 9) + 0.05 * random(t.shape)
    fit = varpro(lambda x: [line(t, c, 4) for c in x], y, [20, 69], coef_bounds=(0, None))
    assert_status(fit, "LOST_TERM")
    assert (fit.x[0], fit.coef[0], fit.stderr_x[0]) == (20, 0, np.inf)
    assert abs(fit.x[1] - 70) < 3 * fit.stderr_x[1] < 0.3


@pytest.mark.parametrize("max_nfev", range(2, 30, 2))
def test_a_second_try_keeps_to_the_limit(max_nfev):
    t = np.linspace(0, 100, 200)
    y = 3 * line(t, 30, 4) + 0.05 * random(t.shape) + 1
    options = {"coef_bounds": (0, None), "max_nfev": max_nfev}
    fit = qd.varpro(lambda x: [line(t, *x), 1], y, [20, 2], **options)
    assert fit.nfev <= max_nfev
    assert_status(fit, "CONVERGED" if fit.rss < 1 else "NO_SIGNAL")


@each_function
@pytest.mark.parametrize("m", [200, 32], ids=["more points than columns", "fewer"])
def test_a_dictionary_of_decays_that_only_the_bounds_make_solvable(varpro, m):
    t = np.linspace(0, 5, m)
    A = decays(np.geomspace(0.05, 20, 40), t)
    y = decays([0.4, 3], t) @ [2, 1] + 0.3 * np.cos(5 * t) + 0.02 * random(t.shape)
    fit = varpro(lambda x: [*A.T, np.cos(x[0] * t)], y, [4.9], coef_bounds=(0, None))
    best = minimize_scalar(lambda x: nnls(np.c_[A, np.cos(x * t)], y)[1] ** 2, (4.9, 5))
    assert_converged(fit)
    assert abs(fit.x[0] - best.x) < 1e-2 * fit.stderr_x[0]
    assert fit.rss == pytest.approx(best.fun)
    # The errors are those of the model without the columns that are held.
    used = fit.coef[:40] > 0
    reduced = qd.varpro(lambda x: [*A.T[used], np.cos(x[0] * t)], y, fit.x)
    assert_same_fit(fit, reduced, 1e-2)
    assert (np.isinf(fit.stderr_coef[:40]) == ~used).all()


@each_function
@pytest.mark.parametrize("x0", [(0.5, 3), (3, 4)])
def test_a_lost_term_leaves_the_errors_of_the_model_without_it(varpro, x0):
    t = np.linspace(0, 20, 60)
    y = 40 * np.exp(-t / 4) * (1 - 0.1 * np.exp(-t)) + random(t.shape)
    fit = varpro(lambda x: [np.exp(-t / tau) for tau in x], y, x0, coef_bounds=(0, None))
    alone = qd.varpro(lambda x: np.exp(-t / x[0]), y, 4)
    assert_status(fit, "LOST_TERM")
    lost, kept = np.argsort(fit.coef)
    assert fit.stderr_x[lost] == fit.stderr_coef[lost] == np.inf
    assert (fit.active_coef[lost], fit.active_coef[kept], fit.dof) == (-1, 0, alone.dof)
    assert_close(fit.cov[np.ix_(*[[kept, 2 + kept]] * 2)], alone.cov, 1e-3)

"""Fits from several starts."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import random
from ..support.fits import START, T, Y, assert_converged, each_function

U, GRID = np.linspace(0, 10, 64), np.linspace(1, 14, 60)[:, None]


def wave(x, t=U):
    return [np.sin(x[0] * t), np.cos(x[0] * t), 1]


def decays(x):
    return [np.exp(-x[0] * T), np.exp(-x[1] * T)]


@pytest.mark.parametrize("kind", ["plain", "own axes", "own bounds", "spikes and gaps"])
def test_one_grid_serves_frequencies_that_span_a_factor_of_14(kind):
    truth, t, options = np.geomspace(1, 14, 40)[:, None], U, {}
    if kind == "own axes":
        options["args"] = (t := U + 0.05 * random((40, 64)),)
    y = np.sin(truth * t + random((40, 1))) + 2 + 0.2 * random((40, 64), seed=1)
    if kind == "own bounds":
        options["bounds"] = (np.minimum(truth - 2, 4), np.maximum(truth + 2, 4))
    if kind == "spikes and gaps":
        y[:, 7::20], y[random(y.shape, seed=2) > 1.5] = 30, np.nan
        options = {"loss": "huber", "f_scale": 0.3, "nan_policy": "omit"}
    fits = qd.varpro_batch(wave, y, [4], starts=GRID, **options)
    assert fits.success.all()
    assert (abs(fits.x - truth) < 4 * fits.stderr_x).all()
    assert (fits.nfev > len(GRID)).all()


def test_a_shared_basis_is_evaluated_once_for_each_start():
    sizes = []
    y = np.sin(6 * U) + 0.1 * random((50, 64))
    qd.varpro_batch(lambda x: sizes.append(x.shape[1]) or wave(x), y, [4], starts=GRID)
    assert sum(sizes) < 50 * 50


@each_function
def test_the_start_that_looks_best_need_not_win(varpro):
    y = np.sin(3 * U) + 1.2 * np.sin(8 * U) + 0.1 * random(U.shape)
    assert varpro(wave, y, [5], starts=[3, 8.25, 11, 13]).x == pytest.approx([8], 0.01)
    assert varpro(wave, y, [8.25], starts=[3, 3.01, 2.99]).x == pytest.approx([8], 0.01)


@each_function
def test_starts_that_are_of_no_use_are_passed_over(varpro):
    grid = [[1, 1], [-1e3, 2], [2, 2], [0.4, 4]]
    fit = varpro(decays, Y, [-1e3, 1], starts=grid)
    assert_converged(fit)
    assert fit.x == pytest.approx([0.5, 3], 0.02)
    assert_converged(varpro(decays, Y, START, starts=grid[:3]))
    assert_converged(varpro(decays, Y, START, starts=np.empty((0, 2))))


@each_function
def test_a_minimum_is_preferred_to_a_lower_failure(varpro):
    """The first point is off, and a peak gains most by running off beyond it."""
    y = np.exp(-((T - 3) ** 2) * 9) + 5 * (T == 0) + 0.01 * random(T.shape)

    def basis(x):
        return [np.exp(-((T - x[0]) ** 2) * 9)]

    lower, minimum = varpro(basis, y, [0.1]), varpro(basis, y, [2.9])
    assert not lower.success
    assert lower.rss < minimum.rss
    fit = varpro(basis, y, [0.1], starts=[2.9])
    assert_converged(fit)
    assert fit.rss == pytest.approx(minimum.rss)


@each_function
@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ([1, 2, 3], r"starts has shape \(3,\).*\(r, 2\)"),
        ([[1, np.nan]], "is not finite"),
        ([[1, 2], [1, 10]], r"starts\[1, 1\] is 10.0, outside the bounds"),
    ],
)
def test_bad_starts(varpro, starts, message):
    with pytest.raises(ValueError, match=message):
        varpro(decays, Y, START, starts=starts, bounds=(0, 9))

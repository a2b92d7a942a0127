"""A sample of the benchmark of verdicts, and the heuristics that only save work."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support import batches
from ..support.common import random
from ..support.fits import START, Y, assert_converged, decays
from ..support.random_fits import FAMILIES, count_outcomes


@pytest.mark.parametrize("name", FAMILIES)
def test_both_functions_reach_the_same_true_verdicts(name):
    counts = count_outcomes(name, 2)
    assert not any(count["false success"] for count in counts.values())
    # Where a term is mere noise, rounding can decide whether the search finds a minimum.
    if name != "one decay taken for two":
        assert not counts["varpro_batch"]["disagree"]
        assert min(count["best"] for count in counts.values()) >= 6


def test_a_calibrated_step_is_reused_at_the_points_nearby():
    calls = []
    fit = qd.varpro(lambda x: calls.append(x) or decays(x), Y, START)
    assert_converged(fit)
    # To calibrate takes three values for each of the two parameters.
    assert len(calls) - fit.nfev < 5 * fit.njev


def test_no_fit_of_pure_noise_zigzags_for_long():
    fits = qd.varpro_batch(batches.decays, random((600, 24)), batches.X0)
    assert fits.nfev.max() < 300


@pytest.mark.parametrize("fit", [qd.varpro, qd.varpro_batch])
def test_a_start_of_zero_needs_no_steps_to_widen_the_region(fit):
    t = np.linspace(-2, 2, 50)
    y = np.sin(3 * t + 1) + 0.02 * random(t.shape)
    found = fit(lambda x: [np.sin(3 * t + x[0])], y, [0.0])
    assert found.success
    assert found.nfev < 8

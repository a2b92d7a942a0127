"""The quadratic model, against the residual that it stands for.

A fault here would only slow the search, so the tests of whole fits could miss it.
"""

import numpy as np
import pytest

from qr_wy_diff._backends import NUMPY
from qr_wy_diff._varpro.algebra import ONE_FIT, Lockstep
from qr_wy_diff._varpro.solver.quadratic import (
    gauss_newton,
    levenberg_marquardt,
    predicted_reduction,
    quadratic,
)

from ..support.common import assert_close, random

J, R = random((7, 3)) * [1, 1e3, 1e-3], random((7,), seed=1)
SCALE = np.linalg.norm(J, axis=0) * [1, 2, 3]
each_algebra = pytest.mark.parametrize(
    "ops", [ONE_FIT, Lockstep(NUMPY)], ids=["one", "lockstep"]
)


def model_in(ops):
    return quadratic(ops, ops.constant(J), ops.constant(R), ops.constant(np.zeros((3, 3))))


def reduction(step):
    return R @ R - np.sum((R + J @ step) ** 2)


@each_algebra
def test_the_predicted_reduction(ops):
    step = random((3,), seed=2) / SCALE
    found = predicted_reduction(ops, model_in(ops), ops.constant(step))
    assert found.item() == pytest.approx(reduction(step))


@each_algebra
def test_the_gauss_newton_step(ops):
    step, decrement = gauss_newton(ops, model_in(ops), None)
    best = np.linalg.lstsq(J, -R)[0]
    assert_close(step.ravel() * SCALE, best * SCALE, 1e-8)
    assert decrement.item() ** 2 == pytest.approx(reduction(best))


@each_algebra
def test_the_damped_step_is_the_best_on_the_boundary(ops):
    radius = np.linalg.norm(SCALE * np.linalg.lstsq(J, -R)[0]) / 5
    arguments = ops.constant(SCALE), ops.constant(np.array(radius))
    step = levenberg_marquardt(ops, model_in(ops), *arguments, None).ravel()
    assert np.linalg.norm(SCALE * step) == pytest.approx(radius, 0.011)
    damping = -(J.T @ (R + J @ step)) / (SCALE**2 * step)
    assert damping[0] > 0
    assert damping == pytest.approx(damping[0])

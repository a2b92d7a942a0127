"""The test of a point on a kink, as a breakpoint or a threshold makes at a data point.

There the gradient jumps, and a descent stalls on the kink whether or not it has reached
the minimum along it. So gradients are sampled on all sides. At a minimum some convex
combination of them is zero. Otherwise the shortest one points along the kink, and its
negative is the Gauss-Newton step there. This is the idea of gradient sampling.

Steps and gradients are in the coordinates of `Quadratic.axes`, in which the curvature of
the quadratic model is the identity.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Flag, Number, bounded_least_squares
from ..separable.evaluation import linearise, project
from ..separable.problem import SeparableProblem
from ..status import RUNNING, USABLE, FitStatus
from .point import Point, least_visible_change
from .verdict import Verdict

# Beside a kink the Jacobian changes by less than this factor, on one side at least. Where
# terms merge or run off, it changes beyond recognition on both.
_SIMILAR = 3
# The shares of the step along a kink to try. The whole must get a good part of the
# reduction that it predicts, or it may only jump to and fro across the minimum.
_SHARES, _GOOD_PART = [1, 0.5, *(4.0**-i for i in range(1, 5))], 0.7
# How far away to sample, in turn, as a share of the norm of the residual. A minimum is
# that near. The second reaches a kink that blocks even the shortest step.
_RADII = 1e-4, 3e-3
_STALLED = FitStatus.STALLED.value


class _Gradient(NamedTuple):
    #: The gradient of half the rss, carried back to the point by the quadratic model.
    gradient: Array
    is_usable: Flag
    is_similar: Flag


def judge_kink(fit: SeparableProblem, verdict: Verdict, point: Point) -> Verdict:
    """Revise the verdict on a stalled point, if it is on a kink."""
    for radius in _RADII:
        distance = fit.ops.maximum(radius * point.norm, least_visible_change(fit, point))
        is_open = verdict.status == _STALLED
        verdict = fit.ops.branch(is_open, partial(_surround, fit), verdict, point, distance)
    return verdict


def _surround(
    fit: SeparableProblem, verdict: Verdict, point: Point, distance: Number
) -> Verdict:
    ops = fit.ops
    count = point.quadratic.axes.shape[0]
    is_kink = ops.full(distance, True)
    gradients: list[Array] = []
    for direction in _oblique_axes(count):
        step = distance * ops.constant(direction)
        forth, back = _sample(fit, point, step), _sample(fit, point, -step)
        is_regular = forth.is_usable & back.is_usable & (forth.is_similar | back.is_similar)
        is_kink = is_kink & is_regular
        gradients = [*gradients, forth.gradient, back.gradient]
        if not ops.some(is_kink):
            return verdict
    bundle = ops.xp.stack(gradients, axis=1)
    return ops.branch(is_kink, partial(_follow, fit), verdict, point, bundle, distance)


def _oblique_axes(count: int) -> Array:
    """Return orthonormal rows, of which none is likely to run along a kink."""
    v = np.sqrt(np.arange(2.0, count + 2))
    return np.eye(count) - 2 * np.outer(v, v) / (v @ v)


def _sample(fit: SeparableProblem, point: Point, step: Array) -> _Gradient:
    ops, model = fit.ops, point.quadratic
    x = fit.parameters.nearest(point.x + ops.vecmat(step, model.axes), point.fits)
    trial = project(fit, point.projection, x, for_step=True)
    linear, obstacle = linearise(fit, trial, point.linearisation, True)
    taken = ops.matvec(model.B, x - point.x)
    gradient = ops.matvec(model.axes, ops.vecmat(linear.r, linear.K)) - taken
    there, here = ops.norm(ops.matvec(linear.K, x - point.x)), ops.norm(taken)
    is_similar = (there <= _SIMILAR * here) & (here <= _SIMILAR * there)
    return _Gradient(gradient, obstacle == USABLE, is_similar)


def _shortest_combination(fit: SeparableProblem, bundle: Array) -> Array:
    """Return the shortest convex combination of the columns."""
    ops, xp = fit.ops, fit.ops.xp
    ones = xp.ones_like(bundle[0, ...])
    A = xp.concat(
        [bundle / (ops.largest(ops.norms(bundle)) + ops.tiny), ones[None, ...]], axis=0
    )
    b = xp.concat([xp.zeros_like(bundle[:, 0, ...]), ones[:1, ...]], axis=0)
    weights = bounded_least_squares(ops, A, b, 0 * ones, np.inf * ones)
    return ops.matvec(bundle, weights) / ops.dot(ones, weights)


def _follow(
    fit: SeparableProblem,
    verdict: Verdict,
    point: Point,
    bundle: Array,
    distance: Number,
) -> Verdict:
    """Find the point a minimum, or else look for a lower one along the kink."""
    ops = fit.ops
    step = -_shortest_combination(fit, bundle)
    is_minimum = ops.norm(step) <= distance
    verdict = verdict._replace(
        status=ops.select(is_minimum, FitStatus.CONVERGED.value, _STALLED)
    )
    for share in _SHARES:
        is_open = verdict.status == _STALLED
        least = (share == 1) * _GOOD_PART * ops.dot(step, step)
        verdict = ops.branch(
            is_open, partial(_try, fit), verdict, point, share * step, least
        )
    return verdict


def _try(
    fit: SeparableProblem, verdict: Verdict, point: Point, step: Array, least: Number
) -> Verdict:
    ops = fit.ops
    x = fit.parameters.nearest(point.x + ops.vecmat(step, point.quadratic.axes), point.fits)
    trial = project(fit, point.projection, x)
    reduction = point.reduction_to(trial)
    is_lower = (trial.obstacle == USABLE) & (
        reduction > least + least_visible_change(fit, point) ** 2
    )
    return verdict._replace(status=ops.select(is_lower, RUNNING, verdict.status), x=x)

"""The trust region, scaled and resized much as in MINPACK, and the Jacobian for a step.

The default uses each Jacobian where the benchmark shows it to be best:

kaufman
    Near the minimum, where the three hardly differ, and after a step that went well.
    It costs nothing more.
golub-pereyra
    Otherwise. It needs the fewest steps, and depends on the span of the basis alone.
exact
    Where the linear model is not to be trusted. It is the least apt to jump across two
    terms that merge, or to run off. But it can crawl, and a block waits for its slowest
    fit, so a block does without it: curves of pure noise made that ten times slower. Nor
    has a loss one, since its working residual is no residual.
"""

import math
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number, Ops
from ..inputs.bounds import Box
from ..separable.coefficients import Projection
from ..separable.jacobians import Linearisation, exact, golub_pereyra
from ..separable.problem import SeparableProblem
from .point import Point, step_bounds
from .quadratic import Quadratic, levenberg_marquardt, predicted_reduction, quadratic

# Gain ratios below which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.75
# A step is slow if it predicts less than this share of the rss. With a gain ratio between
# those two, it leaves that share of the scale.
_SLOW, _FADING = 1e-4, 0.5
# The Gauss-Newton step is trusted if the region holds this share of it.
_TRUSTED = 0.1
# The minimum is far if a step predicts to remove this share of the residual's norm.
_FAR = 0.5


class Region(NamedTuple):
    """The trust region: the steps p with ``||scale * p|| <= radius``."""

    scale: Array
    radius: Number
    #: Whether the last step got most of the reduction that it predicted.
    went_well: Flag
    last_step: Array


class Proposal(NamedTuple):
    """The next x to try."""

    x: Array
    step: Array
    predicted_reduction: Number
    #: The scale of the region now, and the norm of the step in it.
    scale: Array
    size: Number
    is_slow: Flag


def initial_region(ops: Ops, point: Point) -> Region:
    """Return the region for the first step from a point."""
    model = point.quadratic
    scale = ops.keep(model.is_free, model.column_norms) + ops.tiny
    # A step as large as x itself is seldom wise, unless x is close to zero. A start
    # of exactly zero says nothing of the scale.
    size = ops.norm(scale * point.x)
    radius = ops.select(size > 0, ops.maximum(size, point.norm / 100), 10 * point.norm)
    return Region(scale, radius, ops.full(radius, False), 0 * scale)


def _quadratic_for_step(fit: SeparableProblem, point: Point, region: Region) -> Quadratic:
    ops, model, at = fit.ops, point.quadratic, (point.projection, point.linearisation)
    is_untrusted = _TRUSTED * ops.norm(region.scale * point.step) > region.radius
    is_far = (point.decrement > _FAR * point.norm) & ops.no(region.went_well)
    kind, is_due = fit.jacobian, ops.full(point.norm, fit.jacobian != "kaufman")
    if kind is None:
        has_exact = not fit.slice_size and fit.loss is None
        kind = "exact" if has_exact and is_untrusted else "golub-pereyra"
        is_due = is_far | is_untrusted
    jacobian = exact if kind == "exact" else golub_pereyra

    def other(kaufman: Quadratic, at: Projection, linear: Linearisation) -> Quadratic:
        J, r = jacobian(fit, at, linear)
        return ops.branch(ops.norm(J) < math.inf, rebuilt, kaufman, J, r, linear.error)

    def rebuilt(kaufman: Quadratic, J: Array, r: Array, error: Array) -> Quadratic:
        return quadratic(ops, J, r, error, ~kaufman.is_free)

    return ops.branch(is_due, other, model, *at)


def propose(fit: SeparableProblem, point: Point, region: Region) -> Proposal:
    """Return the best step within the region and the bounds."""
    ops, model = fit.ops, _quadratic_for_step(fit, point, region)
    scale = ops.xp.maximum(region.scale, ops.keep(model.is_free, model.column_norms))
    if (limits := step_bounds(fit, point.projection)) is not None:
        # Models are often singular on their bounds, at a rate or a width of zero. So a
        # far bound is approached before it is touched.
        near = 1e-2 * point.norm / scale
        limits = Box(
            *(ops.xp.where(abs(side) > near, 0.995 * side, side) for side in limits)
        )
    step = levenberg_marquardt(ops, model, scale, region.radius, limits)
    x = fit.parameters.nearest(point.x + step, point.fits)
    predicted = predicted_reduction(ops, model, x - point.x)
    is_slow = predicted < _SLOW * point.norm**2
    return Proposal(x, step, predicted, scale, ops.norm(scale * step), is_slow)


def resize(ops: Ops, region: Region, proposal: Proposal, gain_ratio: Number) -> Region:
    """Return the region after a step that got this share of its predicted reduction."""
    went_well, size = gain_ratio > _GOOD, proposal.size
    radius = ops.select(went_well, ops.maximum(region.radius, 2 * size), region.radius)
    radius = ops.select(gain_ratio >= _POOR, radius, size / 4)
    scale, is_middling = proposal.scale, (gain_ratio >= _POOR) & ops.no(went_well)
    if ops.some(is_middling):
        # Such steps keep the radius as it is, while one parameter zigzags and the others
        # creep. It has more curvature than its column shows, as a square has near zero.
        zigzags = is_middling & (
            2 * abs(proposal.step + region.last_step) < abs(proposal.step)
        )
        scale = ops.xp.where(zigzags, scale / _FADING, scale)
        # And MINPACK's scale never falls, even for a parameter whose effect has faded.
        scale = scale * ops.select(is_middling & proposal.is_slow, _FADING, 1.0) + ops.tiny
    return Region(scale, radius, went_well, proposal.step)

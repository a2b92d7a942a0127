"""The trust region, scaled and resized much as in MINPACK."""

import math
from typing import NamedTuple

from ..._types import Array
from ..algebra import TINY, Flag, Number, Ops
from ..inputs.options import Box
from .objective import Objective, Point, Region
from .point import step_bounds
from .quadratic import levenberg_marquardt, predicted_reduction

# The most that the first step may change the model, in norms of the residual.
_FIRST_RADIUS = 10
# Gain ratios below which the region shrinks, and above which it grows.
_POOR, _GOOD = 0.25, 0.75
# A step is slow if it predicts less than this share of the rss. With a gain ratio between
# those two, it leaves that share of the scale.
_SLOW, _FADING = 1e-4, 0.5
# The Gauss-Newton step is trusted if the region holds this share of it.
_TRUSTED = 0.1
# The minimum is far if a step predicts to remove this share of the residual's norm.
_FAR = 0.5


class Proposal(NamedTuple):
    """The next x to try."""

    x: Array
    predicted_reduction: Number
    #: The scale of the region now, and the norm of the step in it.
    scale: Array
    size: Number
    is_slow: Flag


def initial_region(ops: Ops, point: Point) -> Region:
    """Return the region for the first step from a point."""
    model = point.quadratic
    scale = ops.keep(model.is_free, model.column_norms) + TINY
    # A step as large as x itself is seldom wise, unless x is close to zero.
    size = ops.norm(scale * point.x)
    radius = ops.maximum(ops.select(size > 0, size, math.inf), point.norm / 100)
    radius = ops.minimum(radius, _FIRST_RADIUS * point.norm)
    return Region(scale, radius, ops.full(radius, False))


def is_untrusted(ops: Ops, point: Point, region: Region) -> Flag:
    """Return whether the region is far smaller than the Gauss-Newton step."""
    return _TRUSTED * ops.norm(region.scale * point.step) > region.radius


def is_far(ops: Ops, point: Point, region: Region) -> Flag:
    """Return whether the minimum is far, and no step has just gone well."""
    return (point.decrement > _FAR * point.norm) & ops.no(region.went_well)


def propose(fit: Objective, point: Point, region: Region) -> Proposal:
    """Return the best step within the region and the bounds."""
    ops, model = fit.ops, fit.for_step(point, region)
    scale = ops.xp.maximum(region.scale, ops.keep(model.is_free, model.column_norms))
    if (limits := step_bounds(fit, point.x)) is not None:
        # Models are often singular on their bounds, at a rate or a width of zero. So a
        # far bound is approached before it is touched.
        near = 1e-2 * point.norm / scale
        limits = Box(
            *(ops.xp.where(abs(side) > near, 0.995 * side, side) for side in limits)
        )
    step = levenberg_marquardt(ops, model, scale, region.radius, limits)
    x = fit.parameters.nearest(point.x + step)
    predicted = predicted_reduction(ops, model, x - point.x)
    return Proposal(
        x, predicted, scale, ops.norm(scale * step), predicted < _SLOW * point.norm**2
    )


def resize(ops: Ops, region: Region, proposal: Proposal, gain_ratio: Number) -> Region:
    """Return the region after a step that got this share of its predicted reduction."""
    went_well, size = gain_ratio > _GOOD, proposal.size
    radius = ops.select(went_well, ops.maximum(region.radius, 2 * size), region.radius)
    radius = ops.select(gain_ratio >= _POOR, radius, size / 4)
    # MINPACK's scale never falls. Then a parameter whose effect has faded can only creep,
    # while another zigzags with a middling gain ratio and keeps the radius as it is.
    zigzags = proposal.is_slow & (gain_ratio >= _POOR) & ops.no(went_well)
    scale = proposal.scale * ops.select(zigzags, _FADING, 1.0)
    return Region(scale, radius, went_well)

"""Differences along a line, with a step that comes from the function's own values.

The size of a parameter says little about its scale: a peak may lie at 1e6 with a width
of one, and a phase may be zero. The type of the values says little about their noise: a
part may have been computed in float32, or from a phase of millions of radians.

So a parabola through three points gives the derivative, and its misfit at a fourth point
gives the error. If the curvature cannot explain that misfit, it is noise and the step
must grow. Otherwise the step must shrink. The search ends where the two balance. A kink
looks like noise too, but only from one side.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Number, Ops
from ..inputs.bounds import Box
from ..inputs.parameters import Parameters

_MOST_TRIES = 16
# A function that does not change over this many first steps is taken to be constant.
_FARTHEST = 1e40
# The place of the fourth point. It shares no period with the others.
_FOURTH = (3 - math.sqrt(5)) / 2
#: A derivative with a larger relative error says nothing.
UNUSABLE = 0.1
# The error that stands for a function which does not change at all.
_NO_CHANGE = 1.0
# A relative change that makes no sense is noise up to this size.
_NOISE = 0.03

_identity = cache(np.eye)


class Function(NamedTuple):
    """A matrix of m rows that depends on x. `fits` says which fits of a block are meant."""

    ops: Ops
    parameters: Parameters
    #: The precision of the type of its values.
    eps: float
    #: ``values(x, fits)`` returns it.
    values: Callable[[Array, Any], Array]
    #: ``largest(matrices, fits)`` returns the largest magnitude in each column of each
    #: matrix, on the points that the fit uses, with a row for each matrix.
    largest: Callable[[list[Array], Any], Array]
    #: ``places(fits)`` returns their places in the block, if `fits` holds more than that.
    places: Callable[[Any], Any] = lambda fits: fits


class Sample(NamedTuple):
    """The value of a `Function` at x."""

    x: Array
    value: Array
    fits: Any


class Line(NamedTuple):
    """The points ``at.x + t * direction``, for a direction whose entry `pivot` is one."""

    at: Sample
    direction: Array
    pivot: Number


class Estimate(NamedTuple):
    """The derivative of a `Function` along a line."""

    derivative: Array
    #: Which columns of the derivative are not zero.
    moves: Array
    step: Number
    #: The relative error of the derivative.
    error: Number
    #: The largest relative first and second difference of a column.
    first: Number
    second: Number
    #: A bound on the relative noise in each column of the values.
    noise: Array


class _Bracket(NamedTuple):
    """The state of the search for a step."""

    line: Line
    room: Box
    best: Estimate
    #: The factor for a better step than the latest.
    factor: Number
    first_step: Number
    too_short: Number
    too_long: Number
    tries_left: Number


def axes(function: Function, at: Sample) -> list[Line]:
    """Return the line of each parameter."""
    identity = function.ops.repeat(_identity(function.parameters.k), at.x)
    return [Line(at, identity[i, ...], i) for i in range(function.parameters.k)]


def _room(function: Function, line: Line) -> Box:
    """Return how far the bounds let a line be followed backwards and forwards."""
    ops, xp, (at, direction, _) = function.ops, function.ops.xp, line
    if not function.parameters.bounded:
        return Box(*[ops.full(ops.entry(at.x, 0), math.inf)] * 2)
    box = function.parameters.box(function.places(at.fits))
    below, above = (abs((side - at.x) / direction) for side in box)
    rooms = xp.where(direction > 0, below, above), xp.where(direction > 0, above, below)
    free = xp.full_like(direction, math.inf)
    return Box(*(ops.smallest(xp.where(direction != 0, x, free), math.inf) for x in rooms))


def _node(function: Function, line: Line, offset: Number) -> tuple[Number, Array]:
    """Return a point of the line, after its offset as rounding leaves it."""
    entry, (at, direction, pivot) = function.ops.entry, line
    point = function.parameters.nearest(at.x + offset * direction, function.places(at.fits))
    return entry(point, pivot) - entry(at.x, pivot), point


def inwards(function: Function, line: Line, step: Number) -> tuple[Number, Array]:
    """Return the offset and the point at a distance, on the side that has more room."""
    if function.parameters.bounded:
        back, forth = _room(function, line)
        step = function.ops.select(forth >= back, step, -step)
    return _node(function, line, step)


def _best_error(function: Function) -> float:
    return 10 * function.eps ** (2 / 3)  # type: ignore[no-any-return]


def calibrate(function: Function, line: Line, step: Number = None) -> Estimate:
    """Return the best derivative along a line, from a first guess of the step."""
    ops, room = function.ops, _room(function, line)
    if step is None:
        size = abs(ops.entry(line.at.x, line.pivot))
        step = function.eps ** (1 / 3) * ops.select(size > 0, size, 1.0)
    best = _search(function, _NOISE, line, room, step)
    is_poor = (best.error > 10 * _best_error(function)) & (best.error != _NO_CHANGE)
    return ops.branch(is_poor, partial(_retry, function), best, line, room, step)


def _retry(
    function: Function, best: Estimate, line: Line, room: Box, step: Number
) -> Estimate:
    ops, (back, forth) = function.ops, room
    for side in Box(0 * step, forth), Box(back, 0 * step):
        is_worth = (best.error > 10 * _best_error(function)) & (back > 0) & (forth > 0)
        best = ops.branch(is_worth, partial(_on_one_side, function), best, line, side, step)
    is_lost = (best.error >= UNUSABLE) & (best.step < step * _FARTHEST / 2)
    return ops.branch(is_lost, partial(_more_finely, function), best, line, room, step)


def _on_one_side(
    function: Function, best: Estimate, line: Line, side: Box, step: Number
) -> Estimate:
    """Keep clear of a kink, or of the edge of the model's domain."""
    ops, found = function.ops, _estimate(function, line, side, step)
    is_better = found.error < ops.minimum(best.error, 1.0) / 10
    search = partial(_search, function, _NOISE)
    return ops.branch(is_better, lambda _, *rest: search(*rest), best, line, side, step)


def _more_finely(
    function: Function, best: Estimate, line: Line, room: Box, step: Number
) -> Estimate:
    """Look for a small feature on a large background, which the step went over."""
    found = _search(function, 100 * function.eps, line, room, step)
    unknown = best._replace(noise=0 * best.noise)
    return function.ops.select(found.error < UNUSABLE, found, unknown)  # type: ignore[no-any-return]


def _search(
    function: Function, noise: float, line: Line, room: Box, step: Number
) -> Estimate:
    """Return the best estimate. A senseless change above `noise` is a step too long."""
    ops, found = function.ops, _estimate(function, line, room, step)
    if not ops.some(found.error > _best_error(function)):
        return found
    limits = ops.full(step, 0.0), ops.full(step, math.inf), ops.full(step, _MOST_TRIES)
    start = _Bracket(line, room, found, step, step, *limits)
    return ops.iterate(
        lambda bracket: bracket.tries_left > 0,
        partial(_try_again, function, noise),
        _narrow(function, noise, start, found, step),
    ).best


def _try_again(function: Function, noise: float, bracket: _Bracket) -> _Bracket:
    ops, xp = function.ops, function.ops.xp
    line, room, best, factor, first_step, too_short, too_long, _ = bracket
    last = ops.select(factor > 1, too_short, too_long)
    step = last * factor
    is_inside = (2 * too_short < step) & (step < too_long / 2)
    step = ops.select(is_inside, step, xp.sqrt(too_short) * xp.sqrt(too_long))
    step = ops.minimum(step, first_step * _FARTHEST)
    found = _estimate(function, line, room, step)
    best = ops.select(found.error <= best.error, found, best)
    return _narrow(function, noise, bracket._replace(best=best), found, step)


def _narrow(
    function: Function, noise: float, bracket: _Bracket, latest: Estimate, step: Number
) -> _Bracket:
    """Take note of the latest estimate, for which `step` was asked."""
    ops, factor = function.ops, _factor(function, noise, latest)
    shortest, longest = _limits(function, bracket.line, bracket.room)
    longest = ops.minimum(longest, bracket.first_step * _FARTHEST)
    step = ops.minimum(ops.maximum(step, shortest), longest)
    too_short = ops.select(factor > 1, step, bracket.too_short)
    too_long = ops.select(factor > 1, bracket.too_long, step)
    may_change = ((factor > 3) & (step < longest)) | ((factor < 1 / 3) & (step > shortest))
    goes_on = may_change & (too_long >= 10 * too_short)
    return bracket._replace(
        factor=factor,
        too_short=too_short,
        too_long=too_long,
        tries_left=ops.select(goes_on, bracket.tries_left - 1, 0),
    )


def _limits(function: Function, line: Line, room: Box) -> tuple[Number, Number]:
    """Return the shortest step that x resolves, and the longest within the bounds."""
    ops = function.ops
    shortest = 8 * function.parameters.eps * abs(ops.entry(line.at.x, line.pivot))
    return shortest, ops.maximum(ops.minimum(*room), ops.maximum(*room) / 2)


def _estimate(function: Function, line: Line, room: Box, step: Number) -> Estimate:
    ops, xp, at, (back, forth) = function.ops, function.ops.xp, line.at, room
    shortest, longest = _limits(function, line, room)
    step = ops.minimum(ops.maximum(step, shortest), longest)
    is_central = step <= ops.minimum(back, forth)
    onward = ops.select(is_central | (forth >= back), step, -step)
    offsets = onward, ops.select(is_central, -step, 2 * onward), _FOURTH * onward
    (a, b, c), points = zip(*(_node(function, line, t) for t in offsets), strict=True)
    at_a, at_b, at_c = (function.values(x, at.fits) - at.value for x in points)
    # The parabola through the first three points, in units of the step a.
    second = (at_a - at_b * ops.factor(a / b)) * ops.factor(a / (a - b))
    first = at_a - second
    misfit = at_c - (first + second * ops.factor(c / a)) * ops.factor(c / a)
    sizes = function.largest([at.value, first, second, misfit], at.fits)
    changes = sizes[1:, ...] / (sizes[0, ...] + sizes[1, ...] + sizes[2, ...] + math.ulp(0))
    noise, moves = changes[2, ...], sizes[1, ...] != 0
    first_size, second_size, most = (ops.largest(changes[i, ...]) for i in range(3))
    # Where a change cannot be made sense of, no change is the better estimate.
    error = ops.minimum((3 * most + function.eps) / first_size, 2.0)
    error = ops.select(first_size + second_size + most == 0, _NO_CHANGE, error)
    found = Estimate(
        first / ops.factor(a), moves, abs(a), error, first_size, second_size, noise
    )
    if ops.some(is_broken := ops.no(first_size + second_size + most < math.inf)):
        zeros, zero = xp.zeros_like(noise), ops.full(a, 0.0)
        not_finite = found._replace(error=zero + math.inf, noise=zeros)
        found = ops.select(is_broken, not_finite, found)
        no_change = Estimate(
            0 * at.value, zeros != 0, step, zero + _NO_CHANGE, zero, zero, zeros
        )
        found = ops.select((b == 0) | (c == 0) | (b == a), no_change, found)
    return found


def _factor(function: Function, noise: float, found: Estimate) -> Number:
    """Return the factor for a better step. Each rule overrides those before it."""
    ops, error, first, second = function.ops, found.error, found.first, found.second
    truncation = ops.maximum(second / first, first) ** 2
    longer = ops.minimum((error / truncation) ** (1 / 3), 1e3)
    # By stages, so as to meet the noise: over a few ulps, rounding can look smooth.
    shorter = ops.maximum((function.eps / first / error) ** (1 / 3), 0.05)
    factor = ops.select(error > 10 * truncation, longer, shorter)
    blindly = ops.select(first + second > noise, 1e-2, 1e2)
    factor = ops.select(error >= UNUSABLE, blindly, factor)
    factor = ops.select(first + second == 0, 1e3, factor)
    factor = ops.select(error == math.inf, 1e-2, factor)
    return ops.select(error <= _best_error(function), 1.0, factor)


def typical_sizes(function: Function, at: Sample) -> Array:
    """Return about how far each parameter must move to change a function thoroughly."""
    ops, xp, sizes = function.ops, function.ops.xp, []
    guesses = xp.where(at.x != 0, xp.abs(at.x), xp.ones_like(at.x))
    if ops.is_traced:
        return guesses
    for line in axes(function, at):
        found = calibrate(function, line)
        measured = found.step / ops.maximum(found.first, xp.sqrt(found.second))
        guess = ops.entry(guesses, line.pivot)
        # A column that is zero changes thoroughly over any step.
        is_measured = (found.error < UNUSABLE) & (found.first < 0.5)
        sizes.append(ops.select(is_measured, measured, guess))
    return xp.stack(sizes)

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
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ..algebra import Number, Ops
from ..inputs.options import Box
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


class Sample(NamedTuple):
    """The value of a `Function` at x."""

    x: Array
    value: Array
    fits: Any = None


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

    at: Sample
    step_bounds: Box
    best: Estimate
    latest: Estimate
    #: The factor for a better step than the latest.
    factor: Number
    first_step: Number
    too_short: Number
    too_long: Number
    tries_left: Number


class Line:
    """Takes differences at ``x + t * direction`` within the bounds.

    The direction is a NumPy vector whose entry `pivot` is one.
    """

    def __init__(self, function: Function, direction: Array, pivot: int) -> None:
        self._function, self._ops, self._eps = function, function.ops, function.eps
        self._parameters, self._direction = (
            function.parameters,
            self._ops.constant(direction),
        )
        self.direction, self.pivot = direction, pivot
        self._best_error = 10 * self._eps ** (2 / 3)

    def step_bounds(self, x: Array) -> Box:
        """Return how far the line may be followed backwards and forwards."""
        ops, parameters = self._ops, self._parameters
        back = forth = ops.full(ops.entry(x, self.pivot), math.inf)
        for i in self.direction.nonzero()[0].tolist() if parameters.bounded else ():
            rate = float(self.direction[i])
            low, high = (
                (ops.entry(side, i) - ops.entry(x, i)) / rate for side in parameters.box
            )
            back = ops.minimum(back, -(low if rate > 0 else high))
            forth = ops.minimum(forth, high if rate > 0 else low)
        return Box(back, forth)

    def node(self, x: Array, offset: Number) -> tuple[Number, Array]:
        """Return a point of the line, after its offset as rounding leaves it."""
        point = self._parameters.nearest(x + offset * self._direction)
        entry = self._ops.entry
        return entry(point, self.pivot) - entry(x, self.pivot), point

    def inwards(self, x: Array, step: Number) -> tuple[Number, Array]:
        """Return the `node` at a distance, on the side that has more room."""
        if self._parameters.bounded:
            back, forth = self.step_bounds(x)
            step = self._ops.select(forth >= back, step, -step)
        return self.node(x, step)

    def calibrate(self, at: Sample, step: Number = None) -> Estimate:
        """Return the best derivative, from a first guess of the step."""
        ops, eps, step_bounds = self._ops, self._eps, self.step_bounds(at.x)
        if step is None:
            size = abs(ops.entry(at.x, self.pivot))
            step = eps ** (1 / 3) * ops.select(size > 0, size, 1.0)
        # A change that makes no sense is noise if it is small, and else a step too long.
        best = self._search(at, step_bounds, step, small=0.03)
        is_poor = (best.error > 10 * self._best_error) & (best.error != _NO_CHANGE)
        return ops.branch(is_poor, self._retry, best, at, step_bounds, step)

    def _retry(
        self, best: Estimate, at: Sample, step_bounds: Box, step: Number
    ) -> Estimate:
        ops, (back, forth) = self._ops, step_bounds
        for side in Box(0 * step, forth), Box(back, 0 * step):
            is_worth = (best.error > 10 * self._best_error) & (back > 0) & (forth > 0)
            best = ops.branch(is_worth, self._on_one_side, best, at, side, step)
        is_lost = (best.error >= UNUSABLE) & (best.step < step * _FARTHEST / 2)
        return ops.branch(is_lost, self._more_finely, best, at, step_bounds, step)

    def _on_one_side(self, best: Estimate, at: Sample, side: Box, step: Number) -> Estimate:
        """Keep clear of a kink, or of the edge of the model's domain."""
        ops, found = self._ops, self._estimate(at, side, step)
        is_better = found.error < ops.minimum(best.error, 1.0) / 10
        search = partial(self._search, small=0.03)
        return ops.branch(is_better, lambda _, *rest: search(*rest), best, at, side, step)

    def _more_finely(
        self, best: Estimate, at: Sample, step_bounds: Box, step: Number
    ) -> Estimate:
        """Look for a small feature on a large background, which the step went over."""
        found = self._search(at, step_bounds, step, small=100 * self._eps)
        unknown = best._replace(noise=0 * best.noise)
        return self._ops.select(found.error < UNUSABLE, found, unknown)  # type: ignore[no-any-return]

    def _search(self, at: Sample, step_bounds: Box, step: Number, small: float) -> Estimate:
        ops, found = self._ops, self._estimate(at, step_bounds, step)
        if not ops.some(found.error > self._best_error):
            return found
        limits = ops.full(step, 0.0), ops.full(step, math.inf), ops.full(step, _MOST_TRIES)
        start = _Bracket(at, step_bounds, found, found, step, step, *limits)
        return ops.iterate(
            lambda bracket: bracket.tries_left > 0,
            partial(self._try_again, small),
            self._narrow(start, step, small),
        ).best

    def _try_again(self, small: float, bracket: _Bracket) -> _Bracket:
        ops, xp = self._ops, self._ops.xp
        at, step_bounds, best, latest, factor, first_step, too_short, too_long, _ = bracket
        last = ops.select(factor > 1, too_short, too_long)
        # While nothing changes the steps grow ever faster.
        haste = xp.sqrt(ops.maximum(last / first_step, 1.0))
        step = last * factor * ops.select(latest.first + latest.second == 0, haste, 1.0)
        is_inside = (2 * too_short < step) & (step < too_long / 2)
        step = ops.select(is_inside, step, xp.sqrt(too_short) * xp.sqrt(too_long))
        step = ops.minimum(step, first_step * _FARTHEST)
        found = self._estimate(at, step_bounds, step)
        best = ops.select(found.error <= best.error, found, best)
        return self._narrow(bracket._replace(best=best, latest=found), step, small)

    def _narrow(self, bracket: _Bracket, step: Number, small: float) -> _Bracket:
        """Take note of the latest estimate, for which `step` was asked."""
        ops, factor = self._ops, self._factor(bracket.latest, small)
        shortest, longest = self._limits(bracket.at, bracket.step_bounds)
        longest = ops.minimum(longest, bracket.first_step * _FARTHEST)
        step = ops.minimum(ops.maximum(step, shortest), longest)
        too_short = ops.select(factor > 1, step, bracket.too_short)
        too_long = ops.select(factor > 1, bracket.too_long, step)
        may_change = ((factor > 3) & (step < longest)) | (
            (factor < 1 / 3) & (step > shortest)
        )
        goes_on = may_change & (too_long >= 10 * too_short)
        return bracket._replace(
            factor=factor,
            too_short=too_short,
            too_long=too_long,
            tries_left=ops.select(goes_on, bracket.tries_left - 1, 0),
        )

    def _limits(self, at: Sample, step_bounds: Box) -> tuple[Number, Number]:
        """Return the shortest step that x resolves, and the longest within the bounds."""
        ops = self._ops
        shortest = 8 * self._parameters.eps * abs(ops.entry(at.x, self.pivot))
        return shortest, ops.maximum(
            ops.minimum(*step_bounds), ops.maximum(*step_bounds) / 2
        )

    def _estimate(self, at: Sample, step_bounds: Box, step: Number) -> Estimate:
        ops, xp, function, (back, forth) = (
            self._ops,
            self._ops.xp,
            self._function,
            step_bounds,
        )
        shortest, longest = self._limits(at, step_bounds)
        step = ops.minimum(ops.maximum(step, shortest), longest)
        is_central = step <= ops.minimum(back, forth)
        ahead = ops.select(is_central | (forth >= back), step, -step)
        offsets = ahead, ops.select(is_central, -step, 2 * ahead), _FOURTH * ahead
        (a, b, c), points = zip(*(self.node(at.x, t) for t in offsets), strict=True)
        at_a, at_b, at_c = (function.values(x, at.fits) - at.value for x in points)
        # The parabola through the first three points, in units of the step a.
        second = (at_a - at_b * ops.factor(a / b)) * ops.factor(a / (a - b))
        first = at_a - second
        misfit = at_c - (first + second * ops.factor(c / a)) * ops.factor(c / a)
        sizes = function.largest([at.value, first, second, misfit], at.fits)
        changes = sizes[1:, ...] / (
            sizes[0, ...] + sizes[1, ...] + sizes[2, ...] + math.ulp(0)
        )
        noise, moves = changes[2, ...], sizes[1, ...] != 0
        first_size, second_size, most = (ops.largest(changes[i, ...]) for i in range(3))
        # Where a change cannot be made sense of, no change is the better estimate.
        error = ops.minimum((3 * most + self._eps) / first_size, 2.0)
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

    def _factor(self, found: Estimate, small: float) -> Number:
        """Return the factor for a better step. Each rule overrides those before it."""
        ops, error, first, second = self._ops, found.error, found.first, found.second
        truncation = ops.maximum(second / first, first) ** 2
        longer = ops.minimum((error / truncation) ** (1 / 3), 1e3)
        # By stages, so as to meet the noise: over a few ulps, rounding can look smooth.
        shorter = ops.maximum((self._eps / first / error) ** (1 / 3), 0.05)
        factor = ops.select(error > 10 * truncation, longer, shorter)
        blindly = ops.select(first + second > small, 1e-2, 1e2)
        factor = ops.select(error >= UNUSABLE, blindly, factor)
        factor = ops.select(first + second == 0, 1e3, factor)
        factor = ops.select(error == math.inf, 1e-2, factor)
        return ops.select(error <= self._best_error, 1.0, factor)


def axes(function: Function) -> list[Line]:
    """Return the line of each parameter."""
    return [Line(function, axis, i) for i, axis in enumerate(np.eye(function.parameters.k))]


def typical_sizes(function: Function, at: Sample) -> Array:
    """Return about how far each parameter must move to change a function thoroughly."""
    ops, xp, sizes = function.ops, function.ops.xp, []
    for line in axes(function):
        found, size = line.calibrate(at), abs(ops.entry(at.x, line.pivot))
        measured = found.step / ops.maximum(found.first, xp.sqrt(found.second))
        guess = ops.select(size > 0, size, 1.0)
        # A column that is zero changes thoroughly over any step.
        is_measured = (found.error < UNUSABLE) & (found.first < 0.5)
        sizes.append(ops.select(is_measured, measured, guess))
    return xp.stack(sizes)

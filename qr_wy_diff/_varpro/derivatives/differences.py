"""Differences along a line, with a step that comes from the function's own values.

The size of a parameter says little about its scale: a peak may lie at 1e6 with a width
of one, and a phase may be zero. The type of the values says little about their noise: a
part may have been computed in float32, or from a phase of millions of radians.

So a parabola through three points gives the derivative, and its misfit at a fourth point
gives the error. If the curvature cannot explain that misfit, it is noise and the step
must grow. Otherwise the step must shrink. The search ends where the two balance.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..problem.model import Model
from ..problem.observations import Observations

_MOST_TRIES = 16
# A function that does not change over this many first steps is taken to be constant.
_FARTHEST = 1e40
# The place of the fourth point. It shares no period with the others.
_FOURTH = (3 - math.sqrt(5)) / 2
#: A derivative with a larger relative error says nothing.
UNUSABLE = 0.1


class Line(NamedTuple):
    """The points ``x + t * direction``, where entry `pivot` of the direction is one."""

    x: Array
    direction: Array
    pivot: int


class Estimate(NamedTuple):
    """The derivative of an m-row matrix along a line."""

    derivative: Array
    #: The columns of the derivative that are not zero.
    columns: list[int]
    step: float
    #: The relative error of the derivative.
    error: float
    #: The largest relative change of a column over one step: of first, and of second order.
    slope: float
    bend: float
    #: A bound on the relative noise in each column of the values.
    noise: Array


class Differences:
    """Takes differences within the bounds, judged on the points that the fit uses."""

    def __init__(self, model: Model, data: Observations) -> None:
        self._parameters, self._data, self._eps = model.parameters, data, model.eps

    def _room(self, line: Line) -> tuple[float, float]:
        """Return how far the line may be followed backwards and forwards."""
        back = forth = math.inf
        for i in line.direction.nonzero()[0] if self._parameters.bounded else ():
            ends = [
                (side[i] - line.x[i]) / line.direction[i] for side in self._parameters.box
            ]
            back, forth = min(back, -min(ends)), min(forth, max(ends))
        return back, forth

    def _node(self, line: Line, offset: float) -> tuple[float, Array]:
        """Return a point of the line, with its offset as it is after rounding."""
        point = self._parameters.nearest(line.x + offset * line.direction)
        return float(point[line.pivot] - line.x[line.pivot]), point

    def forward(
        self, function: Callable[[Array], Array], line: Line, value: Array, step: float
    ) -> Array | None:
        """Return the derivative from one more value, if there is room for the step."""
        back, forth = self._room(line)
        offset, point = self._node(line, step if forth >= back else -step)
        return (function(point) - value) / offset if abs(offset) > step / 2 else None

    def calibrate(
        self, function: Callable[[Array], Array], line: Line, value: Array, step: float = 0
    ) -> Estimate:
        """Return the best derivative of `function`, from a first guess of the step."""
        step = step or self._eps ** (1 / 3) * (abs(float(line.x[line.pivot])) or 1)
        # A change that makes no sense is noise if it is small, and else a step too long.
        best = self._search(function, line, value, step, small=0.03)
        if best.error >= UNUSABLE and best.step < step * _FARTHEST / 2:
            # Unless the step went right over a small feature on a large background.
            other = self._search(function, line, value, step, small=100 * self._eps)
            best = other if other.error < UNUSABLE else best._replace(noise=0 * best.noise)
        return best

    def _search(
        self,
        function: Callable[[Array], Array],
        line: Line,
        value: Array,
        step: float,
        small: float,
    ) -> Estimate:
        back, forth = self._room(line)
        shortest = 8 * self._parameters.eps * abs(float(line.x[line.pivot]))
        first, longest = (
            step,
            min(max(min(back, forth), max(back, forth) / 2), step * _FARTHEST),
        )
        too_short, too_long, best = 0.0, math.inf, None
        for _ in range(_MOST_TRIES):
            step = min(max(step, shortest), longest)
            ahead = step if step <= min(back, forth) or forth >= back else -step
            other = -step if step <= min(back, forth) else 2 * ahead
            found = self._estimate(function, line, value, ahead, other)
            if best is None or found.error <= best.error:
                best = found
            factor = self._factor(found, small)
            if 1 / 3 <= factor <= 3 or (
                step >= longest if factor > 1 else step <= shortest
            ):
                break
            too_short, too_long = (step, too_long) if factor > 1 else (too_short, step)
            if too_long < 10 * too_short:
                break
            # While nothing changes the steps grow ever faster.
            step *= (
                factor
                if found.slope + found.bend
                else factor * math.sqrt(max(step / first, 1))
            )
            if not 2 * too_short < step < too_long / 2:
                step = math.sqrt(too_short) * math.sqrt(too_long)
        assert best is not None
        return best

    def _estimate(
        self, function: Callable[[Array], Array], line: Line, value: Array, *offsets: float
    ) -> Estimate:
        data, xp = self._data, self._data.library.xp
        nodes = [self._node(line, t) for t in (*offsets, _FOURTH * offsets[0])]
        a, b, c = (offset for offset, _ in nodes)
        if len({0.0, a, b, c}) < 4:
            return Estimate(0 * value, [], abs(offsets[0]), 1.0, 0.0, 0.0, np.zeros(1))
        at_a, at_b, at_c = (function(point) - value for _, point in nodes)
        # The parabola through the first three points, in units of the step a.
        second = (at_a - at_b * (a / b)) * (a / (a - b))
        first = at_a - second
        misfit = at_c - (first + second * (c / a)) * (c / a)
        parts = data.keep(xp.concat([value, first, second, misfit], axis=1))
        sizes = data.host(xp.max(xp.abs(parts), axis=0)).astype(float).reshape(4, -1)
        changes = sizes[1:] / (sizes[0] + sizes[1] + sizes[2] + math.ulp(0))
        slope, bend, noise = changes.max(axis=1).tolist()
        if not math.isfinite(slope + bend + noise):
            error, changes[2] = math.inf, 0
        elif slope + bend + noise == 0:
            error = 1.0
        else:
            # Where a change cannot be made sense of, no change is the better estimate.
            error = min((3 * noise + self._eps) / slope, 2.0) if slope else 2.0
        columns = sizes[1].nonzero()[0].tolist()
        return Estimate(first / a, columns, abs(a), error, slope, bend, changes[2])

    def _factor(self, found: Estimate, small: float) -> float:
        """Return the factor for a better step."""
        error, slope, bend, eps = found.error, found.slope, found.bend, self._eps
        if error <= 10 * eps ** (2 / 3):
            return 1.0
        if error == math.inf:
            return 1e-2
        if slope + bend == 0:
            return 1e3
        if error >= UNUSABLE:
            return 1e-2 if slope + bend > small else 1e2
        truncation = max(bend / slope, slope) ** 2
        if error > 10 * truncation:
            return float(min((error / truncation) ** (1 / 3), 1e3))
        # By stages, so as to meet the noise: over a few ulps, rounding can look smooth.
        return float(max((eps / slope / error) ** (1 / 3), 0.05))

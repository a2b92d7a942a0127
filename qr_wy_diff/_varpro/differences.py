"""Three-point differences whose step adapts to each parameter.

The size of a parameter says little about its scale: a peak may lie at 1e6 with a width
of one, and a phase may be zero. So the step comes from the function. The first difference
gives the rounding error, the second an estimate of the truncation error, and the step is
changed until the two balance. It is kept as the first guess for the next time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._protocol.backend import Backend
from .._types import Array

_MOST_TRIES = 12


class Differences:
    """The partial derivatives of one matrix function, within bounds."""

    def __init__(self, ops: Backend, bounds: tuple[Array, Array], eps: float, x_type: Any):
        self._ops, self._bounds, self._eps, self._x_type = ops, bounds, eps, x_type
        self._steps: dict[int, float] = {}

    def _nodes(self, x: float, i: int, step: float) -> list[float]:
        """Return two points near x, one on each side if the bounds leave room."""
        low, high = (float(bound[i]) for bound in self._bounds)
        step = max(step, 4 * float(np.finfo(self._x_type).eps) * abs(x))
        offsets = [step, -step]
        if min(x - low, high - x) < step:
            room = high - x if high - x >= x - low else low - x
            step = np.copysign(min(step, abs(room) / 2), room)
            offsets = [step, 2 * step]
        return [min(max(float(self._x_type.type(x + h)), low), high) for h in offsets]

    def _sizes(self, *matrices: Array) -> Array:
        """Return the largest magnitude in each column, with a row for each matrix."""
        ops, xp = self._ops, self._ops.native
        sizes = xp.stack([xp.max(xp.abs(x), axis=0) for x in matrices])
        return ops.to_host(ops.load_small(sizes)).astype(float)

    def partial(
        self, function: Callable[[Array], Array], x: Array, i: int, value: Array
    ) -> tuple[Array, list[int]]:
        """Return the derivative by parameter `i`, and its columns that are not zero."""
        centre = float(self._x_type.type(x[i]))
        step = self._steps.get(i, self._eps ** (1 / 3) * (abs(centre) or 1))
        best: tuple[float, Array, list[int]] | None = None
        for _ in range(_MOST_TRIES):
            nodes = self._nodes(centre, i, step)
            a, b = (node - centre for node in nodes)
            index = np.arange(len(x)) == i
            at_a, at_b = (function(np.where(index, node, x)) - value for node in nodes)
            # The parabola through the three points, in units of the step a.
            second = (at_a - at_b * (a / b)) * (a / (a - b))
            first = at_a - second
            sizes = self._sizes(value, first, second)
            error, factor = self._judge(*sizes)
            if best is None or error < best[0]:
                best = error, first / a, np.flatnonzero(sizes[1] != 0).tolist()
                self._steps[i] = abs(a)
            if 1 / 3 <= factor <= 3 or (factor > 1 and abs(a) < step / 2):
                break
            step = abs(a) * factor
        assert best is not None
        return best[1:]

    def _judge(self, value: Array, first: Array, second: Array) -> tuple[float, float]:
        """Return the estimated relative error, and a factor for a better step."""
        if not np.isfinite(first + second).all():
            return np.inf, 1e-2
        changed = first + second > 0
        if not changed.any():
            return 1.0, 1e4
        size = (value + first + second)[changed]
        slope, bend = np.max(first[changed] / size), np.max(second[changed] / size)
        if bend > max(slope, 100 * self._eps):
            return 1.0, 1e-3
        rounding = self._eps / max(slope, self._eps)
        if rounding > 1e-2:
            return rounding, 1e3
        truncation = (bend / slope) ** 2
        if rounding + truncation <= 10 * self._eps ** (2 / 3):
            return rounding + truncation, 1.0
        return rounding + truncation, (rounding / max(truncation, 1e-9 * rounding)) ** (
            1 / 3
        )

"""The differences by one parameter of one fit, which reuse what was learnt before."""

import math

import numpy as np

from ..._types import Array
from ..model.differences import UNUSABLE, Function, Line, Sample


class Partial:
    """Differences a function along the line of one parameter.

    Checking a step takes three values or more. Near a point where that was done, one
    value gives a derivative that is good enough to make a step with.
    """

    def __init__(self, function: Function, line: Line) -> None:
        self._function, self._line = function, line
        #: Where the step was last checked, and the steps for three values and for one.
        self._where, self._step, self._short_step = math.nan, None, 0.0
        self._short_error = 1.0
        #: The columns that the parameter moved there, and the relative noise of each.
        self.columns: list[int] = []
        self.noise = np.zeros(1)

    def derivative(self, at: Sample, check: bool) -> tuple[Array, float]:
        """Return the derivative and its relative error. Only its `columns` are valid."""
        centre, where = float(at.x[self._line.pivot]), self._where
        if not check and abs(centre - where) <= 3 * min(abs(centre), abs(where)):
            if not self.columns:
                return at.value, 0.0
            offset, x = self._line.inwards(at.x, self._short_step)
            if abs(offset) > self._short_step / 2:
                change = self._function.values(x, None) - at.value
                return change / float(offset), self._short_error
        found = self._line.calibrate(at, self._step)
        self.columns, self.noise = found.moves.nonzero()[0].tolist(), found.noise
        self._where, self._step = math.nan, None
        if not self.columns:
            self._where = centre
            return at.value, 0.0
        if found.error < UNUSABLE:
            # The share of the step at which the curvature is as small as the noise.
            noise = max(*found.noise.tolist(), self._function.eps)
            share = math.sqrt(noise / max(found.second, noise))
            self._where, self._step = centre, found.step
            self._short_step = share * found.step
            self._short_error = max(4 * noise / share / found.first, found.error)
        return found.derivative, min(found.error, 1)

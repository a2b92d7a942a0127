"""The differences by one parameter, which reuse what was learnt at earlier points."""

import math
from functools import partial

import numpy as np

from ..._types import Array
from ..problem.model import Model
from .differences import UNUSABLE, Differences, Line


class Partial:
    """Differences the functions that have no other derivative, by parameter `index`.

    Checking a step takes three values or more. Near a point where that was done, one
    value gives a derivative that is good enough to make a step with.
    """

    def __init__(self, model: Model, differences: Differences, axis: Array, index: int):
        self._function = partial(model.values, names=model.differenced)
        self._differences, self._eps = differences, model.eps
        self._axis, self._index = axis, index
        #: Where the step was last checked, and the steps for three values and for one.
        self._where, self._step, self._short_step = math.nan, 0.0, 0.0
        self._short_error = 1.0
        #: The columns that the parameter moved there, and the relative noise of each.
        self.columns: list[int] = []
        self.noise = np.zeros(1)

    def derivative(self, x: Array, value: Array, check: bool) -> tuple[Array, float]:
        """Return the derivative where the functions have `value`, and its relative error.

        Only the `columns` of the derivative are to be read.
        """
        line, centre = Line(x, self._axis, self._index), float(x[self._index])
        if not check and abs(centre - self._where) <= 3 * min(
            abs(centre), abs(self._where)
        ):
            if not self.columns:
                return value, 0.0
            quick = self._differences.forward(self._function, line, value, self._short_step)
            if quick is not None:
                return quick, self._short_error
        found = self._differences.calibrate(self._function, line, value, self._step)
        self.columns, self.noise = found.columns, found.noise
        self._where, self._step = math.nan, 0.0
        if not found.columns:
            self._where = centre
            return value, 0.0
        if found.error < UNUSABLE:
            # The share of the step at which the curvature is as small as the noise.
            noise = max(*found.noise.tolist(), self._eps)
            share = math.sqrt(noise / max(found.bend, noise))
            self._where, self._step = centre, found.step
            self._short_step = share * found.step
            self._short_error = max(4 * noise / share / found.slope, found.error)
        return found.derivative, min(found.error, 1)

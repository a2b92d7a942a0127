"""The non-linear parameters: their bounds, their precision, and which are fixed.

Fixed parameters are hidden here. Elsewhere, x is the vector of the free ones.
"""

import copy
from typing import Self

import numpy as np

from ..._core.tolerances import epsilon
from ..._core.types import Array
from ..algebra import Ops
from .bounds import Box


class Parameters:
    """The free parameters within `bounds`, which reach the model in so many `bits`."""

    def __init__(self, ops: Ops, bounds: Box, bits: int = 64) -> None:
        self._ops, self.bits, self.eps = ops, bits, epsilon(bits)
        is_free = bounds.low < bounds.high
        #: The place in the caller's x of each free parameter.
        self.free = is_free.nonzero()[0]
        #: The other way round.
        self.places = {place: i for i, place in enumerate(self.free.tolist())}
        self.k, self.count = len(self.free), len(is_free)
        low, high = box = Box(bounds.low[self.free], bounds.high[self.free])
        if bits < ops.bits:
            low, high = _in_single(low, np.inf), _in_single(high, -np.inf)
        self.bounded = box.is_finite_anywhere()
        self._box, self.is_shared = Box(ops.constant(low), ops.constant(high)), True
        self._is_free, self._fixed = ops.constant(is_free), ops.constant(bounds.low)

    def within(self, box: Box) -> Self:
        """Return these for a block in which each fit has its own bounds.

        Where those are equal, a parameter still counts as free, but has no room to move.
        """
        own = copy.copy(self)
        own.bounded, own._box, own.is_shared = True, box, False
        return own

    def box(self, fits: Array | None) -> Box:
        """Return the bounds of the fits with these places in their block."""
        return self._box if self.is_shared else self._ops.of_fits(self._box, fits)

    def nearest(self, x: Array, fits: Array | None) -> Array:
        """Return the point nearest to `x` at which the model can be evaluated."""
        xp = self._ops.xp
        if self.bits < self._ops.bits:
            x = xp.astype(xp.astype(x, xp.float32), self._ops.real)
        if not self.bounded:
            return x
        low, high = self.box(fits)
        return xp.minimum(xp.maximum(x, low), high)

    def with_zeros(self, x: Array) -> Array:
        """Return the rows of `x` for the free parameters, and zeros for the others."""
        if self.k == self.count:
            return x
        xp = self._ops.xp
        zero = xp.sum(x[:0, ...], axis=0, keepdims=True)
        rows = {place: x[i : i + 1, ...] for place, i in self.places.items()}
        return xp.concat([rows.get(place, zero) for place in range(self.count)], axis=0)

    def whole(self, x: Array) -> Array:
        """Return a new vector of all the parameters, as the caller counts them."""
        if self.k == self.count:
            return self._ops.library.ops.copy(x)
        return self._ops.xp.where(self._is_free, self.with_zeros(x), self._fixed)

    def names(self, which: Array) -> str:
        """Name the free parameters of one fit where `which` is true."""
        *others, last = [f"x[{i}]" for i in self.free[which]] or ["x"]
        return f"{', '.join(others)} and {last}" if others else last


def _in_single(bound: Array, inwards: float) -> Array:
    """Return bounds that float32 can hold, and that are no wider."""
    rounded = bound.astype(np.float32)
    outside = rounded < bound if inwards > 0 else rounded > bound
    return np.where(outside, np.nextafter(rounded, inwards), rounded).astype(float)

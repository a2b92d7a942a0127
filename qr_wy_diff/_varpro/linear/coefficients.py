"""Bounds on the coefficients: which are fixed, and which end on a bound."""

import numpy as np

from ..._types import Array
from ..algebra.one_fit import bounded_least_squares
from ..inputs.options import Box
from .elimination import Elimination

# The guesses of the active sets that are tried for all curves at once.
_GUESSES = 5


class Coefficients:
    """The bounds for the columns of the model, in the unit of the data.

    The offset is a column whose coefficient is fixed at one.
    """

    def __init__(self, bounds: Box, width: int, unit: float) -> None:
        low, high = np.ones((2, width))
        low[: len(bounds.low)], high[: len(bounds.high)] = bounds
        is_free = low < high
        self.free: Array = is_free.nonzero()[0]
        self.fixed: Array = (~is_free).nonzero()[0]
        self.fixed_values = low[self.fixed, None] / unit
        #: The bounds of the free columns, or None if they have none.
        self.box: Box | None = Box(low[self.free] / unit, high[self.free] / unit)
        if not self.box.is_finite_anywhere():
            self.box = None

    def without_fixed(self, M: Array, curves: int) -> Array:
        """Return [A X z] without its fixed columns, whose terms are taken from z."""
        if not len(self.fixed):
            return M
        kept = np.delete(M, self.fixed, axis=-1)
        kept[..., -curves:] -= M[..., self.fixed] @ self.fixed_values
        return kept

    def with_fixed(self, C: Array, values: Array | float) -> Array:
        """Return C, which has a row for each free column, with `values` for the others."""
        if not len(self.fixed):
            return C
        *batch, n, curves = C.shape
        whole = np.empty((*batch, n + len(self.fixed), curves), C.dtype)
        whole[..., self.free, :], whole[..., self.fixed, :] = C, values
        return whole


def active_set(systems: Array, box: Box, unbounded: Array | None) -> Array | None:
    """Minimise ||R c - b|| within bounds, for the [R b] of each curve.

    `unbounded` has each solution without the bounds, unless R is singular. Return an
    s x n array that has the bound where a coefficient is on one and NaN elsewhere, or
    None if no bound is active.
    """
    (low, high), n = box, len(box.low)
    if unbounded is None:
        active, open_curves = np.empty((len(systems), n)), np.arange(len(systems))
    else:
        active = np.where(unbounded < low, low, np.where(unbounded > high, high, np.nan))
        open_curves = np.flatnonzero(~np.isnan(active).all(axis=1))
    # SciPy takes one curve at a time. Most are settled before, by holding the
    # coefficients that leave their bounds and freeing those that pull inwards.
    for _ in range(0 if unbounded is None else _GUESSES):
        if not len(open_curves):
            break
        M, guess = systems[open_curves], active[open_curves]
        c = Elimination(constrain(M, guess), n).solve()[..., 0]
        c = np.where(np.isnan(guess), c, guess)
        descent = (M[..., :n].mT @ (M[..., n:] - M[..., :n] @ c[..., None]))[..., 0]
        at_low = (c < low) | ((c == low) & (descent <= 0))
        at_high = (c > high) | ((c == high) & (descent >= 0))
        active[open_curves] = np.where(at_low, low, np.where(at_high, high, np.nan))
        same = (active[open_curves] == guess) | (np.isnan(guess) & ~at_low & ~at_high)
        open_curves = open_curves[~same.all(axis=1)]
    for i in open_curves:
        c = bounded_least_squares(systems[i, :, :n], systems[i, :, n], low, high)
        active[i] = np.where((c == low) | (c == high), c, np.nan)
    return None if np.isnan(active).all() else active


def one_per_curve(M: Array, width: int) -> Array:
    """Return [D z] as a batch with one matrix for each column of z."""
    if M.ndim > 2:
        return M
    z = M[:, width:].T[:, :, None]
    return np.concatenate([np.broadcast_to(M[:, :width], (*z.shape[:2], width)), z], axis=2)


def constrain(M: Array, active: Array) -> Array:
    """Return the batch [A X z] with the coefficients `active` taken out of the problem.

    Their terms go to z. Each of their columns becomes a unit vector in a row of its own,
    which touches nothing else, so curves with different active sets keep one shape.
    """
    (s, rows, width), n, is_active = M.shape, active.shape[1], ~np.isnan(active)
    out = np.zeros((s, rows + n, width), M.dtype)
    out[:, :rows] = M
    out[:, :rows, -1:] -= M[..., :n] @ np.where(is_active, active, 0)[..., None]
    out[:, :rows, :n] *= ~is_active[:, None, :]
    out[:, rows + np.arange(n), np.arange(n)] = is_active
    return out

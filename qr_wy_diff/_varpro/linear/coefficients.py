"""Bounds on the coefficients: which are fixed, and which end on a bound."""

import numpy as np
from scipy.optimize import lsq_linear

from ..._types import Array
from ..problem.options import Box
from .elimination import Elimination, length, lengths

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
        self.free, self.fixed = is_free.nonzero()[0], (~is_free).nonzero()[0]
        self.fixed_values = low[self.fixed, None] / unit
        self.low, self.high = low[self.free] / unit, high[self.free] / unit
        self.bounded = Box(self.low, self.high).is_finite_anywhere()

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

    def active_set(self, R: Array, C: Array) -> Array | None:
        """Minimise ||R (c - C)|| within the bounds, for each curve's unbounded C.

        Return an s x n array that has the bound where a coefficient is on one and NaN
        elsewhere, or None if no bound is active.
        """
        low, high, n = self.low, self.high, len(self.free)
        c = C.mT.reshape(-1, n)
        held = np.where(c < low, low, np.where(c > high, high, np.nan))
        open_curves = np.flatnonzero(~np.isnan(held).all(axis=1))
        if not len(open_curves):
            return None
        systems = one_per_curve(np.concatenate([R, R @ C], axis=-1), n)
        # SciPy takes one curve at a time. Most are settled before, by holding the
        # coefficients that leave their bounds and freeing those that pull inwards.
        for _ in range(_GUESSES):
            M, guess = systems[open_curves], held[open_curves]
            c = Elimination(hold(M, guess), n).solve()[..., 0]
            c = np.where(np.isnan(guess), c, guess)
            pull = (M[..., :n].mT @ (M[..., n:] - M[..., :n] @ c[..., None]))[..., 0]
            at_low, at_high = (c <= low) & (pull <= 0), (c >= high) & (pull >= 0)
            at_low |= c < low
            at_high |= c > high
            held[open_curves] = np.where(at_low, low, np.where(at_high, high, np.nan))
            same = (held[open_curves] == guess) | (np.isnan(guess) & ~at_low & ~at_high)
            open_curves = open_curves[~same.all(axis=1)]
            if not len(open_curves):
                break
        for i in open_curves:
            side = bounded_least_squares(systems[i, :, :n], systems[i, :, n], low, high)[1]
            held[i] = np.where(side < 0, low, np.where(side > 0, high, np.nan))
        return held


def bounded_least_squares(
    A: Array, b: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return the solution, and -1 or 1 for each entry on its lower or upper bound."""
    # SciPy's tolerances are absolute.
    sizes = lengths(A)
    unit = length(b) + length(np.clip(0, low, high) * sizes) or 1.0
    scale = unit / sizes
    box = low / scale, high / scale
    found = lsq_linear(A / sizes, b / unit, box, "bvls", 1e-15, max_iter=10 * len(sizes))
    side = found.active_mask
    return np.where(side < 0, low, np.where(side > 0, high, found.x * scale)), side


def one_per_curve(M: Array, width: int) -> Array:
    """Return [D z] as a batch with one matrix for each column of z."""
    if M.ndim > 2:
        return M
    z = M[:, width:].T[:, :, None]
    return np.concatenate([np.broadcast_to(M[:, :width], (*z.shape[:2], width)), z], axis=2)


def hold(M: Array, held: Array) -> Array:
    """Return the batch [A X z] with the coefficients `held` taken out of the problem.

    Their terms go to z. Each of their columns becomes a unit vector in a row of its own,
    which touches nothing else, so curves with different active sets keep one shape.
    """
    (s, rows, width), n, is_held = M.shape, held.shape[1], ~np.isnan(held)
    out = np.zeros((s, rows + n, width), M.dtype)
    out[:, :rows] = M
    out[:, :rows, -1:] -= M[..., :n] @ np.where(is_held, held, 0)[..., None]
    out[:, :rows, :n] *= ~is_held[:, None, :]
    out[:, rows + np.arange(n), np.arange(n)] = is_held
    return out

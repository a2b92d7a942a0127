"""Linear least squares within bounds, by the active set method of BVLS.

Each step solves for the free entries. It then goes as far as the first bound, or frees the
one entry that pulls inwards the most.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.tolerances import FEW_ROUNDINGS
from ..._core.types import Array
from .protocol import Number, Ops


class _ActiveSet(NamedTuple):
    A: Array
    b: Array
    low: Array
    high: Array
    #: The norms of the columns of A.
    sizes: Array
    #: A point within the bounds, and which of its entries may move.
    x: Array
    free: Array
    #: The entry that the last step freed.
    newest: Array
    steps_left: Number


def bounded_least_squares(
    ops: Ops, A: Array, b: Array, low: Array, high: Array, guess: Array | None = None
) -> Array:
    """Return a minimum of ||A x - b|| within bounds, for a real A of any rank.

    An entry that is on a bound equals it exactly. The minimum without the bounds is a
    good `guess`.
    """
    xp, sizes = ops.xp, ops.norms(A)
    zeros = xp.zeros_like(sizes)
    low, high, guess = low + zeros, high + zeros, zeros if guess is None else guess
    x = xp.minimum(xp.maximum(guess, low), high)
    free = (x == guess) & (low < high)
    left = ops.full(ops.entry(sizes, 0), 10 * (sizes.shape[0] + 1))
    start = _ActiveSet(A, b, low, high, sizes, x, free, low > high, left)
    return ops.iterate(lambda s: s.steps_left > 0, partial(_step, ops), start).x


def _step(ops: Ops, state: _ActiveSet) -> _ActiveSet:
    """Go towards the minimum in the free entries. Then bind some, or else free one."""
    A, b, low, high, sizes, x, free, newest, steps_left = state
    xp, n = ops.xp, x.shape[0]
    residual = (b - ops.matvec(A, x))[:, None, ...]
    R = ops.echelon_form(xp.concat([ops.keep(free, A), residual], axis=1), n)
    # An entry that is bound, or whose column is dependent, has a row of zeros, and stays.
    stays = ops.diagonal_matrix(xp.astype(ops.diagonal(R[:, :n, ...]) == 0, x.dtype))
    step = ops.solve(R[:, :n, ...] + stays, R[:, n:, ...])[:, 0, ...]
    bound = xp.where(step < 0, low, high)
    room = xp.where(step != 0, (bound - x) / step, np.inf * xp.ones_like(x))
    share = ops.smallest(room, 1.0)
    binds = room <= share
    x = xp.where(binds, bound, xp.minimum(xp.maximum(x + share * step, low), high))

    descent = ops.vecmat(b - ops.matvec(A, x), A) / (sizes + ops.tiny)
    inwards = ~free & xp.where(descent > 0, x < high, x > low) & ops.no(ops.any(binds))
    descent = ops.keep(inwards, xp.abs(descent))
    noise = FEW_ROUNDINGS * ops.eps * (ops.norm(b) + ops.norm(sizes * x))
    frees = (descent > noise) & (descent == ops.largest(descent))
    # Only rounding can send an entry back as soon as it is freed.
    cycles = (share == 0) & ops.any(newest) & ops.no(ops.any(newest & ~binds))
    goes_on = ops.any(binds | frees) & ops.no(cycles)
    steps_left = ops.select(goes_on, steps_left - 1, 0 * steps_left)
    free = (free & ~binds) | frees
    return _ActiveSet(A, b, low, high, sizes, x, free, frees, steps_left)

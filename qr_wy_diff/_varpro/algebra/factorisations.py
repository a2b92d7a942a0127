"""Small factorisations in lockstep, where a call of LAPACK for each fit would cost more.

A matrix has the shape (rows, columns, fits). Its entries must have squares within range.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ..._tolerances import FEW_ROUNDINGS, epsilon
from ..._types import Array
from .protocol import TINY, Flag, Number

_ROUNDING = FEW_ROUNDINGS * epsilon(64)
# What is left of a dependent column, relative to its norm.
_DEPENDENT = 8 * _ROUNDING
# Jacobi's method converges quadratically, and seldom needs ten.
_MOST_SWEEPS = 30


def jacobi_svd(ops: Any, M: Array) -> tuple[Array, Array, Array]:
    """Return the SVD of tall matrices, by rotating columns until they are orthogonal."""
    xp, (rows, k, _) = ops.xp, M.shape
    if not k:
        return M, ops.norms(M), M
    identity = xp.broadcast_to(ops.constant(np.eye(k)), (k, k, M.shape[2]))
    both = xp.concat([M, identity], axis=0)
    columns = [both[:, j, :] for j in range(k)]
    for _ in range(_MOST_SWEEPS):
        has_rotated = False
        for i, j in combinations(range(k), 2):
            u, v = columns[i][:rows, :], columns[j][:rows, :]
            uu, vv, uv = ops.dot(u, u), ops.dot(v, v), ops.dot(u, v)
            is_skew = uv * uv > _ROUNDING**2 * uu * vv + TINY
            if not ops.some(is_skew):
                continue
            has_rotated, gap = True, (vv - uu) / 2
            tangent = uv / (gap + xp.copysign(xp.sqrt(gap * gap + uv * uv), gap))
            tangent = ops.select(is_skew, tangent, 0.0)
            cosine = 1 / xp.sqrt(1 + tangent * tangent)
            u, v = columns[i] * cosine, columns[j] * cosine
            columns[i], columns[j] = u - tangent * v, v + tangent * u
        if not has_rotated:
            break
    both = xp.stack(columns, axis=1)
    singular = ops.norms(both[:rows, ...])
    return both[:rows, ...] / (singular + TINY), singular, ops.transpose(both[rows:, ...])


def r_factor(ops: Any, M: Array) -> Array:
    """Return the square R of modified Gram-Schmidt. A dependent column has a zero row."""
    xp, (_, width, count) = ops.xp, M.shape
    least, rows = _DEPENDENT * ops.norms(M), []
    for j in range(width):
        size = ops.norm(M[:, 0, :])
        q = M[:, 0, :] * ops.select(size > least[j, :], 1 / size, 0.0)
        row = ops.vecmat(q, M)
        rows.append(xp.concat([ops.zeros((j, count), M), row], axis=0))
        if j + 1 < width:
            M = M[:, 1:, :] - q[:, None, :] * row[1:, :]
    return xp.stack(rows) if rows else M[:0, ...]


def back_substitute(ops: Any, R: Array, B: Array) -> Array:
    """Return R^-1 B, which may be complex, with a row of zeros for each zero pivot."""
    rows = []
    for j in reversed(range(R.shape[0])):
        pivot = R[j, j, :]
        rows.append(B[j, ...] * ops.xp.where(pivot != 0, 1 / pivot, pivot))
        B = B[:j, ...] - R[:j, j, None, :] * rows[-1]
    return ops.xp.stack(rows[::-1]) if rows else B


class _ActiveSet(NamedTuple):
    A: Array
    b: Array
    low: Array
    high: Array
    #: A point within the bounds, and which of its entries may move.
    x: Array
    free: Array
    #: The entry that the last step freed.
    newest: Array
    steps_left: Number


def bounded_least_squares(ops: Any, A: Array, b: Array, low: Array, high: Array) -> Array:
    """See `Ops.bounded_least_squares`. This is the active set method of BVLS."""
    xp, sizes = ops.xp, ops.norms(A)
    low, high = (xp.broadcast_to(side, sizes.shape) for side in (low, high))
    x = xp.minimum(xp.maximum(xp.zeros_like(sizes), low), high)
    steps = ops.full(sizes[0, :], 10 * (sizes.shape[0] + 1))
    start = _ActiveSet(A, b, low, high, x, low < high, low > high, steps)
    return ops.iterate(lambda s: s.steps_left > 0, lambda s: _exchange(ops, s), start).x


def _exchange(ops: Any, state: _ActiveSet) -> _ActiveSet:
    """Go towards the minimum in the free entries. Then bind some, or else free one."""
    A, b, low, high, x, free, newest, steps_left = state
    xp, n = ops.xp, x.shape[0]
    residual = (b - ops.matvec(A, x))[:, None, :]
    R = r_factor(ops, xp.concat([ops.select(free, A, 0.0), residual], axis=1))
    step = back_substitute(ops, R[:n, :n, :], R[:n, n:, :])[:, 0, :]
    bound = xp.where(step < 0, low, high)
    step_bounds = ops.select(step != 0, (bound - x) / step, np.inf)
    share = ops.minimum(xp.min(step_bounds, axis=0), 1.0)
    binds = step_bounds <= share
    x = xp.where(binds, bound, xp.minimum(xp.maximum(x + share * step, low), high))

    sizes = ops.norms(A)
    descent = ops.vecmat(b - ops.matvec(A, x), A) / (sizes + TINY)
    inwards = ~free & xp.where(descent > 0, x < high, x > low) & ~ops.any(binds)
    descent = ops.select(inwards, xp.abs(descent), 0.0)
    noise = _ROUNDING * (ops.norm(b) + ops.norm(sizes * x))
    frees = (descent == ops.largest(descent)) & (descent > noise)
    # Only rounding can send an entry back as soon as it is freed.
    cycles: Flag = (share == 0) & ops.any(newest) & ~ops.any(newest & ~binds)
    goes_on = ops.any(binds | frees) & ~cycles
    steps_left = ops.select(goes_on, steps_left - 1, 0)
    return _ActiveSet(A, b, low, high, x, (free & ~binds) | frees, frees, steps_left)

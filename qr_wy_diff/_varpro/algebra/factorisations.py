"""Factorisations in array operations, which cost less than LAPACK called for each fit."""

import operator
from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..._core.tolerances import FEW_ROUNDINGS
from ..._core.types import Array
from .protocol import Flag, Number, Ops

#: What is left of a dependent column, in units of eps times its norm.
DEPENDENT = 8 * FEW_ROUNDINGS
# Sums of squares within this factor of one have lost nothing to the ends of the range.
_RANGE = 1e200
# The least number with a reciprocal and all its digits, by the bits of its type.
_SMALLEST = {32: 1e-37, 64: 1e-307}
#: Jacobi's method converges quadratically, and seldom needs ten.
MOST_SWEEPS = 30


def rotated(ops: Ops, u: Array, v: Array, rows: int) -> tuple[Array, Array, Flag]:
    """Return two columns, rotated so that their first rows are orthogonal, if need be."""
    xp, top_u, top_v = ops.xp, u[:rows, ...], v[:rows, ...]
    uu, vv, uv = ops.dot(top_u, top_u), ops.dot(top_v, top_v), ops.dot(top_u, top_v)
    is_skew = uv * uv > (FEW_ROUNDINGS * ops.eps) ** 2 * uu * vv + ops.tiny
    if not ops.some(is_skew):
        return u, v, is_skew
    gap = (vv - uu) / 2
    tangent = uv / (gap + xp.copysign(xp.sqrt(gap * gap + uv * uv), gap))
    tangent = ops.select(is_skew, tangent, 0.0)
    cosine = 1 / xp.sqrt(1 + tangent * tangent)
    u, v = u * cosine, v * cosine
    return u - tangent * v, v + tangent * u, is_skew


def jacobi_svd(
    ops: Ops, M: Array, sweep: Callable[[Array, int], Array]
) -> tuple[Array, Array, Array]:
    """Return the SVD of tall matrices in lockstep, by making the columns orthogonal."""
    rows, k, _ = M.shape
    if not k:
        return M, ops.norms(M), M
    both = sweep(ops.xp.concat([M, ops.repeat(np.eye(k), M)], axis=0), rows)
    singular = ops.norms(both[:rows, ...])
    U = both[:rows, ...] / (singular + ops.tiny)
    return U, singular, ops.transpose(both[rows:, ...])


def cyclic_sweeps(ops: Ops, M: Array, rows: int) -> Array:
    """Rotate one pair of columns after another, until their first rows are orthogonal."""
    columns = [M[:, j, :] for j in range(M.shape[1])]
    for _sweep in range(MOST_SWEEPS):
        before = columns.copy()
        for i, j in combinations(range(len(columns)), 2):
            columns[i], columns[j], _ = rotated(ops, columns[i], columns[j], rows)
        if all(map(operator.is_, columns, before)):
            break
    return ops.xp.stack(columns, axis=1)


def is_out_of_range(squares: Array) -> Flag:
    """Return where a sum of squares may have overflowed or underflowed."""
    return ~((squares > 1 / _RANGE) & (squares < _RANGE))


def power_of_two(ops: Ops, size: Array) -> Array:
    """Return a number near `size` by which one can divide exactly, or one if none is."""
    xp, is_usable = ops.xp, (size > _SMALLEST[ops.bits]) & (size < np.inf)
    return 2.0 ** xp.floor(xp.log2(xp.where(is_usable, size, xp.ones_like(size))))


def _conjugate(ops: Ops, v: Array) -> Array:
    return ops.xp.conj(v) if ops.is_complex(v) else v


def _squared_norm(ops: Ops, v: Array) -> Number:
    square = ops.dot(_conjugate(ops, v), v)
    return ops.xp.real(square) if ops.is_complex(v) else square


def gram_schmidt(ops: Ops, columns: list[Array], n: int) -> tuple[Array, list[Number]]:
    """Return the `echelon_form`, and the norm of what it leaves of each later column.

    This is modified Gram-Schmidt, whose R is as accurate as Householder's.
    """
    xp, R, remainders = ops.xp, ops.zeros((n, len(columns)), columns[0]), []
    # Each orthogonal column, with the reciprocal of its norm.
    basis: list[tuple[Array, Number]] = []

    def orthogonalise(j: int, v: Array) -> tuple[Array, Number, Number]:
        """Return what is left of a column, with the squared norms of that and of all."""
        for i, (q, inverse) in enumerate(basis):
            R[i, j, ...] = coordinate = ops.dot(_conjugate(ops, q), v) * inverse
            rest = (-coordinate * inverse) * q
            rest += v
            v = rest
        square = _squared_norm(ops, v)
        return v, square, square + _squared_norm(ops, R[: len(basis), j, ...])

    for j, column in enumerate(columns):
        v, square, whole = orthogonalise(j, column)
        scale = None
        if ops.some(is_out_of_range(whole)):
            scale = power_of_two(ops, ops.largest(xp.abs(column)))
            v, square, whole = orthogonalise(j, column / scale)
        size = xp.sqrt(square)
        if j < n:
            is_dependent, zero = square <= (DEPENDENT * ops.eps) ** 2 * whole, 0 * size
            R[j, j, ...] = ops.select(is_dependent, zero, size)
            basis.append((v, ops.select(is_dependent, zero, 1 / size)))
        else:
            remainders.append(size if scale is None else size * scale)
        if scale is not None:
            R[:, j, ...] *= scale
    return R, remainders


def back_substitute(ops: Ops, R: Array, B: Array) -> Array:
    """Return R^-1 B in lockstep."""
    rows = []
    for j in reversed(range(R.shape[0])):
        rows.append(B[j, ...] / R[j, j, :])
        B = B[:j, ...] - R[:j, j, None, :] * rows[-1]
    return ops.xp.stack(rows[::-1]) if rows else B

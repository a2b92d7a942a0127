"""The linear problems of many fits, by modified Gram-Schmidt on columns of shape (f, m).

With the data and the derivatives as further columns, it gives an R factor and a residual
as accurate as Householder's, at less cost for each column.
"""

import math
from typing import NamedTuple

from ..._types import Array
from ..algebra import TINY, Flag, Lockstep, Number
from ..algebra.factorisations import back_substitute
from ..data.block import power_of_two
from ..inputs.options import Box
from ..status import USABLE, FitStatus
from .rank import VANISHED, doubtful_sine, faults

# A column whose norm is further from one is scaled, so that its squares stay in range.
_RANGE = 1e60


class Orthogonal:
    """Orthogonal columns that are not normalised, and the R factor that led to them."""

    def __init__(self, ops: Lockstep, columns: list[Array], like: Array) -> None:
        self._ops, self._like, xp = ops, like[:, 0], ops.xp
        #: Each column, with the reciprocal of its norm.
        self._basis: list[tuple[Array, Array]] = []
        zero, rows = xp.zeros_like(self._like), []
        for column in columns:
            above, q = self._remove(column)
            square = squared_norms(ops, q)
            size = xp.sqrt(square)
            self._basis.append((q, ops.keep(square > TINY, 1 / size)))
            below = [zero] * (len(columns) - len(above) - 1)
            rows.append(xp.stack([*above, xp.astype(size, zero.dtype), *below]))
        self.R = xp.stack(rows, axis=1) if rows else ops.zeros((0, 0, *zero.shape), zero)

    def _remove(self, v: Array, count: int | None = None) -> tuple[list[Array], Array]:
        """Return the coordinates of v, and v without the first `count` of them, or all."""
        coordinates = []
        for j, (q, inverse) in enumerate(self._basis):
            coordinates.append(self._ops.xp.vecdot(q, v) * inverse)
            if count is None or j < count:
                less = (-coordinates[-1] * inverse)[:, None] * q
                less += v
                v = less
        return coordinates, v

    def coordinates(self, v: Array) -> Array:
        """Return Q^H v."""
        return self._ops.stack(self._remove(v, len(self._basis) - 1)[0], self._like)

    def split(self, v: Array) -> tuple[Array, Array]:
        """Return Q^H v, and what is left of v outside the span."""
        coordinates, outside = self._remove(v)
        return self._ops.stack(coordinates, self._like), outside

    def join(self, inside: Array, outside: Array) -> Array:
        """Return the vector of which these are the `split`."""
        for j, (q, inverse) in enumerate(self._basis):
            outside = outside + (inside[j, :] * inverse)[:, None] * q
        return outside


def squared_norms(ops: Lockstep, column: Array) -> Number:
    """Return the sum of the squared magnitudes in each row."""
    square = ops.xp.vecdot(column, column)
    return square if column.dtype == ops.xp.float64 else ops.xp.real(square)


class Solution(NamedTuple):
    """The best coefficients for the columns ``A * scale``, which `basis` spans."""

    basis: Orthogonal
    scale: Array
    #: The norms of the columns of A, with zero for those that have vanished.
    column_norms: Array
    coef: Array
    #: The residual: its coordinates in the span, the rest, and the norm of both.
    inside: Array
    outside: Array
    norm: Number
    independence: Number
    obstacle: Number
    #: The coefficients that are not solved for, and those that stay so for the errors.
    active: Array
    active_for_errors: Array


def least_squares(
    ops: Lockstep, A: list[Array], z: Array, box: Box | None, bits: int, eps: float
) -> Solution:
    """Minimise ||z - A coef|| within bounds, for a model of that precision."""
    xp, m = ops.xp, z.shape[1]
    basis = Orthogonal(ops, A, z)
    sizes = ops.norms(basis.R)
    scale = xp.ones_like(sizes)
    is_tame = (sizes > max(1 / _RANGE, VANISHED[bits])) & (sizes < _RANGE)
    if ops.some(~is_tame):
        largest = xp.stack([xp.max(xp.abs(column), axis=1) for column in A])
        is_tame = (largest > 1 / math.sqrt(_RANGE)) & (largest < math.sqrt(_RANGE))
        scale = xp.where(is_tame, scale, 1 / power_of_two(ops, largest))
        scale = ops.keep(~(largest <= VANISHED[bits]), scale)
        basis = Orthogonal(ops, [a * scale[j, :, None] for j, a in enumerate(A)], z)
        sizes = ops.norms(basis.R)
    R, vanished = basis.R, scale == 0
    inside, outside = basis.split(z)
    pivots = ops.stack([xp.abs(R[j, j, :]) for j in range(len(A))], xp.abs(z[:, 0]))
    sines = ops.select(vanished, 1.0, pivots / sizes)
    independence = xp.min(sines, axis=0) if A else ops.full(z[:, 0], 1.0)
    is_clear: Flag = independence > doubtful_sine(m, eps)

    active = active_for_errors = vanished
    if box is None:
        coef = back_substitute(ops, R, inside[:, None, :])[:, 0, :] * scale
        inside = xp.zeros_like(inside)
    else:
        divisor = ops.select(vanished, 1.0, scale)
        scaled = ops.bounded_least_squares(R, inside, box.low / divisor, box.high / divisor)
        coef, inside = scaled * divisor, inside - ops.matvec(R, scaled)
        active = vanished | (coef == box.low) | (coef == box.high)
        active_for_errors = xp.where(is_clear, vanished, active)
    norm = xp.sqrt(squared_norms(ops, outside) + ops.norm(inside) ** 2)
    is_finite = xp.isfinite(norm + ops.norm(sizes))
    obstacle = ops.select(is_finite, USABLE, FitStatus.NOT_FINITE.value)

    def test_rank(obstacle: Number, R: Array, active: Array) -> Number:
        R = ops.keep(~active, R / ops.norms(R))
        R = R if box is None else ops.r_factor(R)
        R = R + ops.diagonal_matrix(xp.astype(active, R.dtype))
        found = faults(ops.library, xp.permute_dims(R, (2, 0, 1)), m, bits)
        dependent = FitStatus.DEPENDENT_COLUMNS.value
        return obstacle if found is None else ops.select(found != 0, dependent, obstacle)

    obstacle = ops.branch(is_finite & ~is_clear, test_rank, obstacle, R, active)
    return Solution(
        basis,
        scale,
        ops.keep(~vanished, sizes / scale),
        coef,
        inside,
        outside,
        norm,
        independence,
        obstacle,
        active,
        active_for_errors,
    )

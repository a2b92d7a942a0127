"""Householder QR in array operations alone, one column at a time."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

from ..tolerances import PIVOT_NOISE
from ..types import Array
from .algebra import Algebra
from .signs import Reflections


def scale_columns(ops: Algebra, x: Array) -> tuple[Array, Array, Array]:
    """Return (scaled, norm, scale), with the norms of the columns of x / scale."""
    norm, scale = ops.scaled_norms(x)
    return x / scale, norm, scale


def _reflection(ops: Algebra, x: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return (y, tau, beta) that take the column `x` to beta times the first axis."""
    xp = ops.xp
    x, norm, scale = scale_columns(ops, x)
    alpha = x[..., :1, :]
    real = xp.real(alpha) if ops.is_complex(x) else alpha
    # Where the whole column is noise, overruling a large pivot would cancel in the gap.
    is_noise = (real != 0) & (xp.abs(real) * scale < noise) & (2 * xp.abs(real) < norm)
    beta = xp.where(xp.signbit(real) & ~is_noise, norm, -norm)
    beta = xp.astype(beta, x.dtype, copy=False)
    is_zero = norm == 0
    gap = xp.where(is_zero, 1.0, alpha - beta)
    tau = xp.where(is_zero, 2.0, -gap / xp.where(is_zero, 1.0, beta))
    y = ops.stack_rows(xp.ones_like(alpha), x[..., 1:, :] / gap)
    return y, tau, beta * scale


def _reflect(ops: Algebra, y: Array, tau: Array, x: Array) -> Array:
    return x - y * (ops.adjoint(tau) * ops.inner(y, x))


def noisy_pivots(ops: Algebra, tau: Array, R: Array) -> Array:
    """Return where, after the first column, rounding may have chosen the sign."""
    xp = ops.xp
    pivots = (xp.real(tau) - 1) * xp.abs(ops.diagonal(R))
    noise = xp.sum(PIVOT_NOISE * float(xp.finfo(R.dtype).eps) * xp.abs(R), axis=-2)
    return (pivots <= noise)[..., 1:]


class Remainder(NamedTuple):
    """The block of a matrix that is still to be reduced."""

    block: Array
    #: The rounding error of each column, as a row.
    noise: Array
    #: The square of its share in each row. Errors reach row i only through the i-th entries
    #: of the earlier vectors, and add in squares. A worst-case bound would be thousands of
    #: times too large at some hundreds of columns, and overrule the signs of real pivots.
    row_shares: Array


#: A vector, its tau and the row of R, each from the diagonal on.
Eliminated: TypeAlias = tuple[Array, Array, Array]
Step: TypeAlias = Callable[[Remainder], tuple[Remainder, Eliminated]]


def _eliminate(ops: Algebra, remainder: Remainder) -> tuple[Remainder, Eliminated]:
    block, noise, row_shares = remainder
    share = ops.xp.sqrt(row_shares[..., :1, :])
    y, tau, beta = _reflection(ops, block[..., :1], noise[..., :1] * share)
    rest = _reflect(ops, y, tau, block[..., 1:])
    row_shares = row_shares + ops.xp.abs(y) ** 2
    remainder = Remainder(rest[..., 1:, :], noise[..., 1:], row_shares[..., 1:, :])
    return remainder, (y, tau, ops.stack_columns(beta, rest[..., :1, :]))


def _repeat(step: Step, remainder: Remainder, count: int) -> list[Eliminated]:
    results = []
    for _ in range(count):
        remainder, result = step(remainder)
        results.append(result)
    return results


def by_columns(
    ops: Algebra,
    a: Array,
    repeat: Callable[[Step, Remainder, int], list[Eliminated]] = _repeat,
) -> Reflections:
    """Factorise one column at a time, each step acting on the whole batch at once.

    A pivot within rounding of zero is taken as +0. Without that, a pivot that is zero
    by structure would get its sign from the rounding of whatever produced `a`. An exact
    zero keeps its own sign, as it does in LAPACK. `repeat` is the loop over the steps.
    """
    xp = ops.xp
    m, n = a.shape[-2:]
    eps = float(xp.finfo(a.dtype).eps)
    noise = PIVOT_NOISE * eps * ops.column_norms(a)
    start = Remainder(a, noise, xp.zeros_like(xp.abs(a[..., :1])))
    steps = repeat(partial(_eliminate, ops), start, min(m, n))
    if m <= n and not ops.is_complex(a):
        # The last reflection has merely negated its row, and LAPACK skips it.
        y, tau, row = steps[-1]
        steps[-1] = y, xp.zeros_like(tau), -row
    Y = [ops.stack_rows(ops.zeros((j, 1), a), y) for j, (y, _, _) in enumerate(steps)]
    R = [ops.stack_columns(ops.zeros((1, j), a), r) for j, (_, _, r) in enumerate(steps)]
    tau = ops.stack_columns(*(tau for _, tau, _ in steps))[..., 0, :]
    return Reflections(ops.stack_columns(*Y), tau, ops.stack_rows(*R))

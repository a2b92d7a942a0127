"""Householder QR in array operations alone, one column at a time."""

from .._types import Array
from .algebra import Algebra
from .signs import Reflections

# A pivot below this many times its estimated rounding error counts as zero.
_PIVOT_NOISE = 16


def _scale_columns(ops: Algebra, x: Array) -> tuple[Array, Array, Array]:
    """Return (scaled, norm, scale), with the norms of the columns of x / scale."""
    xp = ops.xp
    size = xp.abs(x)
    tiny = float(xp.finfo(x.dtype).smallest_normal)
    scale = xp.max(size, axis=-2, keepdims=True)
    scale = xp.where(scale < tiny, tiny, scale)
    size = size / scale
    return x / scale, xp.sqrt(xp.sum(size * size, axis=-2, keepdims=True)), scale


def column_norms(ops: Algebra, x: Array) -> Array:
    """Return the norms of the columns as a row, without overflow or underflow."""
    _, norm, scale = _scale_columns(ops, x)
    return norm * scale


def _reflection(ops: Algebra, x: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return (y, tau, beta) that take the column `x` to beta times the first axis."""
    xp = ops.xp
    x, norm, scale = _scale_columns(ops, x)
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


def noisy_pivots(ops: Algebra, found: Reflections) -> Array:
    """Return where, after the first column, rounding may have chosen the sign."""
    xp, (_, tau, R, _) = ops.xp, found
    pivots = (xp.real(tau) - 1) * xp.abs(ops.diagonal(R))
    noise = _PIVOT_NOISE * float(xp.finfo(R.dtype).eps) * xp.sum(xp.abs(R), axis=-2)
    return (pivots <= noise)[..., 1:]


def by_columns(ops: Algebra, a: Array) -> Reflections:
    """Factorise one column at a time, each step acting on the whole batch at once.

    A pivot within rounding of zero is taken as +0. Without that, a pivot that is zero
    by structure would get its sign from the rounding of whatever produced `a`. An exact
    zero keeps its own sign, as it does in LAPACK.
    """
    xp = ops.xp
    m, n = a.shape[-2:]
    eps = float(xp.finfo(a.dtype).eps)
    column_noise = _PIVOT_NOISE * eps * xp.sum(xp.abs(a), axis=-2, keepdims=True)
    # Errors reach row i only through the i-th entries of the earlier vectors.
    exposure = xp.zeros_like(xp.abs(a[..., :1]))
    Y, tau, R = [], [], []
    for j in range(min(m, n)):
        x, rest = a[..., :1], a[..., 1:]
        if j == m - 1 and not ops.is_complex(a):
            y, tau_j, beta = xp.ones_like(x), xp.zeros_like(x), x
        else:
            noise = column_noise[..., j : j + 1] * exposure[..., :1, :]
            y, tau_j, beta = _reflection(ops, x, noise)
            rest = _reflect(ops, y, tau_j, rest)
        Y.append(ops.stack_rows(ops.zeros((j, 1), a), y))
        R.append(ops.stack_columns(ops.zeros((1, j), a), beta, rest[..., :1, :]))
        tau.append(tau_j)
        if j < m - 1:
            exposure = (exposure + xp.abs(y))[..., 1:, :]
            a = rest[..., 1:, :]
    taus = ops.stack_columns(*tau)[..., 0, :]
    return Reflections(ops.stack_columns(*Y), taus, ops.stack_rows(*R))


def column_order(ops: Algebra, a: Array) -> Array:
    """Return the order of the columns under pivoting, by the exchanges of ``geqp3``."""
    xp = ops.xp
    *batch, m, n = a.shape
    rest = xp.broadcast_to(xp.arange(n, device=ops.device), (*batch, 1, n))
    chosen = []
    for j in range(0 if 0 in batch else min(m, n - 1)):
        best = xp.argmax(column_norms(ops, a), axis=-1)
        index = xp.arange(n - j, device=ops.device)
        exchange = xp.where(index == 0, best, xp.where(index == best, 0, index))
        a, rest = ops.take_columns(a, exchange), ops.take_columns(rest, exchange)
        y, tau, _ = _reflection(ops, a[..., :1], xp.zeros_like(xp.abs(a[..., :1, :1])))
        a = _reflect(ops, y, tau, a[..., 1:])[..., 1:, :]
        chosen.append(rest[..., :1])
        rest = rest[..., 1:]
    return xp.concat([*chosen, rest], axis=-1)[..., 0, :]

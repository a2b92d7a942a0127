"""The sign convention of the reflections, and the pieces that adapters share.

Signs are LAPACK's: the diagonal entry of R is real, with the sign opposite to the real
part of the pivot. Where a column is already reduced LAPACK skips the reflection and
sets tau = 0. We take the limit from nearby matrices, tau = 2 with that row of R
negated, which leaves Y and the later reflections as they are. The last reflection of a
real matrix with m <= n has length one and is skipped for every matrix, so it keeps 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from .._types import QR, Array

if TYPE_CHECKING:
    from .backend import Backend, Tall

#: A pivot below this many times its estimated rounding error counts as zero.
PIVOT_NOISE = 16


class Reflections(NamedTuple):
    """What an adapter's factorisation gives. T is None unless it came for free."""

    Y: Tall
    tau: Array
    R: Array
    T: Array | None = None


def skips_last(ops: Backend, m: int, tau: Array) -> bool:
    """Return whether the last reflection is real and of length one."""
    return m == tau.shape[-1] and not ops.is_complex(tau)


def skipped(ops: Backend, m: int, tau: Array) -> Array:
    """Return which reflections have tau = 0 although the convention forbids it."""
    found = tau == 0
    if skips_last(ops, m, tau):
        found = found & (ops.xp.arange(m, device=ops.device) < m - 1)
    return found


def restore_skipped(ops: Backend, m: int, tau: Array, top: Array) -> tuple[Array, Array]:
    """Return our tau and R from LAPACK's tau and the first k rows of its output."""
    found = skipped(ops, m, tau)
    R = ops.triu(ops.xp.where(found[..., :, None], -top, top))
    return ops.xp.where(found, 2.0, tau), R


def unpack(ops: Backend, h: Tall, tau: Array) -> Reflections:
    """Return the reflections that ``geqrf`` packs into `h` and `tau`."""
    m, n = h.shape[-2:]
    k = min(m, n)
    top = ops.top(h, k)
    # With tau = 0 LAPACK ignores the vector, and some routines leave it uncleared.
    used = ops.xp.astype(tau != 0, tau.dtype)[..., None, :]
    Y_nn = ops.tril(top[..., :k], -1) * used + ops.identity(tau)
    Y = Y_nn if m == k else ops.with_top(h * used, Y_nn, reuse=True)
    return Reflections(Y, *restore_skipped(ops, m, tau, top))


def _scale_columns(ops: Backend, x: Array) -> tuple[Array, Array, Array]:
    """Return (scaled, norm, scale), with the norms of the columns of x / scale."""
    xp = ops.xp
    size = xp.abs(x)
    tiny = float(xp.finfo(x.dtype).smallest_normal)
    scale = xp.max(size, axis=-2, keepdims=True)
    scale = xp.where(scale < tiny, tiny, scale)
    size = size / scale
    return x / scale, xp.sqrt(xp.sum(size * size, axis=-2, keepdims=True)), scale


def column_norms(ops: Backend, x: Array) -> Array:
    """Return the norms of the columns as a row, without overflow or underflow."""
    _, norm, scale = _scale_columns(ops, x)
    return norm * scale


def _reflection(ops: Backend, x: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Return (y, tau, beta) that take the column `x` to beta times the first axis."""
    xp = ops.xp
    x, norm, scale = _scale_columns(ops, x)
    alpha = x[..., :1, :]
    real = xp.real(alpha) if ops.is_complex(x) else alpha
    is_noise = (real != 0) & (xp.abs(real) * scale < noise)
    beta = xp.where(xp.signbit(real) & ~is_noise, norm, -norm)
    beta = xp.astype(beta, x.dtype, copy=False)
    is_zero = norm == 0
    gap = xp.where(is_zero, 1.0, alpha - beta)
    tau = xp.where(is_zero, 2.0, -gap / xp.where(is_zero, 1.0, beta))
    y = ops.stack_rows(xp.ones_like(alpha), x[..., 1:, :] / gap)
    return y, tau, beta * scale


def by_columns(ops: Backend, a: Array) -> Reflections:
    """Factorise one column at a time, each step acting on the whole batch at once.

    A pivot within rounding of zero is taken as +0. Without that, a pivot that is zero
    by structure would get its sign from the rounding of whatever produced `a`. An exact
    zero keeps its own sign, as it does in LAPACK.
    """
    xp = ops.xp
    m, n = a.shape[-2:]
    eps = float(xp.finfo(a.dtype).eps)
    column_noise = PIVOT_NOISE * eps * column_norms(ops, a)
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
            rest = rest - y * (ops.adjoint(tau_j) * ops.inner(y, rest))
        Y.append(ops.stack_rows(ops.zeros((j, 1), a), y))
        R.append(ops.stack_columns(ops.zeros((1, j), a), beta, rest[..., :1, :]))
        tau.append(tau_j)
        if j < m - 1:
            exposure = (exposure + xp.abs(y))[..., 1:, :]
            a = rest[..., 1:, :]
    taus = ops.stack_columns(*tau)[..., 0, :]
    return Reflections(ops.stack_columns(*Y), taus, ops.stack_rows(*R))


def thin_factors(
    ops: Backend, h: Array, tau: Array, orgqr: Callable[[Array, Array], Array]
) -> QR:
    """Return the thin factors from the output of ``geqrf``, by the library's ``orgqr``."""
    k = tau.shape[-1]
    tau, R = restore_skipped(ops, h.shape[-2], tau, h[..., :k, :])
    return QR(orgqr(h[..., :k], tau), R)

"""The sign convention of the reflections, and the pieces that adapters share.

Signs are LAPACK's: the diagonal entry of R is real, with the sign opposite to the real
part of the pivot. Where a column is already reduced LAPACK skips the reflection and
sets tau = 0. We take the limit from nearby matrices, tau = 2 with that row of R
negated, which leaves Y and the later reflections as they are. The last reflection of a
real matrix with m <= n has length one and is skipped for every matrix, so it keeps 0.

Q and R by themselves have a derivative either way. So for them a caller may ask for
`lapack_signs`, which leaves the skipped reflections out, as the frameworks do.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..types import QR, Array
from .algebra import Algebra
from .matrices import Tall


class Reflections(NamedTuple):
    """What an adapter's factorisation gives. T is None unless it came for free."""

    Y: Tall
    tau: Array
    R: Array
    T: Array | None = None
    #: Fewer rows with the Gram matrix of Y, if there are any, from which T comes sooner.
    Y_short: Array | None = None


def skips_last(ops: Algebra, m: int, tau: Array) -> bool:
    """Return whether the last reflection is real and of length one."""
    return m == tau.shape[-1] and not ops.is_complex(tau)


def skipped(ops: Algebra, m: int, tau: Array) -> Array:
    """Return which reflections have tau = 0 although the convention forbids it."""
    found = tau == 0
    if skips_last(ops, m, tau):
        found = found & (ops.xp.arange(m, device=ops.device) < m - 1)
    return found


def restore_skipped(ops: Algebra, m: int, tau: Array, top: Array) -> tuple[Array, Array]:
    """Return our tau and R from LAPACK's tau and the first k rows of its output."""
    found = skipped(ops, m, tau)
    R = ops.triu(ops.xp.where(found[..., :, None], -top, top))
    return ops.xp.where(found, 2.0, tau), R


def skipped_signs(ops: Algebra, Y: Array, tau: Array) -> Array:
    """Return -1 for each of our reflections that LAPACK skips, and 1 for the others."""
    # Such a tau is 2, but only to rounding.
    found = (tau != 0) & ops.xp.all(ops.tril(Y, -1) == 0, axis=-2)
    if ops.is_complex(tau):
        found = found & (ops.xp.imag(tau) == 0)
    return 1 - 2 * ops.xp.astype(found, tau.dtype)


def flip_rows(R: Array, signs: Array) -> Array:
    """Return R with each row times its sign."""
    # Adding zero clears the signs that the zeros below the diagonal would get.
    return R * signs[..., :, None] + 0.0


def pack(ops: Algebra, Y: Array, R: Array) -> Array:
    """Return the `h` of ``geqrf``, with R on and above its diagonal."""
    (m, k), n, below = Y.shape[-2:], R.shape[-1], ops.tril(Y, -1)
    if n > k:
        below = ops.stack_columns(below, ops.zeros((m, n - k), R))
    return ops.add_top(below, R)


def unpack(ops: Algebra, h: Tall, tau: Array) -> Reflections:
    """Return the reflections that ``geqrf`` packs into `h` and `tau`."""
    m, n = h.shape[-2:]
    k = min(m, n)
    top = ops.top(h, k)
    # With tau = 0 LAPACK ignores the vector, and some routines leave it uncleared.
    used = ops.xp.astype(tau != 0, tau.dtype)[..., None, :]
    Y_nn = ops.tril(top[..., :k], -1) * used + ops.identity(tau)
    Y = Y_nn if m == k else ops.with_top(h * used, Y_nn, reuse=True)
    return Reflections(Y, *restore_skipped(ops, m, tau, top))


def thin_factors(
    ops: Algebra,
    h: Array,
    tau: Array,
    orgqr: Callable[[Array, Array], Array],
    lapack_signs: bool,
) -> QR:
    """Return the thin factors from the output of ``geqrf``, by the library's ``orgqr``."""
    k = tau.shape[-1]
    top = ops.top(h, k)
    tau, R = (
        (tau, ops.triu(top))
        if lapack_signs
        else restore_skipped(ops, h.shape[-2], tau, top)
    )
    return QR(orgqr(h[..., :k], tau), R)

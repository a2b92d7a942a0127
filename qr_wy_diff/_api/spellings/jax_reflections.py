"""The spellings of ``ormqr`` and ``householder_product`` in ``jax.lax.linalg``.

Any reflections multiply to I - Y T Y^H, be they orthogonal or not. That is a few products
and a triangular solve, which JAX differentiates by itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._backends.jax import Jax
from ..._core.formulas.apply import apply
from ..._core.formulas.factors import t_factor
from ..._core.protocol.algebra import Algebra
from ..._core.types import Array, CompactWY

# Bound now, since a program may put our functions in their place. Older releases lack one.
_jax_product = jax.lax.linalg.householder_product
_jax_ormqr = getattr(jax.lax.linalg, "ormqr", None)


def _is_ours(theirs: Callable[..., Any], *args: Any) -> bool:
    """Raise JAX's error for bad arguments, and return whether LAPACK has their type."""
    return bool(jnp.finfo(jax.eval_shape(theirs, *args).dtype).bits >= 32)


def _times_q(ops: Algebra, a: Array, taus: Array, c: Array, adjoint: bool) -> Array:
    m, k = a.shape[-2], taus.shape[-1]
    if k > min(a.shape[-2:]):
        raise ValueError(
            f"taus has {k} entries, but a of shape {a.shape} holds at most "
            f"{min(a.shape[-2:])} reflections. Pass one entry for each."
        )
    Y = jnp.tril(a[..., :k], -1) + jnp.eye(m, k, dtype=a.dtype)
    return apply(ops, CompactWY(Y, t_factor(ops, Y, taus), None), c, adjoint)


@jax.jit  # type: ignore[untyped-decorator]
def householder_product(a: Array, taus: Array) -> Array:
    """Form Q as ``jax.lax.linalg.householder_product`` does, with derivatives.

    Parameters
    ----------
    a : JAX or NumPy array, shape (..., m, n) with m >= n
        The Householder vectors, below its diagonal. The h of mode "raw" is its transpose.
    taus : JAX or NumPy array, shape (..., k) with k <= n
        Their coefficients. The derivatives exist at any, zero included.

    Returns
    -------
    array
        The first n columns of the product.

    Examples
    --------
    >>> import jax
    >>> from qr_wy_diff.jax import householder_product
    >>> first = lambda taus: householder_product(np.array([[9.0], [2.0]]), taus)[:, 0]
    >>> jax.jacfwd(first)(np.zeros(1)).tolist()
    [[-1.0], [-2.0]]
    """
    if not _is_ours(_jax_product, a, taus):
        return _jax_product(a, taus)
    library = Jax()
    with library.context():
        identity = jnp.broadcast_to(jnp.eye(*a.shape[-2:], dtype=a.dtype), a.shape)
        return _times_q(library.ops, a, taus, identity, False)


@partial(jax.jit, static_argnames=("left", "transpose"))
def ormqr(
    a: Array, taus: Array, c: Array, *, left: bool = True, transpose: bool = False
) -> Array:
    """Multiply by Q as ``jax.lax.linalg.ormqr`` does, with derivatives.

    Parameters
    ----------
    a, taus
        As in `householder_product`, but `a` may be wide.
    c : JAX or NumPy array, shape (..., m, s) on the left or (..., s, m) on the right
        The other operand.
    left : bool, optional
        Whether Q stands on the left.
    transpose : bool, optional
        Use the conjugate transpose of Q.

    Returns
    -------
    array
        The product, shaped like `c`.

    Examples
    --------
    >>> from qr_wy_diff.jax import ormqr, qr
    >>> a = np.array([[3.0], [4.0]])
    >>> h, taus = qr(a, mode="raw")
    >>> (ormqr(h.mT, taus, a, transpose=True).round(5) + 0).tolist()
    [[-5.0], [0.0]]
    """
    if _jax_ormqr is not None:
        theirs = partial(_jax_ormqr, left=left, transpose=transpose)
        if not _is_ours(theirs, a, taus, c):
            return theirs(a, taus, c)
    library = Jax()
    with library.context():
        ops = library.ops
        if left:
            return _times_q(ops, a, taus, c, transpose)
        return ops.adjoint(_times_q(ops, a, taus, ops.adjoint(c), not transpose))

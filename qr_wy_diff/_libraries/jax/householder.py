"""Two factorising steps that XLA's own operations do faster than LAPACK on the CPU."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from ..._protocol.columns import Eliminated, Remainder, Step, noisy_pivots
from ..._protocol.library import Backend
from ..._protocol.matrices import upper
from ..._types import QR, Array

# The rows in one running sum of a Gram matrix, and in a slab of them that stays in cache.
_BLOCK, _SLAB = 256, 4096


def _sizes(a: Array) -> tuple[int, int, int]:
    """Return the number of matrices and their shape, with zeros for symbolic lengths."""
    count, (m, n) = math.prod(a.shape[:-2]), a.shape[-2:]
    return (count, m, n) if all(isinstance(x, int) for x in (count, m, n)) else (0, 0, 0)


def is_many_and_tiny(a: Array) -> bool:
    """Return whether a loop of LAPACK calls would be mostly overhead."""
    count, m, n = _sizes(a)
    return count >= 64 and m <= 16 and n <= 8


def is_tall(a: Array) -> bool:
    """Return whether `cholesky_qr` is worth trying."""
    _, m, n = _sizes(a)
    return a.ndim == 2 and m >= 32 * n and m * n >= 2**17


def unrolled_product(x: Array, c: Array) -> Array:
    """Return ``x @ c`` as elementwise operations, which XLA fuses over the batch."""
    return sum(x[..., j, None] * c[..., None, j, :] for j in range(x.shape[-1]))


def unrolled_inverse(t: Array, lower: bool) -> Array:
    """Return the inverse of each triangle, by substitution along the whole batch."""
    n, t = t.shape[-1], jnp.moveaxis(t, (-2, -1), (0, 1))
    identity = jnp.eye(n, dtype=t.dtype).reshape(n, n, *(1,) * (t.ndim - 2))
    rows: dict[int, Array] = {}
    for i in range(n) if lower else reversed(range(n)):
        rows[i] = (identity[i] - sum(t[i, j] * row for j, row in rows.items())) / t[i, i]
    return jnp.moveaxis(jnp.stack([rows[i] for i in range(n)]), (0, 1), (-2, -1))


def scanned(step: Step, remainder: Remainder, count: int) -> list[Eliminated]:
    """Repeat `step` in a compiled loop, with zeros to keep the remainder's shape.

    Unrolled, XLA computes a column anew in each fusion that reads it. Where the column is
    what a cancellation left, those differ, and y and tau then make no reflection. The
    carry of a loop is computed once. XLA would unroll a loop of one step.
    """
    m, n = remainder.block.shape[-2:]

    def pad(x: Array, like: Array) -> Array:
        return jnp.pad(x, [(0, i - j) for i, j in zip(like.shape, x.shape, strict=True)])

    def body(before: Remainder, _: None) -> tuple[Remainder, Eliminated]:
        after, eliminated = step(before)
        return jax.tree.map(pad, after, before), eliminated

    Y, tau, R = jax.lax.scan(body, remainder, length=max(count, 2))[1]
    return [(Y[j, ..., : m - j, :], tau[j], R[j, ..., : n - j]) for j in range(count)]


def _gram(ops: Backend, a: Array) -> Array:
    """Return ``a^H @ a``. XLA's product is one running sum, and loses hundreds of eps."""
    m, n = a.shape

    def by_blocks(x: Array) -> Array:
        blocks = jnp.pad(x, ((0, -len(x) % _BLOCK), (0, 0))).reshape(-1, _BLOCK, n)
        return ops.inner(blocks, blocks).sum(0)

    def slab(start: Array) -> Array:
        return by_blocks(jax.lax.dynamic_slice_in_dim(a, start, _SLAB))

    whole = m - m % _SLAB
    rest = by_blocks(a[whole:])
    return rest + jax.lax.map(slab, jnp.arange(0, whole, _SLAB)).sum(0) if whole else rest


def cholesky_qr(ops: Backend, a: Array, by_reflections: Callable[[], QR]) -> QR:
    """Return the thin factors from the Gram matrix, if that loses no accuracy.

    The rows below the top must hold most of each column, and have a condition number of
    at most 4 once scaled. Their Cholesky factor then stands for them, as described in
    `Factorising.householder`, which gives R its signs.
    """
    n = a.shape[-1]
    top, whole = a[:n], _gram(ops, a)
    gram = whole - ops.inner(top, top)
    squares, limit = jnp.diagonal(gram).real, 2.0 ** (jnp.finfo(a.dtype).maxexp // 2)
    D = jnp.diag(squares).astype(a.dtype)
    R_low, *proofs = (jnp.linalg.cholesky(x) for x in (gram, gram - D / 4, 4 * D - gram))
    small = ops.householder(ops.stack_rows(top, ops.adjoint(R_low)))
    sound = (
        jnp.isfinite(jnp.stack(proofs)).all()
        & (2 * squares > jnp.diagonal(whole).real).all()
        & ((squares > 1 / limit) & (squares < limit)).all()
        & ~noisy_pivots(ops, small).any()
    )

    def quotient() -> QR:
        return QR(ops.divide(a, upper(small.R)), small.R)

    return jax.lax.cond(sound, quotient, by_reflections)  # type: ignore[no-any-return]

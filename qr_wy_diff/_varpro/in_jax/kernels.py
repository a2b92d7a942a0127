"""The methods of `factorisations`, arranged for XLA.

Its time to compile grows with the number of kernels. So these work on many columns at once,
and in loops that are not unrolled.
"""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.types import Array
from ..algebra.factorisations import DEPENDENT, MOST_SWEEPS, rotated
from ..algebra.protocol import VANISHED, Flag, Number, Ops

#: A loop over so few columns is unrolled, which runs much faster.
FEW = 8


def varying_like(flag: Flag, arrays: list[Array]) -> list[Array]:
    """Under `shard_map`, a loop must start with values that vary as its results will."""
    return [jnp.where(jnp.any(flag), x, x) for x in arrays]


def _reduced(columns: list[Array], combine: Callable[[Array, Array], Array]) -> Array:
    """Combine the entries of each column, in one kernel that stores none of them."""
    zeros = [np.zeros((), x.dtype) for x in columns]
    return jnp.stack(
        jax.lax.reduce(columns, zeros, lambda a, b: [*map(combine, a, b)], (0,))
    )


def _hypot(a: Array, b: Array) -> Array:
    most, least = jax.lax.max(a, b), jax.lax.min(a, b)
    ratio = least / most
    return jax.lax.select(ratio < 2, most * jax.lax.sqrt(1 + ratio * ratio), most)


def norms(M: Array) -> Array:
    """Return the norms of the columns, without overflow or underflow."""
    sizes = jnp.abs(M)
    return jax.lax.reduce(sizes, np.zeros((), sizes.dtype), _hypot, (0,))


def round_robin_sweeps(ops: Ops, M: Array, rows: int, is_active: Flag) -> Array:
    """Do as `cyclic_sweeps` does, with each column in a pair at every turn."""
    k = M.shape[1]
    if k == 1:
        return M
    half, M = (k + 1) // 2, jnp.pad(M, ((0, 0), (0, k % 2), (0, 0)))
    ring, order = [*range(1, half), *reversed(range(half, 2 * half))], np.arange(2 * half)
    order[ring] = np.roll(ring, 1)

    def turn(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        M, turns, since_rotation = carry
        u, v, is_skew = rotated(ops, M[:, :half], M[:, half:], rows)
        since_rotation = jnp.where(jnp.any(is_skew & is_active), 0, since_rotation + 1)
        return jnp.concatenate([u, v], axis=1)[:, order], turns + 1, since_rotation

    def goes_on(carry: tuple[Array, ...]) -> Flag:
        _, turns, since_rotation = carry
        is_open = (since_rotation < len(ring)) & (turns < MOST_SWEEPS * len(ring))
        return is_open | (turns % len(ring) > 0)  # A whole sweep restores the order.

    start = M, 0, *varying_like(M[0, 0] == 0, [0])
    return jax.lax.while_loop(goes_on, turn, start)[0][:, :k]


def _scales(ops: Ops, sizes: Array) -> tuple[Array, Array]:
    """Return powers of two with their reciprocals, or zeros for what has vanished."""
    whole, cast = jnp.dtype(f"int{ops.bits}"), jax.lax.bitcast_convert_type
    # This keeps the exponent alone, since XLA's powers are not exact.
    powers = cast(cast(sizes, whole) & cast(jnp.asarray(np.inf, ops.real), whole), ops.real)
    has_vanished = sizes <= VANISHED[ops.bits]
    return jnp.where(has_vanished, 0, powers), jnp.where(has_vanished, 0, 1 / powers)


def _squares(x: Array) -> Array:
    return jnp.real(jnp.conj(x) * x)


def _inverse_pivot(ops: Ops, product: Number, whole: Number) -> Number:
    square = jnp.real(product)
    return jnp.where(square <= (DEPENDENT * ops.eps) ** 2 * whole, 0, 1 / jnp.sqrt(square))


def gram_schmidt(ops: Ops, columns: list[Array], n: int) -> tuple[Array, list[Number]]:
    """Take each column from all the later ones at once. One that has vanished is zero."""
    if len(columns) > FEW:
        return _gram_schmidt_in_a_loop(ops, jnp.stack(columns), n)
    scales, inverses = _scales(ops, _reduced([*map(jnp.abs, columns)], jax.lax.max))
    columns = [x * inverse for x, inverse in zip(columns, inverses, strict=True)]
    rows: list[Array] = []
    for j in range(n):
        q = columns[0]
        products = _reduced([jnp.conj(columns[0]) * x for x in columns], jax.lax.add)
        whole = reduce(jnp.add, [_squares(row[j]) for row in rows], jnp.real(products[0]))
        inverse = _inverse_pivot(ops, products[0], whole)
        rows.append(jnp.pad(products * inverse, ((j, 0), (0, 0))))
        shares = products * inverse * inverse
        columns = [x - q * share for x, share in zip(columns[1:], shares[1:], strict=True)]
    left = [*map(_squares, columns)]
    remainders = jnp.sqrt(_reduced(left, jax.lax.add)) * scales[n:] if left else []
    return jnp.stack(rows) * scales, [*remainders]


def _gram_schmidt_in_a_loop(ops: Ops, columns: Array, n: int) -> tuple[Array, list[Number]]:
    scales, inverses = _scales(ops, jnp.max(jnp.abs(columns), axis=1))
    columns = columns * inverses[:, None]
    wholes = jnp.sum(_squares(columns), axis=1)

    def eliminate(columns: Array, j: Array) -> tuple[Array, Array]:
        products = jnp.sum(jnp.conj(columns[j]) * columns, axis=1)
        inverse = _inverse_pivot(ops, products[j], wholes[j])
        row = jnp.where(np.arange(len(columns))[:, None] >= j, products * inverse, 0)
        return columns - columns[j] * (row * inverse)[:, None], row

    columns, R = jax.lax.scan(eliminate, columns, jnp.arange(n))
    return R * scales, [*jnp.sqrt(jnp.sum(_squares(columns[n:]), axis=1)) * scales[n:]]


def back_substitute(R: Array, B: Array) -> Array:
    """Return R^-1 B."""
    places = np.arange(len(R))[:, None, None]

    def substitute(B: Array, j: Array) -> tuple[Array, Array]:
        row = B[j] / R[j, j]
        return B - jnp.where(places < j, R[:, j, None, :], 0) * row, row

    B = B.astype(jnp.result_type(R, B))
    return jax.lax.scan(substitute, B, jnp.arange(len(R)), reverse=True)[1]

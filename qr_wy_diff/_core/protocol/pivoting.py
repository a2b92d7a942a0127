"""The order of the columns under pivoting, for a library that has no ``geqp3``."""

from functools import partial
from typing import NamedTuple

from ..types import Array
from .algebra import Algebra
from .columns import scale_columns


class _Unordered(NamedTuple):
    """The rows that are left, the numbers of the columns that are, and the chosen ones."""

    block: Array
    rest: Array
    chosen: Array


def _choose(ops: Algebra, scales: Array, floor: Array, state: _Unordered) -> _Unordered:
    """Take one pivot, in as few operations as the standard allows. No column moves."""
    xp, take, (X, rest, chosen) = ops.xp, ops.take_columns, state
    norms = xp.sqrt(ops.column_squares(X))[..., None, :]
    place = xp.argmax(take(norms * scales, rest[..., 0, :]), axis=-1)
    pivot, index = take(rest, place), xp.arange(rest.shape[-1], device=ops.device)
    rest = xp.where(index == place[..., None], rest[..., :1], rest)[..., 1:]

    # With u of norm one and Re u_0 >= 0, the vector of the reflection is u + e_0.
    u, norm = take(X, pivot[..., 0]), take(norms, pivot[..., 0])
    first = xp.real(u[..., :1, :]) if ops.is_complex(u) else u[..., :1, :]
    u = u / xp.copysign(xp.maximum(norm, floor), first)
    row = (ops.inner(u, X) + X[..., :1, :]) / (1 + u[..., :1, :])
    X = X[..., 1:, :] - u[..., 1:, :] * row
    return _Unordered(X, rest, xp.concat([chosen[..., 1:], pivot], axis=-1))


def column_order(ops: Algebra, a: Array) -> Array:
    """Return the order of the columns under pivoting, by the exchanges of ``geqp3``."""
    xp, (*batch, m, n) = ops.xp, a.shape
    order = xp.broadcast_to(xp.arange(n, device=ops.device), (*batch, 1, n))
    count = 0 if 0 in batch else max(min(m, n - 1), 0)
    if not count:
        return order[..., 0, :] + 0
    a = ops.finite(a)
    # A compiled loop pads the numbers with zeros, so column 0 is one that never wins.
    X, _, scales = scale_columns(ops, ops.stack_columns(xp.zeros_like(a[..., :1]), a))
    floor = ops.zeros((), scales) + float(xp.finfo(a.dtype).smallest_normal) ** 0.5
    start = _Unordered(X, order + 1, order[..., :count])
    _, rest, chosen = ops.iterate(partial(_choose, ops, scales, floor), start, count)
    return xp.concat([chosen, rest[..., : n - count]], axis=-1)[..., 0, :] - 1

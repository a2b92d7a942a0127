"""The algebras of JAX's routes on the CPU, from the largest matrices to the tiniest."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.protocol.matrices import Tall, Triangular, dense
from ..._core.types import Array
from .algebra import BLOCK, JaxAlgebra
from .product import elementwise

# The rows in a slab that stays in cache.
_SLAB = 4096
# The operations in one batched call of LAPACK: a third of those that jaxlib would split.
_UNSPLIT = 2**16


class DeadlockSafeLapack(JaxAlgebra):
    """LAPACK in a compiled loop over the batch, and inner products by blocks of rows.

    jaxlib splits a batched call over its thread pool, and blocks a thread of that same
    pool until the parts are done. When as many such calls run at once as there are cores,
    none ever returns. It does not split one matrix, nor less than 200,000 operations.
    """

    def lapack(self, routine: Callable[..., Any], *args: Array) -> Any:
        if not (batch := args[0].shape[:-2]):
            return routine(*args)
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in args]
        results = jax.lax.map(lambda one: routine(*one), flat)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    def in_groups(self, routine: Callable[..., Any], *args: Array) -> Any:
        batch, (m, n) = args[0].shape[:-2], args[0].shape[-2:]
        if not batch or not all(isinstance(i, int) for x in args for i in x.shape):
            return self.lapack(routine, *args)
        count, width = math.prod(batch), max(x.shape[-1] for x in args)
        cost = 2 * m * width * min(m, n) * (3 if self.is_complex(args[0]) else 1)
        if count * cost <= _UNSPLIT:
            return routine(*args)
        if 2 * cost > _UNSPLIT:
            return self.lapack(routine, *args)
        groups = -(-count // (_UNSPLIT // cost))
        size = -(-count // groups)

        def grouped(x: Array) -> Array:
            core = x.shape[len(batch) :]
            room = [(0, groups * size - count), *[(0, 0)] * len(core)]
            return jnp.pad(x.reshape(count, *core), room).reshape(groups, size, *core)

        def whole(x: Array) -> Array:
            return x.reshape(-1, *x.shape[2:])[:count].reshape(*batch, *x.shape[2:])

        results = jax.lax.map(lambda group: routine(*group), [*map(grouped, args)])
        return jax.tree.map(whole, results)

    def inner(self, x: Tall, w: Tall) -> Array:
        m = x.shape[-2]
        if not isinstance(m, int) or m <= BLOCK:
            return super().inner(x, w)

        # XLA's product is one running sum, which would lose thousands of eps.
        def by_blocks(take: Callable[[Array], Array]) -> Array:
            left = self._blocks(take(x))
            right = left if w is x else self._blocks(take(w))
            # XLA copies a transposed operand, and w is the narrow one.
            return self.adjoint((self.adjoint(right) @ left).sum(-3))

        def slab(start: Array) -> Array:
            return by_blocks(lambda y: jax.lax.dynamic_slice_in_dim(y, start, _SLAB, -2))

        whole = m - m % _SLAB
        rest = by_blocks(lambda y: y[..., whole:, :])
        return (
            rest + jax.lax.map(slab, jnp.arange(0, whole, _SLAB)).sum(0) if whole else rest
        )

    inner_by_blocks = inner

    def _blocks(self, rows: Array) -> Array:
        count = -(-rows.shape[-2] // BLOCK)
        shape = (*rows.shape[:-2], count, BLOCK, rows.shape[-1])
        return self.embed(rows, count * BLOCK).reshape(shape)


class Elementwise(DeadlockSafeLapack):
    """Each product spelt out, and triangular solves as one loop for the whole batch.

    Unrolled, XLA would compute an entry anew for each later one, and round it differently,
    which is not backward stable. The carry of a loop is computed once.
    """

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        return elementwise(dense(x), dense(c))

    def inverse(self, a: Array, lower: bool | None) -> Array:
        if lower is None:
            return super().inverse(a, lower)
        identity = jnp.broadcast_to(self.identity(a), a.shape)
        return self.substitute(Triangular(a, lower), identity)

    def substitute(self, t: Triangular, b: Array) -> Array:
        def step(x: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
            j, entries, pivot = column
            return x - entries[:, None] * (jax.lax.dynamic_index_in_dim(x, j) / pivot), None

        # With the batch last, it is what the vector instructions run along.
        T_t, x = jnp.moveaxis(t.matrix, (-1, -2), (0, 1)), jnp.moveaxis(b, (-2, -1), (0, 1))
        n, index = len(x), np.arange(len(x), dtype="uint32")
        strict = (index[:, None] < index) if t.lower else (index[:, None] > index)
        pivots = T_t.reshape(n * n, *T_t.shape[2:])[:: n + 1]
        entries = jnp.where(strict.reshape(n, n, *(1,) * (x.ndim - 2)), T_t, 0)
        x = jax.lax.scan(step, x, (index, entries, pivots), reverse=not t.lower)[0]
        return jnp.moveaxis(x / pivots[:, None], (0, 1), (-2, -1))

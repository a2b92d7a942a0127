"""The algebra of JAX. Every operation can be traced, and is linear in its tall argument.

LAPACK is reached only through a `Rule`, so no transformation ever meets it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.matrices import Square, Tall, Triangular, dense
from ..._core.protocol.rule import Inverse
from ..._core.types import Array
from .product import product

#: The rows in one running sum of an inner product.
BLOCK = 256


def _small(*lengths: Any) -> bool:
    return all(isinstance(x, int) and x <= 16 for x in lengths)


def pad_like(arrays: Any, likes: Any) -> Any:
    """Return a tuple of arrays with zeros appended, up to the shapes of another."""

    def pad(x: Array, like: Array) -> Array:
        return jnp.pad(x, [(0, i - j) for i, j in zip(like.shape, x.shape, strict=True)])

    return jax.tree.map(pad, arrays, likes)


@dataclass(frozen=True)
class _SquareInverse(Inverse):
    #: Which triangle the matrix has, or None if it is full.
    lower: bool | None

    def value(self, plan: Any, A: Array) -> tuple[Array]:
        return (plan.ops.inverse(A, self.lower),)


class JaxAlgebra(Algebra):
    """The algebra of arrays and tracers. The others serve inside a rule, on the CPU."""

    def __init__(self, library: Any, shape: Any = None, few_products: bool = False) -> None:
        super().__init__(jnp)
        self._library = library
        #: Whether the formula is short. XLA repeats work in a long chain of fused products.
        self._few_products = few_products

    def _apply(self, rule: Inverse, a: Array) -> Any:
        return self._library.plan(a).apply(rule, a)

    def lapack(self, routine: Callable[..., Any], *args: Array) -> Any:
        """Call a routine on a batch of matrices."""
        return routine(*args)

    def in_groups(self, routine: Callable[..., Any], *args: Array) -> Any:
        """Do as `lapack` does, for ``geqrf``, ``orgqr`` or ``trsm``."""
        return routine(*args)

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        return product(dense(x), dense(c), self._few_products)

    def inner(self, x: Tall, w: Tall) -> Array:
        m = x.shape[-2]
        if not isinstance(m, int) or m > BLOCK or w.shape[-1] != x.shape[-1]:
            return super().inner(x, w)
        # Transposed for reverse mode, this is a plain product with x, which XLA is best at.
        return self.adjoint(self.matmul(self.adjoint(w), x))

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        R = self.adjoint(jax.lax.linalg.cholesky(a, symmetrize_input=False))
        return R, jnp.isfinite(R[..., -1, -1])

    def inverse(self, a: Array, lower: bool | None) -> Array:
        """Return the value of `_SquareInverse`."""
        if lower is not None and a.shape[-1] in (1, 2):
            # A filter's few observations, for which a call of LAPACK costs more.
            identity, pivots = self.identity(a), self.diagonal(a)
            return (
                jnp.where(identity != 0, 1, -a / pivots[..., None, :]) / pivots[..., None]
            )

        def invert(x: Array) -> Array:
            identity = jnp.broadcast_to(self.identity(x), x.shape)
            return triangular_solve(x, identity, left_side=True, lower=lower)

        return (
            self.lapack(jnp.linalg.inv, a) if lower is None else self.in_groups(invert, a)
        )

    def svd(self, a: Array) -> Any:
        return self.lapack(super().svd, a)

    def inner_by_blocks(self, x: Tall, w: Tall) -> Array:
        # To cut off the last rows, XLA copies the others. Double precision can do without.
        single = x.dtype in (jnp.float32, jnp.complex64)
        return super().inner_by_blocks(x, w) if single else self.inner(x, w)

    def iterate(self, step: Callable[[Any], Any], state: Any, count: int) -> Any:
        if not count:
            return state
        return jax.lax.fori_loop(0, count, lambda _, x: pad_like(step(x), x), state)

    def real_dots(self, x: Tall, w: Tall) -> Array:
        # vecdot refuses operands that are sharded differently.
        return (x.conj() * w).real.sum(-2, keepdims=True)

    def qr(self, a: Array) -> Any:
        return self.lapack(partial(jax.lax.linalg.qr, full_matrices=False), a)

    def substitute(self, t: Triangular, b: Array) -> Array:
        if 0 in b.shape:
            return t.matrix @ b
        return self.in_groups(
            partial(triangular_solve, left_side=True, lower=t.lower), t.matrix, b
        )

    def copy(self, x: Array) -> Array:
        return x

    def diagonal(self, x: Array) -> Array:
        # A strided slice, where JAX's own gathers and takes a page of the program.
        *batch, m, n = x.shape
        if not (isinstance(m, int) and isinstance(n, int)) or 0 in x.shape:
            return super().diagonal(x)
        return jax.lax.slice_in_dim(
            x.reshape(*batch, m * n), 0, min(m, n) * (n + 1) - n, n + 1, -1
        )

    # A small mask is a constant, which XLA would else build anew wherever it is used.

    def identity(self, like: Array) -> Array:
        n = like.shape[-1]
        return jnp.asarray(np.eye(n), like.dtype) if _small(n) else super().identity(like)

    def triu(self, x: Array, k: int = 0) -> Array:
        m, n = x.shape[-2:]
        return jnp.where(np.tri(n, m, -k, bool).T, x, 0) if _small(m, n) else jnp.triu(x, k)

    def half_triu(self, x: Array) -> Array:
        n = x.shape[-1]
        return (
            self.triu(x) * (1 - np.eye(n, dtype=x.dtype) / 2)
            if _small(n)
            else super().half_triu(x)
        )

    def take_columns(self, x: Tall, order: Array) -> Tall:
        x, index = self.same_batch([x, order[..., None, :]])
        return jnp.take_along_axis(x, index, -1, mode="promise_in_bounds")

    def invert(self, t: Triangular) -> Triangular:
        if 0 in t.matrix.shape:
            return t
        triangle = self.tril(t.matrix) if t.lower else self.triu(t.matrix)
        return Triangular(self._apply(_SquareInverse(t.lower), triangle)[0], t.lower)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        # The inverse from the other side, for the reason that `invert` gives.
        return self.matmul(self.invert(Triangular(t.matrix.mT, not t.lower)).matrix.mT, b)

    def solve_general(self, a: Array, b: Array) -> Array:
        return a @ b if 0 in a.shape else self._apply(_SquareInverse(None), a)[0] @ b

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if all(x.shape[:-2] == blocks[0].shape[:-2] for x in blocks):
            return blocks
        # Broadcasting against a real operand also copies its sharding, where that is typed.
        marks = sum(
            jnp.zeros_like(jax.lax.stop_gradient(x).sum((-2, -1)), "int8") for x in blocks
        )
        mask = (marks == 0)[..., None, None]  # type: ignore[index]
        return [
            x if x.shape[:-2] == mask.shape[:-2] else jnp.where(mask, x, 0) for x in blocks
        ]

    def _expand(self, square: Square) -> Array:
        if square.left is None or len(square.pairs) > 1:
            return super()._expand(square)
        # XLA updates the product in place, where joining would copy it.
        ((X, W),) = square.pairs
        out = X @ self.adjoint(W)
        if square.identity:
            out = out + jnp.eye(X.shape[-2], dtype=X.dtype)
        return jax.lax.dynamic_update_slice_in_dim(out, square.left, 0, -1)

"""The JAX adapter. Every verb can be traced, and is linear in its tall argument.

LAPACK is reached only through a `Rule`, so no transformation ever meets it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import householder_product, triangular_solve

from ..._protocol.columns import by_columns
from ..._protocol.library import Backend
from ..._protocol.matrices import Tall, Triangular, dense
from ..._protocol.rule import Inverse, Output, Rule
from ..._protocol.signs import Reflections, thin_factors, unpack
from ..._tolerances import partial_sums
from ..._types import QR, Array, CompactWY, Factored, PivotedQR
from . import householder as cpu
from . import primitives

for _result in QR, PivotedQR, Factored, CompactWY:
    jax.export.register_namedtuple_serialization(
        _result, serialized_name=f"qr_wy_diff.{_result.__name__}"
    )


@dataclass(frozen=True)
class _SquareInverse(Inverse):
    #: Which triangle the matrix has, or None if it is full.
    lower: bool | None

    def value(self, ops: "JaxBackend", A: Array) -> tuple[Array]:
        if self.lower is not None and ops.unrolls(A):
            return (cpu.unrolled_inverse(A, self.lower),)

        def invert(x: Array) -> Array:
            if self.lower is None:
                return jnp.linalg.inv(x)
            identity = jnp.broadcast_to(ops.identity(x), x.shape)
            return triangular_solve(x, identity, left_side=True, lower=self.lower)

        return (ops.lapack(invert, A),)


@dataclass(frozen=True)
class _Test(Rule):
    """A test of values. As a rule it keeps its branch under vmap, which would run both."""

    test: Callable[..., Array]
    options: tuple[Any, ...]
    constant = True

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((), "int32"),)

    def value(self, ops: "JaxBackend", A: Array) -> tuple[Array]:
        return (self.test(ops, A, *self.options),)


def _geqrf(a: Array) -> tuple[Array, Array]:
    h, tau = jnp.linalg.qr(a, mode="raw")
    return h.mT, tau


class JaxBackend(Backend):
    """JAX arrays and tracers. `on_cpu` is the platform that a rule is compiled for."""

    has_autodiff = True
    rounding_level = staticmethod(partial_sums)

    def __init__(self, on_cpu: bool = False) -> None:
        super().__init__(jnp)
        self.cheap_reads = jax.default_backend() == "cpu"
        self._on_cpu = on_cpu

    # Arrays in and out

    @contextmanager
    def context(self) -> Iterator[None]:
        # Accelerators would otherwise multiply float32 matrices in a shorter format.
        # All three settings belong to this thread alone.
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)

    def copy(self, x: Array) -> Array:
        return x

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def read(self, x: Array) -> int | None:
        return None if isinstance(x, jax.core.Tracer) else int(x)

    def unless_all(self, clear: Array, compute: Callable[[], Array]) -> Array | None:
        if not isinstance(clear, jax.core.Tracer):
            return super().unless_all(clear, compute)
        like = jax.eval_shape(compute)
        return jax.lax.cond(
            clear.all(), partial(jnp.zeros, like.shape, like.dtype), compute
        )

    # Rules

    def apply(self, rule: Rule, a: Array) -> tuple[Array, ...]:
        if 0 in a.shape:
            return rule.value(self, a)
        return primitives.apply(JaxBackend, rule, self.constant(a) if rule.constant else a)

    def examine(self, test: Callable[..., Array | None], x: Array, *options: Any) -> Array:
        return self.apply(_Test(test, options), x)[0]

    def pushforward(self, function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
        return jax.jvp(function, (x,), (dx,))[1]

    # What the rules run

    def lapack(self, routine: Callable[..., Any], *args: Array) -> Any:
        """Call a routine on a batch of matrices: on the CPU, on one at a time.

        There jaxlib splits a batched call over its thread pool, and blocks a thread of
        that same pool until the parts are done. When as many such calls run at once as
        there are cores, none ever returns. A call on one matrix cannot block.
        """
        batch = args[0].shape[:-2]
        if not (batch and self._on_cpu):
            return routine(*args)
        flat = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in args]
        results = jax.lax.map(lambda one: routine(*one), flat)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    def householder(self, a: Array) -> Reflections:
        if self.unrolls(a) and a.shape[-1] <= 4:
            return by_columns(self, a, cpu.scanned)
        return unpack(self, *self.lapack(_geqrf, a))

    def thin_qr(self, a: Array) -> QR | Reflections:
        def by_reflections() -> QR:
            h, tau = self.lapack(_geqrf, a)
            return thin_factors(self, h, tau, partial(self.lapack, householder_product))

        if self.unrolls(a):
            return self.householder(a)
        if self._on_cpu and cpu.is_tall(a):
            return cpu.cholesky_qr(self, a, by_reflections)
        return by_reflections()

    def unrolls(self, a: Array) -> bool:
        """Return whether to spell out the work on `a`. Only the value of a rule does."""
        return self._on_cpu and cpu.is_many_and_tiny(a)

    def pivots(self, a: Array) -> Array:
        if not self._on_cpu:
            return super().pivots(a)
        geqp3 = partial(jax.lax.linalg.qr, pivoting=True, full_matrices=False)
        return self.lapack(lambda x: geqp3(x)[2], a).astype(int)

    def svd(self, a: Array) -> Any:
        return self.lapack(super().svd, a)

    # Algebra

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        x, c = dense(x), dense(c)
        return cpu.unrolled_product(x, c) if self.unrolls(c) else x @ c

    def take_columns(self, x: Tall, order: Array) -> Tall:
        x, index = self.same_batch([x, order[..., None, :]])
        return jnp.take_along_axis(x, index, -1, mode="promise_in_bounds")

    def invert(self, t: Triangular) -> Triangular:
        if 0 in t.matrix.shape:
            return t
        triangle = self.tril(t.matrix) if t.lower else self.triu(t.matrix)
        return Triangular(self.apply(_SquareInverse(t.lower), triangle)[0], t.lower)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        # The inverse from the other side, for the reason that `invert` gives.
        return self.mul(self.invert(Triangular(t.matrix.mT, not t.lower)).matrix.mT, b)

    def solve_general(self, a: Array, b: Array) -> Array:
        return a @ b if 0 in a.shape else self.apply(_SquareInverse(None), a)[0] @ b

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if all(x.shape[:-2] == blocks[0].shape[:-2] for x in blocks):
            return blocks
        # Broadcasting against a real operand also copies its sharding, where that is typed.
        marks = sum(jnp.zeros_like(self.constant(x).sum((-2, -1)), "int8") for x in blocks)
        mask = (marks == 0)[..., None, None]  # type: ignore[index]
        return [
            x if x.shape[:-2] == mask.shape[:-2] else jnp.where(mask, x, 0) for x in blocks
        ]

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        if left is None or len(pairs) > 1:
            return super().outer(pairs, k, left=left, identity=identity)
        # XLA updates the product in place, where joining would copy it.
        ((X, W),) = pairs
        out = X @ self.adjoint(W)
        if identity:
            out = out + jnp.eye(X.shape[-2], dtype=X.dtype)
        return jax.lax.dynamic_update_slice_in_dim(out, left, 0, -1)

"""The JAX adapter. Every verb can be traced, and is linear in its tall argument."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import householder_product, triangular_solve

from ..._protocol.backend import Backend
from ..._protocol.matrices import Tall, Triangular
from ..._protocol.signs import Reflections, thin_factors, unpack
from ..._types import QR, Array


def _looped(function: Callable[..., Any]) -> Any:
    """Return `function` with a compiled loop as its rule for vmap, at every depth.

    On the CPU, jaxlib splits a batched LAPACK call over its thread pool and blocks a
    thread of that same pool until the parts are done. When as many such calls run at
    once as there are cores, none ever returns. A call on one matrix cannot block.
    """
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap  # type: ignore[untyped-decorator]
    def _(size: int, batched: list[bool], *args: Array) -> Any:
        if not batched[0] and len(args) == 2:
            # Right-hand sides for one matrix, which JAX joins into one call.
            out = _looped(jax.vmap(function, (None, 0)))(*args)
        else:
            args = tuple(
                x if has_axis else jnp.broadcast_to(x, (size, *x.shape))
                for x, has_axis in zip(args, batched, strict=True)
            )
            out = jax.lax.map(lambda matrices: looped(*matrices), args)
        return out, jax.tree.map(lambda _: True, out)

    return looped


def _unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, of single matrices, for any batch axes and safe on the CPU."""
    looped = _looped(function)

    def run(*args: Array) -> Any:
        mapped = looped if jax.default_backend() == "cpu" else function
        for _ in args[0].shape[:-2]:
            mapped = jax.vmap(mapped)
        return mapped(*args)

    return run


@_unbatched
def _geqrf(a: Array) -> tuple[Array, Array]:
    h, tau = jnp.linalg.qr(a, mode="raw")
    return h.mT, tau


_orgqr = _unbatched(householder_product)


@partial(jax.jit, static_argnames=("lower", "left"))
def _solve(t: Array, b: Array, *, lower: bool, left: bool) -> Array:
    """Return ``t^-1 @ b`` or ``b @ t^-1``, differentiable in spite of the loop."""

    def solver(transpose: bool) -> Callable[[Any, Array], Array]:
        options = {"left_side": left, "lower": lower, "transpose_a": transpose}
        return lambda _, x: _unbatched(lambda t, x: triangular_solve(t, x, **options))(t, x)

    return jax.lax.custom_linear_solve(
        lambda x: t @ x if left else x @ t, b, solver(False), solver(True)
    )


class JaxBackend(Backend):
    """JAX arrays and tracers, on whichever device JAX has put them."""

    framework = "jax"

    def __init__(self) -> None:
        super().__init__(jnp)
        self.cheap_reads = jax.default_backend() == "cpu"

    def context(self) -> AbstractContextManager[Any]:
        # Accelerators would otherwise multiply float32 matrices in a shorter format.
        return jax.default_matmul_precision("highest")  # type: ignore[no-any-return]

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)

    def read(self, x: Array) -> int | None:
        return None if isinstance(x, jax.core.Tracer) else int(x)

    def unless_all(self, clear: Array, diagnose: Callable[[], Array]) -> Array | None:
        if not isinstance(clear, jax.core.Tracer):
            return super().unless_all(clear, diagnose)
        return jax.lax.cond(
            clear.all(), lambda: jnp.zeros(clear.shape[:-1], "int32"), diagnose
        )

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def copy(self, x: Array) -> Array:
        return x

    def householder(self, a: Array) -> Reflections:
        return unpack(self, *_geqrf(a))

    def thin_qr(self, a: Array) -> QR:
        h, tau = _geqrf(a)
        return thin_factors(self, h, tau, _orgqr)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return _solve(*self.same_batch([t.matrix, b]), lower=t.lower, left=True)

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if x.shape[:-2] != t.matrix.shape[:-2] or 0 in x.shape:
            return super().divide(x, t)
        return _solve(t.matrix, x, lower=t.lower, left=False)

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
            index = jnp.arange(k, X.shape[-2])
            out = out.at[..., index, index].add(
                1, unique_indices=True, indices_are_sorted=True
            )
        return out.at[..., :k].set(left)

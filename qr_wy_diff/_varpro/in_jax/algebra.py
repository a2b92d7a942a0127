"""The algebra of many fits in a program that JAX compiles.

No shape may depend on a value. So every fit stays in its place, all work is done for all
of them, and a mask keeps what is not meant for a fit from its state. There is no `cond`,
which would make a GPU wait for the host, and which `vmap` would undo.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from ..._core.protocol.library import Library
from ..._core.types import Array
from ..algebra.lockstep import Lockstep
from ..algebra.protocol import Flag, Number, State
from ..algebra.states import arrays_of, map_arrays, with_arrays
from . import kernels


def _where(flag: Flag, new: Array, old: Array) -> Array:
    return old if new is old else jnp.where(flag, new, old).astype(old.dtype)


class Traced(Lockstep):
    """See `Ops`."""

    is_traced = True

    def __init__(self, library: Library, bits: int) -> None:
        super().__init__(library, bits)
        #: The mask of the fits that the traced code acts on. A loop waits for no others.
        self._active: Flag = True

    @contextmanager
    def _only(self, flag: Flag) -> Iterator[None]:
        before, self._active = self._active, self._active & flag
        try:
            yield
        finally:
            self._active = before

    def run(self, job: Callable[[], State]) -> State:
        """Even what the job closes over is made constant, so autodiff never enters it."""
        program, shapes = jax.make_jaxpr(job, return_shape=True)()

        def call(constants: list[Array]) -> list[Array]:
            closed = jax.extend.core.ClosedJaxpr(program.jaxpr, constants)
            return jax.extend.core.jaxpr_as_fun(closed)()  # type: ignore[no-any-return]

        results = jax.jit(call)(jax.lax.stop_gradient(program.consts))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)  # type: ignore[no-any-return]

    def in_blocks(self, size: int, function: Callable[..., Any], *others: Any) -> Any:
        count = jax.tree.leaves(others)[0].shape[-1]
        blocks = -(-count // size)
        size = -(-count // blocks)

        def cut(x: Array) -> Array:
            x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, blocks * size - count)], "edge")
            return jnp.moveaxis(x.reshape(*x.shape[:-1], blocks, size), -2, 0)

        def joined(x: Array) -> Array:
            return jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], blocks * size)[
                ..., :count
            ]

        # A backward pass then works within one block too, and nothing is stored for it.
        one_block = jax.checkpoint(lambda block: function(*block), prevent_cse=False)
        return jax.tree.map(joined, jax.lax.map(one_block, jax.tree.map(cut, others)))

    # Arrays

    def asarray(self, x: Any) -> Array:
        x = x if isinstance(x, jax.Array) else np.asarray(x)
        dtype = {"b": bool, "i": np.int32, "c": jnp.result_type(self.real, 1j)}
        return jnp.asarray(x, dtype.get(x.dtype.kind, self.real))

    def full(self, like: Number, value: Any) -> Number:
        return jnp.broadcast_to(self.asarray(value), like.shape)

    def places(self, count: int) -> None:
        return None

    def of_fits(self, x: Any, fits: Array | None) -> Any:
        return x

    # Control flow

    def some(self, flag: Flag) -> bool:
        return True

    def select(self, flag: Flag, a: Any, b: Any) -> Any:
        if isinstance(a, tuple):
            return map_arrays(partial(_where, flag), a, b)
        return super().select(flag, a, b)

    def branch(
        self, flag: Flag, function: Callable[..., State], state: State, *others: Any
    ) -> State:
        with self._only(flag):
            return map_arrays(partial(_where, flag), function(state, *others), state)  # type: ignore[no-any-return]

    def iterate(
        self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State
    ) -> State:
        def advance(carry: tuple[Flag, list[Array]]) -> tuple[Flag, list[Array]]:
            found = self.branch(carry[0], step, with_arrays(state, carry[1]))
            return carry[0] & goes_on(found), arrays_of(found)

        flag = self._active & goes_on(state)
        start = flag, kernels.varying_like(flag, arrays_of(state))
        _, arrays = jax.lax.while_loop(lambda carry: carry[0].any(), advance, start)
        return with_arrays(state, arrays)

    def fold(self, function: Callable[..., State], state: State, *stacks: Array) -> State:
        if not len(stacks[0]):
            return state
        stacks, is_wanted = tuple(map(self.asarray, stacks)), jnp.any(self._active)

        def advance(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            i, arrays = carry
            found = function(with_arrays(state, arrays), *(x[i] for x in stacks))
            pairs = zip(arrays_of(found), arrays, strict=True)
            return i + 1, [new.astype(old.dtype) for new, old in pairs]

        def goes_on(carry: tuple[Array, list[Array]]) -> Flag:
            return is_wanted & (carry[0] < len(stacks[0]))

        return with_arrays(
            state,
            jax.lax.while_loop(
                goes_on, advance, (0, kernels.varying_like(self._active, arrays_of(state)))
            )[1],
        )

    def in_slices(self, size: int, function: Callable[..., State], *others: Any) -> State:
        return function(*others)

    # Vectors and matrices

    def rows(self, M: Array, places: Array) -> Array:
        return M[places]

    def diagonal(self, M: Array) -> Array:
        places = np.arange(M.shape[1])
        return M[places, places]

    def norms(self, M: Array) -> Array:
        return kernels.norms(M)

    def _sweeps(self, M: Array, rows: int) -> Array:
        return kernels.round_robin_sweeps(self, M, rows, self._active)

    def echelon_form(self, M: Array, n: int) -> Array:
        return super().echelon_form(M, n) if n else M[:0]

    def gram_schmidt(self, columns: list[Array], n: int) -> tuple[Array, list[Number]]:
        return kernels.gram_schmidt(self, columns, n)

    def solve(self, R: Array, B: Array) -> Array:
        return (
            super().solve(R, B) if len(R) <= kernels.FEW else kernels.back_substitute(R, B)
        )

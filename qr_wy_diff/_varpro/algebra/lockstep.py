"""The algebra of many fits at once, on any library that follows the Array API.

The fits are the last and fastest axis, so that each operation is one long loop however
small the matrices are. Beyond rounding, no result for one fit depends on another.
"""

from collections.abc import Callable, Sequence
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

from ..._backends import NUMPY
from ..._core.protocol.library import Library
from ..._core.tolerances import epsilon
from ..._core.types import Array
from . import factorisations
from .protocol import TINY, Flag, Number, State
from .states import map_arrays


class Lockstep:
    """See `Ops`. Only the flags that steer the control flow go to the host."""

    is_traced = False

    def __init__(self, library: Library, bits: int = 64) -> None:
        self.library = library
        self.bits = bits
        self.eps = epsilon(bits)
        self.tiny = TINY[bits]
        # NumPy needs no wrappers for what is used here, and they cost time.
        self.xp: Any = np if library is NUMPY else library.xp
        self.real = getattr(self.xp, f"float{bits}")

    # Arrays from the host

    def asarray(self, x: Any) -> Array:
        """Return a NumPy array or a Python number as an array of the library."""
        x = np.asarray(x)
        if self.library is NUMPY:
            return x
        return self.library.from_host(x, getattr(self.xp, x.dtype.name))

    def constant(self, x: Array) -> Array:
        return self.asarray(x[..., None])

    def repeat(self, x: Array, like: Number) -> Array:
        return self.xp.broadcast_to(self.constant(x), (*x.shape, like.shape[-1]))

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return self.library.ops.zeros((*shape, like.shape[-1]), like)

    def stack(self, numbers: Sequence[Number], like: Number) -> Array:
        return self.xp.stack(numbers) if numbers else self.zeros((0,), like)

    def full(self, like: Number, value: Any) -> Number:
        return self.asarray(np.full(tuple(like.shape), value))

    # Some of the fits

    def places(self, count: int) -> Array | None:
        """Return the places of all the fits of a block."""
        return self.asarray(np.arange(count))

    def of_fits(self, x: Any, fits: Array) -> Any:
        if self.library is NUMPY:  # The places are in range, and need no test.
            return map_arrays(methodcaller("take", fits, -1, None, "clip"), x)
        return map_arrays(lambda part: self.xp.take(part, fits, axis=-1), x)

    def take(self, state: State, fits: Array) -> State:
        """Do as `of_fits` does, for a NumPy array of places."""
        return self.of_fits(state, self.asarray(fits))  # type: ignore[no-any-return]

    def batch_first(self, M: Array) -> Array:
        return self.xp.moveaxis(M, -1, 0)

    def batch_last(self, M: Array) -> Array:
        return self.xp.moveaxis(M, 0, -1)

    def concat(self, states: list[State]) -> State:
        """Return one state for the fits of several."""
        if len(states) == 1:
            return states[0]
        return map_arrays(lambda *parts: self.xp.concat(parts, axis=-1), *states)  # type: ignore[no-any-return]

    def _in_order(self, states: list[State], places: list[Array]) -> State:
        """Return one state, from parts that hold the fits with these `places` in it."""
        every = np.concatenate(places)
        order = np.empty_like(every)
        order[every] = np.arange(len(every))
        return self.take(self.concat(states), order)

    # Control flow

    def some(self, flag: Flag) -> bool:
        return bool(flag.any() if self.library is NUMPY else self.xp.any(flag))

    def no(self, flag: Flag) -> Flag:
        return ~flag

    def select(self, flag: Flag, a: Any, b: Any) -> Any:
        if not isinstance(a, tuple):
            return self.xp.where(flag, self._array(a), self._array(b))
        is_set = self.library.to_host(flag)
        if is_set.all() or not is_set.any():
            return a if is_set.all() else b
        return map_arrays(lambda x, y: x if x is y else self.xp.where(flag, x, y), a, b)

    def branch(
        self, flag: Flag, function: Callable[..., State], state: State, *others: Any
    ) -> State:
        is_set = self.library.to_host(flag)
        fits = np.flatnonzero(is_set)
        if not len(fits):
            return state
        if len(fits) == len(is_set):
            return function(state, *others)
        order = np.arange(len(is_set))
        order[fits] = len(is_set) + np.arange(len(fits))
        given, order = self.take((state, *others), fits), self.asarray(order)

        def merge(whole: Array, before: Array, after: Array) -> Array:
            if after is before:
                return whole
            return self.of_fits(self.xp.concat([whole, after], axis=-1), order)

        return map_arrays(merge, state, given[0], function(*given))  # type: ignore[no-any-return]

    def iterate(
        self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State
    ) -> State:
        going = self.library.to_host(goes_on(state))
        fits, finished, places = np.arange(len(going)), [], []
        while going.any():
            if not going.all():
                finished.append(self.take(state, np.flatnonzero(~going)))
                places.append(fits[~going])
                state, fits = self.take(state, np.flatnonzero(going)), fits[going]
            state = step(state)
            going = self.library.to_host(goes_on(state))
        return self._in_order([*finished, state], [*places, fits]) if finished else state

    def fold(self, function: Callable[..., State], state: State, *stacks: Array) -> State:
        for i in range(stacks[0].shape[0]):
            state = function(state, *(stack[i, ...] for stack in stacks))
        return state

    def in_slices(self, size: int, function: Callable[..., State], *others: Any) -> State:
        first = others[0]
        count = (first[0] if isinstance(first, tuple) else first).shape[-1]
        if count <= size:
            return function(*others)
        size = -(-count // -(-count // size))
        cuts = (slice(i, min(i + size, count)) for i in range(0, count, size))
        return self.concat(
            [function(*map_arrays(itemgetter((..., x)), others)) for x in cuts]
        )

    def run(self, job: Callable[[], State]) -> State:
        """Return ``job()``, which JAX compiles as one program."""
        return job()

    def in_blocks(self, size: int, function: Callable[..., Any], *others: Any) -> Any:
        """Return ``function(*others)``. A compiled program takes `size` fits at a time."""
        return function(*others)

    # Numbers

    def _array(self, x: Any) -> Array:
        return x if hasattr(x, "shape") else self.asarray(x)

    def factor(self, a: Number) -> Array:
        return a

    def maximum(self, a: Number, b: Number) -> Number:
        return self.xp.maximum(self._array(a), self._array(b))

    def minimum(self, a: Number, b: Number) -> Number:
        return self.xp.minimum(self._array(a), self._array(b))

    # Vectors and matrices

    def keep(self, which: Array, x: Array) -> Array:
        return self.xp.where(which, x, self.library.ops.zeros((), x))

    def entry(self, v: Array, i: Number) -> Number:
        if isinstance(i, int):
            return v[i, :]
        places = self.constant(np.arange(v.shape[0]))
        return self.sum(self.keep(places == i, v))

    def rows(self, M: Array, places: Array) -> Array:
        return self.xp.take(M, self.asarray(places), axis=0)

    def any(self, x: Array) -> Flag:
        return self.xp.any(x, axis=0)

    def sum(self, M: Array) -> Array:
        return self.xp.sum(M, axis=0)

    def largest(self, x: Array) -> Number:
        return self.xp.max(x, axis=0) if x.shape[0] else self.zeros(x.shape[1:-1], x)

    def smallest(self, x: Array, most: float) -> Number:
        return (
            self.minimum(self.xp.min(x, axis=0), most) if x.shape[0] else self.sum(x) + most
        )

    def dot(self, u: Array, v: Array) -> Number:
        # It needs no room for the products, but rounds a short sum otherwise for one fit.
        if self.library is NUMPY and (v.shape[-1] > 1 or len(u) >= 8):
            return np.einsum("i...,i...->...", u, v)
        return self.xp.sum(u * v, axis=0)

    def norm(self, x: Array) -> Number:
        x = self.xp.abs(x) if self.is_complex(x) else x
        squares = self.dot(x, x)
        return self.xp.sqrt(self.sum(squares) if x.ndim > 2 else squares)

    def norms(self, M: Array) -> Array:
        M = self.xp.abs(M) if self.is_complex(M) else M
        squares = self.dot(M, M)
        if not self.some(factorisations.is_out_of_range(squares)):
            return self.xp.sqrt(squares)
        scale = factorisations.power_of_two(self, self.largest(self.xp.abs(M)))
        return self.xp.sqrt(self.dot(M / scale, M / scale)) * scale

    def matvec(self, M: Array, v: Array) -> Array:
        return self.dot(self.transpose(M), v[:, None, :])

    def vecmat(self, v: Array, M: Array) -> Array:
        return self.dot(v[:, None, :], M)

    def matmul(self, A: Array, B: Array) -> Array:
        return self.dot(self.transpose(A)[:, :, None, :], B[:, None, :, :])

    def transpose(self, M: Array) -> Array:
        return self.xp.permute_dims(M, (1, 0, 2))

    def adjoint(self, M: Array) -> Array:
        return self.transpose(self.xp.conj(M) if self.is_complex(M) else M)

    def is_complex(self, x: Array) -> bool:
        return self.library.ops.is_complex(x)

    def diagonal(self, M: Array) -> Array:
        return self.stack([M[j, j, :] for j in range(M.shape[1])], M)

    def diagonal_matrix(self, v: Array) -> Array:
        return self.keep(self.constant(np.eye(v.shape[0], dtype=bool)), v)

    def svd(self, M: Array) -> tuple[Array, Array, Array]:
        return factorisations.jacobi_svd(self, M, self._sweeps)

    def _sweeps(self, M: Array, rows: int) -> Array:
        return factorisations.cyclic_sweeps(self, M, rows)

    def r_factor(self, M: Array) -> Array:
        return self.echelon_form(M, M.shape[1])

    def echelon_form(self, M: Array, n: int) -> Array:
        columns = [M[:, j, :] for j in range(M.shape[1])]
        return self.gram_schmidt(columns, n)[0] if columns else M[:0, ...]

    def gram_schmidt(self, columns: list[Array], n: int) -> tuple[Array, list[Number]]:
        """Return the `echelon_form`, and the norms of what it leaves of later columns."""
        return factorisations.gram_schmidt(self, columns, n)

    def solve(self, R: Array, B: Array) -> Array:
        return factorisations.back_substitute(self, R, B)

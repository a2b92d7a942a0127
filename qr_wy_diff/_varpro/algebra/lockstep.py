"""The algebra of many fits at once, on any library that follows the Array API.

The fits are the last and fastest axis, so that each operation is one long loop however
small the matrices are. No result for one fit depends on the values of another.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._libraries import NUMPY
from ..._protocol.library import Library
from ..._types import Array
from . import factorisations
from .protocol import Flag, Number, State


def map_arrays(function: Callable[..., Array], *states: Any) -> Any:
    """Return a state with ``function(*arrays)`` wherever `states` have arrays."""
    first = states[0]
    if isinstance(first, tuple):
        parts = [map_arrays(function, *part) for part in zip(*states, strict=True)]
        return getattr(first, "_make", tuple)(parts)
    return function(*states) if hasattr(first, "shape") else first


class Lockstep:
    """See `Ops`. Only the flags that steer the control flow go to the host."""

    def __init__(self, library: Library) -> None:
        self.library = library
        # NumPy needs no wrappers for what is used here, and they cost time.
        self.xp: Any = np if library is NUMPY else library.xp

    # Arrays from the host

    def asarray(self, x: Any) -> Array:
        """Return a NumPy array or a Python number as an array of the library."""
        x = np.asarray(x)
        if self.library is NUMPY:
            return x
        return self.library.from_host(x, getattr(self.xp, x.dtype.name))

    def constant(self, x: Array) -> Array:
        return self.asarray(x[..., None])

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        """Return zeros of the type of `like`."""
        return self.library.ops.zeros(shape, like)

    def stack(self, arrays: list[Array], like: Array) -> Array:
        """Stack arrays that are each `like` another, along a new first axis, if any."""
        return self.xp.stack(arrays) if arrays else self.zeros((0, *like.shape), like)

    def full(self, like: Number, value: Any) -> Number:
        return self.asarray(np.full(tuple(like.shape), value))

    # Some of the fits

    def take(self, state: State, fits: Array) -> State:
        """Return the state of some fits, given by a NumPy array of their places."""
        index, take = self.asarray(fits), self.xp.take
        return map_arrays(lambda x: take(x, index, axis=-1), state)  # type: ignore[no-any-return]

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
        return bool(self.xp.any(flag))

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
        changed = function(*self.take((state, *others), fits))
        return self.take(self.concat([state, changed]), order)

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
        return self.xp.where(which, x, self.zeros((), x))

    def entry(self, v: Array, i: int) -> Number:
        return v[i, :]

    def any(self, x: Array) -> Flag:
        return self.xp.any(x, axis=0)

    def sum(self, M: Array) -> Array:
        return self.xp.sum(M, axis=0)

    def largest(self, x: Array) -> Number:
        return self.xp.max(x, axis=0) if x.shape[0] else self.zeros(x.shape[1:], x)

    def dot(self, u: Array, v: Array) -> Number:
        return self.xp.sum(u * v, axis=0)

    def norm(self, x: Array) -> Number:
        x = self.xp.abs(x) if x.dtype == self.xp.complex128 else x
        return self.xp.sqrt(self.dot(x, x))

    norms = norm

    def matvec(self, M: Array, v: Array) -> Array:
        return self.xp.sum(M * v, axis=1)

    def vecmat(self, v: Array, M: Array) -> Array:
        return self.xp.sum(v[:, None, :] * M, axis=0)

    def matmul(self, A: Array, B: Array) -> Array:
        return self.xp.sum(A[:, :, None, :] * B, axis=1)

    def transpose(self, M: Array) -> Array:
        return self.xp.permute_dims(M, (1, 0, 2))

    def diagonal_matrix(self, v: Array) -> Array:
        return self.keep(self.constant(np.eye(v.shape[0], dtype=bool)), v)

    def svd(self, M: Array) -> tuple[Array, Array, Array]:
        return factorisations.jacobi_svd(self, M)

    def r_factor(self, M: Array) -> Array:
        return factorisations.r_factor(self, M)

    def bounded_least_squares(self, A: Array, b: Array, low: Array, high: Array) -> Array:
        return factorisations.bounded_least_squares(self, A, b, low, high)

"""The arrays in a *state*, which is an array or a tuple of states."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..._core.types import Array
from .protocol import State


def map_arrays(function: Callable[..., Array], *states: Any) -> Any:
    """Return a state with ``function(*arrays)`` wherever `states` have arrays."""
    first = states[0]
    if isinstance(first, tuple):
        return tuple.__new__(type(first), map(partial(map_arrays, function), *states))
    return function(*states) if hasattr(first, "shape") else first


def arrays_of(state: Any) -> list[Array]:
    """Return the arrays of a state, in order."""
    found: list[Array] = []
    map_arrays(found.append, state)
    return found


def with_arrays(state: State, arrays: Iterable[Array]) -> State:
    """Return a state that is nested as `state` is, but holds other arrays."""
    remaining = iter(arrays)
    return map_arrays(lambda _: next(remaining), state)  # type: ignore[no-any-return]

"""The arrays in a *state*, which is an array or a tuple of states."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ..._core.types import Array


def map_arrays(function: Callable[..., Array], *states: Any) -> Any:
    """Return a state with ``function(*arrays)`` wherever `states` have arrays."""
    first = states[0]
    if isinstance(first, tuple):
        return tuple.__new__(type(first), map(partial(map_arrays, function), *states))
    return function(*states) if hasattr(first, "shape") else first

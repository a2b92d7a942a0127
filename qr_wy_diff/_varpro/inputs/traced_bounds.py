"""Bounds whose entries may belong to JAX or PyTorch, as in ``([limit, 0], None)``."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._backends import library_for, library_name
from ..._core.protocol.library import Library
from ..._core.types import Array
from .autodiff import in_framework, on_host
from .bounds import Box, sides_of, with_infinity
from .intake import without_labels
from .tracing import has_no_value


def _arrays(value: Any) -> Iterator[Array]:
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _arrays(entry)
    elif in_framework(value):
        yield value


def _mapped(function: Callable[[Array], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_mapped(function, entry) for entry in value]
    return function(value) if in_framework(value) else value


def stacked(bounds: Any, library: Library, dtype: Any) -> Box:
    """Return each side as one array, which autodiff can follow."""

    def array(side: Any) -> Array:
        if next(_arrays(side), None) is None:
            return library.from_host(np.array(without_labels(side), float), dtype)
        if isinstance(side, list | tuple):
            return library.xp.stack([*map(array, side)])
        side = library.cast(side, dtype)
        return side.to(library.ops.device) if library_name(side) == "torch" else side

    low, high = (None, None) if bounds is None else sides_of(bounds)
    return Box(array(with_infinity(low, -math.inf)), array(with_infinity(high, math.inf)))


def for_search(bounds: Any, differentiable: bool) -> Any:
    """Return bounds as the search reads them: as constants, or else as two tracers."""
    pair = sides_of(bounds)
    arrays = [*_arrays(pair)]
    if any(map(has_no_value, arrays)) and len(pair) == 2:
        library = library_for(arrays[0])
        return stacked(bounds, library, library.xp.result_type(*arrays, float))
    if not (arrays and differentiable):
        return bounds
    return _mapped(on_host, pair)

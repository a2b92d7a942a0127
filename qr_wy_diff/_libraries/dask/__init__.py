"""All that concerns Dask: tall matrices that are never in memory as a whole."""

from collections.abc import Callable

import numpy as np

from ..._protocol.library import Backend
from ..._types import Array
from .algebra import DaskBackend


def backend(x: Array, adapter: Callable[[Array], Backend] | None) -> Backend:
    """Return the adapter for `x`, given the way to that of its chunks, if there is one."""
    if hasattr(x, "expr"):
        raise TypeError(
            "Dask arrays made with the setting array.query-planning are not supported. "
            "Turn it off before dask.array is imported, for instance with "
            'dask.config.set({"array.query-planning": False}).'
        )
    if adapter is None or np.ma.isMaskedArray(x._meta):
        raise TypeError(
            f"Dask chunks of type {type(x._meta).__name__} are not supported. "
            "Convert them to plain NumPy or CuPy arrays with map_blocks."
        )
    return DaskBackend(adapter(x._meta), adapter)

"""One folder for each array library, and the way from an array to its adapter.

A folder offers ``backend(x)``. It is imported only once one of its arrays has been seen.
"""

import sys
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from .._protocol.library import Backend, generic
from .._types import Array
from .numpy import NUMPY

__all__ = ["NUMPY", "backend_for", "home", "library", "unwrap"]


def _adapter(name: str | None) -> Callable[[Array], Backend]:
    # One line for each library. torch.compile follows import statements, not importlib.
    # fmt: off
    match name:
        case "cupy": from .cupy import backend
        case "jax": from .jax import backend
        case "numpy": from .numpy import backend
        case "torch": from .torch import backend
        case _: return generic
    # fmt: on
    return backend


def library(x: Any) -> str | None:
    """Return the name of the array library of `x`, or None if it is not an array."""
    if isinstance(x, np.ndarray):
        return "numpy"
    if isinstance(x, (list, tuple, np.generic)):
        return None
    # Not compat.is_torch_array, whose cache makes torch.compile warn.
    if "torch" in sys.modules and isinstance(x, sys.modules["torch"].Tensor):
        return "torch"
    # Nor compat.is_jax_array, whose older releases miss the tracers of a newer JAX.
    if "jax" in sys.modules and isinstance(x, sys.modules["jax"].Array):
        return "jax"
    if compat.is_dask_array(x):
        return "dask"
    if compat.is_cupy_array(x):
        return "cupy"
    if hasattr(x, "__array_namespace__"):
        return str(x.__array_namespace__().__name__)
    return None


def unwrap(x: Any) -> Array | None:
    """Return the lazy array inside a labelled one, which NumPy would load whole."""
    if not hasattr(x, "__dask_graph__"):
        return None
    inner = x.to_dask_array() if hasattr(x, "to_dask_array") else getattr(x, "data", None)
    return inner if library(inner) == "dask" else None


def home(x: Array) -> tuple[str | None, Any]:
    """Return the library and the device that hold the numbers of `x`."""
    name = library(x)
    if name == "dask":
        return home(x._meta)
    # JAX places arrays itself, and a traced array has no device.
    return name, None if name in ("numpy", "jax") else getattr(x, "device", None)


def backend_for(x: Array) -> Backend:
    """Return the adapter for the library and the device of `x`."""
    if type(x) is np.ndarray:
        return NUMPY
    name = library(x)
    if name != "dask":
        return _adapter(name)(x)
    # Dask's adapter stands on that of its chunks.
    from .dask import backend

    chunks = library(x._meta)
    return backend(x, _adapter(chunks) if chunks in ("numpy", "cupy") else None)

"""The array libraries, and the way from an array to its `Library`.

Each is imported only once one of its arrays is seen.
"""

import sys
from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.protocol.library import Library
from .._core.types import Array
from .numpy import NUMPY

__all__ = ["NUMPY", "home", "is_ordinary", "library_for", "library_name", "unwrap"]


def library_name(x: Any) -> str | None:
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
    if "torch.fx" in sys.modules and isinstance(x, sys.modules["torch.fx"].Proxy):
        raise TypeError(
            "An argument is a proxy of torch.fx.symbolic_trace, which has no shape or "
            'dtype to work with. Call torch.fx.wrap("qr"), with the name of our function, '
            "at the top of the module that uses it, or trace with torch.export."
        )
    if compat.is_dask_array(x):
        return "dask"
    if compat.is_cupy_array(x):
        return "cupy"
    if hasattr(x, "__array_namespace__"):
        return str(x.__array_namespace__().__name__)
    return None


def is_ordinary(x: Any) -> bool:
    """Return whether `x` is an ordinary array in memory, which no tool is tracing."""
    if type(x) is np.ndarray:
        return True
    if "torch" not in sys.modules or not isinstance(x, sys.modules["torch"].Tensor):
        return False
    from .torch import is_ordinary as is_ordinary_tensor

    return is_ordinary_tensor(x)


def unwrap(x: Any) -> Array | None:
    """Return the Dask array inside a table or a labelled array, if there is one."""
    if not hasattr(x, "__dask_graph__"):
        return None
    if hasattr(x, "to_dask_array"):
        inner = x.to_dask_array()
    else:
        # Without chunks, to ask for the data would read it from its file.
        inner = getattr(x, "chunks", None) and getattr(x, "data", None)
    return inner if library_name(inner) == "dask" else None


def home(x: Array) -> tuple[str | None, Any]:
    """Return the library and the device that hold the numbers of `x`."""
    name = library_name(x)
    if name == "dask":
        return home(x._meta)
    # JAX places arrays itself, and a traced array has no device.
    return name, None if name in ("numpy", "jax") else getattr(x, "device", None)


def library_for(x: Array) -> Library:
    """Return the library of `x`, on its device."""
    library: Callable[[Array], Library]
    # One line for each library. torch.compile follows import statements, not importlib.
    # fmt: off
    match library_name(x):
        case "numpy": return NUMPY
        case "cupy": from .cupy import CuPy as library
        case "jax": from .jax import Jax as library
        case "torch": from .torch import Torch as library
        case "mlx.core": from .mlx import Mlx as library
        case "dask": return _on_chunks(x)
        case _: from .standard import library
    # fmt: on
    return library(x)


def _on_chunks(x: Array) -> Library:
    from .dask import Dask

    return Dask(x, library_for if library_name(x._meta) in ("numpy", "cupy") else None)

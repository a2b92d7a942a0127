"""From one thing that the caller passed to an array."""

from typing import Any

import numpy as np

from .._backends import library_name, unwrap
from .._core.types import QR, Array, CompactWY, Factored, PivotedQR
from .._core.warnings import warn

#: Those whose traced values have no numbers for NumPy to take.
_TRACING_TOOLS = ("autograd", "pytensor", "aesara")


def as_array(name: str, x: Any) -> tuple[Array, bool]:
    """Return `x` as an array, and whether it was Python data such as a nested list."""
    if isinstance(x, np.ndarray):
        if type(x) is np.ndarray:
            for entry in x.flat if x.dtype.kind == "O" else ():
                _refuse_tracer(name, entry)
            return (x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))), False
        _refuse_masks(name, x)
        return as_array(name, np.asarray(x))
    if isinstance(x, (QR, PivotedQR, Factored, CompactWY)):
        raise TypeError(
            f"{name} is a {type(x).__name__}, which is not accepted here. Pass an array."
        )
    library = library_name(x)
    if library is not None and not library.startswith("autograd"):
        return x, False
    if (inner := unwrap(x)) is not None:
        return inner, False
    _refuse_tracer(name, x)
    if not (isinstance(x, (list, tuple, int, float, complex)) or hasattr(x, "__array__")):
        raise TypeError(
            f"{name} has the unsupported type {type(x).__name__}. Pass a dense array "
            "or a nested list of numbers."
        )
    _warn_if_lazy(name, x)
    _refuse_masks(name, x)
    try:
        array = np.asarray(x)
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular. Give all its rows the same length."
        ) from error
    return as_array(name, array)[0], not hasattr(x, "__array__")


def has_masks(x: Any) -> bool:
    """Return whether `x` is a masked array, or a nested list that holds one."""
    if not isinstance(x, (list, tuple)):
        return isinstance(x, np.ma.MaskedArray)
    return not set(map(type, x)) <= {int, float, complex} and any(map(has_masks, x))


def _refuse_masks(name: str, x: Any) -> None:
    if has_masks(x):
        verb = "is" if isinstance(x, np.ndarray) else "holds"
        raise TypeError(
            f"{name} {verb} a masked array, and its mask would be ignored. Drop or "
            "fill the masked entries and pass a plain array."
        )


def _refuse_tracer(name: str, x: Any) -> None:
    tool = type(x).__module__.partition(".")[0]
    if tool in _TRACING_TOOLS:
        raise TypeError(
            f"{name} is traced by {tool}, a differentiation tool that is not supported. "
            "Give it a rule: call qr_vjp, or the _vjp form of this function, on the plain "
            "array, and hand it the pullback. JAX, PyTorch and MLX need no rule."
        )


def _has_chunks(x: Any) -> bool:
    # xarray 2026.12 does not report the chunks of a quantity that it holds.
    variable = getattr(x, "variable", x)
    held = variable._data if hasattr(variable, "_in_memory") else None
    return any(getattr(y, "chunks", None) is not None for y in (x, held))


def is_in_file(x: Any) -> bool:
    """Return whether `x` is a variable of HDF5 or netCDF, or xarray's view of a file."""
    variable = getattr(x, "variable", x)
    if not getattr(variable, "_in_memory", True):
        return type(variable._data).__module__.startswith("xarray")
    return hasattr(x, "read_direct") or hasattr(x, "chunking")


def _is_lazy(x: Any) -> bool:
    """Return whether `x` stands for numbers that are on disk or not yet computed."""
    return hasattr(x, "dtype") and (is_in_file(x) or _has_chunks(x))


def _way_to_dask(name: str, x: Any) -> str:
    if isinstance(x, (list, tuple)):
        return "join its entries with dask.array.stack"
    if not _has_chunks(x) or not hasattr(x, "compute"):
        return (
            f"pass {name}.chunk()" if hasattr(x, "chunk") else "use dask.array.from_array"
        )
    if hasattr(x, "magnitude"):
        return f"pass {name}.magnitude"
    if hasattr(getattr(x, "data", None), "magnitude"):
        return f"pass {name}.data.magnitude"
    return "store it as Zarr, and open that with dask.array.from_zarr"


def _warn_if_lazy(name: str, x: Any) -> None:
    if any(map(_is_lazy, x)) if isinstance(x, (list, tuple)) else _is_lazy(x):
        warn(
            f"{name} is a lazy {type(x).__name__}, and will be loaded whole. Only "
            f"dask.array stays out of core: {_way_to_dask(name, x)}. If it fits in memory, "
            f"pass numpy.asarray({name}).",
            UserWarning,
        )

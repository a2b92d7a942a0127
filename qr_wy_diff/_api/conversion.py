"""From one thing that the caller passed to an array."""

from typing import Any

import numpy as np

from .._libraries import library_name, unwrap
from .._types import QR, Array, CompactWY, Factored, PivotedQR


def as_array(name: str, x: Any) -> tuple[Array, bool]:
    """Return `x` as an array, and whether it was plain data such as a nested list."""
    if isinstance(x, np.ndarray):
        if type(x) is np.ndarray:
            return (x if x.dtype.isnative else x.astype(x.dtype.newbyteorder("="))), False
        if isinstance(x, np.ma.MaskedArray):
            raise TypeError(
                f"{name} is a masked array, and its mask would be ignored. Drop or fill "
                "the masked entries and pass a plain array."
            )
        return as_array(name, np.asarray(x))
    if isinstance(x, (QR, PivotedQR, Factored, CompactWY)):
        raise TypeError(
            f"{name} is a {type(x).__name__}, which is not accepted here. Pass an array."
        )
    if library_name(x) is not None:
        return x, False
    if (inner := unwrap(x)) is not None:
        return inner, False
    if not (isinstance(x, (list, tuple, int, float, complex)) or hasattr(x, "__array__")):
        raise TypeError(
            f"{name} has the unsupported type {type(x).__name__}. Pass a dense array "
            "or a nested list of numbers."
        )
    try:
        return as_array(name, np.asarray(x))[0], not hasattr(x, "__array__")
    except ValueError as error:
        raise ValueError(
            f"{name} is not rectangular. Give all its rows the same length."
        ) from error

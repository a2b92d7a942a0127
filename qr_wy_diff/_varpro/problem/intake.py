"""From what people write to plain arrays: tables, lists of columns and scalars."""

from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._types import Array


def from_table(value: Any) -> Any:
    """Return a pandas object as a NumPy array, with NaN for what is missing."""
    if not (hasattr(value, "to_numpy") and hasattr(value, "isna")):
        return value
    array = value.to_numpy()
    if array.dtype != object:
        return array
    try:
        return value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return array  # Not numbers, for which `Operands` has the message.


def pieces(name: str, value: Any, m: int) -> dict[str, Any]:
    """Return what the function `name` gave, by its names in messages.

    A basis has fewer columns than rows, so a list of m like entries holds its rows, and
    any other list its columns.
    """
    if name == "basis" and isinstance(value, list | tuple) and value:
        numbers = {isinstance(entry, int | float | complex) for entry in value}
        if len(value) != m or (
            len(numbers) > 1 and any(getattr(x, "ndim", 0) for x in value)
        ):
            return {f"basis(x)[{j}]": from_table(column) for j, column in enumerate(value)}
    return {f"{name}(x)": from_table(value)}


def data_shape(y: Array) -> tuple[int, int]:
    """Return the number of points in a curve, and the number of curves."""
    shape = tuple(y.shape)
    if len(shape) not in (1, 2) or 0 in shape:
        raise ValueError(
            f"y has shape {shape}. Pass m values, or an m x s matrix of s curves."
        )
    return shape[0], shape[1] if len(shape) == 2 else 1


def count_columns(operands: Operands, names: list[str]) -> int:
    """Return the width of the basis, whose `pieces` are the operands `names`."""
    m, s = data_shape(operands["y"])
    shapes = [tuple(operands[name].shape) for name in names]
    whole = names == ["basis(x)"] and len(shapes[0]) == 2
    # The points run along the longer axis, even of a basis that is itself transposed.
    if s not in (1, m) and s == max(max(shape, default=0) for shape in shapes):
        raise ValueError(
            f"y has shape {(m, s)}, but the basis is for {s} points, so the curves seem "
            "to be in rows. Transpose y: each curve must be a column."
        )
    return int(shapes[0][1]) if whole else len(names)

"""From what people write to plain arrays: tables, masks, lists and scalars."""

import operator
from typing import Any

import numpy as np

from ..._api.conversion import has_masks
from ..._api.operands import Operands
from ..._core.types import Array
from .tracing import refuse_tracing


def _joined(value: Any) -> Any:
    """Return a nested list that holds masked arrays as one, and anything else as it is."""
    if not (isinstance(value, list | tuple) and has_masks(value)):
        return value
    parts = [_joined(without_labels(x) if not has_masks(x) else x) for x in value]
    if len({np.shape(part) for part in parts}) > 1:
        return [np.ma.getdata(part) for part in parts]  # `Operands` has the message.
    return np.ma.stack(parts)


def without_labels(value: Any) -> Any:
    """Return a pandas object or a masked array as a NumPy array, with NaN in its gaps."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value := _joined(value), np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if not (hasattr(value, "to_numpy") and hasattr(value, "isna")):
        return value
    array = value.to_numpy()
    if array.dtype != object:
        return array
    try:
        return value.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        return array  # Not numbers, for which `Operands` has the message.


def split_mask(value: Any) -> tuple[Any, Array | None]:
    """Return the data of `value`, and which entries are masked if it is a masked array."""
    if not isinstance(value := _joined(value), np.ma.MaskedArray):
        return without_labels(value), None
    return value.data, None if value.mask is np.ma.nomask else value.mask


def host_vector(name: str, value: Any) -> Array:
    """Return a small real argument as a NumPy array with at least one axis."""
    entries = value if type(value) in (list, tuple) else [value]
    if all(type(entry) in (int, float) for entry in entries):
        return np.array(entries, float)
    operands = Operands({name: value})
    refuse_tracing(operands)
    if operands.is_complex(name):
        raise TypeError(f"{name} is complex. Use two real parameters for a complex one.")
    library = operands.library
    with library.context():
        host = library.to_host(library.constant(operands.get(name, False)))
    return np.array(host, dtype=float, ndmin=1)


def read_key(key: Any, k: int, n: int) -> tuple[int, int]:
    """Return the parameter and the column of an entry of a sparse ``basis_jac``."""
    try:
        i, j = map(operator.index, key)
    except (TypeError, ValueError):
        i = j = -1
    if not (0 <= i < k and 0 <= j < n):
        raise ValueError(
            f"basis_jac(x) has the key {key!r}. Use pairs (parameter, column), from "
            f"(0, 0) to ({k - 1}, {n - 1})."
        )
    return i, j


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
            return {
                f"basis(x)[{j}]": without_labels(column) for j, column in enumerate(value)
            }
    return {f"{name}(x)": without_labels(value)}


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


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Return whether `shape` broadcasts to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)

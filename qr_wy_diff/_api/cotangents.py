"""What the pullbacks share: the tuple that they take, and the shapes that they return."""

from collections.abc import Collection
from typing import Any

from .._core.types import Array
from .arguments import padded


def name_cotangents(values: Any, names: Collection[str]) -> dict[str, Any]:
    """Return the entries of a pullback's tuple that are not None."""
    if not isinstance(values, (tuple, list)) or len(values) != len(names):
        raise TypeError(
            f"The pullback takes one tuple, ({', '.join(names)}). Use None for a "
            "cotangent that is zero."
        )
    return {k: x for k, x in zip(names, values, strict=True) if x is not None}


def require_r_bar_alone(value: Any) -> None:
    """Refuse a tuple as the argument of a pullback in mode "r"."""
    if isinstance(value, tuple):
        raise TypeError('In mode "r" the pullback takes R_bar alone, not a tuple.')


def unbroadcast(
    xp: Any, x: Array, batch: tuple[int, ...], common: tuple[int, ...], ndim: int
) -> Array:
    """Sum a cotangent over the axes along which its argument was broadcast to `common`.

    The argument has the axes `batch` and `ndim` more. Batch axes that only the caller's
    cotangent had are kept.
    """
    own = padded(batch, len(common))
    extra = x.ndim - ndim - len(common)
    summed = tuple(extra + i for i, length in enumerate(own) if length != common[i])
    if summed:
        x = xp.sum(x, axis=summed, keepdims=True)
    added = range(extra, extra + len(common) - len(batch))
    absent = tuple(axis for axis in added if x.shape[axis] == 1)
    return xp.squeeze(x, axis=absent) if absent else x

"""The arguments `sample_weight` and `ridge`: the tests that need no array library."""

from typing import Any

import numpy as np

from .arguments import broadcast_batches
from .operands import Operands
from .right_hand_sides import Batch

#: Each has one axis after its batch axes, or is a number.
WEIGHTS = ("sample_weight", "ridge")


def given_weights(sample_weight: Any, ridge: Any) -> dict[str, Any]:
    """Return those that are given. A number is tested here, where no trace hides it."""
    given = {}
    for name, x in ("sample_weight", sample_weight), ("ridge", ridge):
        # A scalar of NumPy is to follow the library and the precision, as Python's does.
        x = x.item() if isinstance(x, np.generic) else x
        if isinstance(x, (int, float)) and not 0 <= x < float("inf"):
            raise ValueError(f"{name} is {x}. Pass a finite number that is zero or more.")
        if x is not None and not (
            name == "ridge" and isinstance(x, (int, float)) and x == 0
        ):
            given[name] = x
    return given


def check_weight_axes(
    name: str, operands: Operands, a_shape: tuple[int, ...], batches: dict[str, Batch]
) -> Batch:
    """Require real numbers for the rows or the columns, and return their batch axes."""
    if operands.is_complex(name):
        raise TypeError(f"{name} is complex. Pass real numbers that are zero or more.")
    shape, (m, n) = tuple(operands[name].shape), a_shape[-2:]
    length, what = (n, "column") if name == "ridge" else (m, "row")
    if shape and shape[-1] != length and shape[-1] != 1:
        raise ValueError(
            f"{name} has shape {shape}, but a is {m} x {n}. Pass one number, or an array "
            f"whose last axis has an entry for each {what}."
        )
    # One weight for all the rows changes no solution, so this batch is not meant as one.
    is_column = name != "ridge" and shape[-1:] == (1,) and shape[-2:-1] == (m,) and m != 1
    if is_column and broadcast_batches(batches)[-1:] != (m,):
        raise ValueError(
            f"{name} has shape {shape}, which would make a batch of {m} problems. Its last "
            f"axis is for the rows: pass {name}[..., 0]."
        )
    broadcast_batches(batches | {name: shape[:-1]})
    return shape[:-1]

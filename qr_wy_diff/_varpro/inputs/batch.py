"""The array arguments of `varpro_batch`, checked but neither copied nor converted."""

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

from ..._api.conversion import as_array
from ..._api.operands import Operands
from ..._backends import library_for, library_name
from ..._core.protocol.library import Library
from ..._core.types import Array
from ..algebra import Lockstep
from .bounds import Box, read_bounds, read_box, sides_of, with_infinity
from .intake import broadcasts, split_mask, without_labels
from .options import read_start
from .tracing import has_no_value, is_tracer, refuse_tracing


class Inputs(NamedTuple):
    """The arrays of a batch. Each has the leading axes of `y`, or ones in their place."""

    y: Array
    x0: Array
    weights: Array | None
    masks: tuple[Array, ...]
    args: tuple[Array, ...]
    #: The bounds on x and on the coefficients, if they differ from fit to fit.
    bounds: Box | None
    coef_bounds: Box | None


def read_inputs(
    y: Any,
    x0: Any,
    weights: Any,
    args: Any,
    bounds: Any,
    coef_bounds: Any,
    differentiable: bool,
    in_jax: bool,
) -> tuple[Inputs, Box, Library]:
    """Return the arrays, the bounds on x that all fits share, and the batch's library.

    `in_jax` says that JAX is to take over, even if all the arrays are NumPy's.
    """
    boxes = {"bounds": bounds, "coef_bounds": coef_bounds}
    sides = {name: _own_sides(name, value) for name, value in boxes.items()}
    given = {"y": y} if weights is None else {"y": y, "weights": weights}
    parts = {name: split_mask(value) for name, value in given.items()}
    named = {name: data for name, (data, _) in parts.items()}
    if in_jax:
        named["y"] = sys.modules["jax"].numpy.asarray(named["y"])
    named |= name_args(args)
    # Like a start, bounds on the host serve data anywhere.
    for pair in sides.values():
        named |= {what: x for what, x in pair.items() if library_name(x) != "numpy"}
    if isinstance(x0, list | tuple) and any(map(is_tracer, x0)):
        x0 = library_for(next(filter(is_tracer, x0))).xp.asarray(x0)
    x0 = as_array("x0", without_labels(x0))[0]
    # A start on the host serves data anywhere.
    is_own = x0.ndim > 1 and (library_name(x0) != "numpy" or x0.dtype.kind not in "iuf")
    operands = Operands(named | {"x0": x0} if is_own or has_no_value(x0) else named)
    library = operands.library
    with library.context():
        in_jax = _accept_library(operands, differentiable)
        # What is in memory stays there, beside arrays that are lazy.
        arrays = {name: from_host(library.local, operands[name]) for name in operands}
        y = operands.get("y", operands.is_complex("y")) if in_jax else arrays["y"]
        weights = arrays.get("weights")
        if y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(
                f"y has shape {tuple(y.shape)}. Pass curves along its last axis."
            )
        shape = tuple(y.shape)
        masks = [mask for _, mask in parts.values() if mask is not None]
        x0, box = _read_x0(
            operands, arrays.get("x0", x0), None if sides["bounds"] else bounds, shape
        )
        if weights is not None:
            _check_weights(operands, weights, shape, bool(masks) or y.ndim == 1)

        def padded(x: Array) -> Array:
            return x if x is None else x[(None,) * (y.ndim - x.ndim) + (...,)]

        masks = [padded(mask) for mask in masks]
        own = [
            Box(*(padded(_side(library.local, *side, shape)) for side in pair.items()))
            if pair
            else None
            for pair in sides.values()
        ]
        args = read_args(arrays, shape[:-1])
        return (
            Inputs(y, padded(x0), padded(weights), tuple(masks), args, *own),
            box,
            library,
        )


def name_args(args: Any) -> dict[str, Any]:
    """Return the further arguments of a model, by their names in messages."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"args is a {type(args).__name__}. Pass a tuple, as in args=(t,).")
    return {f"args[{i}]": without_labels(value) for i, value in enumerate(args)}


def read_args(arrays: Mapping[str, Array], lead: tuple[int, ...]) -> tuple[Array, ...]:
    """Return those of the `arrays` that `name_args` named, checked."""
    return tuple(_argument(name, x, lead) for name, x in arrays.items() if "args" in name)


def _axes(side: Any) -> int:
    if isinstance(side, list | tuple):
        return 1 + max(map(_axes, side), default=0)
    return getattr(side, "ndim", 0)


def _own_sides(name: str, bounds: Any) -> dict[str, Array]:
    """Return both sides as arrays if either has leading axes or no value yet."""
    pair = sides_of(bounds)
    if not isinstance(pair, list | tuple) and not hasattr(pair, "ndim"):
        return {}
    if not _axes(pair) or len(pair) != 2:
        return {}
    if _axes(pair) < 3 and not any(map(has_no_value, pair)):
        return {}
    sides = {}
    for i, absent in enumerate((-math.inf, math.inf)):
        side = without_labels(with_infinity(pair[i], absent))
        sides[f"{name}[{i}]"] = as_array(f"{name}[{i}]", side)[0]
    return sides


def _side(library: Library, name: str, side: Array, shape: tuple[int, ...]) -> Array:
    """Return one side of the bounds of each fit, for data of that `shape`."""
    is_complex = Operands({name: side}).is_complex(name)
    if is_complex or not broadcasts(tuple(side.shape[:-1]), shape[:-1]):
        raise ValueError(
            f"{name} has shape {tuple(side.shape)} and type {side.dtype}. Pass real "
            f"numbers whose axes are {shape[:-1]}, as in y, and then one for the entries."
        )
    return from_host(library, side)


def from_host(library: Library, x: Array) -> Array:
    """Return an array of the library, from one that may be NumPy's."""
    if library_name(x) != "numpy":
        return x
    return library.xp.asarray(x) if is_jax(library) else Lockstep(library).asarray(x)


def is_jax(library: Library) -> bool:
    """Return whether a batch in this library is a compiled program."""
    return bool(library.xp.__name__ == "jax.numpy")


def _read_x0(
    operands: Operands, x0: Array, bounds: Any, shape: tuple[int, ...]
) -> tuple[Array, Box]:
    """Return the starts for data of that `shape`, and the bounds on x."""
    x0 = x0[None] if has_no_value(x0) and not x0.ndim else x0
    if x0.ndim <= 1 and not has_no_value(x0):
        x0 = read_start(x0)
        box = read_bounds(bounds, x0)
    elif "x0" in operands and operands.is_complex("x0"):
        raise TypeError("x0 is complex. Use two real parameters for a complex one.")
    elif broadcasts(tuple(x0.shape[:-1]), shape[:-1]):
        box = read_box("bounds", bounds, x0.shape[-1])
    else:
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, but y has shape {shape}. Pass the k "
            f"parameters along its last axis: (k,) for all curves, or {shape[:-1]} + (k,)."
        )
    return from_host(operands.library.local, x0), box


def _accept_library(operands: Operands, differentiable: bool) -> bool:
    """Return whether the library is JAX. Raise unless a batch can run in it."""
    if library_name(operands["y"]) == "mlx.core":
        raise TypeError(
            "y is a mlx.core array, which cannot follow a batch that shrinks at every "
            "step. Pass numpy.asarray(y), and write the basis in NumPy."
        )
    refuse_tracing(operands, differentiable, in_jax := is_jax(operands.library))
    return in_jax


def _check_weights(
    operands: Operands, weights: Array, shape: tuple[int, ...], by_curve: bool
) -> None:
    if not broadcasts(tuple(weights.shape), shape) or operands.is_complex("weights"):
        raise ValueError(
            f"weights has shape {tuple(weights.shape)} and type {weights.dtype}. Pass real "
            f"numbers that broadcast to the shape {shape} of y. To leave out whole curves, "
            "pass mask[..., None]."
        )
    if weights.ndim <= 1 and not by_curve and library_name(weights) != "dask":
        library = operands.library.local
        weights = library.constant(weights)
        if (
            library.read(library.xp.all(library.cast(weights, operands.dtype(False)) >= 0))
            == 0
        ):
            raise ValueError(
                "weights has an entry that is negative or NaN, and serves every curve. "
                "Pass 1 / standard deviation for each point, or zero to drop it."
            )


def _argument(name: str, x: Array, lead: tuple[int, ...]) -> Array:
    shape = tuple(x.shape)
    if len(shape) < len(lead) or not broadcasts(shape[: len(lead)], lead):
        raise ValueError(
            f"{name} has shape {shape}, but must begin with the leading axes {lead} of y. "
            "What all curves share needs no args: let the basis refer to it directly."
        )
    return x if len(shape) > len(lead) else x[..., None]

"""The fields that `differentiable` replaces, in one fit and in a batch."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._backends import library_name
from ..._core.types import Array
from ..blockwise import as_rows
from ..data.observations import Observations
from ..inputs.autodiff import change, in_framework
from ..inputs.batch import Inputs, from_host
from ..inputs.bounds import Box
from ..inputs.traced_bounds import stacked
from ..losses import Loss
from ..model.block import BlockModel
from ..model.one_fit import OneFitModel
from ..status import FitStatus, is_success
from .changes import (
    Fitted,
    change_of_curves,
    changes_of_minimum,
    in_precision,
    stand_ins,
)
from .objective import Measurements


def has_derivatives(x: Array) -> bool:
    """Return whether the library of `x` differentiates fits. NumPy has none to lose."""
    if library_name(x) == "mlx.core":
        raise TypeError(
            "differentiable=True needs JAX or PyTorch, but the fit is in MLX. The "
            "derivative of the rss is that of lstsq(basis(fit.x), y).rss, for a constant x."
        )
    return in_framework(x)


def derivatives_of_fit(
    found: Mapping[str, Any],
    model: OneFitModel,
    data: Observations,
    loss: Loss | None,
    bounds: Any,
    coef_bounds: Any,
) -> dict[str, Array]:
    """Return the fields of a `VarProResult` that have derivatives."""
    library, xp, operands = model.library, model.library.xp, model.operands
    real, shape = operands.dtype(False), tuple(found["coef"].shape)

    def estimate(name: str, bounds: Any, *axes: int) -> Fitted:
        fields = (found[prefix + name] for prefix in ("", "stderr_", "active_"))
        value, stderr, active = (xp.reshape(from_host(library, x), axes) for x in fields)
        sides = stacked(bounds, library, real)
        box = Box(*(xp.reshape(x, (math.prod(x.shape), 1, 1)[: len(axes)]) for x in sides))
        value = library.cast(value, real) if name == "x" else value
        return Fitted(value, stderr, active, box)

    def matrix(x: Array) -> Array:
        return model.matrix(x[:, 0], ())[:, :, None]

    def by_point(x: Array) -> Array:
        return x[:, :, None] if x.ndim == 2 else xp.reshape(x, (-1, 1, 1))

    y = operands.get("y", model.is_complex)
    success = library.from_host(np.array([found["success"]]), xp.bool)
    points = Measurements(
        by_point(y), success if data.unmasked is None else by_point(data.unmasked)
    )
    if "weights" in operands:
        points = points._replace(weights=by_point(operands.get("weights", False)))
    elif "sigma" in operands and (sigma := operands.get("sigma", False)).ndim == 2:
        points = points._replace(covariance=sigma)
    elif "sigma" in operands:
        points = points._replace(weights=by_point(1 / xp.where(sigma > 0, sigma, math.inf)))

    x = estimate("x", bounds, model.parameters.count, 1)
    coef = estimate("coef", coef_bounds, model.n, data.s, 1)
    rss = library.from_host(np.array(found["rss"]), real)
    changes = changes_of_minimum(library, matrix, points, loss, x, coef, success)
    if changes is None:
        return {"rss": rss}
    new_x, new_coef = x.value + changes[0], coef.value + changes[1]
    curves = change_of_curves(library, matrix(new_x), new_coef, success)
    is_known = xp.isfinite(residual := found["residual"]) & found["success"]
    moves = change(xp.where(is_known, y - xp.reshape(curves, y.shape), 0))
    return {
        "x": new_x[:, 0],
        "coef": xp.reshape(new_coef, shape),
        "rss": rss + changes[2][0],
        "residual": residual + moves,
    }


def with_changes(
    found: Mapping[str, Array], changes: Mapping[str, Array], y: Array
) -> dict[str, Array]:
    """Return the public fields of a `VarProBatch`, in the precision of the data."""
    bits = Operands({"y": y}).bits
    return {
        name: in_precision(bits, x + changes[name] if name in changes else x)
        for name, x in found.items()
        if not name.startswith("_")
    }


def changes_of_batch(
    found: Mapping[str, Array],
    model: BlockModel,
    size: int,
    inputs: Inputs,
    loss: Loss | None,
    bounds: Any,
    coef_bounds: Any,
) -> dict[str, Array]:
    """Return the changes of the fields that vary. `size` is the most fits in a block."""
    library, xp, ops, shape = model.library, model.library.xp, model.ops, inputs.y.shape
    if 0 in shape:
        return {}
    rows = partial(as_rows, xp, lead=tuple(shape[:-1]))

    def columns(x: Array, width: int) -> Array:
        return rows(xp.broadcast_to(x, (*shape[:-1], width))).T

    def by_point(x: Array) -> Array:
        return columns(x, model.m)[:, None, :]

    def estimate(name: str, bounds: Any) -> Fitted:
        fields = [found[prefix + name] for prefix in ("", "stderr_", "active_")]
        width = fields[0].shape[-1]
        arrays = [columns(x, width) for x in (*fields, *stacked(bounds, library, ops.real))]
        value, stderr, active, *box = (x if name == "x" else x[:, None, :] for x in arrays)
        return Fitted(value, stderr, active, Box(*box))

    status = rows(found["status"])
    x, coef = estimate("x", bounds), estimate("coef", coef_bounds)
    kept = success = is_success(status)
    for mask in inputs.masks:
        kept = kept & ~by_point(from_host(library, mask))
    points = Measurements(by_point(library.cast(inputs.y, model.dtype)), kept)
    if inputs.weights is not None:
        points = points._replace(weights=by_point(library.cast(inputs.weights, ops.real)))

    # A fit that did not start falls back on x0, unless that is what stopped it.
    x0 = rows(library.cast(library.constant(inputs.x0), ops.real))
    may_use_x0 = (status != FitStatus.NOT_FINITE.value)[:, None] & xp.isnan(x.value.T)
    start, args = stand_ins(
        library, success, xp.where(may_use_x0, x0, x.value.T), [*map(rows, inputs.args)]
    )

    def changes(
        points: Measurements, x: Fitted, args: Sequence[Array], coef: Fitted, success: Array
    ) -> Any:
        args = _without_padding(model, x.value, [*map(ops.batch_first, args)])
        return changes_of_minimum(
            library,
            lambda x: model.matrix(x[:, :, None], args),
            points,
            loss,
            x,
            coef,
            success,
            refine=not ops.is_traced,
        )

    x, args = x._replace(value=start.T), [*map(ops.batch_last, args)]
    moves = ops.in_blocks(size, changes, points, x, args, coef, success)
    return {
        name: xp.reshape(ops.batch_first(move), found[name].shape)
        for name, move in zip(("x", "coef", "rss"), moves or (), strict=False)
    }


def _without_padding(model: BlockModel, x: Array, args: Sequence[Array]) -> list[Array]:
    """Where the model is not finite, give each axis in `args` a value at which it is.

    Such points are dropped, as the padding of a short curve is, but autodiff visits them.
    """
    xp = model.library.xp
    if not any(arg.shape[1] == model.m for arg in args):
        return [*args]
    is_defined = xp.all(xp.isfinite(model.matrix(x[:, :, None], args)), axis=1).T
    first = xp.argmax(xp.astype(is_defined, xp.int8), axis=1, keepdims=True)

    def replaced(arg: Array) -> Array:
        more = (..., *[None] * (arg.ndim - 2))
        return xp.where(is_defined[more], arg, xp.take_along_axis(arg, first[more], axis=1))

    return [replaced(arg) if arg.shape[1] == model.m else arg for arg in args]

"""The small arguments of a fit, checked and on the host."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._api.arguments import check_choice
from ..._core.types import Array
from ..losses import ROBUST, Loss, Poisson
from .bounds import Box
from .intake import host_vector, without_labels
from .tracing import has_no_value, is_tracer, refuse


class Tolerances(NamedTuple):
    """When to end the search. Zero turns a test off."""

    ftol: float
    xtol: float
    gtol: float
    max_nfev: int


def read_functions(**functions: Any) -> dict[str, Any]:
    """Return the functions that are given. The offset may be a constant."""
    offset = functions["offset"]
    if offset is None and functions.get("offset_jac") is not None:
        raise ValueError("offset_jac is given without offset. Pass both, or neither.")
    for name, function in functions.items():
        is_optional = name == "offset" or (function is None and name != "basis")
        if not (callable(function) or is_optional):
            raise TypeError(f"{name} is a {type(function).__name__}. Pass a function.")
    return {name: function for name, function in functions.items() if function is not None}


def read_start(x0: Any) -> Array:
    """Return the start as a vector."""
    x0 = host_vector("x0", x0)
    if x0.ndim != 1 or not all(map(math.isfinite, x0.tolist())):
        raise ValueError(f"x0 is {x0!r}. Pass a vector of finite numbers.")
    return x0


def read_starts(starts: Any, bounds: Box, is_compiled: bool = False) -> Array | None:
    """Return the further starts in rows, if there are any."""
    if starts is None:
        return None
    k, is_traced = len(bounds.low), is_compiled and has_no_value(starts)
    rows = starts if is_traced else host_vector("starts", without_labels(starts))
    rows = rows[:, None] if rows.ndim == 1 and k == 1 else rows
    if rows.shape[1:] != (k,) or not (is_traced or np.isfinite(rows).all()):
        raise ValueError(
            f"starts has shape {rows.shape}, or is not finite. Pass finite numbers of the "
            f"shape (r, {k}), with a row like x0 for each start."
        )
    for i, j in (
        () if is_traced else np.argwhere((rows < bounds.low) | (rows > bounds.high))
    ):
        raise ValueError(
            f"starts[{i}, {j}] is {rows[i, j]}, outside the bounds {bounds.low[j]} and "
            f"{bounds.high[j]}. Start within them, and a fixed parameter at its value."
        )
    return rows if len(rows) else None


def read_scale(loss: Any, f_scale: Any) -> float:
    """Return `f_scale` as a number. Raise unless these name a loss and its scale."""
    check_choice("loss", loss, ("linear", *ROBUST, "poisson"))
    if is_tracer(f_scale) or getattr(f_scale, "requires_grad", False):
        refuse(
            "f_scale",
            "it must be a constant number. For a scale that varies or is learned, divide "
            "the weights by it.",
        )
    scale = host_vector("f_scale", f_scale)
    if scale.shape != (1,) or not 0 < scale[0] < math.inf:
        raise ValueError(
            f"f_scale is {f_scale!r}. Pass one positive number: the weighted residual at "
            "which outliers begin. For a scale that varies, divide the weights by it."
        )
    return float(scale[0])


def read_loss(
    loss: str, f_scale: float, m: int, eps: float, is_complex: bool
) -> Loss | None:
    """Return the loss for a model of m points and precision `eps`, unless it is linear."""
    if loss == "poisson" and is_complex:
        raise TypeError(
            'loss is "poisson", but y or the model is complex. Counts are real: choose '
            "another loss."
        )
    if loss in ROBUST:
        return ROBUST[loss](f_scale)
    return Poisson(m, eps) if loss == "poisson" else None


def read_tolerances(
    eps: float, dof: int, max_nfev: int, **given: float | None
) -> Tolerances:
    """Return the tolerances for a model of precision `eps`."""
    if is_tracer(max_nfev):
        refuse("max_nfev", "it must be a constant. Pass a Python integer.")
    if not max_nfev >= 1:
        raise ValueError(f"max_nfev is {max_nfev}. Allow at least one evaluation.")
    chosen = {"ftol": 0.0, "xtol": 0.0, "gtol": math.sqrt(min(eps, 1e-4 / max(dof, 1)))}
    for name, value in given.items():
        if value is not None and not 0 <= value < 1:
            raise ValueError(f"{name} is {value}. Pass a relative tolerance in [0, 1).")
        chosen[name] = chosen[name] if value is None else value
    return Tolerances(**chosen, max_nfev=max_nfev)

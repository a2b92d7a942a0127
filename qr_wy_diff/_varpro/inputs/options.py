"""The small arguments of a fit, checked and on the host."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._api.arguments import check_choice
from ..._api.operands import Operands
from ..._core.types import Array
from ..losses import ROBUST, Loss, Poisson
from .autodiff import TracedError, has_no_value, is_tracer, refuse, refuse_tracing
from .intake import without_labels


class Box(NamedTuple):
    """Lower and upper bounds, with infinity for none."""

    low: Array
    high: Array

    def is_finite_anywhere(self) -> bool:
        """Return whether there is any bound at all."""
        return any(map(math.isfinite, self.low.tolist() + self.high.tolist()))

    def limits_any(self) -> bool:
        """Return whether any entry has a bound that does not fix it."""
        is_free = self.low < self.high
        return Box(self.low[is_free], self.high[is_free]).is_finite_anywhere()

    def count_unbounded(self) -> int:
        """Return the number of entries that have neither bound."""
        return int(np.count_nonzero(np.isinf(self.low) & np.isinf(self.high)))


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


def _host_vector(name: str, value: Any) -> Array:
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


def read_start(x0: Any) -> Array:
    """Return the start as a vector."""
    x0 = _host_vector("x0", x0)
    if x0.ndim != 1 or not all(map(math.isfinite, x0.tolist())):
        raise ValueError(f"x0 is {x0!r}. Pass a vector of finite numbers.")
    return x0


def with_infinity(side: Any, absent: float) -> Any:
    """Return one side of some bounds, with the infinity `absent` in place of None."""
    holds_objects = getattr(getattr(side, "dtype", None), "kind", None) == "O"
    if isinstance(side, list | tuple) or (holds_objects and side.ndim):
        return [with_infinity(entry, absent) for entry in side]
    return absent if side is None else side


def _side(name: str, side: Any, absent: float, size: int) -> Array:
    return np.full(size, _host_vector(name, with_infinity(side, absent)))


def sides_of(bounds: Any) -> Any:
    """Return SciPy's ``Bounds`` as a pair, and anything else as it is."""
    return (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds


def read_box(name: str, bounds: Any, size: int) -> Box:
    """Return the argument `name`, which bounds `size` numbers."""
    if bounds is None:
        return Box(np.array([-np.inf] * size), np.array([np.inf] * size))
    try:
        lower, upper = sides_of(bounds)
        low, high = _side(name, lower, -np.inf, size), _side(name, upper, np.inf, size)
    except TracedError:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a pair (lower, upper), each None, a real number or {size} "
            f"of those. In a batch, each may have the leading axes of y + ({size},)."
        ) from error
    for i, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        if not (a < b or (a == b and math.isfinite(a))):
            raise ValueError(
                f"{name} has the lower bound {a} and the upper bound {b} for entry {i}. "
                "Put each lower bound below its upper bound, or give both the same finite "
                "value to hold that entry fixed."
            )
    return Box(low, high)


def refuse_complex_bounds() -> NoReturn:
    """Raise, since a complex coefficient cannot be bounded."""
    raise TypeError(
        "coef_bounds is given, but the fit is complex, and so are its coefficients. "
        "For real ones, stack the real and the imaginary parts of y, and of the basis."
    )


def read_coef_bounds(bounds: Any, n: int, is_complex: bool) -> Box:
    """Return the bounds on the n coefficients."""
    box = read_box("coef_bounds", bounds, n)
    if is_complex and box.is_finite_anywhere():
        refuse_complex_bounds()
    return box


def read_bounds(bounds: Any, x0: Array) -> Box:
    """Return the bounds on x, which must hold the start."""
    low, high = box = read_box("bounds", bounds, len(x0))
    for i in () if bounds is None else ((x0 < low) | (x0 > high)).nonzero()[0]:
        raise ValueError(
            f"x0[{i}] is {x0[i]}, outside the bounds {low[i]} and {high[i]}. Start within "
            "them, and start a fixed parameter at its value."
        )
    return box


def read_starts(starts: Any, bounds: Box, is_compiled: bool = False) -> Array | None:
    """Return the further starts in rows, if there are any."""
    if starts is None:
        return None
    k, is_traced = len(bounds.low), is_compiled and has_no_value(starts)
    rows = starts if is_traced else _host_vector("starts", without_labels(starts))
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
    scale = _host_vector("f_scale", f_scale)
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

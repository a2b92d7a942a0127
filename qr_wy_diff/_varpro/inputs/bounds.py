"""The bounds on x and on the coefficients, checked and on the host."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._core.types import Array
from .intake import host_vector
from .tracing import TracedError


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


def with_infinity(side: Any, absent: float) -> Any:
    """Return one side of some bounds, with the infinity `absent` in place of None."""
    holds_objects = getattr(getattr(side, "dtype", None), "kind", None) == "O"
    if isinstance(side, list | tuple) or (holds_objects and side.ndim):
        return [with_infinity(entry, absent) for entry in side]
    return absent if side is None else side


def _side(name: str, side: Any, absent: float, size: int) -> Array:
    return np.full(size, host_vector(name, with_infinity(side, absent)))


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

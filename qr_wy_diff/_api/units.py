"""The units of quantities, which are dropped. That is right only if the tangents' agree."""

import re
from typing import Any

from .._core.warnings import warn
from .conversion import is_in_file

#: Each tangent, and the arguments that it may belong to.
_PAIRS = {"da": ("a", "a.R"), "db": ("b",), "dc": ("c",)}


def _unit(x: Any) -> Any:
    """Return the unit of a pint, unyt or astropy quantity, xarray's label, or None."""
    if hasattr(x, "attrs") and hasattr(x, "variable"):
        unit = None if is_in_file(x) else _unit(x.data)
        return x.attrs.get("units") if unit is None else unit
    if not hasattr(x, "to"):
        return None
    return getattr(x, "units", getattr(x, "unit", None))


def _symbols(unit: Any) -> set[str]:
    return set(re.findall(r"[^\W\d]+", str(unit))) - {"dimensionless"}


def _is_rate(moved: Any, own: Any) -> bool:
    """Return whether `moved` is `own` per something that has a dimension."""
    try:
        (1 * (moved / own)).to(own / own)
    except Exception:  # Each package has an error of its own for unlike dimensions.
        return _symbols(own) <= _symbols(moved)
    return False


def require_like_units(named: dict[str, Any]) -> None:
    """Require each tangent to be in its argument's unit, or all in those per one unit."""
    rates = {}
    for name, owners in _PAIRS.items():
        of = next((x for x in owners if x in named), "")
        moved, own = _unit(named.get(name)), _unit(named.get(of))
        if moved is None or own is None:
            continue
        differ = f"{name} is in {moved}, but {of} is in {own}, and units are dropped"
        if isinstance(moved, str) or isinstance(own, str):
            # A label may be another spelling, or left over from an earlier step.
            if not _symbols(own) <= _symbols(moved):
                warn(f"{differ}. If these labels hold, convert {name} first.", UserWarning)
            continue
        same = bool(1 * moved == 1 * own)
        if not (same or _is_rate(moved, own)):
            raise ValueError(
                f"{differ}, which would give a wrong tangent. Convert {name} to {own}, or "
                "to that per some unit, or pass plain arrays."
            )
        rates[name] = 1 * (own / own if same else moved / own)
    if len(rates) == 2 and not bool(next(iter(rates.values())) == [*rates.values()][1]):
        first, second = rates
        raise ValueError(
            f"{first} and {second} are rates in different units, which are dropped, so "
            "their sum would be wrong. Give both per the same unit, or pass plain arrays."
        )

"""What was decided for a call of `qr` or of a derivative, kept for the next like it.

The library, the type, the route and the rule follow from the shape, the type and the
options. On a small matrix, to decide them takes longer than the arithmetic.
"""

from typing import Any

from .._backends import is_ordinary
from .._core.rules.factorisations import Thin
from .factorisation import Options, rule_for
from .problem import Problem

_MOST_KEPT = 256
#: The entries of a matrix beyond which there is nothing to gain.
_LARGEST = 2**16

#: The problems have no arrays, so nothing here holds on to the caller's.
KEPT: dict[Any, tuple[Problem, Thin]] = {}


def decide(
    arrays: dict[str, Any], options: Options, check: Any, value_only: bool = False
) -> tuple[Problem, Thin]:
    """Return the problem for ``a`` and any ``da``, and the rule for the thin factors."""
    key = _key(arrays, options, check, value_only)
    if key is not None and (known := KEPT.get(key)):
        return known[0].with_arrays(arrays), known[1]
    options.require_valid()
    problem = Problem(check=check, value_only=value_only, **arrays)
    rule = rule_for(problem, options)
    if key is not None and _is_worth_keeping(problem, arrays):
        if len(KEPT) >= _MOST_KEPT:
            KEPT.clear()
        KEPT[key] = problem.with_arrays({}), rule
    return problem, rule


def _is_worth_keeping(problem: Problem, arrays: dict[str, Any]) -> bool:
    # An algebra that works in passes keeps the state of its call.
    if problem.ops.in_passes or not 0 < problem.m * problem.n <= _LARGEST:
        return False
    return all(problem.operands.get(k, problem.is_complex) is x for k, x in arrays.items())


def _key(arrays: dict[str, Any], options: Options, check: Any, value_only: bool) -> Any:
    """Return all that decides a call on one ordinary matrix, or None for any other."""
    a = arrays["a"]
    da = arrays.get("da", a)
    if not (is_ordinary(a) and a.ndim == 2 and type(options.mode) is str):
        return None
    if options.any_chosen() or options.rtol is not None:
        return None
    if da is not a and not (type(da) is type(a) and is_ordinary(da)):
        return None
    kinds = a.shape, a.dtype, da.shape, da.dtype, len(arrays)
    return kinds, options.mode, options.lapack_signs, bool(check), value_only

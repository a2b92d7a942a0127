"""The commonest call, decided once for each shape and type.

That is `qr` or one of its derivatives, on one plain matrix and with no option that needs
a step of its own. On a small matrix, the deciding would take longer than the arithmetic.
"""

from collections.abc import Callable
from typing import Any

from .._formulas.thin import dr_alone
from .._libraries import is_plain
from .._rules import Thin
from .._types import QR, Array
from .cotangents import require_r_bar_alone
from .factorisation import Options
from .problem import Problem

_MOST_KEPT = 256
#: The entries of a matrix beyond which there is nothing to gain.
_LARGEST = 2**16


class Shortcut:
    """Does as `Factorisation` does, for every matrix with the type of `problem`'s."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._plan, self._with_q = problem, problem.plan, options.mode != "r"
        self._rule = Thin(problem.check, None, None, self._with_q, options.lapack_signs)
        self._factorise = problem.library.bind(self._plan, self._rule)

    def value(self, a: Array) -> Any:
        """Return the result of `qr`."""
        Q, R = self._factorise(a)
        return QR(Q, R) if self._with_q else R

    def jvp(self, a: Array, da: Array) -> tuple[Any, Any]:
        """Return the results of `qr_jvp`. `da` is plain, and has the type of `a`."""
        plan, rule = self._plan, self._rule
        with plan.library.context():
            factors = plan.library.apply(plan, rule, a)
            point = rule.linearise(plan, factors)
            if self._with_q:
                return QR(*factors), rule.jvp(plan, point, da)
            return factors[1], dr_alone(plan.ops, point, da)

    def vjp(self, a: Array) -> tuple[Any, Callable[[Any], Array]]:
        """Return the results of `qr_vjp`."""
        problem, plan, rule = self._problem, self._plan, self._rule
        with plan.library.context():
            Q, R = plan.library.apply(plan, rule, a)
            point = problem.kept(QR(Q, R))
        shapes = {"Q_bar": (problem.m, problem.k), "R_bar": (problem.k, problem.n)}

        def pullback(cotangents: Any) -> Array:
            if not self._with_q:
                require_r_bar_alone(cotangents)
                cotangents = None, cotangents
            with plan.library.context():
                bars = problem.cotangents(cotangents, shapes)
                return plan.library.finish(rule.vjp(plan, point, tuple(bars)))

        return QR(Q, R) if self._with_q else R, pullback


#: By the shape, type and options of a call. None says that it has no shortcut.
KEPT: dict[Any, Shortcut | None] = {}


def shortcut(a: Any, options: Options, check: Any) -> Shortcut | None:
    """Return the shortcut for a call, if it has one. Invalid options have none."""
    mode, positive, pivoting, allow_singular, independent, rtol, lapack_signs = options
    if not (type(mode) is str and independent is None and rtol is None and is_plain(a)):
        return None
    if positive or pivoting or allow_singular:
        return None
    key = a.shape, a.dtype, mode, lapack_signs, bool(check)
    try:
        return KEPT[key]
    except KeyError:
        if len(KEPT) >= _MOST_KEPT:
            KEPT.clear()
        found = KEPT[key] = _decide(a, options, check)
        return found


def _decide(a: Array, options: Options, check: Any) -> Shortcut | None:
    if options.mode not in ("reduced", "r") or a.ndim != 2:
        return None
    if not 0 < a.shape[0] * a.shape[1] <= _LARGEST:
        return None
    problem = Problem(a, check)
    library, dtype = problem.library, problem.operands.dtype(problem.is_complex)
    # A route that works in passes keeps the state of its call.
    if a.dtype != dtype or problem.ops.in_passes:
        return None
    # What is kept must not hold on to the caller's matrix.
    blank = library.xp.broadcast_to(library.ops.zeros((), a), a.shape)
    return Shortcut(Problem(blank, check, plain=True), options)

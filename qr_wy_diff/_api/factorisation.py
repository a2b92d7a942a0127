"""The way from the thin factors to what `qr` returns, and the same for its derivatives."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

from .._core.checks.reads import ReadingOnce
from .._core.formulas import complement
from .._core.formulas.apply import apply
from .._core.formulas.factors import complete_q, thin_q
from .._core.formulas.singular import Split, singular_jvp
from .._core.formulas.thin import dr_alone
from .._core.protocol.matrices import Tall
from .._core.protocol.signs import flip_rows, skipped_signs
from .._core.rules.dependence import split_factors, trailing_columns
from .._core.rules.factorisations import Complete, Thin
from .._core.tolerances import DEPENDENT_COLUMN, epsilon
from .._core.types import QR, Array, CompactWY, PivotedQR
from .arguments import (
    check_choice,
    check_independent_range,
    check_independent_type,
    check_rtol,
)
from .cotangents import require_r_bar_alone
from .problem import Problem

Mode: TypeAlias = Literal["reduced", "complete", "r"]


class Options(NamedTuple):
    """The options that `qr` and its derivatives share."""

    mode: Mode
    positive: bool
    pivoting: bool
    allow_singular: bool
    independent: int | None
    rtol: float | None
    #: Whether a column that is already reduced keeps its sign, as in JAX and PyTorch.
    lapack_signs: bool = False

    def any_chosen(self) -> bool:
        """Return whether there is an option that the frameworks do not have."""
        flags = self.positive or self.pivoting or self.allow_singular
        return flags or self.independent is not None

    def require_valid(self) -> None:
        """Refuse what is wrong whatever the matrix."""
        check_choice("mode", self.mode, ("reduced", "complete", "r"))
        check_rtol(self.rtol, self.allow_singular or self.independent is not None)
        check_independent_type(self.independent)


def rule_for(problem: Problem, options: Options) -> Thin:
    """Return the rule for the thin factors."""
    p, rtol = check_independent_range(options.independent, problem.k), options.rtol
    if rtol is not None:
        rtol = float(rtol)
    elif options.allow_singular or p is not None:
        rtol = epsilon(problem.plan.bits) ** DEPENDENT_COLUMN
    return Thin(problem.check, rtol, p, options.mode == "reduced", options.lapack_signs)


class Factorisation:
    """The factors of one call. `dA` is the tangent that `jvp` will get, if any."""

    def __init__(
        self, problem: Problem, options: Options, rule: Thin, dA: Tall | None = None
    ) -> None:
        self._problem, self._mode = problem, options.mode
        self._plan, self._ops = plan, ops = problem.plan, problem.ops
        self._rule = rule
        extended = options.mode == "complete" and problem.m > problem.n
        if extended:
            problem.allow_square("The complete Q")
        may_warn = rule.check and rule.returns_q and rule.rtol is not None
        if may_warn and dA is not None and not problem.library.cheap_reads:
            ops.expect_inner(dA, dA)
        self._P = problem.pivot() if options.pivoting else None
        #: The reflections, if Q has a complement to be returned.
        self._wy: CompactWY | None = None
        if not extended:
            self._thin = problem.thin(rule)
        elif problem.given:
            self._wy = Y, T, R = problem.wy()
            self._thin = QR(thin_q(ops, Y, T), R)
        else:
            complete = Complete(rule.check, rule.rtol, rule.independent)
            Q, R, Y, T = plan.apply(complete, problem.matrix())
            self._thin, self._wy = QR(Q, R), CompactWY(Y, T, R)

        self._signs: Array | None = None
        if options.positive:
            pivots = problem.library.constant(ops.diagonal(self._thin.R))
            real = ops.xp.real(pivots) if problem.is_complex else pivots
            self._signs = 1 - 2 * ops.xp.astype(real < 0, pivots.dtype)
        elif options.lapack_signs and self._wy is not None:
            Y, T, _ = map(problem.library.constant, self._wy)
            self._signs = skipped_signs(ops, Y, ops.diagonal(T))

    def _flip_q(self, Q: Tall) -> Tall:
        return Q if self._signs is None else Q * self._signs[..., None, :]

    def _flip_r(self, R: Array) -> Array:
        return R if self._signs is None else flip_rows(R, self._signs)

    def _point(self) -> Any:
        """Return the factors as the derivative formulas take them, or raise."""
        problem, dependence = self._problem, self._rule.dependence
        if dependence is None:
            return problem.checked(self._thin)
        return split_factors(
            self._plan, self._thin, dependence, problem.check, problem.faults
        )

    def _lower_r(self, wy: CompactWY, X: Tall, trailing: Array) -> Tall:
        """Return Q_mp^H X in the trailing columns, where R may leave its first k rows."""
        ops = self._ops
        return apply(ops, wy, X, adjoint=True) * ops.xp.astype(trailing, X.dtype)

    def _extend_r(self, R: Array, lower: Tall | None) -> Tall:
        ops, R = self._ops, self._flip_r(R)
        return ops.embed(R, self._problem.m) if lower is None else ops.with_top(lower, R)

    def _value(self) -> tuple[Tall | None, Array]:
        ops, problem, (Q, R), wy = self._ops, self._problem, self._thin, self._wy
        if wy is None:
            return None if self._mode == "r" else self._flip_q(Q), self._flip_r(R)
        lower, dependence = None, self._rule.dependence
        if dependence is not None and problem.library.has_autodiff and not problem.given:
            trailing = trailing_columns(self._plan, R, dependence)
            if trailing is not None:
                # Zero, with the derivative that the framework must see.
                rest = ops.add_product(problem.matrix(), Q, -R)
                rest = rest - problem.library.constant(rest)
                lower = self._lower_r(wy, rest, trailing) + 0.0  # With no negative zeros.
        return complete_q(ops, wy.Y, wy.T, self._flip_q(Q)), self._extend_r(R, lower)

    def _present(self, parts: list[Array]) -> Any:
        if self._P is None:
            return parts[0] if self._mode == "r" else QR(*parts)
        P = self._plan.library.finish(self._ops.copy(self._P))
        return (*parts, P) if self._mode == "r" else PivotedQR(parts[0], parts[1], P)

    def value(self) -> Any:
        """Return the result of `qr`."""
        return self._present(self._plan.finish(*self._value()[self._mode == "r" :]))

    def jvp(self, dA: Tall) -> tuple[Any, Any]:
        """Return the results of `qr_jvp`."""
        if self._rule.rtol is None:
            return self._jvp(dA)
        with ReadingOnce(self._plan, self._thin.R):
            return self._jvp(dA)

    def _jvp(self, dA: Tall) -> tuple[Any, Any]:
        ops, point = self._ops, self._point()
        if self._P is not None:
            dA = ops.take_columns(dA, self._P)
        if self._mode == "r":
            if isinstance(point, Split):
                dR = singular_jvp(
                    ops, point, self._rule.independent, None, dA, with_q=False
                ).R
            else:
                dR = dr_alone(ops, point, dA)
            return self.value(), self._plan.finish(self._flip_r(dR))[0]

        dQ, dR = self._rule.jvp(self._plan, point, dA)
        if (wy := self._wy) is not None:
            terms, lower = complement.complement_from_wy(ops, wy.Y, wy.T), None
            if isinstance(point, Split):
                rest = ops.add_product(dA, dQ, -point.R)
                lower = self._lower_r(wy, rest, point.trailing)
            dQ = complement.complement_jvp(ops, terms, dQ, self._flip_q(dQ))
            dR = self._extend_r(dR, lower)
        else:
            dQ, dR = self._flip_q(dQ), self._flip_r(dR)
        Q, R, dQ, dR = self._plan.finish(*self._value(), dQ, dR)
        return self._present([Q, R]), QR(dQ, dR)

    def pullback(self) -> Callable[[Any], Array]:
        """Return the pullback of `qr_vjp`."""
        ops, problem, point = self._ops, self._problem, self._point()
        point = type(point)(ops.copy(point.Q), ops.copy(point.R), *point[2:])
        wy = self._wy
        terms = None if wy is None else complement.complement_from_wy(ops, wy.Y, wy.T)
        # Only the lower rows of R at dependent columns need the reflections again.
        wy = wy._replace(Y=ops.copy(wy.Y)) if wy and isinstance(point, Split) else None
        width = problem.k if terms is None else problem.m
        shapes = {"Q_bar": (problem.m, width), "R_bar": (width, problem.n)}

        def pullback(cotangents: Any) -> Array:
            if self._mode == "r":
                require_r_bar_alone(cotangents)
                cotangents = None, cotangents
            with problem.library.context():
                A_bar = self._pull(
                    point, terms, wy, *problem.cotangents(cotangents, shapes)
                )
                if self._P is not None:
                    A_bar = ops.take_columns(A_bar, ops.inverse_order(self._P))
                return self._plan.finish(A_bar)[0]

        return pullback

    def _pull(
        self,
        point: Any,
        terms: complement.Complement | None,
        wy: CompactWY | None,
        Q_bar: Array | None,
        R_bar: Array | None,
    ) -> Tall:
        plan, ops, k = self._plan, self._ops, self._problem.k
        thin_bar = rest_bar = None
        if Q_bar is not None:
            thin_bar = self._flip_q(plan.load(Q_bar if terms is None else Q_bar[..., :k]))
            if terms is not None:
                Q_mp_bar = Q_bar[..., k:] if ops.in_passes else plan.load(Q_bar[..., k:])
                thin_bar = thin_bar + complement.complement_vjp(ops, terms, Q_mp_bar)
        if R_bar is not None:
            if wy is not None:
                free = plan.library.xp.where(plan.library.finish(point.trailing), R_bar, 0)
                lower = ops.with_top(plan.load(free), ops.zeros((k, k), point.R))
                rest_bar = apply(ops, wy, lower, adjoint=False)
                thin_bar = ops.add_product(thin_bar, rest_bar, -ops.adjoint(point.R))
            R_bar = self._flip_r(plan.load_small(R_bar[..., :k, :]))
        A_bar = self._rule.vjp(plan, point, (thin_bar, R_bar))
        return A_bar if rest_bar is None else A_bar + rest_bar

"""The factorisations as rules: the formulas, together with the checks that guard them.

The thin factors and the compact WY form cover everything. The complement and the products
with Q are matrix products of Y and T, which a framework differentiates by itself.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

from ..checks import require_full_rank
from ..formulas.factors import factorise_both, factorise_thin, factorise_wy
from ..formulas.singular import Split, singular_jvp, singular_vjp
from ..formulas.thin import thin_jvp, thin_vjp
from ..formulas.wy import wy_jvp, wy_vjp
from ..protocol.library import Plan
from ..protocol.matrices import Tall
from ..protocol.pivoting import column_order
from ..protocol.rule import Output, Rule
from ..types import QR, Array, CompactWY
from .dependence import Dependence, split_factors, trailing_inverse
from .gauge import warn_if_differentiated, warn_if_gauge_dependent, warn_if_rank_rises

_Factors = TypeVar("_Factors", QR, CompactWY)


@dataclass(frozen=True)
class _FullRank(Rule):
    #: Whether the derivatives test that they exist.
    check: bool

    def _checked(self, plan: Plan, factors: _Factors) -> _Factors:
        if not self.check:
            return factors
        R = require_full_rank(plan, factors.R)
        return factors if R is factors.R else factors._replace(R=R)


@dataclass(frozen=True)
class Thin(_FullRank):
    """The thin factors. With `rtol`, they have derivatives at dependent columns too."""

    rtol: float | None = None
    #: The p that the caller has stated, if any.
    independent: int | None = None
    #: Whether the caller gets this Q, which cannot follow every direction.
    returns_q: bool = False
    lapack_signs: bool = False

    @property
    def dependence(self) -> Dependence | None:
        return None if self.rtol is None else Dependence(self.rtol, self.independent)

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return Output((m, min(m, n)), tall=True), Output((min(m, n), n))

    def value(self, plan: Plan, A: Tall) -> tuple[Array, ...]:
        return factorise_thin(plan.ops, plan.route.householder, A, self.lapack_signs)

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> Any:
        if (dependence := self.dependence) is None:
            return self._checked(plan, QR(*results))
        point = split_factors(plan, QR(*results), dependence, self.check)
        if isinstance(point, Split) and Thin.may_warn(self, plan, point):
            return warn_if_differentiated(plan, point)
        return point

    def jvp(self, plan: Plan, point: Any, dA: Tall) -> tuple[Array, ...]:
        if not isinstance(point, Split) or (dependence := self.dependence) is None:
            return thin_jvp(plan.ops, point, dA)
        G = trailing_inverse(plan, point, dependence)
        if self.returns_q and G is not None and Thin.may_warn(self, plan, point):
            warn_if_rank_rises(plan, point, dependence, G, dA)
        return singular_jvp(plan.ops, point, self.independent, G, dA)

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        bars = QR(*cotangents)
        if not isinstance(point, Split) or (dependence := self.dependence) is None:
            return thin_vjp(plan.ops, point, bars)
        G = None if bars.Q is None else trailing_inverse(plan, point, dependence)
        if Thin.may_warn(self, plan, point):
            warn_if_gauge_dependent(plan, point, dependence, G, bars)
        return singular_vjp(plan.ops, point, self.independent, G, bars)

    def may_warn(self, plan: Plan, point: Any) -> bool:
        return self.check and isinstance(point, Split) and plan.library.can_read(point.R)


@dataclass(frozen=True)
class WY(_FullRank):
    """The compact WY form."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        k = min(m, n)
        return Output((m, k), tall=True), Output((k, k)), Output((k, n))

    def value(self, plan: Plan, A: Tall) -> CompactWY:
        return factorise_wy(plan.ops, plan.route.householder, A)

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> CompactWY:
        return self._checked(plan, CompactWY(*results))

    def jvp(self, plan: Plan, point: Any, dA: Tall) -> CompactWY:
        return wy_jvp(plan.ops, point, dA)

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        return wy_vjp(plan.ops, point, CompactWY(*cotangents))


@dataclass(frozen=True)
class Complete(Thin):
    """The thin factors of a tall matrix, and then the Y and T that give the complement.

    Y and T are those of Q_mn too, whose R is the identity. Their tangents so follow from
    its tangent, also at dependent columns, and the condition of Y_nn touches them alone.
    """

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return super().outputs(m, n) * 2

    def value(self, plan: Plan, A: Tall) -> tuple[Array, ...]:
        library = plan.library
        may_read = library.cheap_reads and library.can_read(A)
        all_true = library.all_true if may_read else lambda _: False
        return factorise_both(plan.ops, plan.route.householder, A, all_true)

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> Any:
        Q, R, Y, T = results
        return super().linearise(plan, (Q, R)), CompactWY(Y, T, plan.ops.identity(T))

    def jvp(self, plan: Plan, point: Any, dA: Tall) -> tuple[Array, ...]:
        dQ, dR = super().jvp(plan, point[0], dA)
        return dQ, dR, *wy_jvp(plan.ops, point[1], dQ)[:2]

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        Q_bar, R_bar, Y_bar, T_bar = cotangents
        if Y_bar is not None or T_bar is not None:
            through_wy = wy_vjp(plan.ops, point[1], CompactWY(Y_bar, T_bar, None))
            Q_bar = through_wy if Q_bar is None else Q_bar + through_wy
        return super().vjp(plan, point[0], (Q_bar, R_bar))

    def may_warn(self, plan: Plan, point: Any) -> bool:
        return super().may_warn(plan, point[0])


@dataclass(frozen=True)
class Pivots(Rule):
    """The order of the columns under column pivoting."""

    constant = True

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((n,), "int64"),)

    def value(self, plan: Plan, A: Tall) -> tuple[Array]:
        pivots = column_order if 0 in A.shape else plan.route.householder.pivots
        return (pivots(plan.ops, A),)

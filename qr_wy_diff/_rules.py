"""The factorisations as rules: the formulas, together with the checks that guard them.

The thin factors and the compact WY form cover everything. The complement and the products
with Q are matrix products of Y and T, which a framework differentiates by itself.
"""

from dataclasses import dataclass
from typing import Any, TypeVar

from ._checks import require_full_rank, rounding_of
from ._dependence import PseudoInverse, divide_factors, trailing_inverse, warn_if_arbitrary
from ._formulas.factors import factorise_thin, factorise_wy, thin_q
from ._formulas.singular import Split, singular_jvp, singular_vjp
from ._formulas.thin import thin_jvp, thin_vjp
from ._formulas.wy import wy_jvp, wy_vjp
from ._protocol.columns import column_order
from ._protocol.library import Backend
from ._protocol.matrices import Tall
from ._protocol.rule import Output, Rule
from ._tolerances import Rounding
from ._types import QR, Array, CompactWY

_Factors = TypeVar("_Factors", QR, CompactWY)


@dataclass(frozen=True)
class _FullRank(Rule):
    #: Whether the derivatives test that they exist.
    check: bool

    def _checked(self, ops: Backend, factors: _Factors) -> _Factors:
        if not self.check:
            return factors
        rounding = rounding_of(ops, factors[0].shape[-2], factors.R)
        return factors._replace(R=require_full_rank(ops, factors.R, rounding))


@dataclass(frozen=True)
class Thin(_FullRank):
    """The thin factors."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return Output((m, min(m, n)), tall=True), Output((min(m, n), n))

    def value(self, ops: Backend, A: Tall) -> tuple[Array, ...]:
        return factorise_thin(ops, A)

    def linearise(self, ops: Backend, results: tuple[Array, ...]) -> Any:
        return self._checked(ops, QR(*results))

    def jvp(self, ops: Backend, point: Any, dA: Tall) -> tuple[Array, ...]:
        return thin_jvp(ops, point, dA)

    def vjp(self, ops: Backend, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        return thin_vjp(ops, point, QR(*cotangents))


@dataclass(frozen=True)
class WY(_FullRank):
    """The compact WY form."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        k = min(m, n)
        return Output((m, k), tall=True), Output((k, k)), Output((k, n))

    def value(self, ops: Backend, A: Tall) -> CompactWY:
        return factorise_wy(ops, A)

    def linearise(self, ops: Backend, results: tuple[Array, ...]) -> CompactWY:
        return self._checked(ops, CompactWY(*results))

    def jvp(self, ops: Backend, point: Any, dA: Tall) -> CompactWY:
        return wy_jvp(ops, point, dA)

    def vjp(self, ops: Backend, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        return wy_vjp(ops, point, CompactWY(*cotangents))


@dataclass(frozen=True)
class Singular(Thin):
    """The thin factors, with derivatives at dependent columns too."""

    rtol: float

    def _rounding(self, ops: Backend, factors: QR | Split) -> Rounding:
        return rounding_of(ops, factors.Q.shape[-2], factors.R)

    def linearise(self, ops: Backend, results: tuple[Array, ...]) -> Any:
        factors = QR(*results)
        return divide_factors(
            ops, factors, self._rounding(ops, factors), self.rtol, self.check
        )

    def jvp(self, ops: Backend, point: Any, dA: Tall) -> tuple[Array, ...]:
        if not isinstance(point, Split):
            return super().jvp(ops, point, dA)
        G = trailing_inverse(ops, point, self._rounding(ops, point), self.rtol)
        return singular_jvp(ops, point, G, dA)

    def vjp(self, ops: Backend, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        if not isinstance(point, Split):
            return super().vjp(ops, point, cotangents)
        bars, rounding = QR(*cotangents), self._rounding(ops, point)
        G = None if bars.Q is None else trailing_inverse(ops, point, rounding, self.rtol)
        if Singular.audits(self, ops, point):
            warn_if_arbitrary(ops, point, G, bars, rounding.eps)
        return singular_vjp(ops, point, G, bars)

    def audits(self, ops: Backend, point: Any) -> bool:
        if not (self.check and isinstance(point, Split)):
            return False
        return ops.read(ops.xp.any(point.trailing)) is not None


@dataclass(frozen=True)
class Complete(Thin):
    """The thin factors of a tall matrix, and then the Y and T that give the complement.

    Y and T are those of Q_mn too, whose R is the identity. Their tangents so follow from
    its tangent, also at dependent columns, and the condition of Y_nn touches them alone.
    """

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return super().outputs(m, n) * 2

    def value(self, ops: Backend, A: Tall) -> tuple[Array, ...]:
        Y, T, R = factorise_wy(ops, A)
        return thin_q(ops, Y, T), R, Y, T

    def linearise(self, ops: Backend, results: tuple[Array, ...]) -> Any:
        Q, R, Y, T = results
        return super().linearise(ops, (Q, R)), CompactWY(Y, T, ops.identity(T))

    def jvp(self, ops: Backend, point: Any, dA: Tall) -> tuple[Array, ...]:
        dQ, dR = super().jvp(ops, point[0], dA)
        return dQ, dR, *wy_jvp(ops, point[1], dQ)[:2]

    def vjp(self, ops: Backend, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        Q_bar, R_bar, Y_bar, T_bar = cotangents
        if Y_bar is not None or T_bar is not None:
            through_wy = wy_vjp(ops, point[1], CompactWY(Y_bar, T_bar, None))
            Q_bar = through_wy if Q_bar is None else Q_bar + through_wy
        return super().vjp(ops, point[0], (Q_bar, R_bar))

    def audits(self, ops: Backend, point: Any) -> bool:
        return super().audits(ops, point[0])


@dataclass(frozen=True)
class SingularComplete(Complete, Singular):
    """The same, with derivatives at dependent columns too."""


@dataclass(frozen=True)
class Pivots(Rule):
    """The order of the columns under column pivoting."""

    constant = True

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((n,), "int64"),)

    def value(self, ops: Backend, A: Tall) -> tuple[Array]:
        return (column_order(ops, A) if 0 in A.shape else ops.pivots(A),)


#: The rules by the names that saved programs hold. A name and its fields never change.
RULES: dict[str, type[Rule]] = {
    rule.__name__: rule
    for rule in (Thin, WY, Singular, Complete, SingularComplete, Pivots, PseudoInverse)
}

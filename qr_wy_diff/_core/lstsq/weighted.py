"""The rules for weights that have derivatives too, also where they are zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..formulas.least_squares import LstsqPoint
from ..protocol.library import Library, Plan
from ..protocol.rule import Output, Solver
from ..types import Array
from .rule import Lstsq, RulePoint


@dataclass(frozen=True)
class Weighted(Lstsq):
    """The third argument is a column of weights, which are factors of r and Q too."""

    delegates = True
    kept = Solver.kept  # Its derivatives need every argument.

    def value(self, plan: Plan, A: Array, B: Array, *rest: Array) -> tuple[Array, ...]:
        library, root = plan.library, plan.ops.xp.sqrt(*rest)
        A, B = A * root, B * root
        options = self.skip_svd_fallback, self.rcond, self.rcond_by_size
        rule = Lstsq(self.check, self.rtol, *options)
        x, r, rss, rank, Q, *others = library.plan(A, B).apply(rule, A, B)
        return x, r * root, rss, rank, Q * root, *others

    def linearise(
        self, plan: Plan, results: tuple[Array, ...], A: Array, *rest: Any
    ) -> RulePoint:
        (B, w), (point, spectrum, rank) = rest, super().linearise(plan, results, A)
        point = LstsqPoint(A, point.inverse, point.solution, point.scalings, w, B)
        return RulePoint(point, spectrum, rank)


def gaps(library: Library, w: Array, x: Array) -> Array:
    """Return where `x` is not finite in a row of weight zero."""
    return (w == 0) & ~library.xp.isfinite(x)


@dataclass(frozen=True)
class Padding(Solver):
    """B with zeros in its `gaps`, for constant weights in place of a matrix.

    As a rule it is linear in B, and JAX can transpose it.
    """

    delegates = True

    def outputs(self, m: int, n: int, s: int) -> tuple[Output, ...]:
        return (Output((m, s), tall=True, per_rhs=True),)

    def value(self, plan: Plan, A: Array, B: Array, *rest: Array) -> tuple[Array, ...]:
        return (plan.library.xp.where(gaps(plan.library, A, B), 0.0, B),)

    def linearise(
        self, plan: Plan, results: tuple[Array, ...], A: Array, *rest: Any
    ) -> Any:
        return gaps(plan.library, A, *rest)

    def jvp(self, plan: Plan, point: Any, *tangents: Any) -> tuple[Array | None, ...]:
        return (plan.library.xp.where(point, 0.0, tangents[1]),)

    def vjp(
        self, plan: Plan, point: Any, cotangents: Any, wanted: Sequence[bool]
    ) -> tuple[Array | None, ...]:
        return None, *self.jvp(plan, point, None, cotangents[0])

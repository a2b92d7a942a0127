"""Least squares as a rule: the value, and the point from which its derivatives start."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._formulas.factors import factorise_thin
from .._formulas.least_squares import (
    Guards,
    InverseFactors,
    Solution,
    factors_jvp,
    factors_vjp,
    solution_jvp,
    solution_vjp,
    solve,
)
from .._protocol.library import Plan
from .._protocol.matrices import Tall
from .._protocol.rule import Output, Solver
from .._tolerances import NULL_SHARE
from .._types import Array
from .decomposition import decompose


class Point(NamedTuple):
    """The leading arguments of the formulas."""

    inverse: InverseFactors
    guards: Guards
    solution: Solution


@dataclass(frozen=True)
class Lstsq(Solver):
    """The results are those of a `Solution`, the rank, and the `InverseFactors`."""

    #: Whether a value may be read even where that is not cheap.
    check: bool
    rtol: float | None
    #: Whether to do without the SVD, and give the rank -1 to a matrix that may need it.
    hopeful: bool = False

    def outputs(self, m: int, n: int, s: int) -> tuple[Output, ...]:
        k = min(m, n)
        return (
            Output((n, s), per_side=True),
            Output((m, s), tall=True, per_side=True),
            Output((1, s), "real", per_side=True),
            Output((1, 1), "int32"),
            Output((m, k), tall=True),
            Output((k, k)),
            Output((n, k)),
            Output((k, k)),
        )

    def value(self, plan: Plan, A: Tall, B: Tall) -> tuple[Array, ...]:
        ops, (m, n) = plan.ops, A.shape[-2:]
        ops.expect_residual(B)
        Q, R = factorise_thin(ops, plan.route.householder, A)
        rank, T, K, V, P = decompose(plan, R, self.rtol, self.check, self.hopeful)
        x, r = solve(ops, InverseFactors(Q, K, V, P), T, B)
        if m <= n:
            # Independent rows leave no residual but rounding. A NaN stays.
            r = r - r * ops.xp.astype(rank == m, r.dtype)
        if plan.library.has_autodiff or plan.route.via:
            # A framework's results have the same shapes at every rank.
            identity = ops.identity(K) + ops.zeros(K.shape, K)
            V, P = identity if V is None else V, ops.copy(identity) if P is None else P
        return x, r, ops.residual_squares(r), rank, Q, K, V, P

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> Point:
        x, r, rss, rank, Q, K, V, P = results
        library = plan.library.local
        if V is not None and library.cheap_reads and library.all_true(rank == x.shape[-2]):
            V = P = None
        return Point(InverseFactors(Q, K, V, P), _guards(plan, K, V), Solution(x, r, rss))

    def jvp(
        self, plan: Plan, point: Point, dA: Tall | None, dB: Tall | None
    ) -> tuple[Array | None, ...]:
        ops, (inverse, guards, _) = plan.ops, point
        moved = (None,) * 4 if dA is None else factors_jvp(ops, inverse, guards, dA)
        return *solution_jvp(ops, *point, dA, dB), None, *moved

    def vjp(
        self, plan: Plan, point: Point, cotangents: tuple[Any, ...], with_a: bool = True
    ) -> tuple[Tall | None, Tall | None]:
        ops, bars = plan.ops, Solution(*cotangents[:3])
        (inverse, guards, _), B_bar = point, None
        A_bar = factors_vjp(ops, inverse, guards, InverseFactors(*cotangents[4:]))
        if any(x is not None for x in bars):
            terms, B_bar = solution_vjp(ops, *point, bars)
            A_bar += terms
        return ops.sum_of_products(A_bar) if with_a and A_bar else None, B_bar


def _guards(plan: Plan, K: Array, V: Array | None) -> Guards:
    ops, xp, constant = plan.ops, plan.ops.xp, plan.library.constant
    size = xp.sum(xp.abs(constant(K)), axis=(-2, -1), keepdims=True)
    size = xp.where(size > 0, size, 1.0)
    if V is None:
        return Guards(size)
    V = constant(V)
    share = 1 - ops.column_squares(ops.adjoint(V))[..., None]
    free = xp.astype(share > NULL_SHARE * float(xp.finfo(V.dtype).eps), V.dtype)
    return Guards(size, free, V * (1 - free))

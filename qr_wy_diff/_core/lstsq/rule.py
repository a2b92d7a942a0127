"""Least squares as a rule: the value, and the point from which its derivatives start."""

from dataclasses import dataclass
from typing import Any

from ..formulas.least_squares import (
    InverseFactors,
    LstsqPoint,
    Scalings,
    Solution,
    factors_jvp,
    factors_vjp,
    solution_jvp,
    solution_vjp,
    solve,
)
from ..protocol.library import Plan
from ..protocol.matrices import Tall
from ..protocol.rule import Output, Solver
from ..tolerances import NULL_SHARE
from ..types import Array
from .decomposition import Decomposition, at_any_rank, at_full_rank


@dataclass(frozen=True)
class Lstsq(Solver):
    """The results are those of a `Solution`, the rank, and the `InverseFactors`.

    Saved programs hold their places, so a new one goes last.
    """

    #: Whether a value may be read even where that is not cheap.
    check: bool
    rtol: float | None
    #: Whether to give the rank -1 to a matrix that is not clearly of full rank.
    skip_svd_fallback: bool = False

    def outputs(self, m: int, n: int, s: int) -> tuple[Output, ...]:
        k = min(m, n)
        return (
            Output((n, s), per_rhs=True),
            Output((m, s), tall=True, per_rhs=True),
            Output((1, s), "real", per_rhs=True),
            Output((1, 1), "int32"),
            Output((m, k), tall=True),
            Output((k, k)),
            Output((n, k)),
            Output((k, k)),
            Output((1, n), "real"),
        )

    def value(self, plan: Plan, A: Tall, B: Tall) -> tuple[Array, ...]:
        ops, xp = plan.ops, plan.ops.xp
        ops.expect_residual(B)
        full, clear = at_full_rank(plan, A, self.rtol)
        if self.skip_svd_fallback:
            return _results(plan, full._replace(rank=xp.where(clear, full.rank, -1)), B)
        quick = _results(plan, full, B)
        if 0 in A.shape:
            return quick

        def amend(quick: tuple[Array, ...]) -> tuple[Array, ...]:
            found = _results(plan, at_any_rank(plan, A, full.T, self.rtol), B)
            if ops.in_passes:
                return found
            # A matrix gets the same results whatever else is in its batch.
            pairs = zip(_filled(plan, quick), found, strict=True)
            return tuple(xp.where(clear, *pair) for pair in pairs)

        return tuple(plan.library.local.amend_unless_all(clear, amend, quick, self.check))

    def needs_matrix(self, plan: Plan, results: tuple[Array, ...]) -> bool:
        library, scale = plan.library.local, results[-1]
        return not (scale is None or (library.cheap_reads and library.all_true(scale == 0)))

    def linearise(
        self, plan: Plan, results: tuple[Array, ...], A: Tall | None
    ) -> LstsqPoint:
        x, r, rss, rank, Q, K, V, P, scale = results
        library, solution = plan.library.local, Solution(x, r, rss)
        if not self.needs_matrix(plan, results):
            A = scale = None
            is_square = V is not None and V.shape[-2] == V.shape[-1]
            if is_square and library.cheap_reads and library.all_true(rank == V.shape[-1]):
                V = P = None
        inverse = InverseFactors(Q, K, V, P, scale)
        return LstsqPoint(A, inverse, solution, _scalings(plan, inverse, solution))

    def jvp(
        self, plan: Plan, point: LstsqPoint, dA: Tall | None, dB: Tall | None
    ) -> tuple[Array | None, ...]:
        moved = (None,) * 5 if dA is None else factors_jvp(plan.ops, point, dA)
        return *solution_jvp(plan.ops, point, dA, dB), None, *moved

    def vjp(
        self,
        plan: Plan,
        point: LstsqPoint,
        cotangents: tuple[Any, ...],
        with_a: bool = True,
    ) -> tuple[Tall | None, Tall | None]:
        ops, bars, A_bar, B_bar = plan.ops, Solution(*cotangents[:3]), None, None
        if any(x is not None for x in bars):
            A_bar, B_bar = solution_vjp(ops, point, bars, with_a)
        if with_a and any(x is not None for x in cotangents[4:]):
            more = factors_vjp(ops, point, InverseFactors(*cotangents[4:]))
            A_bar = more if A_bar is None else A_bar if more is None else A_bar + more
        return A_bar, B_bar


def _results(plan: Plan, decomposition: Decomposition, B: Tall) -> tuple[Array, ...]:
    ops, (rank, T, inverse), m = plan.ops, decomposition, B.shape[-2]
    x, r = solve(ops, inverse, T, B)
    if m <= x.shape[-2]:
        # Independent rows leave no residual but rounding. A NaN stays.
        r = r - r * ops.xp.astype(rank == m, r.dtype)
    results = x, r, ops.residual_squares(r), rank, *inverse
    # A framework's results have the same shapes at every rank.
    return (
        _filled(plan, results)
        if plan.library.has_autodiff or plan.route.runs_on
        else results
    )


def _filled(plan: Plan, results: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the results with an array in place of each None."""
    ops, (x, _, rss, _, _, K, V, P, scale) = plan.ops, results
    V, P = (ops.identity(K) + ops.zeros(K.shape, K) if M is None else M for M in (V, P))
    if scale is None:
        scale = ops.zeros((*K.shape[:-2], 1, x.shape[-2]), rss)
    return *results[:6], V, P, scale


def _scalings(plan: Plan, inverse: InverseFactors, solution: Solution) -> Scalings:
    ops, xp, constant = plan.ops, plan.ops.xp, plan.library.constant
    r_size = ops.column_sizes(constant(solution.r))
    if inverse.V is None:
        return Scalings(r_size)
    x, K, V = map(constant, (solution.x, inverse.K, inverse.V))
    if inverse.scale is not None:
        x = x / constant(inverse.units(ops))
    K_size = ops.column_sizes(xp.sum(xp.abs(K), axis=-1, keepdims=True))
    share = 1 - ops.column_squares(ops.adjoint(V))[..., None]
    free = xp.astype(share > NULL_SHARE * float(xp.finfo(V.dtype).eps), V.dtype)
    return Scalings(r_size, ops.column_sizes(x), K_size, free, V * (1 - free))

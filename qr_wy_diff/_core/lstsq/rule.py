"""Least squares as a rule: the value, and the point from which its derivatives start."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..formulas.least_squares import (
    InverseFactors,
    LstsqPoint,
    Scalings,
    Solution,
    Tangents,
    factors_jvp,
    factors_vjp,
    solution_jvp,
    solution_vjp,
    solve,
)
from ..formulas.truncation import Spectrum, Truncation
from ..protocol.library import Plan
from ..protocol.matrices import Tall
from ..protocol.rule import Output, Solver
from ..tolerances import NULL_SHARE
from ..types import Array
from .decomposition import (
    Decomposition,
    at_any_rank,
    at_full_rank,
    is_above_rcond,
    truncated,
)


class RulePoint(NamedTuple):
    """The point of the formulas, and what a `Truncation` needs besides."""

    point: LstsqPoint
    #: None unless `rcond` may have dropped something.
    spectrum: Spectrum | None
    rank: Array


@dataclass(frozen=True)
class Lstsq(Solver):
    """The results are those of a `Solution`, the rank, and the `InverseFactors`.

    With `rcond`, a `Spectrum` follows. Saved programs hold their places, so a new one goes
    last.
    """

    #: It has no effect, but saved programs hold it.
    check: bool
    rtol: float | None
    #: Whether to give the rank -1 to a matrix that is not clearly of full rank.
    skip_svd_fallback: bool = False
    rcond: float | None = None
    #: Whether `rcond` is to be multiplied by max(m, n), which a trace may leave open.
    rcond_by_size: bool = False

    def outputs(self, m: int, n: int, s: int) -> tuple[Output, ...]:
        k = min(m, n)
        spectrum = Output((k, k)), Output((1, k), "real"), Output((n, k))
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
            *(() if self.rcond is None else spectrum),
        )

    def value(self, plan: Plan, A: Tall, B: Tall, *_: Array) -> tuple[Array, ...]:
        ops, xp, rcond = plan.ops, plan.ops.xp, self.rcond
        ops.expect_residual(B)
        full, clear = at_full_rank(plan, A, self.rtol)
        if rcond is not None and 0 not in A.shape:
            rcond = rcond * max(A.shape[-2:]) if self.rcond_by_size else rcond
            clear = is_above_rcond(ops, full, rcond)
        if self.skip_svd_fallback:
            return self._results(
                plan, full._replace(rank=xp.where(clear, full.rank, -1)), B
            )
        quick = self._results(plan, full, B)
        if 0 in A.shape:
            return quick

        def amend(quick: tuple[Array, ...]) -> tuple[Array, ...]:
            if rcond is None:
                found = self._results(
                    plan, at_any_rank(plan, A, full.T.matrix, self.rtol), B
                )
            else:
                found = self._results(plan, truncated(ops, full, rcond), B)
            if ops.in_passes or rcond is not None:
                return found
            # A matrix gets the same results whatever else is in its batch.
            pairs = zip(_filled(plan, quick), found, strict=True)
            return tuple(xp.where(clear, *pair) for pair in pairs)

        # Even with no check: the SVD that this spares would make the host wait longer.
        return tuple(plan.library.local.amend_unless_all(clear, amend, quick))

    def _results(self, plan: Plan, found: Decomposition, B: Tall) -> tuple[Array, ...]:
        ops, (rank, T, inverse, spectrum), m = plan.ops, found, B.shape[-2]
        x, r = solve(ops, inverse, T, B)
        if m <= x.shape[-2]:
            # Independent rows leave no residual but rounding. A NaN stays.
            r = r - r * ops.xp.astype(rank == m, r.dtype)
        more = () if self.rcond is None else spectrum or (None,) * 3
        results = x, r, ops.residual_squares(r), rank, *inverse, *more
        # A framework's results have the same shapes at every rank.
        is_fixed = plan.library.has_autodiff or plan.route.runs_on
        return _filled(plan, results) if is_fixed else results

    def _needs_matrix(self, plan: Plan, results: tuple[Array, ...]) -> bool:
        """Return whether the norm may be the scaled one, or `rcond` may have had effect."""
        library, rank, K, scale = plan.library.local, results[3], results[5], results[8]
        if (scale if self.rcond is None else results[-1]) is None:
            return False
        is_unneeded = scale == 0 if self.rcond is None else rank == K.shape[-1]
        return not (library.cheap_reads and library.all_true(is_unneeded))

    def kept(
        self, plan: Plan, results: tuple[Array, ...], args: Any, wanted: Sequence[bool]
    ) -> tuple[Array | None, ...]:
        return args[0] if wanted[0] and self._needs_matrix(plan, results) else None, None

    def linearise(
        self, plan: Plan, results: tuple[Array, ...], A: Tall | None, *_: Any
    ) -> RulePoint:
        x, r, rss, rank, Q, K, V, P, scale, *rest = results
        ops, library, solution = plan.ops, plan.library.local, Solution(x, r, rss)
        spectrum = None
        if not self._needs_matrix(plan, results):
            A = scale = None
            is_square = V is not None and V.shape[-2] == V.shape[-1]
            if is_square and library.cheap_reads and library.all_true(rank == V.shape[-1]):
                V = P = None
        elif self.rcond is not None:
            spectrum, scale = Spectrum(*map(library.constant, rest)), None
            if ops.in_passes:  # Its products then take no pass, and square nothing.
                U, sigma, Z = spectrum
                A = ops.matmul(Q, ops.matmul(U * sigma, ops.adjoint(Z)))
        inverse = InverseFactors(Q, K, V, P, scale)
        point = LstsqPoint(A, inverse, solution, _scalings(plan, inverse, solution))
        return RulePoint(point, spectrum, rank)

    def effective(self, plan: Plan, at: RulePoint, tangents: Tangents) -> Tangents:
        """Return the tangents for the formulas, of which dA is that of the truncated A."""
        (point, spectrum, rank), (dA, _, dw) = at, tangents
        if spectrum is None or (dA is None and dw is None):
            return tangents
        A: Array = point.A
        given = Tangents(plan.ops.zeros(A.shape, A) if dA is None else dA, None, dw)
        more = plan.library.local.unless_all(
            rank == spectrum.Z.shape[-1],
            lambda: Truncation(plan.ops, point, spectrum, rank).jvp(given),
        )
        return tangents.plus(Tangents(more))

    def jvp(self, plan: Plan, point: RulePoint, *given: Any) -> tuple[Array | None, ...]:
        ops = plan.ops
        at = point.point
        tangents = self.effective(plan, point, Tangents(*given))
        is_fixed = tangents.A is None and tangents.w is None
        moved = (None,) * 5 if is_fixed else factors_jvp(ops, at, tangents)
        constants = () if self.rcond is None else (None,) * 3
        return *solution_jvp(ops, at, tangents), None, *moved, *constants

    def vjp(
        self, plan: Plan, point: RulePoint, cotangents: Any, wanted: Sequence[bool]
    ) -> tuple[Tall | None, ...]:
        ops, (at, spectrum, rank) = plan.ops, point
        with_w = any(wanted[2:])
        with_a = wanted[0] or (with_w and spectrum is not None)
        found = Tangents(None)
        if any(x is not None for x in cotangents[:3]):
            found = solution_vjp(ops, at, Solution(*cotangents[:3]), with_a, with_w)
        if (with_a or with_w) and any(x is not None for x in cotangents[4:9]):
            bars = InverseFactors(*cotangents[4:9])
            found = found.plus(factors_vjp(ops, at, bars, with_w))
        if spectrum is not None and found.A is not None:
            found = found.plus(Truncation(ops, at, spectrum, rank).vjp(found.A, with_w))
        return tuple(found)[: len(wanted)]


def _filled(plan: Plan, results: tuple[Array, ...]) -> tuple[Array, ...]:
    """Return the results with an array in place of each None."""
    ops, (x, _, rss, _, _, K, V, P, scale, *spectrum) = plan.ops, results
    V, P = (ops.identity(K) + ops.zeros(K.shape, K) if M is None else M for M in (V, P))
    if scale is None:
        scale = ops.zeros((*K.shape[:-2], 1, x.shape[-2]), rss)
    if spectrum and spectrum[0] is None:
        sigma = ops.zeros((*K.shape[:-2], 1, K.shape[-1]), rss)
        spectrum = [ops.zeros(K.shape, K), sigma, ops.zeros(V.shape, K)]
    return *results[:6], V, P, scale, *spectrum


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

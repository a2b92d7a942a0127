"""The fit from several starts.

Each further start costs one projection. The best few of them, and the caller's x0, descend
until they are within a standard error or so of their minima, which is enough to rank them.
The lowest then gets the whole search, and the next only if that fails.
"""

import math
from functools import partial
from typing import NamedTuple, TypeAlias

from ..._core.types import Array
from ..algebra import Number
from ..separable.coefficients import Projection
from ..separable.evaluation import project, project_all_at
from ..separable.problem import SeparableProblem
from ..status import USABLE, FitStatus, is_success
from .descent import descend, initial_state, rough
from .search import Outcome
from .solve import solve
from .start import usable_start

_FEW = 3
# A descent for the ranking ends within this share of a standard error, or after so many
# points.
_NEAR, _MOST_POINTS = 0.3, 30


class _Candidate(NamedTuple):
    x: Array
    #: The root of the rss, or infinity if x is of no use.
    root: Number


#: The best candidates first. Then the same, with the counts of evaluations.
_Ranking: TypeAlias = tuple[_Candidate, ...]
_Ranked: TypeAlias = tuple[_Ranking, Number, Number]


def solve_from(fit: SeparableProblem, first: Projection, starts: Array | None) -> Outcome:
    """Return the best outcome from the projection at x0 and from `starts`, on the host."""
    if starts is None or not fit.parameters.k:
        return solve(fit, first)
    ops, xp = fit.ops, fit.ops.xp

    def placeholders(x: Array, count: int) -> _Ranking:
        return (_Candidate(x, ops.full(first.norm, math.inf)),) * count

    def with_start(best: _Ranking, start: Array) -> _Ranking:
        return _inserted(fit, best, _candidate(fit, project_all_at(fit, first, start)))

    def with_descent(found: _Ranked, x: Array, root: Number) -> _Ranked:
        descend_roughly = partial(_descend, rough(fit, _NEAR, _MOST_POINTS))
        before = _Candidate(x, root), *found[1:]
        candidate, nfev, njev = ops.branch(root < math.inf, descend_roughly, before, first)
        return _inserted(fit, found[0], candidate), nfev, njev

    best = placeholders(first.x, min(_FEW, len(starts)))
    best = ops.fold(with_start, best, starts[:, fit.parameters.free])
    moved = usable_start(fit, first)
    best = _candidate(fit, moved.projection), *best
    ranked, nfev, njev = ops.fold(
        with_descent,
        (placeholders(best[0].x, len(best)), moved.nfev + len(starts), 0 * moved.nfev),
        *(xp.stack(field) for field in zip(*best, strict=True)),
    )

    outcome = solve(fit, project(fit, first, ranked[0].x, for_step=True))
    for candidate in () if ops.is_traced else ranked[1:]:
        status = outcome.state.status
        has_failed = ops.no(is_success(status)) & (status != FitStatus.CALLBACK.value)
        is_due = has_failed & (candidate.root < math.inf)
        outcome = ops.branch(is_due, partial(_instead, fit), outcome, candidate.x)
    return _counting(outcome, nfev, njev)


def _candidate(fit: SeparableProblem, at: Projection) -> _Candidate:
    return _Candidate(at.x, fit.ops.select(at.obstacle == USABLE, at.root_rss, math.inf))


def _inserted(fit: SeparableProblem, ranked: _Ranking, new: _Candidate) -> _Ranking:
    """Put a candidate in its place in the ranking of each fit. The last drops out."""
    kept = []
    for old in ranked:
        lower, new = fit.ops.select(new.root < old.root, (new, old), (old, new))
        kept.append(lower)
    return tuple(kept)


def _descend(
    fit: SeparableProblem, found: tuple[_Candidate, Number, Number], first: Projection
) -> tuple[_Candidate, Number, Number]:
    candidate, nfev, njev = found
    start = project(fit, first, candidate.x, for_step=True)
    state = descend(fit, initial_state(fit, start, 0 * nfev + 1))
    return _candidate(fit, state.point.projection), nfev + state.nfev, njev + state.njev


def _instead(fit: SeparableProblem, failure: Outcome, x: Array) -> Outcome:
    """Search from x, and return that outcome if it is a success or the caller's wish."""
    other = solve(fit, project(fit, failure.state.point.projection, x, for_step=True))
    status = other.state.status
    stands = is_success(status) | (status == FitStatus.CALLBACK.value)
    kept, dropped = fit.ops.select(stands, (other, failure), (failure, other))
    return _counting(kept, dropped.state.nfev, dropped.state.njev)


def _counting(outcome: Outcome, nfev: Number, njev: Number) -> Outcome:
    """Return an outcome that counts some more evaluations."""
    state = outcome.state
    return outcome._replace(
        state=state._replace(nfev=state.nfev + nfev, njev=state.njev + njev)
    )

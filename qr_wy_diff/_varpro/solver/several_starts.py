"""The fit from several starts.

Each further start costs one projection. The best few of them, and the caller's x0, descend
until they are within a standard error or so of their minima, which is enough to rank them.
The lowest then gets the whole search, and the next only if that fails.
"""

import math
from functools import partial
from typing import NamedTuple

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


def solve_from(fit: SeparableProblem, first: Projection, starts: Array | None) -> Outcome:
    """Return the best outcome from the projection at x0 and from `starts`, on the host."""
    if starts is None or not fit.parameters.k:
        return solve(fit, first)
    ops, few = fit.ops, min(_FEW, len(starts))
    best = [_Candidate(first.x, ops.full(first.norm, math.inf))] * few
    for start in starts[:, fit.parameters.free]:
        _insert(fit, best, _candidate(fit, project_all_at(fit, first, start)))

    descend_roughly = partial(_descend, rough(fit, _NEAR, _MOST_POINTS))
    moved = usable_start(fit, first)
    nfev, njev = moved.nfev + len(starts), 0 * moved.nfev
    ranked: list[_Candidate] = []
    for candidate in _candidate(fit, moved.projection), *best:
        found = candidate, nfev, njev
        is_usable = candidate.root < math.inf
        candidate, nfev, njev = ops.branch(is_usable, descend_roughly, found, first)
        ranked.append(candidate._replace(root=candidate.root + math.inf))
        _insert(fit, ranked, candidate)

    outcome = solve(fit, project(fit, first, ranked[0].x, for_step=True))
    for candidate in ranked[1:]:
        status = outcome.state.status
        has_failed = ops.no(is_success(status)) & (status != FitStatus.CALLBACK.value)
        is_due = has_failed & (candidate.root < math.inf)
        outcome = ops.branch(is_due, partial(_instead, fit), outcome, candidate.x)
    return _counting(outcome, nfev, njev)


def _candidate(fit: SeparableProblem, at: Projection) -> _Candidate:
    return _Candidate(at.x, fit.ops.select(at.obstacle == USABLE, at.root_rss, math.inf))


def _insert(fit: SeparableProblem, ranked: list[_Candidate], new: _Candidate) -> None:
    """Put a candidate in its place in the list of each fit. The last drops out."""
    for i, old in enumerate(ranked):
        is_lower = new.root < old.root
        ranked[i], new = fit.ops.select(is_lower, (new, old), (old, new))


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

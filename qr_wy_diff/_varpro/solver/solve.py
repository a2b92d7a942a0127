"""The whole fit: a usable start, a search, and more searches for terms that were lost.

A term that a bound holds at zero has no gradient to lead its parameters to where it would
fit. So there are two ways to find it another start.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Number
from ..inputs.bounds import Box
from ..model.differences import typical_sizes
from ..separable.coefficients import Projection
from ..separable.evaluation import project, sample
from ..separable.problem import SeparableProblem
from ..status import RUNNING, USABLE, FitStatus, is_success
from .descent import goes_on, initial_state, step
from .point import Point, lost_terms
from .search import Outcome, search
from .start import usable_start

# The sizes at which a lost term is held, in turn, in norms of the residual. A larger one
# shrinks away to nothing where it is, instead of moving.
_HELD_SIZES = 0.03, 0.001
_MOST_HELD_STEPS = 50
# The moves of one of its parameters to try after that, in typical sizes.
_MOVES = 1, -1, 2, -2, 4, -4, 8, -8
# A term is restored only if it lowers the rss by the square of so many standard errors.
# Less than that it can gain by fitting the noise.
_SIGNIFICANT = 4

_LOST_TERM, _NO_SIGNAL = FitStatus.LOST_TERM.value, FitStatus.NO_SIGNAL.value


class _Restart(NamedTuple):
    """Another start. It is worth a search if its status is `RUNNING`."""

    x: Array
    status: Number
    nfev: Number
    njev: Number


def solve(fit: SeparableProblem, first: Projection) -> Outcome:
    """Return the outcome of the search from the projection at the caller's start."""
    ops, start = fit.ops, usable_start(fit, first)
    outcome = search(fit, start.projection, start.nfev)
    if not fit.limits_coef:
        return outcome
    if ops.is_traced:  # It has no retries, so a term may have been lost for want of them.
        state = outcome.state
        has_lost = (state.status == _LOST_TERM) & ops.any(outcome.parameters)
        status = ops.select(has_lost, FitStatus.UNDETERMINED.value, state.status)
        return outcome._replace(state=state._replace(status=status))
    restarts: list[Callable[..., _Restart]] = [partial(_hold, s) for s in _HELD_SIZES]
    for restart in *restarts, _scan:
        state = outcome.state
        has_lost = (state.status == _LOST_TERM) | (state.status == _NO_SIGNAL)
        may_retry = ops.any(outcome.parameters) & (state.nfev < fit.tolerances.max_nfev - 1)
        is_due = has_lost & may_retry & (state.point.norm > 0)
        outcome = ops.branch(
            is_due, partial(_retry, fit, restart), outcome, start.projection.x
        )
    return outcome


def _retry(
    fit: SeparableProblem, restart: Callable[..., _Restart], outcome: Outcome, x0: Array
) -> Outcome:
    """Search from another start, and keep the better outcome."""
    ops, state, point = fit.ops, outcome.state, outcome.state.point
    start = restart(fit, point, ops.xp.where(outcome.parameters, x0, point.x), state.nfev)

    def search_from(outcome: Outcome, x: Array) -> Outcome:
        state = outcome.state
        return search(fit, project(fit, state.point.projection, x), state.nfev + 1)

    before = outcome._replace(
        state=state._replace(status=start.status, nfev=start.nfev, njev=0 * start.njev)
    )
    again = ops.branch(start.status == RUNNING, search_from, before, start.x)
    found = again.state._replace(njev=state.njev + start.njev + again.state.njev)
    reduction = point.reduction_to(found.point.projection)
    is_significant = reduction > (_SIGNIFICANT * found.point.sigma) ** 2
    is_better = is_success(found.status) & is_significant
    status = ops.select(
        found.status == FitStatus.CALLBACK.value, found.status, state.status
    )
    kept = outcome._replace(
        state=state._replace(status=status, nfev=found.nfev, njev=found.njev)
    )
    return ops.select(is_better, again._replace(state=found), kept)  # type: ignore[no-any-return]


def _hold(
    size: float, fit: SeparableProblem, point: Point, x: Array, nfev: Number
) -> _Restart:
    """Descend from `x` with the coefficients of the lost terms held away from zero."""
    ops, xp, projection = fit.ops, fit.ops.xp, point.projection
    assert projection.coef_box is not None
    low, high = projection.coef_box
    amplitude = size * point.norm / project(fit, projection, x).column_norms
    lost = lost_terms(fit, point).columns[: fit.model.n, ...] & xp.isfinite(amplitude)
    box = Box(
        xp.where(lost & (low == 0), xp.minimum(amplitude, high / 2), low),
        xp.where(lost & (high == 0), xp.maximum(-amplitude, low / 2), high),
    )
    state = initial_state(fit, project(fit, projection, x, coef_box=box), nfev + 1)
    for _ in range(_MOST_HELD_STEPS):
        may_step = goes_on(fit, state) & (state.nfev < fit.tolerances.max_nfev - 1)
        if not ops.some(may_step):
            break
        state = ops.branch(may_step, partial(step, fit), state)
    return _Restart(state.point.x, state.status, state.nfev, state.njev)


def _scan(fit: SeparableProblem, point: Point, x: Array, nfev: Number) -> _Restart:
    """Move each parameter of the lost terms from `x`, and return the best place."""
    ops, inert, k = fit.ops, lost_terms(fit, point).parameters, fit.parameters.k
    at = sample(fit, project(fit, point.projection, x))
    sizes = typical_sizes(fit.function(fit.model.names), at)

    def visit(best: tuple[Array, ...], near: Projection, x: Array) -> tuple[Array, ...]:
        trial = project(fit, near, fit.parameters.nearest(x, near.fits))
        is_lower = (trial.obstacle == USABLE) & (trial.root_rss < best[1])
        return *ops.select(is_lower, (trial.x, trial.root_rss), best[:2]), best[2] + 1

    best: tuple[Array, ...] = x, point.projection.root_rss, nfev
    for i, move in product(range(k), _MOVES):
        is_due = ops.entry(inert, i) & (best[2] < fit.tolerances.max_nfev - 1)
        there = x + sizes * ops.constant(move * np.eye(k)[i])
        best = ops.branch(is_due, visit, best, point.projection, there)
    x, root, nfev = best
    is_worth = point.projection.root_rss**2 - root**2 > point.sigma**2
    status = ops.select(is_worth, ops.full(nfev, RUNNING), _LOST_TERM)
    return _Restart(x, status, nfev, 0 * nfev)

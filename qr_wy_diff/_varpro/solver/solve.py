"""The whole fit: a usable start, a search, and more searches for terms that were lost."""

from functools import partial

from ..._types import Array
from ..problem.options import Box
from ..status import RUNNING, FitStatus
from .descent import State, goes_on, initial_state, step
from .objective import Objective, Projection
from .point import lost_terms
from .search import Outcome, search
from .start import usable_start

# The sizes at which a lost term is held, in turn, in norms of the residual. A larger one
# shrinks away to nothing where it is, instead of moving.
_HELD_SIZES = 0.03, 0.001
_MOST_HELD_STEPS = 50
# A term is restored only if it lowers the rss by the square of so many standard errors.
# Less than that it can gain by fitting the noise.
_SIGNIFICANT = 4


def solve(fit: Objective, first: Projection) -> Outcome:
    """Return the outcome of the search from the projection at the caller's start."""
    ops = fit.ops
    start = usable_start(fit, first)
    outcome = search(fit, start.projection, start.nfev)
    if first.coef_box is not None:
        for size in _HELD_SIZES:
            status = outcome.state.status
            has_lost = (status == FitStatus.LOST_TERM.value) | (
                status == FitStatus.NO_SIGNAL.value
            )
            may_retry = ops.any(outcome.suspects) & (
                outcome.state.nfev < fit.tolerances.max_nfev - 1
            )
            retry = partial(_retry, fit, size)
            outcome = ops.branch(has_lost & may_retry, retry, outcome, start.projection.x)
    return outcome


def _retry(fit: Objective, size: float, outcome: Outcome, x0: Array) -> Outcome:
    """Try again with the coefficients of the lost terms held away from zero.

    A term at zero has no gradient to lead its parameters to where it would fit.
    """
    ops, xp, state, point = fit.ops, fit.ops.xp, outcome.state, outcome.state.point
    projection, (idle, lost) = point.projection, lost_terms(fit, point)
    assert projection.coef_box is not None
    low, high = projection.coef_box
    x = xp.where(idle, x0, point.x)
    amplitude = size * point.norm / fit.project(projection, x).column_norms
    lost = fit.in_box(lost) & xp.isfinite(amplitude)
    box = Box(
        xp.where(lost & (low == 0), xp.minimum(amplitude, high / 2), low),
        xp.where(lost & (high == 0), xp.maximum(-amplitude, low / 2), high),
    )
    held = initial_state(fit, fit.project(projection, x, coef_box=box), state.nfev + 1)
    for _ in range(_MOST_HELD_STEPS):
        may_step = goes_on(fit, held) & (held.nfev < fit.tolerances.max_nfev - 1)
        if not ops.some(may_step):
            break
        held = ops.branch(may_step, partial(step, fit), held)

    def release(outcome: Outcome, held: State) -> Outcome:
        start = fit.project(outcome.state.point.projection, held.point.x)
        return search(fit, start, held.nfev + 1)

    stopped = outcome._replace(state=state._replace(status=held.status, nfev=held.nfev))
    again = ops.branch(held.status == RUNNING, release, stopped, held)
    found = again.state
    reduction = (point.norm - found.point.norm) * (point.norm + found.point.norm)
    is_success = (found.status == FitStatus.CONVERGED.value) | (
        found.status == FitStatus.LOST_TERM.value
    )
    is_better = is_success & (reduction > (_SIGNIFICANT * found.point.sigma) ** 2)
    status = ops.select(
        found.status == FitStatus.CALLBACK.value, found.status, state.status
    )
    kept = outcome._replace(state=state._replace(status=status, nfev=found.nfev))
    return ops.select(is_better, again, kept)  # type: ignore[no-any-return]

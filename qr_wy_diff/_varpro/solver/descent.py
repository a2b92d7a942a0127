"""Levenberg-Marquardt in a trust region, within bounds: a state, a step and a stop.

It differs from SciPy's ``least_squares`` in what it knows of the problem. It leaves alone
the directions in which the Jacobian is noise, judges by the gradient those steps that
are too small for the rss to confirm, and may change the Jacobian from step to step.
"""

import math
from functools import partial
from typing import NamedTuple

from ..algebra import Flag, Number
from ..status import RUNNING, USABLE, FitStatus
from .objective import Objective, Point, Projection, Region
from .point import linearised, resolution
from .trust_region import initial_region, propose, resize

# If a step for less than this share of the rss fails, the model may be noisy.
_SLIGHT = 1e-6
# A step for less than this share of the residual's norm leaves the errors as they are.
_FINAL = 1e-6
# The failures of steps that the rss cannot confirm, after which the descent has stalled.
_MOST_MISSES = 2.0
# So it has after many steps that predict less than this share of what the Gauss-Newton
# step does, and do not go well either. That is how it creeps along a kink.
_MOST_SHORT_STEPS, _CREEPING = 16, 1e-3


class State(NamedTuple):
    """Where a search stands."""

    #: The best point so far.
    point: Point
    region: Region
    status: Number
    nfev: Number
    #: The actual reduction that led to `point`, and the decrement that it came from.
    last_reduction: Number
    last_decrement: Number
    #: Of the steps that the rss cannot confirm: the failures, and the best decrement.
    misses: Number
    blind_decrement: Number
    #: Whether the last step was rejected.
    has_failed: Flag
    #: Whether the model was not finite at a trial right beside `point`.
    is_at_edge: Flag


def initial_state(fit: Objective, start: Projection, nfev: Number) -> State:
    """Return the state at a start that took `nfev` evaluations. An obstacle ends it."""
    ops, point = fit.ops, linearised(fit, start)
    full = partial(ops.full, point.norm)
    status = ops.select(point.obstacle == USABLE, full(RUNNING), point.obstacle)
    progress = (
        full(math.inf),
        full(0.0),
        full(0.0),
        full(math.inf),
        full(False),
        full(False),
    )
    state = State(point, initial_region(ops, point), status, nfev, *progress)
    return observed(fit, state, status == RUNNING)


def step(fit: Objective, state: State) -> State:
    """Try one step, and take it if it helps."""
    ops, point = fit.ops, state.point
    proposal = propose(fit, point, state.region)
    predicted = proposal.predicted_reduction
    if not ops.some(is_tried := predicted > 0):
        return state._replace(misses=state.misses + _MOST_MISSES)
    trial = fit.project(point.projection, proposal.x, for_step=True)
    actual = (point.norm - trial.norm) * (point.norm + trial.norm)
    gain_ratio, is_usable = actual / predicted, is_tried & (trial.obstacle == USABLE)

    # Comparing sums of squares locates a minimum to half the working digits at best.
    # Beyond that the gradient is still accurate, and shows whether a step helped.
    is_blind = is_usable & ((gain_ratio <= 0.5) | (gain_ratio >= 2))
    if ops.some(is_blind):
        change = ops.maximum(predicted, abs(actual))
        is_blind = is_blind & (change <= resolution(fit, point) ** 2)
    is_accepted, obstacle = is_blind | (is_usable & (gain_ratio > 0)), trial.obstacle
    found, is_slight = point, predicted < _SLIGHT * point.norm**2
    if ops.some(is_accepted):
        may_be_last = (
            _next_decrement(fit, state) <= max(_FINAL, fit.tolerances.gtol) * trial.norm
        )
        check = is_blind | may_be_last
        if not fit.is_checked(point):
            check = check | state.has_failed
        found = ops.branch(
            is_accepted, lambda _, *at: linearised(fit, *at), point, trial, check
        )
        obstacle = ops.select(is_accepted, found.obstacle, obstacle)
        to_beat = 0.9 * ops.minimum(point.decrement, state.blind_decrement)
        is_closer = ops.no(is_blind) | (found.decrement < to_beat)
        is_refused = is_accepted & ((obstacle != USABLE) | ops.no(is_closer))
        found, is_accepted = (
            ops.select(is_refused, point, found),
            is_accepted & ops.no(is_refused),
        )

    has_failed = ops.no(is_accepted)
    gain_ratio = ops.select(is_accepted, ops.select(is_blind, 1.0, gain_ratio), 0.0)
    misses = ops.select(is_blind & has_failed, state.misses + 1, state.misses)
    is_short = is_slight & (predicted < _CREEPING * point.decrement**2)
    misses = ops.select(
        is_short & (gain_ratio < 0.75), misses + _MOST_MISSES / _MOST_SHORT_STEPS, misses
    )
    # Where a short step fails, the Jacobian must be measured before more are tried.
    is_stuck = (
        ops.no(is_tried) if fit.is_careful else ops.no(is_tried) | (has_failed & is_slight)
    )
    is_at_edge = state.is_at_edge & (has_failed | is_slight)
    state = State(
        found,
        resize(ops, state.region, proposal, gain_ratio),
        state.status,
        ops.select(is_tried, state.nfev + 1, state.nfev),
        ops.select(is_accepted, abs(actual), state.last_reduction),
        ops.select(is_accepted, point.decrement, state.last_decrement),
        ops.select(is_stuck, _MOST_MISSES, misses),
        ops.select(is_blind & is_accepted, found.decrement, state.blind_decrement),
        has_failed,
        is_at_edge | (is_slight & (obstacle == FitStatus.NOT_FINITE.value)),
    )
    return observed(fit, state, is_accepted)


def goes_on(fit: Objective, state: State) -> Flag:
    """Return whether another step is to be tried."""
    may_step = (state.misses < _MOST_MISSES) & (state.nfev < fit.tolerances.max_nfev)
    return (state.status == RUNNING) & may_step & fit.ops.no(has_converged(fit, state))


def descend(fit: Objective, state: State) -> State:
    """Take steps, from a new region, until a tolerance is met or none helps."""
    ops = fit.ops
    state = state._replace(
        region=initial_region(ops, state.point),
        misses=ops.full(state.nfev, 0.0),
        blind_decrement=ops.full(state.nfev, math.inf),
    )
    return ops.iterate(partial(goes_on, fit), partial(step, fit), state)


def has_converged(fit: Objective, state: State) -> Flag:
    """Return whether a tolerance is met. None excuses more than a standard error."""
    ops, point, (ftol, xtol, gtol, _) = fit.ops, state.point, fit.tolerances
    decrement, norm = point.decrement, point.norm
    is_met = decrement <= gtol * norm
    if point.linearisation.error is None:
        is_met = is_met | _is_one_step_short(fit, state)
    if ftol:
        is_met = is_met | (ops.maximum(decrement**2, state.last_reduction) < ftol * norm**2)
    if xtol:
        is_met = is_met | ops.no(ops.any(abs(point.step) > xtol * abs(point.x)))
    return is_met & (decrement <= point.sigma)


def _is_one_step_short(fit: Objective, state: State) -> Flag:
    """Return whether a step that is too short to need its own Jacobian would meet `gtol`.

    That needs a Jacobian with no weak direction, along which even the shortest step may
    turn the basis a long way.
    """
    decrement, norm = state.point.decrement, state.point.norm
    enough = fit.tolerances.gtol * norm
    is_short = (enough < decrement) & (decrement <= _FINAL * norm)
    return is_short & (_next_decrement(fit, state) <= enough)


def last_step(fit: Objective, state: State) -> tuple[Projection, Number]:
    """Return the end of a successful search and its `nfev`, after any step it is short."""
    ops, point = fit.ops, state.point
    is_due = _is_one_step_short(fit, state) & (state.nfev < fit.tolerances.max_nfev)
    if point.linearisation.error is not None or not ops.some(is_due):
        return point.projection, state.nfev
    trial = fit.project(point.projection, fit.parameters.nearest(point.x + point.step))
    is_no_worse = trial.norm**2 <= point.norm**2 + resolution(fit, point) ** 2
    is_taken = is_due & (trial.obstacle == USABLE) & is_no_worse
    return ops.select(is_taken, trial, point.projection), ops.select(
        is_due, state.nfev + 1, state.nfev
    )


def observed(fit: Objective, state: State, has_moved: Flag) -> State:
    """Show the point to the callback if it is new, and stop if that asks for it."""
    if fit.ops.some(has_moved) and fit.observe(state.point):
        return state._replace(status=fit.ops.full(state.nfev, FitStatus.CALLBACK.value))
    return state


def _next_decrement(fit: Objective, state: State) -> Number:
    """Return the decrement that the next step would leave, at the rate of the last."""
    decrement, last = state.point.decrement, state.last_decrement
    return decrement * fit.ops.select(last > 0, decrement / last, 1.0)

"""Levenberg-Marquardt in a trust region, within bounds: a state, a step and a stop.

It differs from SciPy's ``least_squares`` in what it knows of the problem. It leaves alone
the directions in which the Jacobian is noise, judges by the gradient those steps that
are too small for the rss to confirm, and may change the Jacobian from step to step.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._types import Array
from ..algebra import Flag, Number
from ..status import RUNNING, USABLE, FitStatus
from .objective import Objective, Point, Projection, Region
from .point import linearised, resolution
from .trust_region import initial_region, propose, resize

# If a step for less than this share of the rss fails, the model may be noisy.
_SLIGHT = 1e-6
# A step for less than this share of the residual's norm leaves the errors as they are.
_FINAL = 1e-6
# A descent has stalled after this many failures of steps that the rss cannot confirm.
_MOST_BLIND_FAILURES = 2
# So it has after many steps that predict less than this share of what the Gauss-Newton
# step does, and do not go well either. That is how it creeps along a kink.
_MOST_SHORT_STEPS, _CREEPING = 16, 1e-3


class _Stall(NamedTuple):
    """The signs that a descent is getting nowhere."""

    #: It has stalled when this reaches one.
    share: Number
    #: The best that a step has reached which the rss could not confirm.
    least_decrement: Number
    #: Whether the model was not finite at a trial right beside the point.
    is_at_edge: Flag


class _Trial(NamedTuple):
    """A step that was tried. It is accepted if its gain ratio is positive."""

    #: Where it led, or else where it started.
    point: Point
    actual_reduction: Number
    gain_ratio: Number
    obstacle: Number
    #: Whether it was too short for the rss to confirm.
    is_blind: Flag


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
    stall: _Stall
    #: Whether the last step was rejected.
    has_failed: Flag


def initial_state(fit: Objective, start: Projection, nfev: Number) -> State:
    """Return the state at a start that took `nfev` evaluations. An obstacle ends it."""
    ops, point = fit.ops, linearised(fit, start)
    full = partial(ops.full, point.norm)
    status = ops.select(point.obstacle == USABLE, full(RUNNING), point.obstacle)
    infinite, zero, false = full(math.inf), full(0.0), full(False)
    state = State(
        point=point,
        region=initial_region(ops, point),
        status=status,
        nfev=nfev,
        last_reduction=infinite,
        last_decrement=zero,
        stall=_Stall(zero, infinite, false),
        has_failed=false,
    )
    return observed(fit, state, status == RUNNING)


def restarted(fit: Objective, state: State) -> State:
    """Return the state for another descent, with a new region."""
    full = partial(fit.ops.full, state.nfev)
    stall = _Stall(full(0.0), full(math.inf), state.stall.is_at_edge)
    return state._replace(region=initial_region(fit.ops, state.point), stall=stall)


def step(fit: Objective, state: State) -> State:
    """Try one step, and take it if it helps."""
    ops, point = fit.ops, state.point
    proposal = propose(fit, point, state.region)
    predicted = proposal.predicted_reduction
    if not ops.some(is_tried := predicted > 0):
        return state._replace(stall=state.stall._replace(share=state.stall.share + 1))
    trial = _try(fit, state, proposal.x, predicted)
    is_accepted = trial.gain_ratio > 0
    state = State(
        trial.point,
        resize(ops, state.region, proposal, trial.gain_ratio),
        state.status,
        ops.select(is_tried, state.nfev + 1, state.nfev),
        ops.select(is_accepted, abs(trial.actual_reduction), state.last_reduction),
        ops.select(is_accepted, point.decrement, state.last_decrement),
        _stall_after(fit, state, trial, predicted),
        ops.no(is_accepted),
    )
    return observed(fit, state, is_accepted)


def _try(fit: Objective, state: State, x: Array, predicted: Number) -> _Trial:
    ops, point, norm = fit.ops, state.point, state.point.norm
    there = fit.project(point.projection, x, for_step=True)
    actual = (norm - there.norm) * (norm + there.norm)
    is_usable = (predicted > 0) & (there.obstacle == USABLE)
    gain_ratio = ops.select(is_usable, actual / predicted, ops.full(norm, 0.0))

    # Comparing sums of squares locates a minimum to half the working digits at best.
    # Beyond that the gradient is still accurate, and shows whether a step helped.
    is_blind = is_usable & ((gain_ratio <= 0.5) | (gain_ratio >= 2))
    if ops.some(is_blind):
        change = ops.maximum(predicted, abs(actual))
        is_blind = is_blind & (change <= resolution(fit, point) ** 2)
        gain_ratio = ops.select(is_blind, ops.full(norm, 1.0), gain_ratio)
    if not ops.some(is_lower := gain_ratio > 0):
        return _Trial(point, actual, gain_ratio, there.obstacle, is_blind)

    # The Jacobian that is likely to be the last is checked at once.
    near = max(_FINAL, fit.tolerances.gtol) * there.norm
    check = is_blind | (_next_decrement(fit, state) <= near)
    if not fit.is_checked(point):
        check = check | state.has_failed
    found = ops.branch(is_lower, lambda _, *at: linearised(fit, *at), point, there, check)
    obstacle = ops.select(is_lower, found.obstacle, there.obstacle)
    to_beat = 0.9 * ops.minimum(point.decrement, state.stall.least_decrement)
    is_refused = is_lower & (
        (obstacle != USABLE) | (is_blind & (found.decrement >= to_beat))
    )
    if ops.some(is_refused):
        found = ops.select(is_refused, point, found)
        gain_ratio = ops.select(is_refused, ops.full(norm, 0.0), gain_ratio)
    return _Trial(found, actual, gain_ratio, obstacle, is_blind)


def _stall_after(fit: Objective, state: State, trial: _Trial, predicted: Number) -> _Stall:
    ops, point, (share, least, is_at_edge) = fit.ops, state.point, state.stall
    is_slight = ops.no(predicted >= _SLIGHT * point.norm**2)
    is_accepted = trial.gain_ratio > 0
    if not ops.some(trial.is_blind | is_at_edge | (is_slight & (trial.gain_ratio < 0.75))):
        return state.stall
    has_failed = ops.no(is_accepted)
    share = ops.select(trial.is_blind & has_failed, share + 1 / _MOST_BLIND_FAILURES, share)
    is_short = is_slight & (predicted < _CREEPING * point.decrement**2)
    share = ops.select(
        is_short & (trial.gain_ratio < 0.75), share + 1 / _MOST_SHORT_STEPS, share
    )
    is_stuck = ops.no(predicted > 0)
    if not fit.is_careful:  # The Jacobian must be measured before more steps are tried.
        is_stuck = is_stuck | (is_slight & has_failed)
    meets_edge = is_slight & (trial.obstacle == FitStatus.NOT_FINITE.value)
    return _Stall(
        ops.select(is_stuck, share + 1, share),
        ops.select(trial.is_blind & is_accepted, trial.point.decrement, least),
        meets_edge | (is_at_edge & (has_failed | is_slight)),
    )


def goes_on(fit: Objective, state: State) -> Flag:
    """Return whether another step is to be tried."""
    may_step = (state.stall.share < 1) & (state.nfev < fit.tolerances.max_nfev)
    return (state.status == RUNNING) & may_step & fit.ops.no(has_converged(fit, state))


def descend(fit: Objective, state: State) -> State:
    """Take steps until a tolerance is met or none helps."""
    return fit.ops.iterate(partial(goes_on, fit), partial(step, fit), state)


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

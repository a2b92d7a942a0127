"""Levenberg-Marquardt in a trust region, within bounds: a state, a step and a stop.

It differs from SciPy's ``least_squares`` in what it knows of the problem. It leaves alone
the directions in which the Jacobian is noise, judges by the gradient those steps that
are too small for the rss to confirm, and may change the Jacobian from step to step.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..inputs.options import Tolerances
from ..separable.coefficients import Projection
from ..separable.evaluation import project
from ..separable.problem import Accuracy, SeparableProblem
from ..status import RUNNING, USABLE, FitStatus
from .point import Point, least_visible_change, linearised
from .trust_region import Region, initial_region, propose, resize

# If a step for less than this share of the rss fails, the model may be noisy.
_SLIGHT = 1e-6
# A descent has stalled after this many failures of steps that the rss cannot confirm.
_MOST_UNCONFIRMED_FAILURES = 2
# So it has after many steps that predict less than this share of what the Gauss-Newton
# step does, and do not go well either. That is how it creeps along a kink.
_MOST_SHORT_STEPS, _CREEPING = 16, 1e-3
# A search gives up after so many columns of costly Jacobians, at dozens of values of the
# model each, if it has gained less than a standard error with them. It always has a few
# steps.
_MOST_COSTLY_COLUMNS, _FEWEST_COSTLY_STEPS = 300, 20
# A parameter is losing its effect if a step leaves less than this share of it. That is
# refused only if the minimum is so many standard errors away: mere noise often ends there.
_FADED, _FAR = 0.25, 2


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
    is_linearised: Flag
    #: Whether it was too short for the rss to confirm.
    is_below_roundoff: Flag


class State(NamedTuple):
    """Where a search stands."""

    #: The best point so far.
    point: Point
    region: Region
    status: Number
    #: The points that were tried, and those that were linearised.
    nfev: Number
    njev: Number
    #: The actual reduction that led to `point`.
    last_reduction: Number
    stall: _Stall
    #: The steps with costly Jacobians since those last gained a standard error, and the
    #: reduction that they have made.
    costly_steps: Number
    costly_reduction: Number


def initial_state(fit: SeparableProblem, start: Projection, nfev: Number) -> State:
    """Return the state at a start that took `nfev` evaluations. An obstacle ends it."""
    ops, point = fit.ops, linearised(fit, start, None)
    full = partial(ops.full, point.norm)
    status = ops.select(point.obstacle == USABLE, full(RUNNING), point.obstacle)
    infinite, zero, false = full(math.inf), full(0.0), full(False)
    state = State(
        point=point,
        region=initial_region(ops, point),
        status=status,
        nfev=nfev,
        njev=ops.select(start.obstacle == USABLE, full(1), full(0)),
        last_reduction=infinite,
        stall=_Stall(zero, infinite, false),
        costly_steps=zero,
        costly_reduction=zero,
    )
    return observed(fit, state, status == RUNNING)


def restarted(fit: SeparableProblem, state: State) -> State:
    """Return the state for another descent, with a new region."""
    full = partial(fit.ops.full, state.nfev)
    stall = _Stall(full(0.0), full(math.inf), state.stall.is_at_edge)
    return state._replace(region=initial_region(fit.ops, state.point), stall=stall)


def step(fit: SeparableProblem, state: State) -> State:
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
        ops.select(trial.is_linearised, state.njev + 1, state.njev),
        ops.select(is_accepted, abs(trial.actual_reduction), state.last_reduction),
        _stall_after(fit, state, trial, predicted),
        state.costly_steps,
        state.costly_reduction,
    )
    if _is_costly(fit, trial.point):
        total = state.costly_reduction + point.reduction_to(trial.point.projection)
        is_slow = total < trial.point.sigma**2
        state = state._replace(
            costly_steps=ops.select(is_slow, state.costly_steps + 1, 0 * total),
            costly_reduction=ops.select(is_slow, total, 0 * total),
        )
    return observed(fit, state, is_accepted)


def _try(fit: SeparableProblem, state: State, x: Array, predicted: Number) -> _Trial:
    ops, point, norm = fit.ops, state.point, state.point.norm
    there = project(fit, point.projection, x, for_step=True)
    actual = point.reduction_to(there)
    is_usable = (predicted > 0) & (there.obstacle == USABLE)
    gain_ratio = ops.select(is_usable, actual / predicted, ops.full(norm, 0.0))

    # Comparing sums of squares locates a minimum to half the working digits at best.
    # Beyond that the gradient is still accurate, and shows whether a step helped.
    is_below_roundoff = is_usable & ((gain_ratio <= 0.5) | (gain_ratio >= 2))
    if ops.some(is_below_roundoff):
        change = ops.maximum(predicted, abs(actual))
        is_below_roundoff = is_below_roundoff & (
            change <= least_visible_change(fit, point) ** 2
        )
        gain_ratio = ops.select(is_below_roundoff, ops.full(norm, 1.0), gain_ratio)
    if not ops.some(is_lower := gain_ratio > 0):
        return _Trial(
            point, actual, gain_ratio, there.obstacle, is_lower, is_below_roundoff
        )

    def linearise_there(last: Point, at: Projection, may_be_final: Flag) -> Point:
        return linearised(fit, at, last, may_be_final)

    found = ops.branch(is_lower, linearise_there, point, there, is_below_roundoff)
    obstacle = ops.select(is_lower, found.obstacle, there.obstacle)
    to_beat = 0.9 * ops.minimum(point.decrement, state.stall.least_decrement)
    is_refused = is_lower & (
        (obstacle != USABLE)
        | (is_below_roundoff & (found.decrement >= to_beat))
        | _leaps_to_plateau(fit, point, found)
    )
    if ops.some(is_refused):
        found = ops.select(is_refused, point, found)
        gain_ratio = ops.select(is_refused, ops.full(norm, 0.0), gain_ratio)
    return _Trial(found, actual, gain_ratio, obstacle, is_lower, is_below_roundoff)


def _leaps_to_plateau(fit: SeparableProblem, here: Point, there: Point) -> Flag:
    """Return whether a parameter has moved by more than its size, and is losing its effect.

    The other parameters may have earned the reduction, and no gradient may lead it back.
    """
    if not fit.ops.some(is_far := here.decrement > _FAR * here.sigma):
        return is_far
    has_faded = there.quadratic.column_norms < _FADED * here.quadratic.column_norms
    return is_far & fit.ops.any(has_faded & (abs(there.x - here.x) > abs(here.x)))


def _stall_after(
    fit: SeparableProblem, state: State, trial: _Trial, predicted: Number
) -> _Stall:
    ops, point, (share, least, is_at_edge) = fit.ops, state.point, state.stall
    is_slight = ops.no(predicted >= _SLIGHT * point.norm**2)
    is_accepted = trial.gain_ratio > 0
    if not ops.some(
        trial.is_below_roundoff | is_at_edge | (is_slight & (trial.gain_ratio < 0.75))
    ):
        return state.stall
    has_failed = ops.no(is_accepted)
    share = ops.select(
        trial.is_below_roundoff & has_failed, share + 1 / _MOST_UNCONFIRMED_FAILURES, share
    )
    is_short = is_slight & (predicted < _CREEPING * point.decrement**2)
    share = ops.select(
        is_short & (trial.gain_ratio < 0.75), share + 1 / _MOST_SHORT_STEPS, share
    )
    is_stuck = ops.no(predicted > 0)
    # The noise must be measured before more steps are tried.
    if fit.accuracy < Accuracy.MEASURED and not ops.is_traced:
        is_stuck = is_stuck | (is_slight & has_failed)
    meets_edge = is_slight & (trial.obstacle == FitStatus.NOT_FINITE.value)
    return _Stall(
        ops.select(is_stuck, share + 1, share),
        ops.select(trial.is_below_roundoff & is_accepted, trial.point.decrement, least),
        meets_edge | (is_at_edge & (has_failed | is_slight)),
    )


def _is_costly(fit: SeparableProblem, point: Point) -> bool:
    """Return whether the next Jacobian must search for the steps of its differences."""
    if fit.accuracy == Accuracy.MEASURED:
        return True
    if (source := point.linearisation.source) is None:
        return False
    derivative = source[0]
    has_failed = any(known.step is None for known in derivative.calibrations)
    return has_failed or derivative.amounts is not None


def is_futile(fit: SeparableProblem, state: State) -> Flag:
    """Return whether costly Jacobians have gained too little for their cost."""
    columns = state.costly_steps * fit.parameters.k
    return (columns >= _MOST_COSTLY_COLUMNS) & (state.costly_steps >= _FEWEST_COSTLY_STEPS)


def goes_on(fit: SeparableProblem, state: State) -> Flag:
    """Return whether another step is to be tried."""
    may_step = (state.stall.share < 1) & (state.nfev < fit.tolerances.max_nfev)
    if fit.ops.some(state.costly_steps > 0):
        may_step = may_step & fit.ops.no(is_futile(fit, state))
    return (
        (state.status == RUNNING)
        & may_step
        & fit.ops.no(has_converged(fit, state, fit.polish))
    )


def rough(fit: SeparableProblem, share: float, most_points: int) -> SeparableProblem:
    """Return the problem for a short descent, which ends within that share of an error."""
    gtol = share / math.sqrt((1 + fit.model.is_complex) * fit.model.m * fit.data.s)
    tolerances = Tolerances(0.0, 0.0, gtol, min(most_points, fit.tolerances.max_nfev))
    return replace(fit, tolerances=tolerances, polish=1.0, callback=None)


def descend(fit: SeparableProblem, state: State) -> State:
    """Take steps until a tolerance is met or none helps."""
    if not fit.parameters.k:
        return state
    return fit.ops.iterate(partial(goes_on, fit), partial(step, fit), state)


def has_converged(fit: SeparableProblem, state: State, share: float = 1.0) -> Flag:
    """Return whether a tolerance is met, and what is left is under one standard error."""
    ops, point, (ftol, xtol, gtol, _) = fit.ops, state.point, fit.tolerances
    decrement, norm = point.decrement, point.norm
    is_met = decrement <= share * gtol * norm
    if ftol:
        is_met = is_met | (ops.maximum(decrement**2, state.last_reduction) < ftol * norm**2)
    if xtol:
        is_met = is_met | ops.no(ops.any(abs(point.step) > xtol * abs(point.x)))
    return is_met & (decrement <= point.sigma)


def observed(fit: SeparableProblem, state: State, has_moved: Flag) -> State:
    """Show the point to the callback if it is new, and stop if that asks for it."""
    callback, point = fit.callback, state.point
    if (
        callback is not None
        and fit.ops.some(has_moved)
        and callback(point.x, point.projection.root_rss)
    ):
        return state._replace(status=fit.ops.full(state.nfev, FitStatus.CALLBACK.value))
    return state

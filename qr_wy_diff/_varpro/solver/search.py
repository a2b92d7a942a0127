"""The search from one start: descents, each followed by a verdict, until one stands.

The first descent has quick Jacobians, and only a firm success ends the search there. Any
other fit goes on with careful ones, so a failure is never blamed on a poor difference.
"""

from functools import partial
from typing import NamedTuple

from ..._types import Array
from ..algebra import Number
from ..model.verification import is_doubtful, wrong_parameters
from ..status import RUNNING, USABLE, FitStatus
from .descent import State, descend, has_converged, initial_state, observed, restarted
from .kinks import judge_kink
from .objective import Objective, Point, Projection
from .point import has_vanished, linearised, lost_terms
from .verdict import Verdict, judge

_MOST_DESCENTS = 30
# The share of the residual's norm that a descent must remove to be worth another.
_PROGRESS = 1e-6
# Two terms have merged if the sine between their columns is below the first number, and
# has fallen to the second share of what it was at the start.
_MERGED = 1e-3, 1e-2

_CONVERGED, _STALLED = FitStatus.CONVERGED.value, FitStatus.STALLED.value


class Outcome(NamedTuple):
    """The state of a search, and the parameters that its status concerns."""

    state: State
    suspects: Array


def search(fit: Objective, start: Projection, nfev: Number) -> Outcome:
    """Return the outcome of the search from a start that took `nfev` evaluations."""
    ops, state = fit.ops, initial_state(fit, start, nfev)
    outcome = Outcome(state, state.point.x != state.point.x)
    outcome = ops.branch(state.status == RUNNING, partial(_quick_round, fit), outcome)
    rest = partial(_careful_rounds, fit)
    return ops.branch(outcome.state.status == RUNNING, rest, outcome, start.independence)


def _quick_round(fit: Objective, outcome: Outcome) -> Outcome:
    ops, state = fit.ops, descend(fit, outcome.state)
    if not fit.is_checked(state.point) and ops.some(state.status == RUNNING):
        state = descend(fit, restarted(fit, _linearise_again(fit, state)))
        if not fit.is_checked(state.point):
            state = _linearise_again(fit, state)
    is_candidate = (state.status == RUNNING) & (state.point.decrement <= state.point.sigma)
    return ops.branch(
        is_candidate, partial(_accept_if_firm, fit), outcome._replace(state=state)
    )


def _accept_if_firm(fit: Objective, outcome: Outcome) -> Outcome:
    ops, state, point = fit.ops, outcome.state, outcome.state.point
    verdict = judge(fit, point, has_converged(fit, state))
    is_firm = verdict.is_firm & (verdict.status == _CONVERGED)
    if ops.some(is_firm) and (found := fit.claim(point)) is not None:
        sizes, rounding = point.quadratic.column_norms, point.linearisation.rounding
        doubt = is_doubtful(found[0], found[1], sizes, rounding)
        is_firm = is_firm & ops.no(doubt)
        if ops.some(doubt):
            fit.distrust()
    # No Jacobian can change the verdict on a curve of zeros.
    is_firm = is_firm | ((point.norm == 0) & (verdict.status == FitStatus.NO_SIGNAL.value))
    return _concluded(
        fit, state, ops.select(is_firm, verdict.status, RUNNING), verdict.suspects
    )


def _careful_rounds(fit: Objective, outcome: Outcome, independence: Number) -> Outcome:
    ops, fit = fit.ops, fit.careful()
    outcome = outcome._replace(state=_linearise_again(fit, outcome.state))
    for left in reversed(range(_MOST_DESCENTS)):
        if not ops.some(is_running := outcome.state.status == RUNNING):
            break
        one_round = partial(_careful_round, fit, left > 0)
        outcome = ops.branch(is_running, one_round, outcome, independence)
    return outcome


def _careful_round(
    fit: Objective, may_go_on: bool, outcome: Outcome, independence: Number
) -> Outcome:
    ops, state = fit.ops, descend(fit, restarted(fit, outcome.state))
    is_due = state.status == RUNNING
    if may_go_on:
        # After progress, the region may have shrunk for a reason that is now past.
        has_gained = state.point.decrement < outcome.state.point.decrement / 2
        is_due = is_due & (has_converged(fit, state) | ops.no(has_gained))
    conclude = partial(_conclude, fit, may_go_on)
    before = outcome.state.point.norm
    return ops.branch(is_due, conclude, outcome._replace(state=state), independence, before)


def _conclude(
    fit: Objective, may_go_on: bool, outcome: Outcome, independence: Number, before: Number
) -> Outcome:
    """Give the point its status, or move on to a lower one that the verdict has found."""
    ops, state, point = fit.ops, outcome.state, outcome.state.point
    is_spent = state.nfev >= fit.tolerances.max_nfev
    verdict = _verify(fit, judge(fit, point, has_converged(fit, state)), point)
    may_be_kink = (verdict.status == _STALLED) & ops.no(is_spent | state.stall.is_at_edge)
    status, x, suspects, _ = ops.branch(
        may_be_kink, partial(judge_kink, fit), verdict, point
    )

    # A descent that crept towards no kink may yet get somewhere.
    has_crept = (status == _STALLED) & (point.norm < (1 - _PROGRESS) * before)
    status, x = ops.select(has_crept, (0 * status + RUNNING, point.x), (status, x))
    if not may_go_on:
        status = ops.select(status == RUNNING, _STALLED, status)
    is_open = (status != _CONVERGED) & (status != FitStatus.WRONG_DERIVATIVE.value)
    has_failed = is_open & (status != RUNNING) & (status != FitStatus.NO_SIGNAL.value)
    sine = point.projection.independence
    has_merged = (sine < _MERGED[0]) & (sine < _MERGED[1] * independence)
    status = ops.select(has_failed & has_merged, FitStatus.DEPENDENT_COLUMNS.value, status)
    status = ops.select(
        has_failed & state.stall.is_at_edge, FitStatus.DOMAIN_EDGE.value, status
    )
    status = ops.select(is_open & is_spent, FitStatus.MAX_NFEV.value, status)
    state = ops.branch(status == RUNNING, partial(_move, fit), state, x)
    status = ops.select(status == RUNNING, state.status, status)
    return _concluded(fit, state, status, suspects)


def _verify(fit: Objective, verdict: Verdict, point: Point) -> Verdict:
    """Overrule the verdict if the caller's derivative is wrong."""
    if (found := fit.claim(point)) is None:
        return verdict
    (claim, at, columns), ops = found, fit.ops
    wrong = wrong_parameters(claim, at, fit.amplitudes(point.projection)[columns, ...])
    # Where rounding hides the minimum, it may spoil the differences as well.
    wrong = wrong & (verdict.status != FitStatus.ROUNDING.value)
    status = ops.select(ops.any(wrong), FitStatus.WRONG_DERIVATIVE.value, verdict.status)
    return verdict._replace(
        status=status, suspects=ops.select(ops.any(wrong), wrong, verdict.suspects)
    )


def _concluded(fit: Objective, state: State, status: Number, suspects: Array) -> Outcome:
    """Return an outcome, in which a minimum with a term at zero has a status of its own."""
    ops, idle = fit.ops, lost_terms(fit, state.point)[0]
    has_lost = ops.any(idle) | has_vanished(fit, state.point.projection)
    status = ops.select(
        (status == _CONVERGED) & has_lost, FitStatus.LOST_TERM.value, status
    )
    is_about_idle = (status == FitStatus.LOST_TERM.value) | (
        status == FitStatus.NO_SIGNAL.value
    )
    return Outcome(state._replace(status=status), ops.select(is_about_idle, idle, suspects))


def _linearise_again(fit: Objective, state: State) -> State:
    return _at(fit, state, linearised(fit, state.point.projection), FitStatus.DOMAIN_EDGE)


def _move(fit: Objective, state: State, x: Array) -> State:
    point = linearised(fit, fit.project(state.point.projection, x, for_step=True))
    state = _at(fit, state._replace(nfev=state.nfev + 1), point, FitStatus.STALLED)
    return observed(fit, state, state.status == RUNNING)


def _at(fit: Objective, state: State, point: Point, failure: FitStatus) -> State:
    """Return the state at another point, or with a `failure` if that has an obstacle."""
    is_usable, select = point.obstacle == USABLE, fit.ops.select
    status = select(is_usable, state.status, failure.value)
    return state._replace(point=select(is_usable, point, state.point), status=status)

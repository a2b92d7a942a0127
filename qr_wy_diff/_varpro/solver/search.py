"""The search from one start: descents, each followed by a verdict, until one stands.

The first descent has cheap Jacobians, and only a robust success ends the search there. Any
other fit goes on with measured ones, so a failure is never blamed on a poor difference.

A compiled program has autodiff, and one descent with its verdict.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..model.differences import Sample
from ..model.verification import is_doubtful, wrong_parameters
from ..separable.coefficients import Projection, amplitudes, independence
from ..separable.derivative import derivative_to_verify
from ..separable.evaluation import project, sample
from ..separable.problem import Accuracy, SeparableProblem
from ..status import RUNNING, USABLE, FitStatus, is_success
from .descent import (
    State,
    descend,
    has_converged,
    initial_state,
    is_futile,
    observed,
    restarted,
)
from .kinks import judge_kink
from .point import Point, is_accurate, linearised, lost_terms
from .singular import judge_singular
from .verdict import Verdict, judge

_MOST_DESCENTS = 30
# The share of the rss that a descent must remove to be worth another.
_PROGRESS = 2e-6
# Two terms have merged if the sine between their columns is below the first number, and
# has fallen to the second share of what it was at the start.
_MERGED = 1e-3, 1e-2

_CONVERGED, _STALLED = FitStatus.CONVERGED.value, FitStatus.STALLED.value
_UNDETERMINED = FitStatus.UNDETERMINED.value


class Outcome(NamedTuple):
    """The state of a search, and the parameters that its status concerns."""

    state: State
    parameters: Array


def search(fit: SeparableProblem, start: Projection, nfev: Number) -> Outcome:
    """Return the outcome of the search from a start that took `nfev` evaluations."""
    ops, state = fit.ops, initial_state(fit, start, nfev)
    outcome = Outcome(state, state.point.x != state.point.x)
    if ops.is_traced:
        return _measured_round(fit, False, outcome, independence(fit, start))
    outcome = ops.branch(state.status == RUNNING, partial(_first_round, fit), outcome)
    rest = partial(_measured_rounds, fit)
    return ops.branch(
        outcome.state.status == RUNNING, rest, outcome, independence(fit, start)
    )


def _first_round(fit: SeparableProblem, outcome: Outcome) -> Outcome:
    ops, state = fit.ops, descend(fit, outcome.state)
    if not is_accurate(fit, state.point) and ops.some(state.status == RUNNING):
        state = descend(fit, restarted(fit, _linearise_again(fit, state)))
        if not is_accurate(fit, state.point):
            state = _linearise_again(fit, state)
    is_candidate = (state.status == RUNNING) & (state.point.decrement <= state.point.sigma)
    return ops.branch(
        is_candidate, partial(_accept_if_robust, fit), outcome._replace(state=state)
    )


def _accept_if_robust(fit: SeparableProblem, outcome: Outcome) -> Outcome:
    ops, state, point = fit.ops, outcome.state, outcome.state.point
    verdict = judge(fit, point, has_converged(fit, state))
    is_robust = verdict.is_robust & (verdict.status == _CONVERGED)
    if ops.some(is_robust) and fit.analytic and fit.parameters.k:
        is_robust = is_robust & ops.no(_may_be_wrong(fit, point))
    # No Jacobian can change the verdict on a curve of zeros.
    is_robust = is_robust | (
        (point.norm == 0) & (verdict.status == FitStatus.NO_SIGNAL.value)
    )
    return _concluded(
        fit, state, ops.select(is_robust, verdict.status, RUNNING), verdict.parameters
    )


def _part(fit: SeparableProblem, point: Point, names: tuple[str, ...]) -> Sample:
    at = sample(fit, point.projection)
    return at._replace(value=at.value[:, fit.model.span(names), ...])


def _may_be_wrong(fit: SeparableProblem, point: Point) -> Flag:
    """Return whether the derivative that is not from differences fails a quick test."""
    given, at = derivative_to_verify(fit, fit.analytic), _part(fit, point, fit.analytic)
    return is_doubtful(
        given, at, point.quadratic.column_norms, point.linearisation.rounding
    )


def _measured_rounds(
    fit: SeparableProblem, outcome: Outcome, first_sine: Number
) -> Outcome:
    ops, analytic, supplied = fit.ops, fit.analytic, fit.model.supplied
    # Autodiff that is in doubt gives way to differences. So it does if it sees no effect of
    # a parameter, which may have passed through `math`. The caller's own is verified.
    point = outcome.state.point
    if analytic != supplied and ops.some(
        ops.any(point.quadratic.column_norms == 0) | _may_be_wrong(fit, point)
    ):
        analytic = supplied
    fit = replace(fit, analytic=analytic, accuracy=Accuracy.MEASURED)
    outcome = outcome._replace(state=_linearise_again(fit, outcome.state))
    for left in reversed(range(_MOST_DESCENTS)):
        if not ops.some(is_running := outcome.state.status == RUNNING):
            break
        one_round = partial(_measured_round, fit, left > 0)
        outcome = ops.branch(is_running, one_round, outcome, first_sine)
    return outcome


def _measured_round(
    fit: SeparableProblem, may_go_on: bool, outcome: Outcome, first_sine: Number
) -> Outcome:
    ops, state = fit.ops, descend(fit, restarted(fit, outcome.state))
    conclude = partial(_conclude, fit, may_go_on)
    before = outcome.state.point.projection.root_rss
    outcome = outcome._replace(state=state)
    return ops.branch(state.status == RUNNING, conclude, outcome, first_sine, before)


def _conclude(
    fit: SeparableProblem,
    may_go_on: bool,
    outcome: Outcome,
    first_sine: Number,
    before: Number,
) -> Outcome:
    """Give the point its status, or move on to a lower one that the verdict has found."""
    ops, state, point = fit.ops, outcome.state, outcome.state.point
    is_spent = state.nfev >= fit.tolerances.max_nfev
    verdict = _verify(fit, judge(fit, point, has_converged(fit, state)), point)
    may_be_kink = (verdict.status == _STALLED) & ops.no(is_spent | state.stall.is_at_edge)
    if fit.allows_kinks and not ops.is_traced:
        verdict = ops.branch(may_be_kink, partial(judge_kink, fit), verdict, point)
    sine = independence(fit, point.projection)
    has_merged = (sine < _MERGED[0]) & (sine < _MERGED[1] * first_sine)
    may_be_singular = (verdict.status == _STALLED) | (verdict.status == _UNDETERMINED)
    may_be_singular = may_be_singular & ops.no(is_spent | has_merged)
    if fit.parameters.k:
        verdict = ops.branch(may_be_singular, partial(judge_singular, fit), verdict, point)
    status, x, parameters, _ = verdict

    # A descent that crept towards no kink may yet get somewhere.
    reduction = before**2 - point.projection.root_rss**2
    has_crept = (status == _STALLED) & (reduction > _PROGRESS * point.norm**2)
    status, x = ops.select(has_crept, (0 * status + RUNNING, point.x), (status, x))
    gives_up = is_futile(fit, state) | ops.full(status, not may_go_on)
    status = ops.select((status == RUNNING) & gives_up, _STALLED, status)
    is_open = (status != _CONVERGED) & (status != FitStatus.WRONG_DERIVATIVE.value)
    has_failed = is_open & (status != RUNNING) & (status != FitStatus.NO_SIGNAL.value)
    status = ops.select(has_failed & has_merged, FitStatus.DEPENDENT_COLUMNS.value, status)
    status = ops.select(
        has_failed & state.stall.is_at_edge, FitStatus.DOMAIN_EDGE.value, status
    )
    status = ops.select(is_open & is_spent, FitStatus.MAX_NFEV.value, status)
    if may_go_on:
        state = ops.branch(status == RUNNING, partial(_move, fit), state, x)
    status = ops.select(status == RUNNING, state.status, status)
    return _concluded(fit, state, status, parameters)


def _verify(fit: SeparableProblem, verdict: Verdict, point: Point) -> Verdict:
    """Overrule the verdict if the caller's derivative is wrong."""
    ops, names = fit.ops, fit.model.supplied
    if not (names and fit.parameters.k):
        return verdict
    if ops.is_traced:  # The quick test must do.
        wrong = (point.x == point.x) & _may_be_wrong(replace(fit, analytic=names), point)
    else:
        sizes = amplitudes(fit, point.projection)[fit.model.span(names), ...]
        given = derivative_to_verify(fit, names)
        wrong = wrong_parameters(given, _part(fit, point, names), sizes)
    # Where rounding hides the minimum, it may spoil the differences as well.
    wrong = wrong & (verdict.status != FitStatus.ROUNDING.value)
    status = ops.select(ops.any(wrong), FitStatus.WRONG_DERIVATIVE.value, verdict.status)
    return verdict._replace(
        status=status, parameters=ops.select(ops.any(wrong), wrong, verdict.parameters)
    )


def _concluded(
    fit: SeparableProblem, state: State, status: Number, parameters: Array
) -> Outcome:
    """Return an outcome, in which a minimum with a term at zero has a status of its own."""
    ops, inert = fit.ops, lost_terms(fit, state.point).parameters
    has_lost = ops.any(inert) | ops.any(state.point.projection.vanished)
    status = ops.select(
        (status == _CONVERGED) & has_lost, FitStatus.LOST_TERM.value, status
    )
    # A success concerns the parameters in which it is singular, and those that are inert.
    is_about_inert = is_success(status) | (status == FitStatus.NO_SIGNAL.value)
    parameters = ops.select(status == FitStatus.NO_SIGNAL.value, inert, parameters)
    return Outcome(state._replace(status=status), parameters | (inert & is_about_inert))


def _linearise_again(fit: SeparableProblem, state: State) -> State:
    point = linearised(fit, state.point.projection, state.point)
    return _at(fit, state, point, FitStatus.DOMAIN_EDGE)


def _move(fit: SeparableProblem, state: State, x: Array) -> State:
    point = linearised(
        fit, project(fit, state.point.projection, x, for_step=True), state.point
    )
    state = state._replace(nfev=state.nfev + 1, njev=state.njev + 1)
    state = _at(fit, state, point, FitStatus.STALLED)
    return observed(fit, state, state.status == RUNNING)


def _at(fit: SeparableProblem, state: State, point: Point, failure: FitStatus) -> State:
    """Return the state at another point, or with a `failure` if that has an obstacle."""
    is_usable, select = point.obstacle == USABLE, fit.ops.select
    status = select(is_usable, state.status, failure.value)
    return state._replace(point=select(is_usable, point, state.point), status=status)

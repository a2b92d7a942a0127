"""The test of where a descent ended.

It also stops on a plateau, on a saddle, at the edge of the model's domain, where two
terms merge and where rounding drowns the derivative. So a point counts as a minimum only
if the Jacobian determines x, the quadratic model predicts no reduction, and the rss itself
rises on every side much as that model says. On a kink, `kinks` has the last word.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..separable.evaluation import project, sample
from ..separable.problem import SeparableProblem
from ..status import RUNNING, USABLE, FitStatus
from .point import (
    Point,
    immobile,
    is_exact,
    least_visible_change,
    lost_terms,
    quadratic_for_errors,
    rounding,
    step_bounds,
    without_effect,
)
from .quadratic import Quadratic, effect, predicted_reduction

#: A decrement that is not worth a failure: this share of the norm of the residual, and
#: no more than that share of a standard error.
_NEGLIGIBLE, _MOST_LEFT = 1e-5, 0.1
#: How far to look for a rise, as a share of the norm of the residual.
_PROBE = 1e-3
#: With less than this share of the predicted curvature, standard errors mean nothing.
_FLAT = 0.05
#: Curvatures agree if they differ by less than this share of the predicted one.
_AGREEMENT = 0.25
#: An error of this many times the size of a parameter is as good as infinite.
_VAST = 1e3
#: A step of this many times its size is no last correction.
_RUNS_OFF = 10

_CONVERGED, _UNDETERMINED = FitStatus.CONVERGED.value, FitStatus.UNDETERMINED.value
_ROUNDING = FitStatus.ROUNDING.value


class Verdict(NamedTuple):
    """What a point is. The status `RUNNING` says that the rss is lower at `x`."""

    status: Number
    x: Array
    #: The parameters that the status concerns.
    parameters: Array
    #: Whether a success would stand whatever noise the model turned out to have.
    is_robust: Flag


class _Curvature(NamedTuple):
    x: Array
    #: The curvature of the rss, as a share of the predicted one, or NaN if none was found.
    curvature: Number
    is_lower: Flag


def probe_distance(fit: SeparableProblem, point: Point) -> Number:
    """Return the effect of a step that is short, but whose rise rounding cannot hide."""
    return fit.ops.maximum(_PROBE * point.norm, 2 * least_visible_change(fit, point))


def judge(fit: SeparableProblem, point: Point, has_converged: Flag) -> Verdict:
    """Test a point with an accurate Jacobian, which may meet the caller's tolerances."""
    ops, decrement = fit.ops, point.decrement
    errors = quadratic_for_errors(fit, point)
    parameters = without_effect(fit, point, errors)
    negligible = ops.minimum(_NEGLIGIBLE * point.norm, _MOST_LEFT * point.sigma)
    is_minimum = has_converged | (decrement <= negligible)
    status = ops.full(decrement, _CONVERGED)
    if ops.some(ops.no(is_minimum)):
        is_stalled = ops.no(is_minimum) & (decrement > least_visible_change(fit, point))
        # Rounding may also have stopped a parameter that is running off to a plateau.
        runs_off = ops.any(abs(point.step) > _RUNS_OFF * _sizes(fit, point))
        runs_off = runs_off & ops.no(is_minimum | is_exact(fit, point))
        status = ops.select(is_stalled | runs_off, FitStatus.STALLED.value, status)
    status = ops.select(ops.any(parameters), _UNDETERMINED, status)
    status = ops.select(_has_no_signal(fit, point), FitStatus.NO_SIGNAL.value, status)

    if (limits := step_bounds(fit, point.projection)) is not None:
        is_held = ((point.step == limits.low) | (point.step == limits.high)) & (
            status == _CONVERGED
        )
        parameters = parameters | (is_held & with_vast_error(fit, point, errors))

    distance = probe_distance(fit, point)
    verdict = Verdict(
        status, point.x, parameters, is_minimum & (distance <= _PROBE * point.norm)
    )
    verdict = ops.branch(
        status == _CONVERGED, partial(_probe, fit), verdict, point, distance
    )
    is_undetermined = verdict.status == _UNDETERMINED
    return ops.branch(is_undetermined, partial(_blame_rounding, fit), verdict, point)


def with_vast_error(fit: SeparableProblem, point: Point, errors: Quadratic) -> Array:
    """Return the parameters that have all but no effect, such as a width of 1e-9.

    Rounding alone decides whether the Jacobian still shows it.
    """
    return point.sigma * fit.ops.norms(errors.axes) > _VAST * _sizes(fit, point)


def _sizes(fit: SeparableProblem, point: Point) -> Array:
    """Return the size of each parameter, or infinity if it has always been zero."""
    xp = fit.ops.xp
    sizes = xp.maximum(xp.abs(point.x), xp.abs(fit.ops.of_fits(fit.x0, point.fits)))
    return xp.where(sizes > 0, sizes, xp.full_like(sizes, math.inf))


def _has_no_signal(fit: SeparableProblem, point: Point) -> Flag:
    ops, inert = fit.ops, lost_terms(fit, point).parameters
    if not ops.some(is_any := ops.any(inert)):
        return is_any
    return is_any & ops.no(ops.any(~inert & ~immobile(fit, point.projection)))


def _blame_rounding(fit: SeparableProblem, verdict: Verdict, point: Point) -> Verdict:
    """Tell a parameter that has no effect from one whose effect drowns in rounding."""
    ops = fit.ops
    function = fit.function(fit.model.names)
    at = sample(fit, point.projection)
    drowns = (rounding(fit, point) > point.sigma / 10) & ops.no(is_exact(fit, point))
    # So it does if the last digits of x change half the digits of the model.
    x = fit.parameters.nearest(at.x * (1 + 16 * fit.parameters.eps), at.fits)
    sizes = function.largest([at.value, function.values(x, at.fits) - at.value], at.fits)
    drowns = drowns | ops.any(sizes[1, ...] > math.sqrt(fit.model.eps) * sizes[0, ...])
    return verdict._replace(status=ops.select(drowns, _ROUNDING, verdict.status))


def _probe(
    fit: SeparableProblem, verdict: Verdict, point: Point, distance: Number
) -> Verdict:
    """Compare the rss with its quadratic model, a little way along k independent axes."""
    ops = fit.ops

    def along(verdict: Verdict, axis: Array) -> Verdict:
        is_open = verdict.status == _CONVERGED
        return ops.branch(
            is_open, partial(_probe_axis, fit), verdict, point, axis, distance
        )

    return ops.fold(along, verdict, point.quadratic.axes)


def _probe_axis(
    fit: SeparableProblem, verdict: Verdict, point: Point, axis: Array, distance: Number
) -> Verdict:
    ops, step = fit.ops, distance * axis
    forth = _curvature_along(fit, point, step)
    agrees = abs(forth.curvature - 1) < _AGREEMENT
    is_doubtful = ops.no(agrees) & ops.any(axis != 0)
    both_sides = partial(_probe_both_sides, fit)
    return ops.branch(is_doubtful, both_sides, verdict, point, step, distance, forth)


def _probe_both_sides(
    fit: SeparableProblem,
    verdict: Verdict,
    point: Point,
    step: Array,
    distance: Number,
    forth: _Curvature,
) -> Verdict:
    ops, xp = fit.ops, fit.ops.xp
    back = _curvature_along(fit, point, -step)
    # Beyond a bound or the model's domain, one side must stand for both.
    first = ops.select(xp.isnan(forth.curvature), back.curvature, forth.curvature)
    second = ops.select(xp.isnan(back.curvature), first, back.curvature)
    # If the two sides agree, the gradient is right, and the curvature is no noise.
    expected = ops.select(xp.isnan(forth.curvature + back.curvature), 1.0, first)
    is_robust = verdict.is_robust & ops.no(abs(second - expected) >= _AGREEMENT)

    status, is_flat = verdict.status, first + second < 2 * _FLAT
    is_far = distance > ops.maximum(point.sigma, 10 * _PROBE * point.norm)
    # So long a way was needed only because of rounding, and the model does not hold.
    if ops.some(is_inconclusive := is_far & ops.no(ops.minimum(first, second) < 4)):
        status = ops.select(
            is_inconclusive & ops.no(is_exact(fit, point)), _ROUNDING, status
        )
    effects = xp.abs(step) * point.quadratic.column_norms
    parameters = ops.select(
        is_flat, effects >= 0.1 * ops.largest(effects), verdict.parameters
    )
    status = ops.select(is_flat, _UNDETERMINED, status)
    status = ops.select(forth.is_lower | back.is_lower, RUNNING, status)
    return Verdict(
        status, ops.select(forth.is_lower, forth.x, back.x), parameters, is_robust
    )


def _curvature_along(fit: SeparableProblem, point: Point, step: Array) -> _Curvature:
    ops, model = fit.ops, point.quadratic
    x = fit.parameters.nearest(point.x + step, point.fits)
    trial, size = project(fit, point.projection, x), effect(ops, model, x - point.x)
    is_valid = (size > effect(ops, model, step) / 2) & (trial.obstacle == USABLE)
    rise = -point.reduction_to(trial)
    excess = (rise + predicted_reduction(ops, model, x - point.x)) / size / size
    if ops.some(is_lower := is_valid & (rise < 0)):
        is_lower = is_lower & (
            -rise > least_visible_change(fit, point) ** 2 + point.decrement**2
        )
    return _Curvature(x, ops.select(is_valid, 1 + excess, math.nan), is_lower)

"""The best coefficients at one x for a loss, by Newton's method as weighted least squares.

Up to second order, a loss is the sum of squares with the weights h, its curvature, for the
*working response* mean + score / h. So each step is a linear problem like any other, bounds
included. At the end such weights give the Jacobian too, and the search for x needs to know
nothing of the loss but its value.

As in Levenberg-Marquardt, a *damping* of one puts the loss's safe weights in the place of
h, and it falls while steps succeed. The first step starts from the mean at a nearby x,
which the basis may be unable to form. Coefficients exist from the first whole step on.
"""

import math
from typing import Any, NamedTuple

from ..._core.types import Array
from ..algebra import Number
from ..algebra.states import map_arrays
from ..data.base import Reweighting
from ..inputs.bounds import Box
from ..losses import Poisson, Slopes
from ..status import USABLE, FitStatus
from .coefficients import LossValue, Projection, solve_at, with_offset
from .problem import SeparableProblem

_MOST_STEPS = 50
# The factors for the damping after a success and a failure, and its least value.
_EASE, _STIFFEN, _LEAST_DAMPING = 0.1, 10.0, 1e-6
# The share of the squared `Projection.norm` that may be left to gain, at the least.
_TOLERANCE = 1e-10


class _Curves(NamedTuple):
    """The weighted model in m rows, and the derivatives of the loss there."""

    mean: Array
    slopes: Slopes


class _Sums(NamedTuple):
    """The numbers of each linear system."""

    #: The loss, which is infinite until there are coefficients, and the squared `norm`.
    loss: Number
    squared_norm: Number
    #: About the most that another step could gain, or zero if that is negligible.
    left: Number


class _Newton(NamedTuple):
    #: The last linear problem, with the model's values and the best coefficients so far.
    at: Projection
    curves: _Curves
    sums: _Sums
    damping: Number
    steps_left: Number


def scale_of(fit: SeparableProblem, fits: Array | None) -> Any:
    """Return `f_scale` in the unit of the data."""
    assert fit.loss is not None
    return fit.ops.factor(fit.loss.f_scale / fit.ops.of_fits(fit.data.unit, fits))


def _damped(fit: SeparableProblem, slopes: Slopes, damping: Number) -> Array:
    rest = fit.data.systems.ops.maximum(1 - damping, 0.0)
    factor = fit.data.for_curves
    return slopes.curvature * factor(rest) + slopes.weight * factor(damping)


def _working(fit: SeparableProblem, mean: Array, score: Array, h: Array) -> Reweighting:
    root = fit.data.xp.sqrt(h)
    return Reweighting(root, root * mean + score / root)


def reweighting(fit: SeparableProblem, at: Projection) -> Reweighting | None:
    """Return the linear problem that stands for the loss around a projection."""
    if fit.loss is None or at.loss is None:
        return None
    xp, mean, scale = fit.data.xp, at.loss.mean, scale_of(fit, at.fits)
    slopes = fit.loss.slopes(xp, fit.data.observed(at.fits), mean, scale)
    return _working(fit, mean, slopes.score, fit.loss.for_jacobian(xp, mean, scale, slopes))


def minimise_at(
    fit: SeparableProblem,
    fits: Array | None,
    x: Array,
    box: Box | None,
    values: Array,
    mean: Array | None,
) -> Projection:
    """Do as `solve_at` does, for a loss. `mean` is that at another x, if one is known."""
    ops, data, z = fit.ops, fit.data, fit.data.observed(fits)
    assert fit.loss is not None
    if mean is None and isinstance(fit.loss, Poisson):
        average = (data.totals([z])[0] + 1) / z.shape[0]
        mean = (z + data.for_curves(average)) / 2
    mean = z if mean is None else mean
    start = _Curves(mean, fit.loss.slopes(data.xp, z, mean, scale_of(fit, fits)))
    found = ops.iterate(
        lambda last: last.steps_left > 0,
        lambda last: _step(fit, last, *last.at[:4], last.curves),
        _step(fit, None, fits, x, box, values, start),
    )
    at, sums = found.at, map(data.systems.total, found.sums)
    root, norm, left = (ops.xp.sqrt(ops.maximum(total, 0.0)) for total in sums)
    is_lost = (at.obstacle == USABLE) & ops.no(root < math.inf)
    obstacle = ops.select(is_lost, FitStatus.NOT_FINITE.value, at.obstacle)
    # The next x may start from this mean, even if this x is of no use.
    if ops.some(is_usable := obstacle == USABLE):
        mean = ops.select(is_usable, found.curves.mean, mean)
    return at._replace(
        values=None if fit.slice_size else values,
        norm=norm,
        obstacle=obstacle,
        loss=LossValue(mean, root, left),
    )


def _step(
    fit: SeparableProblem,
    last: _Newton | None,
    fits: Array | None,
    x: Array,
    box: Box | None,
    values: Array,
    curves: _Curves,
) -> _Newton:
    ops, data, systems, (mean, slopes) = fit.ops, fit.data, fit.data.systems, curves
    h = slopes.weight if last is None else _damped(fit, slopes, last.damping)
    reduced = data.reduce(values, fits, 0, False, _working(fit, mean, slopes.score, h))
    at = solve_at(fit, fits, x, box, values, reduced)._replace(values=values)
    target = fit.model.times(values, systems.columns(with_offset(fit, at)))
    curves, sums, share = _towards(fit, fits, curves, data.weighted(target, fits), h)

    steps_left = ops.full(at.norm, _MOST_STEPS) if last is None else last.steps_left - 1
    if last is None:
        is_whole, select = share == 1, systems.ops.select
        sums = sums._replace(loss=select(is_whole, sums.loss, math.inf))
        found = _Newton(at, curves, sums, select(is_whole, _EASE, 1.0), steps_left)
    else:
        found = _judged(fit, last, _Newton(at, curves, sums, share, steps_left), share)
    goes_on = (at.obstacle == USABLE) & (systems.total(found.sums.left) > 0)
    return found._replace(steps_left=ops.select(goes_on, steps_left, 0))


def _towards(
    fit: SeparableProblem, fits: Array | None, last: _Curves, target: Array, h: Array
) -> tuple[_Curves, _Sums, Number]:
    """Go to the mean `target`, or the share of the way that the loss allows."""
    data, loss, scale, z = fit.data, fit.loss, scale_of(fit, fits), fit.data.observed(fits)
    xp, each, change = data.xp, data.systems.ops, target - last.mean
    share: Number = None
    assert loss is not None
    if isinstance(loss, Poisson):
        overshoot = data.largest([loss.overshoot(xp, z, last.mean, change)], fits)
        share = 1 / each.maximum(data.systems.of_columns(overshoot[0, ...]), 1.0)
        if each.some(share < 1):
            target = target - change * data.for_curves(1 - share)

    # The step has balanced the score that it expected. Only a surprise is left to act on.
    slopes = loss.slopes(xp, z, target, scale)
    surprise = xp.abs(slopes.score - last.slopes.score + h * change)
    # An outlier adds much to a robust loss, but little to the scatter of the estimates.
    scatter = [] if isinstance(loss, Poisson) else [xp.abs(slopes.score) ** 2]
    parts = loss.terms(xp, z, target, scale), surprise * surprise / slopes.weight
    value, left, size, *rest = data.totals([*parts, xp.abs(target) ** 2 * h, *scatter])
    squared_norm = rest[0] if scatter else abs(value)
    share = each.full(value, 1.0) if share is None else share

    tolerance = max((fit.polish * fit.tolerances.gtol) ** 2 / 10, _TOLERANCE)
    is_done = left <= tolerance * squared_norm + (10 * fit.model.eps) ** 2 * size
    left = each.select(
        share == 1, each.select(is_done, 0 * left, left), size + squared_norm
    )
    return _Curves(target, slopes), _Sums(value, squared_norm, left), share


def _judged(fit: SeparableProblem, last: _Newton, found: _Newton, share: Number) -> _Newton:
    """Return the state after that `share` of a step, which each system may refuse."""
    data, each, loss = fit.data, fit.data.systems.ops, found.sums.loss
    is_whole, has_coef = share == 1, last.sums.loss < math.inf
    is_taken = (found.sums.left == 0) | (loss < last.sums.loss) | each.no(has_coef)
    eased = each.maximum(_EASE * last.damping, _LEAST_DAMPING)
    damping = each.select(is_whole, eased, last.damping)
    if not each.some(each.no(is_taken & is_whole)):
        return found._replace(damping=damping)

    def chosen(new: Array, old: Array) -> Array:
        return data.xp.where(data.for_curves(is_taken), new, old)

    before, after = last.at.solution, found.at.solution
    coef = each.select(
        is_whole, after.coef, before.coef + share * (after.coef - before.coef)
    )
    solution = each.select(is_taken, after._replace(coef=coef), before)
    sums = found.sums._replace(loss=each.select(has_coef | is_whole, loss, math.inf))
    return _Newton(
        found.at._replace(solution=solution),
        map_arrays(chosen, found.curves, last.curves),
        each.select(is_taken, sums, last.sums),
        each.select(is_taken, damping, _STIFFEN * last.damping),
        found.steps_left,
    )

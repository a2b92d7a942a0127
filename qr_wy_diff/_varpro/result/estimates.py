"""The numbers at the end of a search, as a result has them."""

import math
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Number
from ..separable.problem import SeparableProblem
from ..solver.point import step_bounds
from ..solver.search import Outcome
from ..status import is_success
from .errors import ErrorFactors, coef_slopes, error_factors


class Estimates(NamedTuple):
    """The fields of a result, in the caller's units. The coefficients are n x c."""

    x: Array
    coef: Array
    rss: Number
    stderr_x: Array
    stderr_coef: Array
    cov_x: Array
    active_x: Array
    active_coef: Array
    dof: Number


def estimate(
    fit: SeparableProblem, outcome: Outcome, absolute_sigma: bool
) -> tuple[Estimates, ErrorFactors]:
    """Return the results. Without `absolute_sigma` the noise is estimated."""
    ops, xp, each, point = fit.ops, fit.ops.xp, fit.data.systems.ops, outcome.state.point
    at, unit = point.projection, ops.of_fits(fit.data.unit, point.fits)
    factors, dof = error_factors(fit, outcome, unit, absolute_sigma)
    root, _, unknown_x, own, within, amounts, rates, unknown_coef, _ = factors
    inherited = each.norms(each.transpose(coef_slopes(each, within, amounts, rates)))
    errors = xp.hypot(
        each.norms(each.transpose(own))[:, None, ...],
        xp.reshape(inherited, at.solution.coef.shape),
    )

    def infinite(where: Array, x: Array) -> Array:
        return xp.where(where, xp.full_like(x, math.inf), x)

    return Estimates(
        fit.parameters.whole(at.x),
        at.solution.coef * unit,
        (at.root_rss * unit) ** 2,
        infinite(unknown_x, ops.norms(ops.transpose(root))),
        infinite(unknown_coef[:, None, ...], errors),
        infinite(
            unknown_x[:, None, ...] & unknown_x, ops.matmul(root, ops.transpose(root))
        ),
        *_active(fit, outcome),
        dof,
    ), factors


def _active(fit: SeparableProblem, outcome: Outcome) -> tuple[Array, Array]:
    """Return -1 for what is on its lower bound and 1 on its upper one, unless on both."""
    ops, xp, point = fit.ops, fit.ops.xp, outcome.state.point
    at, coef = point.projection, point.projection.solution.coef

    def side(value: Array, low: Array, high: Array) -> Array:
        return xp.astype(value == high, xp.int8) - xp.astype(value == low, xp.int8)

    active_x, active_coef = (xp.zeros_like(x, dtype=xp.int8) for x in (at.x, coef))
    if (limits := step_bounds(fit, at)) is not None:
        # A success may have stopped short of its bound, by a step too small to matter.
        step = ops.select(is_success(outcome.state.status), point.step, xp.zeros_like(at.x))
        active_x = side(step, *limits)
    if at.coef_box is not None:
        box = (fit.data.systems.to_each(x)[:, None, ...] for x in at.coef_box)
        active_coef = side(coef, *box)
    return fit.parameters.with_zeros(active_x), active_coef

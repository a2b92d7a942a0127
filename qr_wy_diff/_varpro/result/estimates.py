"""The numbers at the end of a search, with their errors.

To first order the error of x is ``root @ u``, and that of one curve's coefficients is

    own @ v - within @ (amounts * (rates @ u)),

for independent standard normal u and v. The second term undoes what the error of x does
within the span of the basis. All errors then are sums of squares, which cannot cancel.
"""

import math
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..separable.coefficients import with_offset, without_held
from ..separable.jacobians import by_parameter, inverse, shares_of
from ..separable.problem import SeparableProblem
from ..solver.descent import State
from ..solver.point import least_visible_change, lost_terms, quadratic_for_errors
from ..solver.quadratic import undetermined
from ..status import USABLE, FitStatus

#: Where else the Jacobian at the last point gives standard errors, if it determines x.
_WITH_ERRORS = (
    FitStatus.LOST_TERM,
    FitStatus.MAX_NFEV,
    FitStatus.CALLBACK,
    FitStatus.STALLED,
    FitStatus.DOMAIN_EDGE,
)
# The standard deviation of a rounding error, in units of eps times the number, at most.
_ROUNDING_ERROR = 12**-0.5


class Estimates(NamedTuple):
    """The fields of a result, in the caller's units. The coefficients are n x c."""

    x: Array
    coef: Array
    rss: Number
    stderr_x: Array
    stderr_coef: Array
    cov_x: Array


class ErrorFactors(NamedTuple):
    """The factors above. All from `own` on are for each linear system."""

    #: With rows of zeros for the fixed parameters.
    root: Array
    #: Whether they mean anything, and which of the parameters have an infinite error.
    is_valid: Flag
    unknown_x: Array
    own: Array
    within: Array
    amounts: Array
    rates: Array
    unknown_coef: Array


def estimate(
    fit: SeparableProblem, state: State, absolute_sigma: bool
) -> tuple[Estimates, ErrorFactors]:
    """Return the results. Without `absolute_sigma` the noise is estimated."""
    ops, xp, each, at = fit.ops, fit.ops.xp, fit.data.systems.ops, state.point.projection
    unit = ops.of_fits(fit.data.unit, at.fits)
    factors = _error_factors(fit, state, unit, absolute_sigma)
    root, _, unknown_x, own, within, amounts, rates, unknown_coef = factors

    coef = at.solution.coef
    n, c, *systems = coef.shape
    slopes = each.matmul(within, by_parameter(each, amounts, rates))
    slopes = xp.reshape(slopes, (n * c, rates.shape[1], *systems))
    inherited = xp.reshape(each.norms(each.transpose(slopes)), coef.shape)
    errors = xp.hypot(each.norms(each.transpose(own))[:, None, ...], inherited)

    def infinite(where: Array, x: Array) -> Array:
        return xp.where(where, xp.full_like(x, math.inf), x)

    return Estimates(
        x=fit.parameters.whole(at.x),
        coef=coef * unit,
        rss=(at.norm * unit) ** 2,
        stderr_x=infinite(unknown_x, ops.norms(ops.transpose(root))),
        stderr_coef=infinite(unknown_coef[:, None, ...], errors),
        cov_x=infinite(
            unknown_x[:, None, ...] & unknown_x, ops.matmul(root, ops.transpose(root))
        ),
    ), factors


def _error_factors(
    fit: SeparableProblem, state: State, unit: Number, absolute_sigma: bool
) -> ErrorFactors:
    ops, xp, systems, each = fit.ops, fit.ops.xp, fit.data.systems, fit.data.systems.ops
    at, linear, n = state.point.projection, state.point.linearisation, fit.model.n
    root, noise, inert, is_valid = _root(fit, state, 1 / unit if absolute_sigma else None)
    if linear.source is None:  # Its derivative is by the parameters, at the coefficients.
        A, dA, rates = linear.A, -linear.X[:, :-1, ...], root
        amounts = xp.ones_like(dA[0, :, None, ...])
    else:
        (derivative, M), width = linear.source, fit.model.width
        A, dA = M[:, :n, ...], M[:, width : M.shape[0], ...]
        amounts = each.rows(with_offset(fit, at), derivative.layout.columns)
        rates = each.matmul(shares_of(fit, derivative), systems.to_each(root))
    held = at.solution.held_for_errors
    R, dA = without_held(each, A, dA, held)
    own = inverse(each, R, held)
    within = each.matmul(own, dA[:n, ...])
    own = own * (noise * unit * math.sqrt(1 + fit.model.is_complex))
    if ops.some(is_invalid := ops.no(is_valid)):
        own, within, amounts, rates, root = (
            ops.select(is_valid, x, xp.zeros_like(x))
            for x in (own, within, amounts, rates, root)
        )
    is_fixed = each.constant(fit.coef_bounds.low == fit.coef_bounds.high)
    unknown_x = fit.parameters.with_zeros(xp.astype(inert | is_invalid, xp.float64)) > 0
    root, unknown_coef = fit.parameters.with_zeros(root), (held | is_invalid) & ~is_fixed
    return ErrorFactors(
        root, is_valid, unknown_x, own, within, amounts * unit, rates, unknown_coef
    )


def _root(
    fit: SeparableProblem, state: State, noise: Number | None
) -> tuple[Array, Number, Array, Flag]:
    """Return `root` for the free parameters, the noise, the inert ones, and `is_valid`."""
    ops, xp, point = fit.ops, fit.ops.xp, state.point
    model, inert = quadratic_for_errors(fit, point), point.x != point.x
    is_valid = state.status == FitStatus.CONVERGED.value
    if ops.some(ops.no(is_valid)):
        inert = lost_terms(fit, point).parameters
        for status in _WITH_ERRORS:
            is_valid = is_valid | (state.status == status.value)
        is_valid = is_valid & ops.no(ops.any(undetermined(ops, model) & ~inert))
    if noise is None:
        noise, is_valid = point.sigma, is_valid & (point.projection.dof > 0)
    root = ops.transpose(model.axes) * noise

    # However good the data is, an error is no smaller than the step that rounding kept the
    # search from taking, nor than the rounding of x itself.
    is_short = point.decrement > noise
    if ops.some(is_short):
        is_short = is_short & (point.decrement <= least_visible_change(fit, point))
        left = point.step * xp.sqrt(1 - (noise / point.decrement) ** 2)
        left = ops.select(is_short, left, xp.zeros_like(left))
        root = xp.concat([root, left[:, None, ...]], axis=1)
    least = _ROUNDING_ERROR * fit.parameters.eps * xp.abs(point.x)
    errors = ops.norms(ops.transpose(root))
    if ops.some(ops.any(is_fine := (errors < least) & ~inert)):
        missing = ops.keep(is_fine, least * xp.sqrt(1 - (errors / least) ** 2))
        root = xp.concat([root, ops.diagonal_matrix(missing)], axis=1)
    return root, noise, inert, is_valid & (point.obstacle == USABLE)

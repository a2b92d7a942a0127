"""The errors at the end of a search, as factors of their covariance.

To first order the error of x is ``root @ u``, and that of one curve's coefficients is

    own @ v - within @ (amounts * (rates @ u)),

for independent standard normal u and v. The second term undoes what the error of x does
within the span of the basis. All errors then are sums of squares, which cannot cancel.
"""

import math
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number, Ops
from ..separable.coefficients import with_offset, with_rows, without_held
from ..separable.derivative import Derivative
from ..separable.jacobians import by_parameter, inverse, shares_of
from ..separable.problem import SeparableProblem
from ..solver.point import (
    MARGIN,
    Point,
    held_for_errors,
    jacobian_for_errors,
    least_visible_change,
    quadratic_for_errors,
    without_effect,
)
from ..solver.quadratic import Quadratic, compensated_steps, undetermined
from ..solver.search import Outcome
from ..status import USABLE, FitStatus, is_success
from .noise import noise_of, point_for_errors

#: The failures after which the last Jacobian gives standard errors, if it determines x.
_CUT_SHORT = (
    FitStatus.MAX_NFEV,
    FitStatus.CALLBACK,
    FitStatus.STALLED,
    FitStatus.DOMAIN_EDGE,
)
# The standard deviation of a rounding error, in units of eps times the number, at most.
_ROUNDING_ERROR = 12**-0.5
# What depends on an undetermined parameter is undetermined too, if to set that parameter
# free would multiply its error by this.
_INFLATION = 30
# A change of less than this share of the terms of the derivative may be their error.
_SLIGHT = 1e-3


class ErrorFactors(NamedTuple):
    """The factors above. Those from `own` to `unknown_coef` are for each linear system."""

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
    #: The derivative that they refer to, if this is a single fit.
    derivative: Derivative | None


class _Linear(NamedTuple):
    """How the coefficients follow from the data and from x, for unit noise."""

    own: Array
    within: Array
    amounts: Array
    #: The share of each derivative column in the derivative by each parameter.
    shares: Array


def coef_slopes(ops: Ops, within: Array, amounts: Array, rates: Array) -> Array:
    """Return by how much each entry of u lowers the n c coefficients, in its column."""
    slopes = ops.matmul(within, by_parameter(ops, amounts, rates))
    rows = within.shape[0] * amounts.shape[1]
    return ops.xp.reshape(slopes, (rows, rates.shape[1], *slopes.shape[2:]))


def joint_factor(ops: Ops, factors: ErrorFactors) -> Array:
    """Return a square F for each fit of a block, such that F F^H is the covariance.

    It is infinite where the errors mean nothing.
    """
    xp, (root, is_valid, _, own, within, amounts, rates, *_) = ops.xp, factors
    (k, used), n = root.shape[:2], own.shape[0]
    left = xp.concat(
        [xp.astype(root, own.dtype), -coef_slopes(ops, within, amounts, rates)]
    )
    if used > k:  # The rows of x span all that u does, so k columns can hold it.
        left = ops.adjoint(ops.echelon_form(ops.adjoint(left), k))
    left = ops.transpose(with_rows(ops, ops.transpose(left), k))
    factor = xp.concat([left, xp.concat([ops.zeros((k, n), own), own])], axis=1)
    return xp.where(is_valid, factor, xp.full_like(factor, math.inf))


def error_factors(
    fit: SeparableProblem, outcome: Outcome, unit: Number, absolute_sigma: bool
) -> tuple[ErrorFactors, Number]:
    """Return the factors, and the degrees of freedom."""
    ops, xp, systems, each = fit.ops, fit.ops.xp, fit.data.systems, fit.data.systems.ops
    point, status = point_for_errors(fit, outcome.state.point), outcome.state.status
    # A minimum that is singular in some parameters has the errors of the fit without them.
    if ops.some(ops.any(singular := outcome.parameters & is_success(status))):
        point = point._replace(projection=point.projection._replace(pinned=singular))
    at, held = point.projection, held_for_errors(fit, point)
    model, linear = quadratic_for_errors(fit, point), _linear(fit, point, held)
    unknown_x, unknown_coef = undetermined(ops, model), held
    is_valid, dof = point.obstacle == USABLE, at.dof
    if ops.some(ops.any(unknown_x) | ops.no(is_success(status))):
        is_valid = is_valid & _has_errors(fit, outcome, point, model)
        low, high = fit.parameters.box(at.fits)
        unknown_x, follows = _undetermined(
            fit, point, model, linear, unknown_x & (low < high)
        )
        unknown_coef = unknown_coef | follows
        lost = xp.astype(held & ~at.solution.held_for_errors, ops.real)
        spare = fit.parameters.k - xp.round(ops.sum(ops.sum(model.axes * model.B)))
        spare = spare + systems.total(each.sum(lost)) * at.solution.coef.shape[1]
        dof = ops.select(is_valid, dof + spare, dof)

    noise = noise_of(fit, at, dof, absolute_sigma)
    is_valid = is_valid & (noise < math.inf)
    root = _root(fit, point, model, noise, unknown_x)
    own, within, amounts, shares = linear
    own = own * (noise * unit * math.sqrt(1 + fit.model.is_complex))
    rates = each.matmul(shares, systems.to_each(root))
    if ops.some(is_invalid := ops.no(is_valid)):
        own, within, amounts, rates, root = (
            ops.select(is_valid, x, xp.zeros_like(x))
            for x in (own, within, amounts, rates, root)
        )
        low, high = fit.parameters.box(at.fits)
        unknown_x = unknown_x | (is_invalid & (low < high))
        unknown_coef = unknown_coef | is_invalid
    if at.coef_box is not None:
        unknown_coef = unknown_coef & systems.to_each(at.coef_box.low < at.coef_box.high)
    unknown_x = fit.parameters.with_zeros(xp.astype(unknown_x, ops.real)) > 0
    root = fit.parameters.with_zeros(root)
    source = point.linearisation.source
    derivative = None if source is None else source[0]
    return ErrorFactors(
        root,
        is_valid,
        unknown_x,
        own,
        within,
        amounts * unit,
        rates,
        unknown_coef,
        derivative,
    ), dof


def _has_errors(
    fit: SeparableProblem, outcome: Outcome, point: Point, model: Quadratic
) -> Flag:
    """Return whether the Jacobian describes the rss around the last point."""
    ops, status, unknown = fit.ops, outcome.state.status, without_effect(fit, point, model)
    is_explained = ops.no(ops.any(outcome.parameters & ~unknown))
    has_errors = is_success(status) | (status == FitStatus.NO_SIGNAL.value)
    has_errors = has_errors | ((status == FitStatus.UNDETERMINED.value) & is_explained)
    for failure in _CUT_SHORT:
        has_errors = has_errors | ((status == failure.value) & ops.no(ops.any(unknown)))
    return has_errors


def _linear(fit: SeparableProblem, point: Point, held: Array) -> _Linear:
    xp, each, n, linear = fit.ops.xp, fit.data.systems.ops, fit.model.n, point.linearisation
    if linear.source is None:  # Its derivative is by the parameters, at the coefficients.
        A, dA = linear.A, -linear.X[:, :-1, ...]
        amounts = xp.ones_like(dA[0, :, None, ...])
        shares = each.diagonal_matrix(xp.ones_like(point.x))
    else:
        (derivative, M), width = linear.source, fit.model.width
        A, dA = M[:, :n, ...], M[:, width : M.shape[0], ...]
        amounts = each.rows(with_offset(fit, point.projection), derivative.layout.columns)
        shares = shares_of(fit, derivative)
    R, dA = without_held(fit, A, dA, held)
    own = inverse(each, R, held)
    return _Linear(own, each.matmul(own, dA[:n, ...]), amounts, shares)


def _undetermined(
    fit: SeparableProblem, point: Point, model: Quadratic, linear: _Linear, left_out: Array
) -> tuple[Array, Array]:
    """Return the parameters and the coefficients that go with those that are `left_out`."""
    ops, xp, systems, each = fit.ops, fit.ops.xp, fit.data.systems, fit.data.systems.ops
    K, error = jacobian_for_errors(fit, point)[0], point.linearisation.error
    steps = ops.keep(left_out, compensated_steps(ops, model, K))
    effects = _INFLATION * ops.norms(ops.matmul(K, steps))
    if (sizes := point.linearisation.sizes) is not None:
        effects = effects + _SLIGHT * ops.norms(sizes[:, None, ...] * steps)
    if error is not None:
        effects = effects + MARGIN * ops.norms(ops.matmul(error, steps))

    def follows(ops: Ops, changes: Array, errors: Array, effects: Array) -> Array:
        return ops.any(ops.transpose(xp.abs(changes) > errors[:, None, ...] * effects))

    own, within, amounts, shares = linear
    slopes = coef_slopes(each, within, amounts, each.matmul(shares, systems.to_each(steps)))
    slopes = xp.reshape(slopes, (own.shape[0], amounts.shape[1], *slopes.shape[1:]))
    errors = each.norms(each.transpose(own))
    return (
        left_out | follows(ops, steps, ops.norms(model.axes), effects),
        follows(each, xp.max(xp.abs(slopes), axis=1), errors, systems.to_each(effects)),
    )


def _root(
    fit: SeparableProblem, point: Point, model: Quadratic, noise: Number, unknown: Array
) -> Array:
    """Return `root` for the free parameters."""
    ops, xp = fit.ops, fit.ops.xp
    root = ops.transpose(model.axes) * noise

    # However good the data is, an error is no smaller than the step that rounding kept the
    # search from taking, nor than the rounding of x itself.
    is_short = point.decrement > noise
    if ops.some(is_short):
        is_short = is_short & (point.decrement <= least_visible_change(fit, point))
        is_short = is_short & ops.no(ops.any(unknown))
        left = point.step * xp.sqrt(1 - (noise / point.decrement) ** 2)
        left = ops.select(is_short, left, xp.zeros_like(left))
        root = xp.concat([root, left[:, None, ...]], axis=1)
    least = _ROUNDING_ERROR * fit.parameters.eps * xp.abs(point.x)
    errors = ops.norms(ops.transpose(root))
    if ops.some(ops.any(is_fine := (errors < least) & model.is_free & ~unknown)):
        missing = ops.keep(is_fine, least * xp.sqrt(1 - (errors / least) ** 2))
        root = xp.concat([root, ops.diagonal_matrix(missing)], axis=1)
    return root

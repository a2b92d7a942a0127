"""A point of the search, and what follows from its linearisation."""

from ..._types import Array
from ..algebra import TINY, Flag, Number
from ..inputs.options import Box
from ..status import USABLE, FitStatus
from .objective import Objective, Point, Projection
from .quadratic import Quadratic, gauss_newton, quadratic

# A direction is determined if the Jacobian along it is this many times its own error.
_MARGIN = 10
#: A fit is exact if it leaves less than this share of the variation of the data.
_EXACT = 1e-6


def linearised(fit: Objective, projection: Projection, check: Flag = True) -> Point:
    """Return the point of a projection. With an obstacle, it predicts nothing."""
    ops, xp, frozen = fit.ops, fit.ops.xp, None
    projection, linear, obstacle = fit.linearise(projection, check)
    limits = step_bounds(fit, projection.x)
    if limits is not None:
        # The active set: the parameters that the gradient holds against a bound.
        frozen = xp.where(ops.vecmat(linear.r, linear.K) > 0, *limits) == 0
    model = quadratic(ops, linear.K, linear.r, linear.error, frozen)
    sigma = projection.norm / ops.maximum(projection.dof, 1.0) ** 0.5
    point = Point(
        projection, linear, obstacle, model, *gauss_newton(ops, model, limits), sigma
    )
    if projection.vanished is not None and ops.some(ops.any(projection.vanished)):
        # No search could bring back a column whose own parameter has lost all effect.
        others = (
            fit.in_box(ops.transpose(linear.moves)) & ~projection.vanished[:, None, ...]
        )
        is_dead = (model.column_norms <= TINY) & ~ops.any(others)
        is_lost = ops.any(projection.vanished) & ops.any(is_dead) & (obstacle == USABLE)
        obstacle = ops.select(is_lost, FitStatus.OUT_OF_RANGE.value, obstacle)
        point = point._replace(obstacle=obstacle)
    return point


def has_vanished(fit: Objective, projection: Projection) -> Flag:
    """Return whether any column is left out as zero."""
    if projection.vanished is None:
        return fit.ops.full(projection.norm, False)
    return fit.ops.any(projection.vanished)


def step_bounds(fit: Objective, x: Array) -> Box | None:
    """Return the steps from x that the bounds allow, or None if there are no bounds."""
    low, high = fit.parameters.box
    return Box(low - x, high - x) if fit.parameters.bounded else None


def rounding(fit: Objective, point: Point) -> Number:
    """Return the norm of the rounding error in the residual."""
    # The last digits of x change it too.
    of_x = fit.parameters.eps * fit.ops.norm(point.quadratic.column_norms * point.x)
    return point.linearisation.rounding + fit.eps * point.norm + of_x


def resolution(fit: Objective, point: Point) -> Number:
    """Return the root of the least change in the rss that rounding is sure not to hide."""
    error = rounding(fit, point)
    return 4 * (error * (point.norm + error)) ** 0.5


def is_exact(fit: Objective, point: Point) -> Flag:
    """Return whether the data has so little noise that rounding may set the errors."""
    size, variation = fit.data_norms(point.projection)
    share = max(_EXACT, 1000 * fit.eps)
    return (point.norm <= 100 * fit.eps * size) | (point.norm <= share * variation)


def spread(fit: Objective, point: Point) -> Quadratic:
    """Return the quadratic whose axes are the errors of x for unit noise.

    Eliminating the coefficients from the normal matrix of all the parameters leaves that
    of Kaufman's Jacobian, whichever Jacobian led here.
    """
    linear = fit.for_errors(point)
    if (
        linear is point.linearisation
        and linear.error is None
        and not fit.parameters.bounded
    ):
        return point.quadratic
    return quadratic(fit.ops, linear.K, linear.r, linear.error, margin=_MARGIN)


def lost_terms(fit: Objective, point: Point) -> tuple[Array, Array]:
    """Return the *idle* parameters, which move only terms at zero, and those terms."""
    ops, is_zero = fit.ops, fit.amplitudes(point.projection) == 0
    if not ops.some(ops.any(is_zero)):
        return point.x != point.x, is_zero
    moves = ops.transpose(point.linearisation.moves)
    idle = ops.any(moves) & ~ops.any(moves & ~is_zero[:, None, ...])
    return idle, ops.any(ops.transpose(moves & idle))

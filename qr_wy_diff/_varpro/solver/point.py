"""A point of the search, and what follows from its linearisation."""

from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..inputs.bounds import Box
from ..separable.coefficients import Projection, amplitudes
from ..separable.evaluation import linearise
from ..separable.jacobians import Linearisation, kaufman
from ..separable.problem import SeparableProblem
from ..status import USABLE, FitStatus
from .quadratic import Quadratic, gauss_newton, quadratic, undetermined

#: A direction is determined if the Jacobian along it is this many times its own error.
MARGIN = 10
#: A fit is exact if it leaves less than this share of the variation of the data.
_EXACT = 1e-6


class Point(NamedTuple):
    """All that is known at one x. Its `quadratic` is always that of Kaufman's Jacobian.

    The others add curvature, which would let them understate what a step can gain.
    """

    projection: Projection
    linearisation: Linearisation
    obstacle: Number
    quadratic: Quadratic
    #: The Gauss-Newton step within the bounds.
    step: Array
    #: The Newton decrement: the root of the reduction in the rss that `step` predicts.
    decrement: Number
    #: The noise of one point of the data. A decrement of that size is one standard error.
    sigma: Number

    @property
    def x(self) -> Array:
        return self.projection.x

    @property
    def fits(self) -> Array | None:
        return self.projection.fits

    @property
    def norm(self) -> Number:
        return self.projection.norm

    def reduction_to(self, other: Projection) -> Number:
        """Return by how much the rss is lower at another projection."""
        here, there = self.projection.root_rss, other.root_rss
        return (here - there) * (here + there)


class LostTerms(NamedTuple):
    """The parameters that are *inert*, as they move only terms at zero, and those terms."""

    parameters: Array
    columns: Array


def linearised(
    fit: SeparableProblem,
    projection: Projection,
    last: Point | None,
    may_be_final: Flag = True,
) -> Point:
    """Return the point of a projection. With an obstacle, it predicts nothing."""
    ops, xp, frozen = fit.ops, fit.ops.xp, None
    earlier = None if last is None else last.linearisation
    linear, obstacle = linearise(fit, projection, earlier, may_be_final)
    if projection.linearisation is not None:
        projection = projection._replace(linearisation=None)
    limits = step_bounds(fit, projection)
    if limits is not None:
        # The active set: the parameters that the gradient holds against a bound.
        frozen = xp.where(ops.vecmat(linear.r, linear.K) > 0, *limits) == 0
    model = quadratic(ops, linear.K, linear.r, linear.error, frozen)
    sigma = projection.norm / ops.maximum(projection.dof, 1.0) ** 0.5
    step, decrement = gauss_newton(ops, model, limits)
    if projection.loss is not None:
        decrement = xp.hypot(decrement, projection.loss.left)
    point = Point(projection, linear, obstacle, model, step, decrement, sigma)
    if ops.some(ops.any(projection.vanished)):
        # No search could bring back a column whose own parameter has lost all effect.
        others = (
            ops.transpose(linear.moves)[: fit.model.n, ...]
            & ~projection.vanished[:, None, ...]
        )
        is_dead = (model.column_norms <= ops.tiny) & ~ops.any(others)
        is_lost = ops.any(projection.vanished) & ops.any(is_dead) & (obstacle == USABLE)
        obstacle = ops.select(is_lost, FitStatus.OUT_OF_RANGE.value, obstacle)
        point = point._replace(obstacle=obstacle)
    return point


def is_accurate(fit: SeparableProblem, point: Point) -> bool:
    """Return whether the Jacobian is good enough for a verdict."""
    return point.linearisation.accuracy >= fit.final_accuracy


def step_bounds(fit: SeparableProblem, at: Projection) -> Box | None:
    """Return the steps from a projection that are allowed, or None if all are."""
    if not fit.parameters.bounded and at.pinned is None:
        return None
    steps = (side - at.x for side in fit.parameters.box(at.fits))
    return Box(*(x if at.pinned is None else fit.ops.keep(~at.pinned, x) for x in steps))


def immobile(fit: SeparableProblem, at: Projection) -> Array:
    """Return the parameters that are pinned, or that a fit's own bounds hold fixed."""
    limits = step_bounds(fit, at)
    return at.x != at.x if limits is None else limits.low == limits.high


def rounding(fit: SeparableProblem, point: Point) -> Number:
    """Return the norm of the rounding error in the residual."""
    # The last digits of x change it too.
    of_x = fit.parameters.eps * fit.ops.norm(point.quadratic.column_norms * point.x)
    return point.linearisation.rounding + fit.model.eps * point.norm + of_x


def least_visible_change(fit: SeparableProblem, point: Point) -> Number:
    """Return the root of the least change in the rss that rounding is sure not to hide."""
    error, loss = rounding(fit, point), point.projection.loss
    of_sum = 0.0 if loss is None else fit.model.eps * loss.root**2
    return 4 * (error * (point.norm + error) + of_sum) ** 0.5


def is_exact(fit: SeparableProblem, point: Point) -> Flag:
    """Return whether the data has so little noise that rounding may set the errors."""
    size, variation = fit.data.norms(point.projection.fits)
    share = max(_EXACT, 1000 * fit.model.eps)
    return (point.norm <= 100 * fit.model.eps * size) | (point.norm <= share * variation)


def held_for_errors(fit: SeparableProblem, point: Point) -> Array:
    """Return the coefficients that the errors leave out: a lost term is one of them."""
    held = point.projection.solution.held_for_errors
    if point.projection.coef_box is None:
        return held
    lost = lost_terms(fit, point).columns[: fit.model.n, ...]
    return held | (fit.data.systems.to_each(lost) & point.projection.solution.held)


def jacobian_for_errors(fit: SeparableProblem, point: Point) -> tuple[Array, Array]:
    """Return K and r with every coefficient free, but for those `held_for_errors`.

    Eliminating the coefficients from the normal matrix of all the parameters leaves that
    of Kaufman's Jacobian, whichever Jacobian led here.
    """
    linear = point.linearisation
    if point.projection.coef_box is None:
        return linear.K, linear.r
    K, r = kaufman(fit, linear.A, linear.X, held_for_errors(fit, point))
    return fit.ops.select(point.obstacle == USABLE, K, fit.ops.xp.zeros_like(K)), r


def quadratic_for_errors(fit: SeparableProblem, point: Point) -> Quadratic:
    """Return the quadratic whose axes are the errors of x for unit noise."""
    at, error = point.projection, point.linearisation.error
    is_free = not fit.parameters.bounded and at.pinned is None
    if is_free and at.coef_box is None and error is None:
        return point.quadratic
    frozen = None if is_free else immobile(fit, at)
    return quadratic(fit.ops, *jacobian_for_errors(fit, point), error, frozen, MARGIN)


def without_effect(fit: SeparableProblem, point: Point, model: Quadratic) -> Array:
    """Return the parameters that `model` leaves undetermined for no known reason."""
    found = undetermined(fit.ops, model)
    if not fit.ops.some(fit.ops.any(found)):
        return found
    return found & ~lost_terms(fit, point).parameters & ~immobile(fit, point.projection)


def lost_terms(fit: SeparableProblem, point: Point) -> LostTerms:
    """Return the terms that are zero and have parameters of their own."""
    ops, is_zero = fit.ops, amplitudes(fit, point.projection) == 0
    if not ops.some(ops.any(is_zero)):
        return LostTerms(point.x != point.x, is_zero)
    moves = ops.transpose(point.linearisation.moves)
    inert = ops.any(moves) & ~ops.any(moves & ~is_zero[:, None, ...])
    if fit.parameters.bounded:
        low, high = fit.parameters.box(point.fits)
        inert = inert & (low < high)
    return LostTerms(inert, ops.any(ops.transpose(moves & inert)))

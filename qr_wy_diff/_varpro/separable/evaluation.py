"""What the solver calls: the projection at an x, and its linearisation.

A single fit keeps the model's values and its derivative for the next of these steps. A
block would need too much memory for that. So it works on a slice of its fits at a time,
evaluates the model again where it must, and linearises a trial step at once.
"""

import math
from functools import partial

from ..._core.types import Array
from ..algebra import Flag, Number
from ..inputs.bounds import Box
from ..model.differences import Sample
from ..status import USABLE, FitStatus
from .coefficients import Projection, solve_at
from .derivative import differentiate, no_derivative
from .jacobians import Linearisation, linearise_at
from .problem import Accuracy, SeparableProblem
from .reweighting import minimise_at, reweighting
from .weak_directions import refined, weak_directions, with_measured_noise

_NOT_FINITE = FitStatus.NOT_FINITE.value
# With no weak direction, a smaller relative error of the derivative decides nothing.
_NEGLIGIBLE = 1e-4


def first_projection(
    fit: SeparableProblem, fits: Array | None, values: Array | None = None
) -> Projection:
    """Return the projection at the start, where the model may be known to have `values`."""
    ops, box = fit.ops, None
    x, unit = ops.of_fits((fit.x0, fit.data.unit), fits)
    if fit.coef_bounds is not None:
        box = Box(*(side / unit for side in ops.of_fits(fit.coef_bounds, fits)))
    if values is None:
        return _project(fit, fits, x, box, None, True)
    return _solve_slice(fit, fits, x, box, None, values)


def project(
    fit: SeparableProblem,
    near: Projection,
    x: Array,
    *,
    coef_box: Box | None = None,
    for_step: bool = False,
) -> Projection:
    """Solve at `x` for the fits of the projection `near`, within its bounds or others.

    `for_step` says that a call of `linearise` is likely to follow.
    """
    mean = near.loss.mean if near.loss is not None else None
    found = _project(fit, near.fits, x, coef_box or near.coef_box, mean, for_step)
    return found if near.pinned is None else found._replace(pinned=near.pinned)


def project_all_at(fit: SeparableProblem, near: Projection, x: Array) -> Projection:
    """Solve for the fits of `near` at one x on the host, moved within their bounds."""
    ops = fit.ops
    x = fit.parameters.nearest(ops.repeat(x, near.norm), near.fits)
    first = None if near.fits is None else near.fits[:1]
    if first is None or fit.data.args(first) or not fit.parameters.is_shared:
        return _project(fit, near.fits, x, near.coef_box, None, False)
    values = _values(fit, x[:, :1], first)  # They serve every fit.

    def solve(fits: Array, x: Array, box: Box | None) -> Projection:
        shape = *values.shape[:2], fits.shape[0]
        return _solve_slice(fit, fits, x, box, None, ops.xp.broadcast_to(values, shape))

    return ops.in_slices(fit.slice_size, solve, near.fits, x, near.coef_box)


def _project(
    fit: SeparableProblem,
    fits: Array | None,
    x: Array,
    box: Box | None,
    mean: Array | None,
    for_step: bool,
) -> Projection:
    if for_step and fit.slice_size and fit.accuracy == Accuracy.FORWARD and not fit.loss:
        return fit.ops.in_slices(
            fit.slice_size, partial(_project_and_linearise, fit), fits, x, box
        )
    return fit.ops.in_slices(fit.slice_size, partial(_solve_slice, fit), fits, x, box, mean)


def _values(fit: SeparableProblem, x: Array, fits: Array | None) -> Array:
    return fit.model.values(x, fit.data.args(fits), fit.model.names)


def _solve_slice(
    fit: SeparableProblem,
    fits: Array | None,
    x: Array,
    box: Box | None,
    mean: Array | None = None,
    values: Array | None = None,
) -> Projection:
    """Return the projection of one slice. A loss starts from any `mean` it is given."""
    values = _values(fit, x, fits) if values is None else values
    if fit.loss is not None:
        return minimise_at(fit, fits, x, box, values, mean)
    return solve_at(fit, fits, x, box, values, fit.data.reduce(values, fits, 0, True))


def _project_and_linearise(
    fit: SeparableProblem, fits: Array, x: Array, box: Box | None
) -> Projection:
    at = Sample(x, _values(fit, x, fits), fits)
    derivative = differentiate(fit, at, fit.analytic, Accuracy.FORWARD, None)
    reduced = fit.data.reduce(derivative.matrix, fits, 0, True)
    found = solve_at(fit, fits, x, box, at.value, reduced)
    linear = linearise_at(fit, found, derivative, reduced.M, Accuracy.FORWARD)
    # The fault may be the derivative's, which shares the reduction.
    if not fit.ops.is_traced:
        is_doubtful, again = found.obstacle == _NOT_FINITE, partial(_solve_slice, fit)
        found = fit.ops.branch(is_doubtful, lambda _, *at: again(*at), found, fits, x, box)
    return found._replace(linearisation=linear)


def sample(fit: SeparableProblem, at: Projection) -> Sample:
    """Return the model at a projection."""
    values = _values(fit, at.x, at.fits) if at.values is None else at.values
    return Sample(at.x, values, at.fits)


def linearise(
    fit: SeparableProblem, at: Projection, last: Linearisation | None, may_be_final: Flag
) -> tuple[Linearisation, Number]:
    """Return the linearisation, and the obstacle to it or to the projection.

    `last` is that at an earlier point. With an obstacle, the Jacobian is zero.
    """
    ops, accuracy, analytic = fit.ops, fit.accuracy, fit.analytic
    earlier = None if last is None or last.source is None else last.source[0]
    # A forward difference needs a calibrated step, and cannot follow a weak direction.
    if earlier is None or earlier.amounts is not None or ops.some(may_be_final):
        accuracy = max(accuracy, fit.final_accuracy)
    if earlier is not None and earlier.analytic == fit.model.supplied:
        analytic = earlier.analytic  # Autodiff may have failed.
    work = partial(_linearise, fit, analytic, accuracy, last)
    linear = at.linearisation or ops.in_slices(fit.slice_size, work, at)
    is_usable = at.obstacle == USABLE
    if not ops.some(is_broken := ops.no(is_usable & _is_finite(fit, linear))):
        return linear, at.obstacle

    # Autodiff gives 0 * inf = NaN at points where the model is smooth, and a forward
    # difference may have left the model's domain.
    may_improve = accuracy == Accuracy.FORWARD or analytic != fit.model.supplied
    if may_improve and not ops.is_traced:
        accuracy = max(accuracy, Accuracy.CALIBRATED)
        work = partial(_linearise, fit, fit.model.supplied, accuracy, last)
        linear = ops.branch(
            is_broken & is_usable,
            lambda _, at: ops.in_slices(fit.slice_size, work, at),
            linear,
            at,
        )
    is_fine = is_usable & _is_finite(fit, linear)
    overflows = ops.largest(linear.sizes) == math.inf
    cause = ops.select(
        overflows, FitStatus.OUT_OF_RANGE.value, ops.full(at.norm, _NOT_FINITE)
    )
    K, r, error = (ops.select(is_fine, x, ops.xp.zeros_like(x)) for x in linear[:3])
    obstacle = ops.select(is_fine | ops.no(is_usable), at.obstacle, cause)
    return linear._replace(K=K, r=r, error=error), obstacle


def _is_finite(fit: SeparableProblem, linear: Linearisation) -> Flag:
    return fit.ops.norm(linear.K) < math.inf


def _linearise(
    fit: SeparableProblem,
    analytic: tuple[str, ...],
    accuracy: Accuracy,
    last: Linearisation | None,
    projection: Projection,
) -> Linearisation:
    ops, at = fit.ops, sample(fit, projection)
    earlier = None if last is None or last.source is None else last.source[0]
    if is_usable := ops.some(projection.obstacle == USABLE):
        derivative = differentiate(fit, at, analytic, accuracy, earlier)
    else:
        derivative = no_derivative(fit, at)
    weights = reweighting(fit, projection)
    M = fit.data.reduce(derivative.matrix, at.fits, 0, False, weights).M
    is_forward = accuracy == Accuracy.FORWARD
    is_negligible = is_usable and is_forward and last is not None and last.error is None
    linear = linearise_at(fit, projection, derivative, M, accuracy, not is_negligible)
    if is_forward or not (is_usable and ops.some(_is_finite(fit, linear))):
        return linear

    if analytic and accuracy == Accuracy.MEASURED:
        derivative = with_measured_noise(fit, at, derivative, linear.sizes)
        linear = linearise_at(fit, projection, derivative, M, accuracy)
    directions = weak_directions(fit, linear)
    if not ops.some(ops.any(directions.is_weak)):
        # In a block all fits need an error, if any does.
        is_negligible = not fit.slice_size and ops.largest(derivative.errors) < _NEGLIGIBLE
        return linear._replace(error=None) if is_negligible else linear
    better = refined(fit, projection, at, derivative, linear, directions)
    if better is derivative:
        return linear
    M = fit.data.reduce(better.matrix, at.fits, 0, False, weights).M
    return linearise_at(fit, projection, better, M, accuracy)

"""The linearised sum of squares ||r + J p||^2, and its minima within limits on p."""

from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number, Ops, bounded_least_squares
from ..inputs.bounds import Box

# A parameter with a larger share in a direction that is left out is undetermined.
_SHARE = 1e-4
# The search for the damping converges quadratically, and seldom needs five.
_MOST_NEWTON_STEPS = 30


class Quadratic(NamedTuple):
    """The rss as a function of the step p, less what no step can change: ||B p - b||^2."""

    B: Array
    b: Array
    #: Steps, in rows, whose effects on the residual are orthonormal. For a direction that
    #: is left out, this row and that of B are zero.
    axes: Array
    #: The norms of the columns of J, and which parameters may move.
    column_norms: Array
    is_free: Array


class _Damping(NamedTuple):
    """The search for the damping, in the singular vectors of the scaled Jacobian."""

    gradient: Array
    squares: Array
    radius: Number
    value: Number
    steps_left: Number


def quadratic(
    ops: Ops, J: Array, r: Array, error: Array, frozen: Array = None, margin: float = 1
) -> Quadratic:
    """Return the quadratic for the parameters that are not `frozen`.

    The error of J p is about the norm of ``error @ p``. Directions in which J p is less
    than `margin` times that are left out: there the Jacobian is noise. None says that
    there are no such directions.
    """
    sizes = ops.norms(J)
    is_free = sizes > (ops.tiny if error is None else margin * ops.norms(error) + ops.tiny)
    if frozen is not None:
        is_free = is_free & ~frozen
    weights = ops.keep(is_free, 1 / (sizes + ops.tiny))
    U, singular, V_T = ops.svd(J * weights)
    steps, noise = V_T * weights, 4 * ops.eps
    if error is not None:
        noise = noise + margin * ops.norms(ops.matmul(error, ops.transpose(steps)))
    b, inverse = -ops.vecmat(r, U), 1 / singular
    if ops.some(ops.any(is_noise := singular <= noise)):
        b, singular, inverse = (ops.keep(~is_noise, x) for x in (b, singular, inverse))
    B = singular[:, None, ...] * V_T * ops.keep(is_free, sizes)
    return Quadratic(B, b, steps * inverse[:, None, ...], sizes, is_free)


def undetermined(ops: Ops, model: Quadratic) -> Array:
    """Return which parameters take part in a direction that was left out."""
    return ops.sum(model.axes * model.B) < 1 - _SHARE


def compensated_steps(ops: Ops, model: Quadratic, J: Array) -> Array:
    """Return unit steps of the parameters in columns, less what `model` can undo of each.

    J is the Jacobian that it came from. The step of a determined parameter is zero.
    """
    axes = ops.transpose(model.axes)
    undone = ops.matmul(axes, ops.matmul(ops.transpose(ops.matmul(J, axes)), J))
    return ops.diagonal_matrix(ops.xp.ones_like(model.column_norms)) - undone


def effect(ops: Ops, model: Quadratic, step: Array) -> Number:
    """Return the norm of the change that a step makes in the residual."""
    return ops.norm(ops.matvec(model.B, step))


def predicted_reduction(ops: Ops, model: Quadratic, step: Array) -> Number:
    """Return by how much a step lowers the sum of squares."""
    change = ops.matvec(model.B, step)
    return ops.dot(change, 2 * model.b - change)


def gauss_newton(ops: Ops, model: Quadratic, limits: Box | None) -> tuple[Array, Number]:
    """Return the best step within `limits`, and the root of its predicted reduction."""
    found = ops.vecmat(model.b, model.axes), ops.norm(model.b)
    if limits is None:
        return found

    def bounded(
        found: tuple[Array, Number], model: Quadratic, limits: Box
    ) -> tuple[Array, Number]:
        step = bounded_least_squares(ops, model.B, model.b, *limits, found[0])
        return step, ops.xp.sqrt(ops.maximum(predicted_reduction(ops, model, step), 0.0))

    return ops.branch(_exceeds(ops, found[0], limits), bounded, found, model, limits)


def levenberg_marquardt(
    ops: Ops, model: Quadratic, scale: Array, radius: Number, limits: Box | None
) -> Array:
    """Return the best step within `limits` for which ||scale * p|| is about `radius`."""
    xp, step = ops.xp, ops.vecmat(model.b, model.axes)
    is_long = ops.norm(scale * step) > 1.1 * radius
    undamped = step, ops.full(radius, 0.0)
    step, damping = ops.branch(
        is_long, lambda _, *rest: _damped(ops, *rest), undamped, model, scale, radius
    )
    if limits is None:
        return step

    def bounded(step: Array, model: Quadratic, penalty: Array, limits: Box) -> Array:
        A = xp.concat([model.B, ops.diagonal_matrix(penalty)], axis=0)
        b = xp.concat([model.b, xp.zeros_like(step)], axis=0)
        return bounded_least_squares(ops, A, b, *limits, step)

    penalty = xp.sqrt(damping) * scale
    return ops.branch(_exceeds(ops, step, limits), bounded, step, model, penalty, limits)


def _damped(
    ops: Ops, model: Quadratic, scale: Array, radius: Number
) -> tuple[Array, Number]:
    """Return the step that ends on the boundary of the region, and its damping."""
    xp = ops.xp
    U, singular, V_T = ops.svd(model.B / scale)
    gradient, squares = singular * ops.vecmat(model.b, U), singular * singular
    least = ops.largest(squares) * ops.eps**2 + ops.tiny
    damping = ops.maximum(ops.largest(xp.abs(gradient) / radius - squares), least)

    def parts(state: _Damping) -> Array:
        return state.gradient / (state.squares + state.value)

    def is_long(state: _Damping) -> Flag:
        return (ops.norm(parts(state)) > 1.01 * state.radius) & (state.steps_left > 0)

    def newton(state: _Damping) -> _Damping:
        # On 1 / ||step||, which is concave, so that it never overshoots.
        size = ops.norm(step := parts(state))
        rate = ops.norm(step / size / xp.sqrt(state.squares + state.value))
        value = state.value + (size / state.radius - 1) / rate / rate
        return state._replace(value=value, steps_left=state.steps_left - 1)

    start = _Damping(
        gradient, squares, radius, damping, ops.full(radius, _MOST_NEWTON_STEPS)
    )
    found = ops.iterate(is_long, newton, start)
    return ops.keep(model.is_free, ops.vecmat(parts(found), V_T) / scale), found.value


def _exceeds(ops: Ops, step: Array, limits: Box) -> Flag:
    return ops.any((step < limits.low) | (step > limits.high))

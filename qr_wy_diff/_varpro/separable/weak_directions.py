"""A better derivative, where little of it moves the residual.

Only the part of the derivative outside the span of the basis moves the residual. That
can be a millionth of it: on an axis of Julian dates, a frequency mostly turns its sine
and cosine into each other. Steps short enough for that rotation leave the rest to
rounding. So along such a *weak direction* the rest is differenced by itself. With

    basis(x + h) = basis(x) (I + G) + N,        N orthogonal to basis(x),

the matrix N (I + G)^-1 depends on the span at x + h alone, and allows long steps. Its
derivative is the part that is wanted.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.types import Array
from ..algebra import Flag, Number
from ..model.differences import UNUSABLE, Estimate, Function, Line, Sample, calibrate
from .coefficients import Projection, amplitudes, replace_held
from .derivative import Derivative, layout
from .jacobians import Linearisation
from .problem import SeparableProblem

# A direction is weak only if no more than this share of its derivative moves the residual.
_WEAK = 1e-2
# The relative error of a Jacobian that is not worth improving.
_ACCURATE = 1e-5
# The basis turns if it changes this many times as fast as x does, relative to their sizes.
_TURNS = 30


class WeakDirections(NamedTuple):
    """The singular directions of K, with its columns in units of their `sizes`."""

    #: The steps in rows, and the matrix that gives the amount of each in any other.
    steps: Array
    amounts: Array
    #: The share of the derivative along each that moves the residual.
    ratios: Array
    is_weak: Array


class _Refined(NamedTuple):
    """The derivative along a step, and its relative error, which is infinite for none."""

    derivative: Array
    error: Number


def weak_directions(fit: SeparableProblem, linear: Linearisation) -> WeakDirections:
    """Return the directions, of which those that change nothing at all are not weak."""
    ops, sizes = fit.ops, linear.sizes
    weights = ops.keep(sizes > ops.tiny, 1 / sizes)
    _, ratios, V_T = ops.svd(linear.K * weights)
    steps = V_T * weights
    ratios = ratios + ops.xp.astype(~ops.any(ops.transpose(steps != 0)), ratios.dtype)
    return WeakDirections(steps, V_T * sizes, ratios, ratios < _WEAK)


def _line(fit: SeparableProblem, at: Sample, step: Array, sizes: Array) -> Line:
    pivot = fit.ops.xp.argmax(abs(step) * sizes, axis=0)
    return Line(at, step / fit.ops.entry(step, pivot), pivot)


def with_measured_noise(
    fit: SeparableProblem, at: Sample, derivative: Derivative, sizes: Array
) -> Derivative:
    """Find the noise of the model, on a line along which all parameters matter equally."""
    ops, xp, model = fit.ops, fit.ops.xp, fit.model
    low, high = fit.parameters.box(at.fits)
    step = ops.keep(sizes > ops.tiny, 1 / sizes)
    step = ops.keep(low < high, xp.where(high - at.x >= at.x - low, step, -step))

    def measure(noise: Array, at: Sample, step: Array, sizes: Array) -> Array:
        found = calibrate(fit.function(model.names), _line(fit, at, step, sizes))
        # Values that follow no smooth curve at any scale are mostly noise.
        is_erratic = (found.error >= UNUSABLE) & (found.error < math.inf)
        return xp.maximum(noise, ops.select(is_erratic, xp.ones_like(noise), found.noise))

    noise = ops.branch(ops.any(step != 0), measure, derivative.noise, at, step, sizes)
    least = ops.largest(noise[model.span(derivative.analytic), ...])
    return derivative._replace(errors=xp.maximum(derivative.errors, least), noise=noise)


def refined(
    fit: SeparableProblem,
    projection: Projection,
    at: Sample,
    rough: Derivative,
    linear: Linearisation,
    directions: WeakDirections,
) -> Derivative:
    """Difference anew along the weak directions in which the Jacobian is inaccurate."""
    ops, xp, model, k = fit.ops, fit.ops.xp, fit.model, fit.parameters.k
    errors = ops.norms(ops.matmul(linear.error, ops.transpose(directions.steps)))
    errors = errors / (directions.ratios + model.eps**2)
    is_due = directions.is_weak & (errors > max(_ACCURATE, 100 * model.eps ** (2 / 3)))
    # Terms that merge or run off are weak too, and would hold up a block.
    if fit.slice_size:
        is_due = is_due & _turns(fit, projection, rough, linear)
    if not ops.some(ops.any(is_due)):
        return rough
    held = fit.data.systems.least(projection.solution.held_for_errors)
    moved = sorted(set(rough.layout.columns.tolist()))
    places = [
        *zip(rough.layout.directions.tolist(), rough.layout.columns.tolist(), strict=True)
    ]
    blocks, new_amounts = [rough.matrix], []
    new_errors: list[Number] = []
    # What is left for the parameters, once each new direction has taken its part of a step.
    rest = ops.diagonal_matrix(xp.ones_like(at.x))
    for i in range(k):
        step, error = directions.steps[i, ...], errors[i, ...]
        none = _Refined(model.library.xp.zeros_like(at.value), ops.full(error, math.inf))
        to_beat = ops.minimum(error / 10, UNUSABLE)
        found = ops.branch(
            is_due[i, ...],
            partial(_along, fit),
            none,
            at,
            held,
            step,
            linear.sizes,
            to_beat,
        )
        if not ops.some(is_better := found.error < math.inf):
            continue
        amount = ops.select(is_better, directions.amounts[i, ...], 0 * step)
        rest = rest - step[:, None, ...] * amount
        places += [(k + len(new_errors), j) for j in moved]
        blocks += [found.derivative[:, j : j + 1, ...] for j in moved]
        new_errors.append(ops.select(is_better, found.error, 0 * error))
        new_amounts.append(amount)
    if not new_errors:
        return rough
    return rough._replace(
        matrix=model.join(blocks),
        layout=layout(tuple(places), k + len(new_errors), model.width),
        errors=xp.concat([rough.errors, xp.stack(new_errors)], axis=0),
        amounts=xp.concat([rest, xp.stack(new_amounts)], axis=0),
    )


def _turns(
    fit: SeparableProblem, at: Projection, rough: Derivative, linear: Linearisation
) -> Flag:
    """Return whether a parameter may be turning columns into each other, and fast."""
    ops, directions = fit.ops, rough.layout.directions.tolist()
    terms = ops.norm(at.column_norms * amplitudes(fit, at)[: fit.model.n, ...])
    is_fast = ops.norm(at.x * linear.sizes) > _TURNS * terms
    return is_fast & (len(set(directions)) < len(directions))


def _along(
    fit: SeparableProblem,
    none: _Refined,
    at: Sample,
    held: Array,
    step: Array,
    sizes: Array,
    to_beat: Number,
) -> _Refined:
    """Return the derivative along a step, with its outer part differenced apart."""
    ops, model, line = fit.ops, fit.model, _line(fit, at, step, sizes)
    whole = calibrate(fit.function(model.names), line)

    def split(
        none: _Refined, line: Line, whole: Estimate, held: Array, to_beat: Number
    ) -> _Refined:
        at = line.at
        aligned = line._replace(at=at._replace(fits=(at, held)))
        outer = calibrate(_aligned(fit), aligned, whole.step)
        inner = model.times(at.value, _inside(fit, at, held, whole.derivative))
        share = (outer.first / outer.step) / (whole.first / whole.step)
        error = ops.maximum(outer.error * ops.minimum(share, 1.0), 4 * model.eps)
        found = _Refined(inner + outer.derivative, error)
        return ops.select(outer.error < to_beat, found, none)  # type: ignore[no-any-return]

    found = ops.branch(whole.error < UNUSABLE, split, none, line, whole, held, to_beat)
    length = ops.factor(ops.entry(step, line.pivot))
    return found._replace(derivative=found.derivative * length)


def _aligned(fit: SeparableProblem) -> Function:
    """Return basis(x) + N (I + G)^-1. For `fits` it takes the sample at x, and `held`."""
    ops, xp, model = fit.ops, fit.ops.xp, fit.model
    function, width = fit.function(model.names), model.width

    def values(x: Array, centre: tuple[Sample, Array]) -> Array:
        at, held = centre
        change = function.values(x, at.fits) - at.value
        G = _inside(fit, at, held, change)
        identity = ops.diagonal_matrix(xp.ones_like(G[0, ...]))
        R = ops.r_factor(xp.concat([identity + G, identity], axis=1))[:width, ...]
        back = ops.solve(R[:, :width, ...], R[:, width:, ...])
        return at.value + model.times(change - model.times(at.value, G), back)

    def largest(matrices: list[Array], centre: tuple[Sample, Array]) -> Array:
        return function.largest(matrices, centre[0].fits)

    return function._replace(
        values=values, largest=largest, places=lambda centre: centre[0].fits
    )


def _inside(fit: SeparableProblem, at: Sample, held: Array, change: Array) -> Array:
    """Return the G for which ``at.value @ G`` is the part of `change` in the span."""
    ops, n, width = fit.ops, fit.model.n, fit.model.width
    M = fit.data.reduce(fit.model.join([at.value, change]), at.fits).M
    M = fit.data.systems.rows(M[:, : 2 * width, ...])
    R = ops.r_factor(replace_held(ops, M[:, :n, ...], M[:, width:, ...], held))[:n, ...]
    G = ops.solve(R[:, :n, ...], R[:, n:, ...])
    return ops.xp.concat([G, ops.zeros((width - n, width), G)], axis=0)

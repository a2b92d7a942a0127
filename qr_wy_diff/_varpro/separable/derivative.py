"""The derivative of the model: given, from autodiff, or from differences."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..model.base import Entry
from ..model.differences import (
    Sample,
    axes,
)
from ..model.verification import DerivativeToVerify
from .problem import Accuracy, SeparableProblem
from .slopes import Calibration, Difference, difference, in_groups


class Layout(NamedTuple):
    """Where each of the q derivative columns belongs. These are NumPy arrays."""

    #: The direction of each one, and the column of the model that it moves.
    directions: Array
    columns: Array
    #: The same as matrices of q rows, with a one in each row.
    to_direction: Array
    to_column: Array


@lru_cache(maxsize=16)
def layout(places: tuple[tuple[int, int], ...], directions: int, width: int) -> Layout:
    """Return the layout of pairs (direction, column), of which there are so many."""
    i, j = np.array(places, int).reshape(-1, 2).T.copy()
    return Layout(i, j, np.eye(directions)[i], np.eye(width)[j])


class Derivative(NamedTuple):
    """The derivatives of the model's columns along some directions, without the zeros."""

    #: The m-row matrix of the model's values, followed by the q derivative columns.
    matrix: Array
    layout: Layout
    #: The error along each direction, relative to the size of the derivative.
    errors: Array
    #: The relative noise in each column of the model, as far as it is known.
    noise: Array
    #: The functions that were not differenced.
    analytic: tuple[str, ...]
    #: One for each parameter, if this is a single fit and any function is differenced.
    calibrations: tuple[Calibration, ...] = ()
    #: The steps, if they were guessed. Their rounding is still to be added to `errors`.
    guessed_steps: Array | None = None
    #: The amount of each direction in a step. None says that they are the parameters.
    amounts: Array | None = None


def differentiate(
    fit: SeparableProblem,
    at: Sample,
    analytic: tuple[str, ...],
    accuracy: Accuracy,
    last: Derivative | None,
) -> Derivative:
    """Return the derivative by the parameters. `last` is that at an earlier point."""
    ops, model, k = fit.ops, fit.model, fit.parameters.k
    entries = _analytic_entries(fit, analytic, at.x, at.fits)
    last = last if last is not None and last.analytic == analytic else None
    is_forward = accuracy == Accuracy.FORWARD
    noise = ops.zeros((model.width,), at.x) + model.eps
    noise = last.noise if is_forward and last is not None else noise
    is_exact = ops.is_traced and analytic == model.varying  # No better one will follow.
    is_guessed = is_forward and last is None and not is_exact
    least = math.sqrt(model.eps) if is_guessed else math.sqrt(model.m) / 2 * model.eps

    found: list[Difference] = []
    if names := [name for name in model.varying if name not in analytic]:
        function, span = fit.function(names), model.span(names)
        lines = axes(function, at._replace(value=at.value[:, span, ...]))
        earlier = [None] * k if last is None else last.calibrations
        shared = in_groups(fit, function, lines, accuracy, earlier)
        for i, (line, known) in enumerate(zip(lines, earlier, strict=True)):
            part = shared.get(i) or difference(fit, function, line, is_forward, known)
            found.append(part)
            entries += [(i, span.start + j, x) for j, x in part.columns.items()]
            if not is_forward:
                noise[span, ...] = ops.xp.maximum(noise[span, ...], part.noise)

    errors = [ops.maximum(part.error, least) for part in found]
    return Derivative(
        model.join([at.value, *[entry[2] for entry in entries]]),
        layout(tuple([entry[:2] for entry in entries]), k, model.width),
        ops.stack(errors, at.x) if found else ops.zeros((k,), at.x) + least,
        noise,
        analytic,
        tuple([part.calibration for part in found if part.calibration is not None]),
        ops.stack([part.guessed_step for part in found], at.x)
        if is_guessed and found
        else None,
    )


def no_derivative(fit: SeparableProblem, at: Sample) -> Derivative:
    """Return zero, for a point at which the model is not worth calling again."""
    k, width, zeros = fit.parameters.k, fit.model.width, fit.ops.zeros
    errors, noise = zeros((k,), at.x), zeros((width,), at.x)
    return Derivative(at.value, layout((), k, width), errors, noise, ())


def _analytic_entries(
    fit: SeparableProblem, names: Sequence[str], x: Array, fits: Array | None
) -> list[Entry]:
    args = fit.data.args(fits)
    return [entry for name in names for entry in fit.model.derivative(name, x, args)]


def derivative_to_verify(fit: SeparableProblem, names: Sequence[str]) -> DerivativeToVerify:
    """Return some functions that are not differenced, with their derivative."""
    ops, model, span = fit.ops, fit.model, fit.model.span(names)

    def along(at: Sample, step: Array) -> Array:
        if not (entries := _analytic_entries(fit, names, at.x, at.fits)):
            return model.library.xp.zeros_like(at.value)
        places = layout(tuple([entry[:2] for entry in entries]), step.shape[0], model.width)
        amounts = ops.rows(step, places.directions)[:, None, ...]
        weights = amounts * ops.constant(places.to_column[:, span])
        return model.times(model.join([entry[2] for entry in entries]), weights)

    return DerivativeToVerify(fit.function(names), along)

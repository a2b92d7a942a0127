"""The differences by each parameter, and what they pass on to the next point."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backends import NUMPY
from ..._core.types import Array
from ..algebra import Number, Ops
from ..model.differences import (
    UNUSABLE,
    Estimate,
    Function,
    Line,
    calibrate,
    inwards,
)
from ..model.groups import LEAST_SAVING, Groups, as_block, find_groups
from .problem import Accuracy, SeparableProblem

# A relative change of up to so many times eps may be rounding.
_ROUNDINGS = 30
# The columns that a step moves are taken to be those that so many times that step does.
_FARTHER = 30


class Calibration(NamedTuple):
    """What differences by one parameter have shown, for use at the points nearby."""

    #: The best step for three values and for one, and the relative error of the latter.
    #: The first is None if no step was any good.
    step: Number
    forward_step: float
    forward_error: float
    #: The columns that the parameter moved.
    columns: Sequence[int]


class Difference(NamedTuple):
    """The derivative by one parameter."""

    #: The columns that are not zero, by their places.
    columns: dict[int, Array]
    error: Number
    #: The relative noise in each column, if it was measured.
    noise: Array | None
    #: What the next point may reuse, or else the step if it was guessed.
    calibration: Calibration | None
    guessed_step: Number | None = None


def difference(
    fit: SeparableProblem,
    function: Function,
    line: Line,
    is_forward: bool,
    known: Calibration | None,
) -> Difference:
    ops, at, eps = fit.ops, line.at, function.eps
    if is_forward and known is not None and known.step is not None:
        offset, point = inwards(function, line, known.forward_step)
        if abs(offset) > known.forward_step / 2:
            moved = function.values(point, at.fits)
            slopes = _slopes(ops, at.value, moved, offset, known.columns)
            return Difference(slopes, known.forward_error, None, known)
    if not is_forward or known is not None:
        step = _first_step(fit, function, line, known)
        return _calibrated(fit, function, calibrate(function, line, step))
    offset, point = inwards(function, line, math.sqrt(eps) * _size(fit, line))
    moved = function.values(point, at.fits)
    slopes = _slopes(
        ops, at.value, moved, offset, fit.model.columns_with_any(moved != at.value)
    )
    # NaN in one fit of a block is not to change the columns, and so the rounding, of all.
    slopes = {j: slope for j, slope in slopes.items() if ops.some(abs(slope) > 0)}
    return Difference(slopes, 0 * offset, None, None, offset)


def _size(fit: SeparableProblem, line: Line) -> Number:
    """Return the scale of a parameter. It may pass through zero, so its start counts."""
    ops, at = fit.ops, line.at
    x, x0 = (ops.entry(v, line.pivot) for v in (at.x, ops.of_fits(fit.x0, at.fits)))
    size = ops.maximum(abs(x), abs(x0))
    return ops.select(size > 0, size, 1.0)


def _first_step(
    fit: SeparableProblem, function: Function, line: Line, known: Calibration | None
) -> Number:
    if known is not None and known.step is not None:
        return known.step
    return function.eps ** (1 / 3) * _size(fit, line)


def in_groups(
    fit: SeparableProblem,
    function: Function,
    lines: Sequence[Line],
    accuracy: Accuracy,
    earlier: Sequence[Calibration | None],
) -> dict[int, Difference]:
    """Return the differences by those parameters that can share values of the model."""
    if fit.slice_size or fit.model.library is not NUMPY or len(lines) <= LEAST_SAVING:
        return {}
    known = [x for x in earlier if x is not None]
    groups = find_groups(tuple(tuple(x.columns) for x in known))
    if accuracy == Accuracy.MEASURED or (known and groups is None):
        return {}
    if accuracy == Accuracy.FORWARD:
        return {} if groups is None else _forward_in_groups(function, lines, groups, known)
    steps = [_first_step(fit, function, *pair) for pair in zip(lines, earlier, strict=True)]
    return _calibrated_in_groups(fit, function, lines, np.array(steps))


def _forward_in_groups(
    function: Function, lines: Sequence[Line], groups: Groups, known: Sequence[Calibration]
) -> dict[int, Difference]:
    (block, line) = as_block(function, lines[0].at, groups)
    members = groups.members.tolist()
    steps = np.array([known[i].forward_step for i in members])
    offsets, x = inwards(block, line, steps)
    slopes = (block.values(x, line.at.fits) - line.at.value) / offsets
    slopes = slopes.astype(line.at.value.dtype, copy=False)
    return {
        i: Difference(
            {j: slopes[:, [place], f] for place, j in enumerate(known[i].columns)},
            known[i].forward_error,
            None,
            known[i],
        )
        for f, i in enumerate(members)
        if abs(offsets[f]) > steps[f] / 2
    }


def _calibrated_in_groups(
    fit: SeparableProblem, function: Function, lines: Sequence[Line], steps: Array
) -> dict[int, Difference]:
    """The groups are found anew, since a parameter may have begun to move more columns."""
    at = lines[0].at
    points = (inwards(function, *pair)[1] for pair in zip(lines, steps, strict=True))
    moves = (function.values(x, None) != at.value for x in points)
    pattern = tuple(tuple(fit.model.columns_with_any(x)) for x in moves)
    if (groups := find_groups(pattern)) is None:
        return {}
    steps, parts = steps[groups.members], {}
    found = calibrate(*as_block(function, at, groups), steps)
    # Over a much longer step, a parameter may have moved the columns of another.
    if not ((found.error < UNUSABLE) & (found.step < _FARTHER * steps)).all():
        return {}
    found = found._replace(derivative=found.derivative.astype(at.value.dtype, copy=False))
    for f, i in enumerate(groups.members.tolist()):
        own = Estimate(*(x[..., f][()] for x in found))
        places, noise = groups.columns[:, f].tolist(), np.zeros(at.value.shape[1])
        slopes, error, noise[places], *_ = _calibrated(fit, function, own)
        slopes = {places[j]: slope for j, slope in slopes.items()}
        known = _calibration(own, [*slopes], function.eps)
        parts[i] = Difference(slopes, error, noise, known)
    return parts


def _slopes(
    ops: Ops, value: Array, moved: Array, offset: Number, columns: Sequence[int]
) -> dict[int, Array]:
    first, end = (columns[0], columns[-1] + 1) if columns else (0, 0)
    change = moved[:, first:end, ...] - value[:, first:end, ...]
    change *= ops.factor(ops.select(offset == 0, offset, 1 / offset))
    return {j: change[:, j - first : j - first + 1, ...] for j in columns}


def _calibrated(fit: SeparableProblem, function: Function, found: Estimate) -> Difference:
    ops = fit.ops
    # Rounding alone, over a vast step, is a tiny slope along which the search would leap.
    is_rounding = (found.error >= UNUSABLE) & (found.first < _ROUNDINGS * function.eps)
    moves = found.moves & ops.no(is_rounding)
    if ops.some(is_rounding):
        found = found._replace(
            derivative=ops.select(is_rounding, 0 * found.derivative, found.derivative)
        )
    columns = [j for j in range(moves.shape[0]) if ops.some(moves[j, ...])]
    error = ops.select(ops.any(moves), ops.minimum(found.error, 1.0), 0 * found.step)
    known = None if fit.slice_size else _calibration(found, columns, function.eps)
    slopes = {j: found.derivative[:, j : j + 1, ...] for j in columns}
    return Difference(slopes, error, found.noise, known)


def _calibration(found: Estimate, columns: list[int], eps: float) -> Calibration:
    if not (columns and found.error < UNUSABLE):
        return Calibration(None, 0.0, 1.0, columns)
    # The share of the step at which the curvature is as small as the noise.
    noise = max(*found.noise.tolist(), eps)
    share = math.sqrt(noise / max(found.second, noise))
    error = max(4 * noise / share / found.first, found.error)
    return Calibration(found.step, share * found.step, error, columns)

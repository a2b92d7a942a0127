"""What stands for the noise and the Jacobian in the errors of a fit with a loss.

For counts they make the inverse of the Fisher information. For a robust loss with the score
psi they make Huber's estimate, in which J is the Jacobian of the weighted model:

    cov = K^2 (sum psi^2 / dof) / mean(psi')^2 (J^T J)^-1,
    K = 1 + (parameters / points) var(psi') / mean(psi')^2.

If `f_scale` is far below the noise, the few residuals within it are those that the fit has
made zero, and they overstate mean(psi'). So psi' is a difference of psi, over an interval
that holds enough other residuals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Flag, Number
from ..losses import Poisson, RobustLoss
from ..separable.coefficients import Projection
from ..separable.problem import Accuracy, SeparableProblem
from ..separable.reweighting import scale_of
from ..solver.point import Point, linearised

# The interval holds this share of the residuals that the fit has left free. It grows by the
# factor until it does.
_ENOUGH, _GROWTH = 1 / 3, 1.5
# The least half-width of a difference, as a share of the scale.
_NARROWEST = 1e-2


class _Interval(NamedTuple):
    #: The residuals in units of the scale, and the most of them that may lie outside.
    u: Array
    most_outside: Number
    width: Number
    is_narrow: Flag


def point_for_errors(fit: SeparableProblem, point: Point) -> Point:
    """Return the point with the Jacobian that its errors need."""
    if not isinstance(fit.loss, RobustLoss):
        return point
    # A block does not record which of its fits needed more than forward differences.
    accuracy = fit.accuracy if fit.ops.is_traced else Accuracy.CALIBRATED
    plain = replace(fit, loss=None, accuracy=accuracy)
    found = linearised(plain, point.projection, point)
    # The search's own step and decrement say how far it was from the minimum.
    return found._replace(step=point.step, decrement=point.decrement)


def noise_of(
    fit: SeparableProblem, at: Projection, dof: Number, absolute_sigma: bool
) -> Number:
    """Return the noise of one point in the unit of the data, or NaN if that is unknown."""
    ops, loss, unit = fit.ops, fit.loss, fit.ops.of_fits(fit.data.unit, at.fits)
    if absolute_sigma and isinstance(loss, RobustLoss):
        return _for_normal_noise(loss, fit.model.is_complex) / unit
    if absolute_sigma or isinstance(loss, Poisson):
        return 1 / unit
    noise = ops.select(dof > 0, at.norm / ops.maximum(dof, 1.0) ** 0.5, math.nan)
    return noise * _inflation(fit, loss, at, dof) if isinstance(loss, RobustLoss) else noise


def _for_normal_noise(loss: RobustLoss, is_complex: bool) -> float:
    """Return the root of E(psi^2) / E(psi')^2, for which E(psi') = E(r psi)."""
    from scipy.special import gammaincinv  # Nothing else needs it, and it is slow to load.

    reals = 1 + is_complex
    squares = 2 * gammaincinv(reals / 2, (np.arange(2000) + 0.5) / 2000)
    weights = loss.weight(np, np.sqrt(squares) / loss.f_scale)
    return float(np.sqrt(weights**2 @ squares * squares.sum()) / (weights @ squares))


def _inflation(
    fit: SeparableProblem, loss: RobustLoss, at: Projection, dof: Number
) -> Number:
    """Return K / mean(psi')."""
    ops, data, xp = fit.ops, fit.data, fit.data.xp
    assert at.loss is not None
    u = xp.abs(data.observed(at.fits) - at.loss.mean) / scale_of(fit, at.fits)
    points, free = ops.of_fits(data.points, at.fits), dof / (1 + fit.model.is_complex)

    def totals(*matrices: Array) -> list[Number]:
        return [*map(data.systems.total, data.totals([*matrices]))]

    def widen(last: _Interval) -> _Interval:
        width = _GROWTH * last.width
        (outside,) = totals(xp.astype(last.u > ops.factor(width), last.u.dtype))
        is_narrow = (outside > last.most_outside) & (width < math.inf)
        return last._replace(width=width, is_narrow=is_narrow)

    first = _Interval(u, (1 - _ENOUGH) * free, ops.full(dof, 1 / _GROWTH), dof > 0)
    width = ops.iterate(lambda interval: interval.is_narrow, widen, first).width
    half = ops.factor(ops.maximum(width - 1, _NARROWEST))

    def slope(u: Array) -> Array:
        above, below = loss.weight(xp, u + half), loss.weight(xp, xp.abs(u - half))
        along = ((u + half) * above - (u - half) * below) / (2 * half)
        return (along + above) / 2 if fit.model.is_complex else along

    # A dropped point has a residual of zero, and does not count.
    slopes, at_zero = slope(u), slope(0 * u)
    dropped = 1 - points / (fit.model.m * data.s)
    total, squares, *spare = totals(slopes, slopes * slopes, at_zero, at_zero * at_zero)
    mean, square = (
        (x - dropped * y) / points for x, y in zip((total, squares), spare, strict=True)
    )
    K = 1 + (1 - free / points) * (square / mean**2 - 1)
    return ops.select(mean > 0, K / mean, math.nan)

"""The test of where the search ended.

A search also stops on a plateau, on a saddle, at the edge of the model's domain, where
two terms merge and where rounding drowns the derivative. So a point counts as a minimum
only if the Jacobian determines x, the linear model promises no gain, and the rss itself
rises on every side much as that model says.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ..linear.elimination import triangle
from ..linear.projection import Projection
from ..problem.curves import squared_norm
from .point import Point

#: The gain, as a share of the norm of the residual, that is not worth a failure.
_NEGLIGIBLE = 1e-5
#: The most that a gain may be, in standard errors, if no step can get it.
_MOST_LEFT = 0.1
#: A fit is exact if it leaves less than this share of the variation of the data.
_EXACT = 1e-6
#: How far to look for a rise, as a share of the norm of the residual.
_PROBE = 1e-3
#: With less than this share of the predicted curvature, standard errors mean nothing.
_FLAT = 0.05

CENTRE = "If an axis is far from zero, centre it: use t - t.mean() for t."
_ROUNDING = (
    f"Rounding in the model hides the minimum. {CENTRE} Otherwise compute the model in a "
    "higher precision, or try another start."
)


class Verdict(NamedTuple):
    """Why a point is no minimum, or a lower point to go on from, or neither."""

    failure: str | None = None
    lower: Projection | None = None
    #: Whether the Jacobian gives standard errors, even if the point is no minimum.
    has_errors: bool = False
    #: Whether the verdict would stand whatever noise the model turned out to have.
    is_firm: bool = False


def judge(point: Point, settled: bool) -> Verdict:
    """Test a checked point. It is `settled` if it meets the caller's tolerances."""
    names = point.projection.problem.model.parameters.names
    if 0 < len(point.idle) == len(point.x):
        return Verdict(
            f"The data does not determine {names(point.idle)} here: coef_bounds holds "
            "the terms at zero. Try another start."
        )
    if point.undetermined:
        return _undetermined(point, point.undetermined)
    least = min(_NEGLIGIBLE * point.norm, _MOST_LEFT * point.sigma)
    is_minimum = settled or point.gain <= least
    if not is_minimum and point.gain > point.resolution:
        return Verdict(
            "The search stalled away from a minimum. Two terms may be merging, a parameter "
            "may be running off, or a derivative may be wrong. Try another start. "
            + CENTRE,
            has_errors=True,
        )
    is_near = is_minimum or point.gain <= _MOST_LEFT * point.sigma
    if not (is_near and point.coarseness <= point.sigma / 2) and not _is_exact(point):
        return Verdict(_ROUNDING)
    verdict = _probe(point)
    return verdict if is_minimum else verdict._replace(is_firm=False)


def _is_exact(point: Point) -> bool:
    """Return whether the data has so little noise that rounding may set the errors."""
    problem = point.projection.problem
    eps, z, xp = problem.model.eps, problem.data.z, problem.data.library.xp
    size, variation = (
        math.sqrt(squared_norm(part))
        for part in (z, z - xp.sum(z, axis=0) / problem.data.m)
    )
    return point.norm <= max(100 * eps * size, max(_EXACT, 1000 * eps) * variation)


def _undetermined(point: Point, which: Array) -> Verdict:
    names = point.projection.problem.model.parameters.names(which)
    return Verdict(
        f"The data does not determine {names} here: a parameter has no effect, or the same "
        "effect as a coefficient or as other parameters. Hold it fixed with equal bounds, "
        f"or try another start. {CENTRE}"
    )


def _probe(point: Point) -> Verdict:
    """Compare the rss with its linear model, a little way along k independent axes."""
    distance = max(_PROBE * point.norm, 2 * point.resolution)
    is_firm = distance <= _PROBE * point.norm
    # Triangular axes mix the parameters least, so a flat one cannot hide behind another.
    for axis in triangle(point.quadratic.axes):
        curvatures = []
        for step in distance * axis, -distance * axis:
            curvature, trial = _curvature(point, step)
            if trial is None:
                continue
            lower = math.hypot(trial.norm, point.resolution, point.gain) < point.norm
            if lower:
                return Verdict(lower=trial, has_errors=True, is_firm=True)
            curvatures.append(curvature)
            if abs(curvature - 1) < 0.25:
                break
            is_firm = False
        if curvatures and sum(curvatures) < _FLAT * len(curvatures):
            effects = np.abs(axis) * point.quadratic.sizes
            return _undetermined(point, effects >= 0.1 * effects.max())
        # So long a way was needed only because of rounding, and the model does not hold.
        is_far = distance > max(point.sigma, 10 * _PROBE * point.norm)
        if is_far and not min(curvatures, default=math.inf) < 4 and not _is_exact(point):
            return Verdict(_ROUNDING)
    return Verdict(is_firm=is_firm)


def _curvature(point: Point, step: Array) -> tuple[float, Projection | None]:
    """Return the curvature of the rss along a step, as a share of what is predicted."""
    problem, quadratic = point.projection.problem, point.quadratic
    x = problem.model.parameters.nearest(point.x + step)
    effect = quadratic.effect(x - point.x)
    if (
        not effect > quadratic.effect(step) / 2
        or (trial := Projection(problem, x)).obstacle
    ):
        return math.nan, None
    rise = (trial.norm - point.norm) * (trial.norm + point.norm)
    return 1 + (rise + quadratic.fall(x - point.x)) / effect / effect, trial


def announce(point: Point | None) -> str:
    """Return the message for a minimum."""
    message = "Converged to a local minimum."
    if point is not None and point.idle:
        names = point.projection.problem.model.parameters.names(point.idle)
        message += (
            f" The data does not determine {names}: coef_bounds holds at zero every term "
            "that would show the effect."
        )
    return message

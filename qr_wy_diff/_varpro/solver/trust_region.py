"""The trust region, and the choice of the Jacobian that makes each step in it.

The default uses each Jacobian where the benchmark shows it to be best:

kaufman
    Near the minimum, where the three hardly differ, and after a step that went well.
    It costs nothing more.
golub-pereyra
    Otherwise. It needs the fewest steps, and depends on the span of the basis alone.
exact
    Where the linear model is not to be trusted. It is the least apt to jump across two
    terms that merge, or to run off. But Omega_pp grows with any rotation of the basis
    within its span, which would make it crawl, and then it is passed over.
"""

import math
from typing import Literal, TypeAlias

import numpy as np

from ..._types import Array
from ..linear.elimination import TINY, length, lengths
from ..problem.options import Box
from .point import Point
from .quadratic import Quadratic

Jacobian: TypeAlias = Literal["exact", "kaufman", "golub-pereyra"]

# The most that the first step may change the model, in norms of the residual.
_FIRST_RADIUS = 10
# The Gauss-Newton step is trusted if the region holds this share of it.
_TRUSTED = 0.1
# If Omega_pp makes a column of the Jacobian this much longer, it is mostly rotation.
_ROTATION = 10
# The minimum is far if a step promises to remove this share of the residual's norm.
_FAR = 0.5
# A step went well if it got this share of the fall that it promised.
_WELL = 0.75


class Region:
    """The steps p with ``||scale * p|| <= radius``, scaled and resized as in MINPACK."""

    def __init__(self, point: Point, kind: Jacobian | None) -> None:
        self._kind = kind
        self._scale = np.maximum(point.quadratic.sizes * point.quadratic.live, TINY)
        # A step as large as x itself is seldom wise, unless x is close to zero.
        radius = length(self._scale * point.x) or math.inf
        self._radius = min(max(radius, point.norm / 100), _FIRST_RADIUS * point.norm)
        self._last_size, self._went_well = 0.0, False

    def propose(self, point: Point) -> tuple[Array, float]:
        """Return the next x to try, and the fall in the rss that is expected there."""
        model = self._quadratic(point)
        self._scale = scale = np.maximum(self._scale, model.sizes * model.live)
        step = model.damped(self._room(point), scale, self._radius)
        self._last_size = length(scale * step)
        x = point.projection.problem.model.parameters.nearest(point.x + step)
        return x, model.fall(x - point.x)

    def resize(self, ratio: float) -> None:
        """Take note of what share of the expected fall the last step got."""
        self._went_well = ratio > _WELL
        if ratio < 0.25:
            self._radius = self._last_size / 4
        elif self._went_well:
            self._radius = max(self._radius, 2 * self._last_size)

    def _choose(self, point: Point) -> Jacobian:
        if self._kind is not None:
            return self._kind
        if _TRUSTED * length(self._scale * point.step) > self._radius:
            return "exact"
        is_far = point.gain > _FAR * point.norm
        return "golub-pereyra" if is_far and not self._went_well else "kaufman"

    def _quadratic(self, point: Point) -> Quadratic:
        """Return the linearised rss of the Jacobian that is to make the step."""
        kind, plain, linear = self._choose(point), point.quadratic, point.linearisation
        if kind == "kaufman":
            return plain
        J, r = linear.exact() if kind == "exact" else linear.golub_pereyra()
        if kind == "exact" and self._kind is None:
            rotates = plain.live & (lengths(J) > _ROTATION * plain.sizes)
            J, r = linear.golub_pereyra() if rotates.any() else (J, r)
        return (
            Quadratic(J, r, point.blur, ~plain.live) if math.isfinite(length(J)) else plain
        )

    def _room(self, point: Point) -> Box | None:
        """Return the limits of a step. A far bound is approached before it is touched.

        Models are often singular on their bounds, at a rate or a width of zero.
        """
        if point.room is None:
            return None
        near = 1e-2 * point.norm / self._scale
        return Box(*(r * (1 - 0.005 * (abs(r) > near)) for r in point.room))

"""The losses other than the sum of squares, point by point.

Each is a function of the weighted data z and the weighted model, its *mean*, and is scaled
to be the squared residual where that is small. The arrays have m rows, in any library.
"""

from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple, TypeAlias

from .._core.types import Array

LossName: TypeAlias = Literal["linear", "huber", "soft_l1", "cauchy", "poisson"]

# A step may remove this share of the mean of a point that has counts.
_TO_BOUNDARY = 0.99
# The share of its weight that keeps a point without curvature in the problem.
_LEAST_CURVATURE = 1e-3


class Slopes(NamedTuple):
    """The derivatives of half a loss by the mean."""

    #: The first with its sign changed, which for the sum of squares is the residual.
    score: Array
    #: The second, or zero if that is negative.
    curvature: Array
    #: A positive stand-in for it, with which a step goes to the data itself.
    weight: Array


class Loss(ABC):
    """`scale` is `f_scale` in the unit of the data, as a factor for its arrays."""

    def __init__(self, f_scale: float) -> None:
        self.f_scale = f_scale

    @abstractmethod
    def terms(self, xp: Any, z: Array, mean: Array, scale: Any) -> Array:
        """Return the loss at each point."""

    @abstractmethod
    def slopes(self, xp: Any, z: Array, mean: Array, scale: Any) -> Slopes:
        """Return its derivatives."""

    def score(self, xp: Any, z: Array, mean: Array, scale: Any) -> Array:
        """Return `Slopes.score`, in a form that autodiff can follow in z too."""
        return self.slopes(xp, z, mean, scale).score

    def for_jacobian(self, xp: Any, mean: Array, scale: Any, slopes: Slopes) -> Array:
        """Return the positive curvature with which the search for x weights each point."""
        return slopes.curvature + _LEAST_CURVATURE * (slopes.weight - slopes.curvature)


class RobustLoss(Loss):
    """The square of the scale times rho(u^2), for u = |residual| / scale, as in SciPy."""

    @abstractmethod
    def _rho(self, xp: Any, u: Array) -> Array: ...

    @abstractmethod
    def weight(self, xp: Any, u: Array) -> Array:
        """Return the derivative of rho, by which the score is less than the residual."""

    @abstractmethod
    def _curvature(self, xp: Any, weight: Array) -> Array: ...

    def terms(self, xp: Any, z: Array, mean: Array, scale: Any) -> Array:
        return self._rho(xp, xp.abs(z - mean) / scale) * scale * scale

    def slopes(self, xp: Any, z: Array, mean: Array, scale: Any) -> Slopes:
        residual = z - mean
        weight = self.weight(xp, xp.abs(residual) / scale)
        curvature = self._curvature(xp, weight)
        if residual.dtype != weight.dtype:
            # Across a complex residual the curvature is the weight. A row has one for both.
            curvature = (curvature + weight) / 2
        return Slopes(weight * residual, curvature, weight)


class Huber(RobustLoss):
    """The square up to the scale, and its tangent beyond."""

    def _rho(self, xp: Any, u: Array) -> Array:
        return xp.where(u > 1, 2 * u - 1, u * u)

    def weight(self, xp: Any, u: Array) -> Array:
        return 1 / xp.where(u > 1, u, 1.0)

    def _curvature(self, xp: Any, weight: Array) -> Array:
        return xp.floor(weight)


class SoftL1(RobustLoss):
    """2 (sqrt(1 + u^2) - 1), a smooth likeness of Huber's."""

    def _rho(self, xp: Any, u: Array) -> Array:
        return 2 * u * u / (1 + xp.sqrt(1 + u * u))

    def weight(self, xp: Any, u: Array) -> Array:
        return 1 / xp.sqrt(1 + u * u)

    def _curvature(self, xp: Any, weight: Array) -> Array:
        return weight * weight * weight


class Cauchy(RobustLoss):
    """log(1 + u^2), which all but ignores a distant point. It is not convex."""

    def _rho(self, xp: Any, u: Array) -> Array:
        return xp.log1p(u * u)

    def weight(self, xp: Any, u: Array) -> Array:
        return 1 / (1 + u * u)

    def _curvature(self, xp: Any, weight: Array) -> Array:
        return xp.where(weight > 0.5, weight * (2 * weight - 1), 0.0)


class Poisson(Loss):
    """The deviance of m counts. It is linear in their unit, which `scale` makes up for.

    A point without counts would draw the mean below zero without end. There a steep
    parabola is added, which holds it at zero as a bound would, to within a few `depth`.
    """

    def __init__(self, m: int, eps: float) -> None:
        super().__init__(1.0)
        #: This lowers the deviance by 1e-5 at most, unless rounding calls for more.
        self.depth = max(1e-5 / m**2, 30 * eps)
        # A background this low would give a tenth of a count in all.
        self._faint = 0.1 / m

    def terms(self, xp: Any, z: Array, mean: Array, scale: Any) -> Array:
        # No branch that is left unused may be NaN: NumPy would warn in Dask's threads.
        ratio = xp.where(z > 0, mean, 1.0) / xp.where(z > 0, z, 1.0)
        empty = mean * (2 + (mean - xp.abs(mean)) * (0.5 / self.depth))
        return xp.where(z > 0, 2 * z * (ratio - 1 - xp.log(ratio)), empty) * scale

    def slopes(self, xp: Any, z: Array, mean: Array, scale: Any) -> Slopes:
        positive = xp.where(z > 0, mean, xp.abs(mean) + self._faint)
        steepness = xp.astype(mean < 0, mean.dtype) * (scale / self.depth)
        ratio, inverse = z / positive, scale / positive
        score = (ratio - 1) * scale - steepness * mean
        return Slopes(score, ratio * inverse + steepness, inverse + steepness)

    def score(self, xp: Any, z: Array, mean: Array, scale: Any) -> Array:
        slopes = self.slopes(xp, xp.where(z > 0, z, 0.0), mean, scale)
        first_count = xp.where(z > 0, 0.0, z) * self.for_jacobian(xp, mean, scale, slopes)
        return slopes.score + first_count

    def overshoot(self, xp: Any, z: Array, mean: Array, change: Array) -> Array:
        """Return how many times a `change` of the mean is longer than each point allows.

        It may take a mean with counts almost to zero, and one without just beyond.
        """
        room = xp.where(z > 0, _TO_BOUNDARY * mean, xp.abs(mean) + self.depth / 2)
        return xp.where((change < 0) & (mean >= 0), change / room, 0.0)

    def for_jacobian(self, xp: Any, mean: Array, scale: Any, slopes: Slopes) -> Array:
        """Return the Fisher information, which takes fewer steps and gives the errors."""
        return scale / xp.where(mean > self.depth, mean, self.depth)


ROBUST: dict[str, type[RobustLoss]] = {"huber": Huber, "soft_l1": SoftL1, "cauchy": Cauchy}

"""The search for x, by SciPy's ``least_squares``, and the test of where it ended.

The optimiser gets the residual as (norm, 0, ..., 0) with a matching (k + 1) x k Jacobian,
whatever the size of the data. Both are scaled so that it never sees the caller's units.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lstsq, norm
from scipy.optimize import least_squares, lsq_linear

from .._types import Array
from .model import Model
from .projection import Jacobian, Linearisation, Projection
from .reduction import reduce


class Tolerances(NamedTuple):
    ftol: float
    xtol: float
    gtol: float
    max_nfev: int


class Point(NamedTuple):
    """An accepted x, with all that is known there."""

    x: Array
    projection: Projection
    #: These two are None where the search could not go on.
    linearisation: Linearisation | None = None
    jacobian: Array | None = None


class _Stop(Exception):
    """Ends the search. The argument is the cause of a failure, if it is one."""


def _power_of_two(x: Array) -> Array:
    return np.ldexp(1.0, np.frexp(x)[1])


class Search:
    """One run of the optimiser."""

    point: Point

    def __init__(
        self,
        model: Model,
        bounds: tuple[Array, Array],
        kind: Jacobian,
        tolerances: Tolerances,
        observe: Callable[[Array, float], Any],
    ) -> None:
        self.model, self.bounds, self.kind = model, bounds, kind
        self.tolerances, self._observe = tolerances, observe
        self.nfev = self.njev = 0
        self._trial: Point | None = None

    def _project(self, x: Array) -> Projection:
        if self._trial is None or not np.array_equal(x, self._trial.x):
            if self.nfev >= self.tolerances.max_nfev:
                raise _Stop(
                    f"The limit of {self.nfev} evaluations was reached. Raise max_nfev, or "
                    "start nearer to the solution."
                )
            self.nfev += 1
            reduced = reduce(self.model, x, derivative=False)
            self._trial = Point(x, Projection(self.model, reduced))
        return self._trial.projection

    def _accept(self, x: Array) -> Array:
        """Move to `x`, and return the Jacobian there."""
        if self.point.jacobian is not None and np.array_equal(x, self.point.x):
            return self.point.jacobian
        projection = self._project(x)
        self.point = Point(x, projection)
        self.njev += 1
        with_derivative = Projection(self.model, reduce(self.model, x, derivative=True))
        self._refuse(with_derivative, at_start=self.njev == 1)
        linearisation = Linearisation(with_derivative, projection.norm)
        jacobian = linearisation.small_jacobian(self.kind)
        if not np.isfinite(jacobian).all():
            raise _Stop("The Jacobian overflows. Rescale the basis, or bound x.")
        self.point = Point(x, projection, linearisation, jacobian)
        if self._observe(x, projection.norm):
            raise _Stop("The callback stopped the fit.")
        if self._promise()[0] <= self.tolerances.gtol * projection.norm:
            raise _Stop
        return jacobian

    def _refuse(self, projection: Projection, *, at_start: bool) -> None:
        if (obstacle := projection.obstacle()) is None:
            return
        cause, non_finite = obstacle
        if at_start and non_finite:
            raise ValueError(f"At the start x0, {cause}. Choose a start where it is.")
        where = "At the start" if at_start else "At the last x"
        raise _Stop(f"{where}, {cause}. Try another start, or a model with fewer terms.")

    def _start(self, x0: Array) -> Array:
        """Return x0, or a point beside it if equal parameters make two columns equal."""
        self.point = Point(x0, self._project(x0))
        obstacle = self.point.projection.obstacle()
        if obstacle is not None and not obstacle[1]:
            shift = self.model.eps**0.25 * np.linspace(1, 0, len(x0), endpoint=False) * x0
            low, high = self.bounds
            moved = np.where(
                (low < x0 + shift) & (x0 + shift < high), x0 + shift, x0 - shift
            )
            moved = np.clip(moved, low, high)
            if self._project(moved).obstacle() is None:
                return moved
        self._refuse(self.point.projection, at_start=True)
        return x0

    def run(self, x0: Array) -> str | None:
        """Search from `x0`. Return None on success, and otherwise the cause of failure."""
        try:
            x0 = self._start(x0)
            sizes = np.hypot.reduce(self._accept(x0), axis=0)
            unit = self.point.projection.norm
            scale = _power_of_two(
                np.where(x0 != 0, x0, unit / np.where(sizes, sizes, unit))
            )

            def residual(u: Array) -> Array:
                at_point = np.array_equal(u * scale, self.point.x)
                projection = self.point.projection if at_point else self._project(u * scale)
                first = np.inf if projection.obstacle() else projection.norm / unit
                return np.r_[first, np.zeros(len(u))]

            def jacobian(u: Array) -> Array:
                return self._accept(u * scale) * (scale / unit)

            least_squares(
                residual,
                x0 / scale,
                jacobian,
                bounds=(self.bounds[0] / scale, self.bounds[1] / scale),
                x_scale="jac",
                ftol=max(self.tolerances.ftol, np.finfo(float).eps),
                xtol=max(self.tolerances.xtol, np.finfo(float).eps),
                gtol=None,
                max_nfev=self.tolerances.max_nfev + 2,
            )
            self._polish()
        except _Stop as stop:
            if stop.args:
                return str(stop)
        return self._doubt()

    def _resolution(self) -> float:
        """Return the root of the smallest fall in the rss that rounding does not hide."""
        x, projection, _, J = self.point
        noise = self.model.eps * (projection.term_size() + norm(J * x))
        return 4 * math.sqrt(noise * (projection.norm + noise))

    def _polish(self) -> None:
        """Take Gauss-Newton steps that are too small for the rss to confirm.

        Comparing sums of squares locates a minimum to half the working digits at best.
        The gradient is still accurate there, and shows whether a step helped.
        """
        gain, step = self._promise()
        resolution = self._resolution()
        while gain <= resolution and self.nfev < self.tolerances.max_nfev:
            before, previous = self.point, gain
            x = np.clip(before.x + step, *self.bounds)
            if (np.abs(x - before.x) <= self.tolerances.xtol * np.abs(x)).all():
                return
            trial = self._project(x)
            if trial.obstacle() or trial.norm > math.hypot(
                before.projection.norm, resolution
            ):
                return
            self._accept(x)
            gain, step = self._promise()
            if gain >= 0.9 * previous:
                self.point = before if gain > previous else self.point
                return

    def _promise(self) -> tuple[float, Array]:
        """Return the root of the linear model's best fall in the rss, and that step."""
        x, projection, _, J = self.point
        assert J is not None
        sizes = np.hypot.reduce(J, axis=0)
        if projection.norm == 0 or not sizes.any():
            return 0.0, np.zeros_like(x)
        sizes[sizes == 0] = sizes.max()
        J, scale = J / sizes, projection.norm / sizes
        low, high = ((bound - x) / scale for bound in self.bounds)
        target = -np.eye(len(J))[0]
        step = lstsq(J, target, lapack_driver="gelsy")[0]
        if ((step < low) | (step > high)).any():
            step = lsq_linear(J, target, (low, high), method="bvls", tol=1e-14).x
        change = J @ step
        fall = max(-2 * change[0] - change @ change, 0)
        return math.sqrt(fall) * projection.norm, step * scale

    def _doubt(self) -> str | None:
        """Return why the last point is not a minimum that determines x, if it is not.

        An optimiser also stops on a plateau, at the edge of the model's domain and where
        two terms merge. In all those places the linear model still promises a gain that
        neither the tolerances nor rounding explain.
        """
        x, projection, linearisation, _ = self.point
        assert linearisation is not None
        if linearisation.covariance_root() is None:
            return (
                "The data does not determine x here: a parameter has no effect, or the "
                "same effect as others. Try another start, or a model with fewer terms."
            )
        ftol, xtol, gtol, _ = self.tolerances
        gain, step = self._promise()
        allowed = max(gtol, 10 * math.sqrt(ftol), 1e-5) * projection.norm
        if gain <= allowed + self._resolution():
            return None
        if (np.abs(step) <= 10 * xtol * np.abs(x)).all():
            return None
        return (
            "The search stalled away from a minimum. Two terms may be merging, a parameter "
            "may be running off, or a derivative may be wrong. Try another start."
        )

"""The search for x: Levenberg-Marquardt in a trust region, within bounds.

It differs from SciPy's ``least_squares`` in what it knows of the problem. It leaves alone
the directions in which the Jacobian is noise, judges by the gradient those steps that
are too small for the rss to confirm, and may change the Jacobian from step to step. And
SciPy's own work on a small problem takes half the time that the whole fit may.
"""

import math
from collections.abc import Callable
from typing import Any

from ..._types import Array
from ..derivatives.jacobian import Derivatives
from ..linear.projection import Obstacle, Projection, Separable
from ..problem.options import Tolerances
from .point import Point
from .start import separate
from .trust_region import Jacobian, Region
from .verdict import CENTRE, judge

# If a step for less than this share of the rss fails, the model may be noisy.
_SLIGHT = 1e-6
# A step for less than this share of the residual's norm leaves the errors as they are.
_FINAL = 1e-6


class _Stop(Exception):
    """Ends the search. The argument is the cause of the failure."""


class Search:
    """One run of the optimiser.

    A *gain* is the root of the fall in the rss that the Gauss-Newton step promises. A
    *checked* Jacobian has had its differences and its weak directions examined.
    """

    def __init__(
        self,
        problem: Separable,
        kind: Jacobian | None,
        tolerances: Tolerances,
        observe: Callable[[Array, float], Any],
    ) -> None:
        self.problem, self._kind = problem, kind
        self._tolerances, self._observe = tolerances, observe
        self._derivatives = Derivatives(problem)
        model = problem.model
        #: The best x so far.
        self.projection = Projection(problem, model.parameters.start, model.first_values)
        #: The last point that was linearised, unless its Jacobian is misleading.
        self.point: Point | None = None
        self.nfev, self.njev = 1, 0
        #: The fall in the rss that led to `point`, and the gain that was promised for it.
        self._last_fall, self._last_gain = math.inf, 0.0
        self._careful = False
        #: What made the model unusable at a trial beside `point`, if anything did.
        self._edge: Obstacle | None = None

    def run(self) -> str | None:
        """Search. Return None on success, and otherwise the cause of failure."""
        try:
            return self._search(self._move(self._linearise(self._start(), check=True)))
        except _Stop as stop:
            return str(stop)

    def _search(self, point: Point) -> str | None:
        while True:
            before, point = point, self._descend(point)
            self._careful = True
            if not point.is_checked:
                point = self._recheck(point)
                continue
            settled = self._is_settled(point)
            if not settled and point.gain < before.gain / 2:
                continue  # The trust region may have shrunk for a reason now past.
            failure, lower, has_errors, is_firm = judge(point, settled)
            if not is_firm and self._derivatives.start_measuring():
                point = self._recheck(point)
                continue
            if failure is None and lower is None:
                self._take_last_step(point)
                return None
            if self._is_spent():
                failure = (
                    f"The limit of {self.nfev} evaluations was reached. Raise max_nfev, or "
                    "start nearer to the solution."
                )
            elif lower is not None:
                self.nfev += 1
                point = self._move(self._linearise(lower, check=True))
                continue
            elif self._edge is not None and self._edge.non_finite:
                failure = (
                    f"The search stalled at the edge of the model's domain: just beyond x, "
                    f"{self._edge.cause}. Give bounds that keep x inside it. {CENTRE}"
                )
            self.point = point if has_errors else None
            advice = " The exact Jacobian may be crawling: leave jacobian at its default."
            return f"{failure}{advice if has_errors and self._kind == 'exact' else ''}"

    def _start(self) -> Projection:
        """Return the projection at x0, or beside it if two columns are equal there."""
        first = self.projection
        if first.obstacle is None:
            return first
        cause, non_finite = first.obstacle
        if non_finite:
            raise _bad_start(cause)
        reach = self._derivatives.reach(first)
        moved, tried = separate(first, reach, self._tolerances.max_nfev - self.nfev)
        self.nfev += tried
        if moved is None:
            raise _Stop(
                f"At the start, {cause}. Try another start, or a model with fewer terms. "
                + CENTRE
            )
        return moved

    def _descend(self, point: Point) -> Point:
        """Take steps until a tolerance is met or no step helps."""
        region, misses, doubted = Region(point, self._kind), 0, False
        while not (self._is_settled(point) or self._is_spent()) and misses < 2:
            x, promised = region.propose(point)
            if not promised > 0:
                break
            trial = self._project(x)
            fall = (point.norm - trial.norm) * (point.norm + trial.norm)
            ratio = -math.inf if trial.obstacle else fall / promised
            if (
                0.5 < ratio < 2
                or trial.obstacle
                or max(promised, abs(fall)) > point.resolution**2
            ):
                # The Jacobian that is likely to be the last is checked at once.
                near = max(_FINAL, self._tolerances.gtol) * trial.norm
                check = doubted or self._next_gain(point) <= near
                found = self._linearise(trial, check) if ratio > 0 else None
            else:
                # Comparing sums of squares locates a minimum to half the working digits
                # at best. The gradient is still accurate, and shows if a step helped.
                found, ratio = self._linearise(trial, check=True), 1.0
                if not found.gain < 0.9 * point.gain:
                    found, ratio, misses = None, 0.0, misses + 1
            if promised < _SLIGHT * point.norm**2:
                self._edge = trial.obstacle or self._edge
            region.resize(ratio)
            doubted = found is None and not point.is_checked
            if found is not None:
                self._last_fall, self._last_gain = abs(fall), point.gain
                point = self._move(found)
            elif promised < _SLIGHT * point.norm**2 and self._derivatives.start_measuring():
                return self._descend(self._recheck(point))
        return point

    def _next_gain(self, point: Point) -> float:
        """Return the gain that the next step would leave, at the rate of the last one."""
        return point.gain * (point.gain / self._last_gain if self._last_gain else 1)

    def _is_one_step_short(self, point: Point) -> bool:
        # Along a weak direction, even the shortest step may turn the basis a long way.
        enough, short = self._tolerances.gtol * point.norm, _FINAL * point.norm
        return self._next_gain(point) <= enough < point.gain <= short and point.blur is None

    def _take_last_step(self, point: Point) -> None:
        """Take a step that is too short to need a Jacobian of its own."""
        if self._is_one_step_short(point) and not self._is_spent():
            trial = self._project(
                self.problem.model.parameters.nearest(point.x + point.step)
            )
            if not trial.obstacle and trial.norm <= math.hypot(
                point.norm, point.resolution
            ):
                self.projection = trial

    def _is_settled(self, point: Point) -> bool:
        """Return whether a tolerance is met. None excuses more than a standard error."""
        ftol, xtol, gtol, _ = self._tolerances
        gain, norm = point.gain, point.norm
        return gain <= point.sigma and (
            gain <= gtol * norm
            or self._is_one_step_short(point)
            or max(gain * gain, self._last_fall) < ftol * norm * norm
            or (xtol > 0 and bool((abs(point.step) <= xtol * abs(point.x)).all()))
        )

    def _is_spent(self) -> bool:
        return self.nfev >= self._tolerances.max_nfev

    def _project(self, x: Array) -> Projection:
        self.nfev += 1
        return Projection(self.problem, x)

    def _linearise(self, projection: Projection, check: bool) -> Point:
        self.njev += self.point is None or projection is not self.point.projection
        point = Point(projection, self._derivatives, check or self._careful)
        if point.finite:
            return point
        self.projection, self.point = projection, None
        if point.linearisation.is_finite():
            raise _Stop("The Jacobian overflows. Rescale the basis, or bound x. " + CENTRE)
        cause = "the derivative of the basis or the offset is not finite"
        if self.njev == 1:
            raise _bad_start(cause)
        raise _Stop(f"At the last x, {cause}. Try another start, or bound x. {CENTRE}")

    def _recheck(self, point: Point) -> Point:
        self.point = self._linearise(point.projection, check=True)
        return self.point

    def _move(self, point: Point) -> Point:
        if self.point is not None and point.norm < (1 - _SLIGHT) * self.point.norm:
            self._edge = None
        self.projection, self.point = point.projection, point
        if self._observe(point.x, point.norm):
            raise _Stop("The callback stopped the fit.")
        return point


def _bad_start(cause: str) -> ValueError:
    return ValueError(f"At the start x0, {cause}. Choose a start where it is. {CENTRE}")

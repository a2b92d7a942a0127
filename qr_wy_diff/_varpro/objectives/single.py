"""One fit, on data of any size and library, with its choice of Jacobian for each step.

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
from collections.abc import Callable
from copy import copy
from typing import Any, Literal, NamedTuple, Self, TypeAlias, cast

import numpy as np

from ..._types import Array
from ..algebra import ONE_FIT, Flag, Number
from ..algebra.one_fit import norm, norms
from ..data.curves import squared_norm
from ..derivatives.jacobian import Derivatives
from ..derivatives.linearisation import Linearisation
from ..inputs.options import Box, Tolerances
from ..linear.projection import Projection, Separable
from ..model.differences import Function, Sample
from ..model.verification import Claim
from ..solver.objective import Point, Region
from ..solver.quadratic import Quadratic, quadratic
from ..solver.trust_region import is_far, is_untrusted
from ..status import USABLE, FitStatus

Jacobian: TypeAlias = Literal["exact", "kaufman", "golub-pereyra"]

# If Omega_pp makes a column of the Jacobian this much longer, it is mostly rotation.
_ROTATION = 10


class _NoJacobian(NamedTuple):
    """The linearisation at an obstacle."""

    K: Array
    r: Array
    moves: Array
    error: None = None
    rounding: float = 0.0


class SingleFit:
    """See `Objective`. ``callback(x, norm)`` says whether to stop."""

    ops = ONE_FIT
    is_careful = False

    def __init__(
        self,
        problem: Separable,
        jacobian: Jacobian | None,
        tolerances: Tolerances,
        callback: Callable[[Array, float], bool] | None,
    ) -> None:
        self.problem, self.jacobian, self.tolerances = problem, jacobian, tolerances
        self.parameters, self.eps = problem.model.parameters, problem.model.eps
        self._callback, self._derivatives = callback, Derivatives(problem)
        #: The points that were linearised. A careful copy adds to the same set.
        self._linearised: set[bytes] = set()

    @property
    def njev(self) -> int:
        """The number of points at which the Jacobian was evaluated."""
        return len(self._linearised)

    def first_projection(self) -> Projection:
        """Return the projection at the caller's start."""
        problem, model = self.problem, self.problem.model
        return Projection(
            problem, model.start, problem.coefficients.box, model.first_values
        )

    def careful(self) -> Self:
        fit = copy(self)
        fit.is_careful = True
        return fit

    def project(
        self,
        near: Projection,
        x: Array,
        *,
        coef_box: Box | None = None,
        for_step: bool = False,
    ) -> Projection:
        return Projection(self.problem, x, coef_box or near.coef_box)

    def linearise(
        self, projection: Projection, check: Flag
    ) -> tuple[Projection, Any, Number]:
        model, obstacle = self.problem.model, projection.obstacle
        if obstacle == USABLE:
            self._linearised.add(projection.x.tobytes())
            check = bool(check) or self.is_careful
            linear = self._derivatives.linearise(projection, check, self.is_careful)
            if math.isfinite(norm(linear.K)):
                return projection, linear, obstacle
            is_finite = linear.is_finite()
            obstacle = np.int64(
                FitStatus.OUT_OF_RANGE if is_finite else FitStatus.NOT_FINITE
            )
        moves = np.zeros((model.k, model.width), bool)
        return projection, _NoJacobian(np.zeros((1, model.k)), np.zeros(1), moves), obstacle

    def is_checked(self, point: Point) -> bool:
        return cast(Linearisation, point.linearisation).is_checked

    def for_errors(self, point: Point) -> Linearisation:
        return cast(Linearisation, point.linearisation).for_errors

    def _choose(self, point: Point, region: Region) -> Jacobian:
        if self.jacobian is not None:
            return self.jacobian
        if is_untrusted(self.ops, point, region):
            return "exact"
        return "golub-pereyra" if is_far(self.ops, point, region) else "kaufman"

    def for_step(self, point: Point, region: Region) -> Quadratic:
        kind, plain = self._choose(point, region), point.quadratic
        if kind == "kaufman":
            return plain
        linear = cast(Linearisation, point.linearisation)
        if kind not in linear.models:  # Or else the last step was rejected.
            linear.models[kind] = self._quadratic(linear, kind, plain)
        return linear.models[kind]  # type: ignore[no-any-return]

    def _quadratic(
        self, linear: Linearisation, kind: Jacobian, plain: Quadratic
    ) -> Quadratic:
        J, r = linear.exact() if kind == "exact" else linear.golub_pereyra()
        if kind == "exact" and self.jacobian is None:
            rotates = plain.is_free & (norms(J) > _ROTATION * plain.column_norms)
            J, r = linear.golub_pereyra() if rotates.any() else (J, r)
        if not math.isfinite(norm(J)):
            return plain
        return quadratic(self.ops, J, r, linear.error, ~plain.is_free)

    def observe(self, point: Point) -> bool:
        return self._callback is not None and self._callback(point.x, point.norm)

    def amplitudes(self, projection: Projection) -> Array:
        coef = projection.coef
        return norms(coef, 1) if coef.ndim == 2 else norms(coef[..., 0])

    def in_box(self, x: Array) -> Array:
        return x[self.problem.coefficients.free]

    def data_norms(self, projection: Projection) -> tuple[Number, Number]:
        data = self.problem.data
        variation = data.z - data.library.xp.sum(data.z, axis=0) / data.m
        return math.sqrt(squared_norm(data.z)), math.sqrt(squared_norm(variation))

    def model(self, projection: Projection) -> tuple[Function, Sample]:
        function = self._derivatives.function(self.problem.model.names)
        return function, Sample(projection.x, projection.values)

    def claim(self, point: Point) -> tuple[Claim, Sample, slice] | None:
        model, derivatives = self.problem.model, self._derivatives
        # Autodiff that is in doubt has been given up, so a careful test is not for it.
        names = model.supplied if self.is_careful else derivatives.analytic
        if not (names and model.k):
            return None
        linear = cast(Linearisation, point.linearisation)
        return *derivatives.claim(linear, names), model.span(names)

    def distrust(self) -> None:
        self._derivatives.give_up_autodiff()

"""The best coefficients at one x, and the residual that they leave."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Fault, rank_faults
from ..._libraries import NUMPY
from ..._protocol.library import Plan
from ..._types import Array
from ..problem.model import Model
from ..problem.observations import Observations
from ..problem.options import read_box
from .coefficients import Coefficients, hold, one_per_curve
from .elimination import Elimination, length, lengths
from .reduction import reduce

# Added to the norm of a column, so that one close to underflow does not look independent.
_UNDERFLOW = {32: 1e-25, 64: 1e-290}


class Obstacle(NamedTuple):
    """Why a point cannot be used."""

    cause: str
    non_finite: bool


class Separable:
    """The whole problem: a model, the data, and bounds on the coefficients."""

    def __init__(self, model: Model, coef_bounds: object, omit: bool) -> None:
        self.model = model
        self.data = data = Observations(model.operands, model.is_complex, omit)
        box = read_box("coef_bounds", coef_bounds, model.n)
        if model.is_complex and box.is_finite_anywhere():
            raise TypeError(
                "coef_bounds is given, but the fit is complex, and so are its "
                "coefficients. For real ones, stack the real and the imaginary parts of y, "
                "and of the basis."
            )
        self.coefficients = Coefficients(box, model.width, data.unit)
        n, points, curve = len(self.coefficients.free), data.counts, data.counts.argmin()
        #: The number of real residuals, less the number of real parameters.
        self.dof = int((1 + model.is_complex) * (points.sum() - n * data.s) - model.k)
        if points[curve] < n and data.s > 1 and points[curve] < data.m:
            raise ValueError(
                f"Curve {curve} of y has too few points: {points[curve]} are left after "
                f"dropping NaN and zero weights, for {n} coefficients. Leave it out."
            )
        if self.dof < 0:
            dropped = " that are not dropped" if points[curve] < data.m else ""
            raise ValueError(
                f"y has too few rows{dropped}: {points.max()}, for {n} linear and "
                f"{model.k} non-linear parameters. Add data or simplify the model."
            )


class Projection:
    """The solution of the linear problem, for the model's `values` at `x`.

    Matrices on the host have a batch axis of length one per curve if the curves differ in
    their weights or their active bounds. Otherwise the curves are their last columns.
    """

    def __init__(self, problem: Separable, x: Array, values: Array | None = None) -> None:
        self.problem, self.x = problem, x
        self.values = problem.model.values(x) if values is None else values
        model, coefficients, width = (
            problem.model,
            problem.coefficients,
            problem.model.width,
        )
        M, remainder = reduce(problem.data, self.values, with_remainder=True)
        M, n = coefficients.without_fixed(M, M.shape[-1] - width), len(coefficients.free)
        solved = Elimination(M, n)
        C = solved.solve()
        pivots = solved.R.diagonal(0, -2, -1)
        #: The least sine of the angle between a column and the earlier ones.
        self.independence = np.minimum.reduce(
            abs(pivots) / (lengths(solved.R, -2) + _UNDERFLOW[model.operands.bits]),
            None,
            initial=1,
        )
        #: The norm of the residual, in the unit of the data.
        self.norm = math.hypot(length(solved.rotated[..., n:, :]), remainder)
        self.obstacle = self._find_obstacle(solved)
        #: The values of the coefficients that are on a bound, as `active_set` gives them.
        self.held = None
        if coefficients.bounded and self.obstacle is None:
            self.held = coefficients.active_set(solved.R, C)
        if self.held is not None:
            solved = Elimination(hold(one_per_curve(M, n), self.held), n)
            C = np.where(np.isnan(self.held), solved.solve()[..., 0], self.held)[..., None]
            C = C.clip(coefficients.low[:, None], coefficients.high[:, None])
            self.norm = math.hypot(length(solved.rotated[:, n:]), remainder)
        #: The coefficients of all the columns, the offset's included.
        self.coef = coefficients.with_fixed(C, coefficients.fixed_values)

    def _find_obstacle(self, solved: Elimination) -> Obstacle | None:
        model, R = self.problem.model, solved.R
        if self.independence > math.sqrt(model.m * model.eps) and math.isfinite(self.norm):
            return None
        if model.operands.bits == 32:
            R = R.astype(np.complex64 if model.is_complex else np.float32)
        # R stands for all the rows of the basis, however few it came from.
        faults = rank_faults(Plan(NUMPY, solved.plan.shape._replace(m=model.m)), R)
        if faults is None or not faults.any():
            return None if math.isfinite(self.norm) else self._not_finite()
        curve = int(np.argmax(faults != 0))
        fault = int(faults.flat[curve])
        if fault == Fault.NOT_FINITE:
            return self._not_finite()
        if fault == Fault.TOO_SMALL:
            return Obstacle("a column of the basis underflows", False)
        column = self.problem.coefficients.free[fault - Fault.DEPENDENT]
        where = f" on the points of curve {curve}" if faults.ndim else ""
        cause = f"column {column} of the basis is zero or depends on the earlier ones"
        return Obstacle(cause + where, False)

    def _not_finite(self) -> Obstacle:
        model, library = self.problem.model, self.problem.model.library
        offset = self.problem.data.keep(self.values[:, model.n :])
        fine = model.width == model.n or library.all_true(library.xp.isfinite(offset))
        return Obstacle(f"the {'basis' if fine else 'offset'} is not finite", True)

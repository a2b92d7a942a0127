"""The best coefficients at one x, and the residual that they leave."""

import math
from collections.abc import Mapping

import numpy as np

from ..._checks import Fault
from ..._libraries import NUMPY
from ..._types import Array
from ..algebra.one_fit import norm, norms
from ..data.observations import Observations
from ..data.reduction import reduce
from ..inputs.options import Box, read_coef_bounds
from ..model.one_fit import Model
from ..status import USABLE, FitStatus
from .coefficients import Coefficients, active_set, constrain, one_per_curve
from .elimination import Elimination
from .rank import VANISHED, doubtful_sine, faults


class Separable:
    """The whole problem: a model, the data, and bounds on the coefficients."""

    def __init__(
        self, model: Model, coef_bounds: object, omit: bool, masks: Mapping[str, Array]
    ) -> None:
        self.model = model
        box = read_coef_bounds(coef_bounds, model.n, model.is_complex)
        n = int(np.count_nonzero(box.low < box.high))
        self.data = data = Observations(model.operands, model.is_complex, omit, masks, n)
        self.coefficients = Coefficients(box, model.width, data.unit)
        points = data.counts if data.empty is None else data.counts[~data.empty]
        #: The number of real residuals, less the number of real parameters.
        self.dof = int((1 + model.is_complex) * (points.sum() - n * len(points)) - model.k)
        if self.dof < 0 and points.sum() <= model.k + box.count_unbounded() * len(points):
            dropped = " that are not dropped" if points.min() < data.m else ""
            raise ValueError(
                f"y has too few rows{dropped}: {points.max()}, for {n} linear and "
                f"{model.k} non-linear parameters. Add data or simplify the model."
            )


def _leaves(C: Array, box: Box) -> bool:
    return bool(((C.mT < box.low) | (C.mT > box.high)).any())


class Projection:
    """The solution of the linear problem, for the model's `values` at `x`.

    The attributes that the solver reads are described by `solver.objective.Projection`.
    Those with an entry for each column leave out the columns whose coefficient is fixed.

    Matrices on the host have a batch axis of length one per curve if the curves differ in
    their weights or their active bounds. Otherwise the curves are their last columns.
    """

    obstacle = np.int64(USABLE)
    #: What the obstacle is, in words.
    cause = ""
    #: The first column that depends on the earlier ones, if that is the obstacle.
    dependent = 0
    vanished: Array = None
    #: The s x n values of the coefficients that are not solved for, with NaN for the
    #: others. They are on a bound, or of a vanished column or an empty curve.
    active: Array = None
    #: Those that stay held when the errors are estimated.
    active_for_errors: Array = None

    def __init__(
        self, problem: Separable, x: Array, coef_box: Box | None, values: Array = None
    ) -> None:
        self.problem, self.x, self.coef_box = problem, x, coef_box
        model, coefficients = problem.model, problem.coefficients
        self.values = model.values(x) if values is None else values
        M, remainder = reduce(problem.data, self.values, with_remainder=True)
        M = coefficients.without_fixed(M, M.shape[-1] - model.width)
        n = len(coefficients.free)
        if M.shape[-2] < n:  # More columns than points, as bounds allow.
            M = np.pad(M, [(0, 0)] * (M.ndim - 2) + [(0, n - M.shape[-2]), (0, 0)])
        solved = Elimination(M, n)
        self._sizes = norms(solved.R, -2)
        self.independence = self._least_sine(solved.R, self._sizes)
        self.norm = norm(solved.rotated[..., n:, :])
        if remainder:
            self.norm = np.hypot(self.norm, remainder)
        is_clear = self.independence > doubtful_sine(model.m, model.eps)
        C = solved.solve()
        if not math.isfinite(self.norm) or not (is_clear or math.isfinite(norm(M))):
            self._blame_the_model()
        elif not is_clear or (coef_box is not None and _leaves(C, coef_box)):
            solved = self._find_active_set(M, solved)
        if self.active is not None:
            C = np.where(np.isnan(self.active), solved.solve()[..., 0], self.active)[
                ..., None
            ]
            if coef_box is not None:
                C = C.clip(coef_box.low[:, None], coef_box.high[:, None])
            self.norm = np.hypot(norm(solved.rotated[:, n:]), remainder)
        #: The coefficients of all the columns, the offset's included.
        self.coef = coefficients.with_fixed(C, coefficients.fixed_values)

    @property
    def column_norms(self) -> Array:
        return norms(np.atleast_2d(self._sizes))

    @property
    def dof(self) -> int:
        problem, active = self.problem, self.active_for_errors
        if active is None:
            return problem.dof
        active = active if problem.data.empty is None else active[~problem.data.empty]
        return problem.dof + (1 + problem.model.is_complex) * int((~np.isnan(active)).sum())

    def _least_sine(self, R: Array, sizes: Array) -> Array:
        """Return `independence`, which is zero if a column has vanished."""
        pivots, least = R.diagonal(0, -2, -1), VANISHED[self.problem.model.operands.bits]
        if pivots.ndim == 1:  # A small fit notices the cost of NumPy's reductions.
            pairs = zip(pivots.tolist(), sizes.tolist(), strict=True)
            sines = [abs(p) / size if least < size < math.inf else 0 for p, size in pairs]
            return np.float64(min(sines, default=1))
        return np.minimum.reduce(
            np.where(sizes > least, abs(pivots) / sizes, 0), None, initial=1.0
        )

    def _find_active_set(self, M: Array, solved: Elimination) -> Elimination:
        """Find the coefficients to hold, and return the problem for the others."""
        model, box, n = self.problem.model, self.coef_box, solved.n
        systems, least = one_per_curve(M, n), doubtful_sine(model.m, model.eps)
        if not self.independence > least and (absent := self._absent()) is not None:
            self.active = self.active_for_errors = absent
            solved = Elimination(constrain(systems, absent), n)
            self.independence = self._least_sine(solved.R, norms(solved.R, -2))
        is_clear = self.independence > least
        if box is not None:
            top = np.concatenate([solved.R, solved.rotated[..., :n, :]], axis=-1)
            unbounded = solved.solve().mT.reshape(-1, n) if is_clear else None
            if (on_bounds := active_set(one_per_curve(top, n), box, unbounded)) is not None:
                earlier = on_bounds if self.active is None else self.active
                self.active = np.where(np.isnan(earlier), on_bounds, earlier)
                self.active_for_errors = self.active_for_errors if is_clear else self.active
                solved = Elimination(constrain(systems, self.active), n)
        if not is_clear:
            self._test_rank(solved.R)
        return solved

    def _absent(self) -> Array | None:
        """Return `active` for the vanished columns and the empty curves, if any."""
        data, box = self.problem.data, self.coef_box
        is_small = self._sizes <= VANISHED[self.problem.model.operands.bits]
        is_absent = np.atleast_2d(is_small).all(axis=0)
        self.vanished = is_absent if is_absent.any() else None
        if data.empty is not None:
            is_absent = is_absent | data.empty[:, None]
        active = np.where(is_absent, 0.0 if box is None else np.clip(0, *box), np.nan)
        return (
            np.broadcast_to(active, (data.s, active.shape[-1])) if is_absent.any() else None
        )

    def _test_rank(self, R: Array) -> None:
        model = self.problem.model
        found = faults(NUMPY, R, model.m, model.operands.bits)
        if found is None or not found.any():
            return
        curve = int(np.argmax(found != 0))
        place = max(int(found.flat[curve]) - Fault.DEPENDENT, 0)
        self.dependent = column = int(self.problem.coefficients.free[place])
        self.obstacle = np.int64(FitStatus.DEPENDENT_COLUMNS)
        self.cause = f"column {column} of the basis is zero or depends on the earlier ones"
        if not self.problem.data.shared:
            self.cause += f" on the points of curve {curve}"

    def _blame_the_model(self) -> None:
        model, library = self.problem.model, self.problem.model.library
        offset = self.problem.data.keep(self.values[:, model.n :])
        fine = model.width == model.n or library.all_true(library.xp.isfinite(offset))
        self.obstacle = np.int64(FitStatus.NOT_FINITE)
        self.cause = f"the {'basis' if fine else 'offset'} is not finite"

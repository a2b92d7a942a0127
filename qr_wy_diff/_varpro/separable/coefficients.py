"""The best coefficients at one x, and the residual that they leave.

A coefficient is *held* if it is not solved for: it is fixed or on a bound, its column has
vanished, or its curve is empty. The offset is a column whose coefficient is always one.
"""

import math
from functools import partial
from typing import Any, NamedTuple

from ..._core.checks import Fault, rank_faults
from ..._core.protocol.library import Plan
from ..._core.tolerances import FEW_ROUNDINGS
from ..._core.types import Array
from ..algebra import VANISHED, Flag, Number, Ops, bounded_least_squares
from ..data.base import ReducedRows
from ..inputs.bounds import Box
from ..model.base import Model
from ..status import USABLE, FitStatus
from .problem import SeparableProblem


class LinearSolution(NamedTuple):
    """The solution of each linear system, for its c right-hand sides."""

    #: The n x c coefficients, and the norm of the residual in the reduced rows.
    coef: Array
    norm: Number
    #: The least sine of the angle between a column and the earlier ones.
    independence: Number
    held: Array
    #: Those that stay held when the errors are estimated. The others count as free.
    held_for_errors: Array
    #: The `Fault` of the columns that are solved for, or zero.
    fault: Number


class LossValue(NamedTuple):
    """What a loss other than the sum of squares adds to a `Projection`."""

    #: The weighted model, in m rows.
    mean: Array
    #: The roots of the loss, and of what better coefficients might still gain.
    root: Number
    left: Number


class Projection(NamedTuple):
    """The linear problem at one x, solved."""

    #: The place of each fit in its block.
    fits: Array | None
    x: Array
    #: The bounds on the coefficients, if there are any.
    coef_box: Box | None
    #: The model, if this is a single fit.
    values: Array | None
    solution: LinearSolution
    #: The norm of the residual, or of a robust loss's score. Tolerances are shares of it.
    norm: Number
    obstacle: Number
    #: The number of real residuals, less the real parameters that they determine.
    dof: Number
    column_norms: Array
    vanished: Array
    #: Its linearisation, if that was made along with it and is not yet taken.
    linearisation: Any = None
    #: The parameters that no step from here may move, if there are any.
    pinned: Array | None = None
    loss: LossValue | None = None

    @property
    def root_rss(self) -> Number:
        """The root of the sum that is minimised."""
        return self.norm if self.loss is None else self.loss.root


def independence(fit: SeparableProblem, projection: Projection) -> Number:
    """Return the least `LinearSolution.independence` of a fit's systems."""
    return fit.data.systems.least(projection.solution.independence)


def amplitudes(fit: SeparableProblem, projection: Projection) -> Array:
    """Return the size of each coefficient over all curves, with the offset's last."""
    systems = fit.data.systems
    coef = with_offset(fit, projection)
    return systems.norm(systems.ops.norms(systems.ops.transpose(coef)))


def with_offset(fit: SeparableProblem, projection: Projection) -> Array:
    """Return the coefficients of all the model's columns."""
    coef, xp = projection.solution.coef, fit.ops.xp
    if fit.model.width == fit.model.n:
        return coef
    unit = fit.ops.of_fits(fit.data.unit, projection.fits)
    row = fit.data.systems.ops.zeros((1, coef.shape[1]), coef) + 1 / unit
    return xp.concat([coef, row], axis=0)


def with_rows(ops: Ops, M: Array, rows: int) -> Array:
    """Return the first rows of a matrix, with zeros for any that it lacks."""
    if M.shape[0] >= rows:
        return M[:rows, ...]
    return ops.xp.concat([M, ops.zeros((rows - M.shape[0], M.shape[1]), M)], axis=0)


def replace_held(ops: Ops, A: Array, X: Array, held: Array) -> Array:
    """Return [A X], with each held column of A replaced by a unit vector in a new row.

    That touches nothing else, so systems with different held columns keep one shape.
    """
    xp, units = ops.xp, ops.diagonal_matrix(ops.xp.astype(held, A.dtype))
    above = xp.concat([ops.keep(~held, A), X], axis=1)
    below = xp.concat([units, ops.zeros((A.shape[1], X.shape[1]), X)], axis=1)
    return xp.concat([above, below], axis=0)


def without_held(
    fit: SeparableProblem, A: Array, X: Array, held: Array
) -> tuple[Array, Array]:
    """Return A and X in rows in which `replace_held` is upper triangular.

    A must be so already, and there must be no fewer rows than X has dimensions beside it.
    """

    def eliminate(given: tuple[Array, Array], held: Array) -> tuple[Array, Array]:
        R = with_rows(ops, ops.r_factor(replace_held(ops, *given, held)), rows)
        return R[:, :n, ...], R[:, n:, ...]

    ops, (rows, n) = fit.data.systems.ops, A.shape[:2]
    if ops.is_traced and fit.coef_bounds is None and fit.model.bits == ops.bits:
        # Only a column that has vanished is held, and it has left a row of zeros.
        units = ops.diagonal_matrix(ops.xp.astype(held, A.dtype))
        return A + with_rows(ops, units, rows), X
    return ops.branch(ops.any(held), eliminate, (A, X), held)


def solve_at(
    fit: SeparableProblem,
    fits: Array | None,
    x: Array,
    coef_box: Box | None,
    values: Array,
    reduced: ReducedRows,
) -> Projection:
    """Solve for the coefficients. `reduced` may have more columns before those of z."""
    ops, model, data, (M, remainder) = fit.ops, fit.model, fit.data, reduced
    systems, each, n = data.systems, data.systems.ops, model.n
    A, Z = M[:, :n, ...], M[:, M.shape[0] :, ...]
    if model.width > n:
        Z = Z - M[:, n : n + 1, ...] / ops.of_fits(data.unit, fits)
    sizes = each.norms(A)
    column_norms = systems.norm(sizes)
    absent = vanished = column_norms <= VANISHED[model.bits]
    box = None if coef_box is None else Box(*map(systems.to_each, coef_box))
    if coef_box is not None:
        is_fixed = coef_box.low == coef_box.high
        absent, vanished = vanished | is_fixed, vanished & ~is_fixed
    absent = systems.to_each(absent)
    absent = absent if data.empty is None else absent | data.empty

    solution = _unbounded(each, A, Z, sizes, absent)
    is_settled = (solution.independence > _doubtful_sine(model)) & each.no(each.any(absent))
    if box is not None:
        is_settled = is_settled & each.no(_leaves(each, solution.coef, box))
    dof = ops.of_fits(data.points, fits) - n * data.s
    if each.some(is_open := each.no(is_settled)):
        solution = each.branch(is_open, partial(_constrained, fit), solution, A, Z, box)
        held = each.sum(each.xp.astype(solution.held_for_errors, each.real))
        dof = dof + systems.total(held) * Z.shape[1]

    norm = ops.xp.hypot(systems.norm(solution.norm), remainder)
    fault = systems.total(solution.fault)
    obstacle = ops.select(fault == 0, fault, FitStatus.DEPENDENT_COLUMNS.value)
    obstacle = ops.select(norm < math.inf, obstacle, FitStatus.NOT_FINITE.value)
    dof = (1 + model.is_complex) * dof - fit.parameters.k
    kept = None if fit.slice_size else values
    return Projection(
        fits, x, coef_box, kept, solution, norm, obstacle, dof, column_norms, vanished
    )


def _doubtful_sine(model: Model) -> float:
    """Return the independence below which the rank is tested."""
    return math.sqrt(model.m * model.eps)


def _unbounded(ops: Ops, A: Array, Z: Array, sizes: Array, held: Array) -> LinearSolution:
    n = A.shape[1]
    R, norm = A[:n, ...], ops.norm(Z[n:, ...])
    sine = ops.smallest(abs(ops.diagonal(R)) / sizes, 1.0)
    return LinearSolution(
        ops.solve(R, Z[:n, ...]), norm, sine, held, held, ops.full(norm, USABLE)
    )


def _leaves(ops: Ops, coef: Array, box: Box) -> Array:
    low, high = (side[:, None, ...] for side in box)
    return ops.any(ops.any((coef < low) | (coef > high)))


def _constrained(
    fit: SeparableProblem, first: LinearSolution, A: Array, Z: Array, box: Box | None
) -> LinearSolution:
    """Solve with the absent columns held, then within the bounds, and test the rank."""
    ops, model = fit.data.systems.ops, fit.model
    xp, n, absent = ops.xp, A.shape[1], first.held
    is_finite = ops.largest(ops.norms(A)) + ops.largest(ops.norms(Z)) < math.inf
    if box is not None:
        values = xp.minimum(xp.maximum(xp.zeros_like(box.low), box.low), box.high)
        box = Box(*(xp.where(absent, values, side) for side in box))
        values = ops.keep(absent, values)[:, None, ...]
        Z = Z - ops.matmul(A, values)

    rows = A.shape[0] + min(n, Z.shape[1])  # With room for what absent columns leave of Z.
    A, Z = without_held(fit, with_rows(ops, A, rows), with_rows(ops, Z, rows), absent)
    found = _unbounded(ops, A, Z, ops.norms(A), absent)
    is_clear = found.independence > _doubtful_sine(model)
    if box is not None:
        found = found._replace(coef=found.coef + values)
        # Several right-hand sides have no bounds but those that fix a coefficient.
        is_due = is_finite & (ops.no(is_clear) | _leaves(ops, found.coef, box))
        if Z.shape[1] == 1:
            found = ops.branch(is_due, partial(_bounded, ops), found, A, Z, box, is_clear)
    found = found._replace(
        norm=ops.select(is_finite, found.norm, found.norm * math.nan),
        held_for_errors=ops.select(is_clear, absent, found.held),
    )
    is_doubtful = is_finite & ops.no(is_clear)
    test = partial(_rank_fault, fit)
    return found._replace(fault=ops.branch(is_doubtful, test, found.fault, A, found.held))


def _bounded(
    ops: Ops, found: LinearSolution, A: Array, Z: Array, box: Box, is_clear: Flag
) -> LinearSolution:
    # The terms of the absent columns have been taken from Z already.
    low, high = (ops.keep(~found.held, side) for side in box)
    guess = ops.select(is_clear, found.coef[:, 0, ...], ops.xp.zeros_like(low))
    coef = bounded_least_squares(ops, A, Z[:, 0, ...], low, high, guess)
    return found._replace(
        coef=ops.xp.where(found.held, box.low, coef)[:, None, ...],
        norm=ops.norm(Z[:, 0, ...] - ops.matvec(A, coef)),
        held=(coef == low) | (coef == high),
    )


def _rank_fault(fit: SeparableProblem, fault: Number, A: Array, held: Array) -> Number:
    ops, model = fit.data.systems.ops, fit.model
    xp, library = ops.xp, ops.library
    R = A if fit.coef_bounds is None else without_held(fit, A, A[:, :0, ...], held)[0]
    R = R[: A.shape[1], ...] / (ops.norms(R) + math.ulp(0))
    if ops.is_traced:  # It need not name a column, and so compiles far less.
        inverse = ops.solve(R, ops.diagonal_matrix(xp.ones_like(R[0, ...])))
        is_regular = xp.abs(inverse) < 1 / (FEW_ROUNDINGS * model.eps)
        return ops.select(ops.any(ops.any(~is_regular)), Fault.DEPENDENT.value, fault)
    R = ops.batch_first(R)
    if model.bits == 32:
        R = xp.astype(R, xp.complex64 if ops.is_complex(R) else xp.float32)
    # R stands for all the rows of the basis, however few it came from.
    found = rank_faults(Plan(library, library.shape(R)._replace(m=model.m)), R)
    return fault if found is None else fault + xp.astype(found, fault.dtype)

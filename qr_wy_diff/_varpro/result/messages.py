"""The message of one fit. Each gives the advice for its own cause alone."""

from typing import cast

import numpy as np

from ..._core.checks import Fault
from ..._core.types import Array
from ..data.observations import Observations
from ..losses import Poisson
from ..separable.coefficients import Projection
from ..separable.problem import SeparableProblem
from ..solver.point import lost_terms
from ..solver.search import Outcome
from ..status import USABLE, FitStatus, is_success

_CONVERGED = "Converged to a local minimum."
_CENTRE = "If an axis is far from zero, centre it: use t - t.mean() for t."
_MESSAGES = {
    FitStatus.MAX_NFEV: (
        "The limit of {nfev} evaluations was reached. Raise max_nfev, or start nearer to "
        "the solution."
    ),
    FitStatus.CALLBACK: "The callback stopped the fit.",
    FitStatus.UNDETERMINED: (
        "The data does not determine {names} here: a parameter has no effect, or the same "
        "effect as a coefficient or as other parameters. Hold it fixed with equal bounds, "
        "or try another start."
    ),
    FitStatus.NO_SIGNAL: (
        "The data does not determine {names} here: {why}. Check the sign and the place of "
        "the signal."
    ),
    FitStatus.DEPENDENT_COLUMNS: (
        "Two terms are merging, so that the columns of the basis depend on each other. Use "
        "a model with fewer terms, or start them further apart."
    ),
    FitStatus.STALLED: (
        "The search stalled away from a minimum. A parameter may be running off, or the "
        "model may jump. Try another start, or bound x."
    ),
    FitStatus.DOMAIN_EDGE: (
        "The search stalled at the edge of the model's domain: just beyond x, the model or "
        "its derivative is not finite. Give bounds that keep x inside it."
    ),
    FitStatus.WRONG_DERIVATIVE: (
        "The derivative by {names} is wrong: {supplied} disagrees with differences of the "
        "model. Correct it, or leave it out."
    ),
    FitStatus.ROUNDING: (
        f"Rounding in the model hides the minimum. {_CENTRE} Otherwise compute the model "
        "in a higher precision."
    ),
    FitStatus.OUT_OF_RANGE: f"The Jacobian overflows. Rescale the basis. {_CENTRE}",
}
_CRAWLING = " The exact Jacobian may be crawling: leave jacobian at its default."


def message(fit: SeparableProblem, data: Observations, outcome: Outcome) -> str:
    """Return why a fit ended. Raise if it could not even start."""
    state, status = outcome.state, FitStatus(outcome.state.status)
    projection, model = state.point.projection, fit.model
    if is_success(status):
        return " ".join([_CONVERGED, *_remarks(fit, outcome)])
    if status == FitStatus.NOT_FINITE:
        raise ValueError(_not_finite(fit, data, projection))
    if projection.obstacle != USABLE:
        return _dependent(data, projection)
    if status == FitStatus.OUT_OF_RANGE and projection.vanished.any():
        return (
            f"At the start, {_vanished(projection)} on the data, so nothing leads its "
            f"parameters. Start where the term reaches the data. {_CENTRE}"
        )
    is_bounded = projection.coef_box is not None
    text = _MESSAGES[status].format(
        nfev=state.nfev,
        names=model.parameters.names(outcome.parameters),
        why="coef_bounds holds the terms at zero" if is_bounded else "its terms are zero",
        supplied=" or ".join(f"{name}_jac" for name in model.supplied),
    )
    may_crawl = fit.jacobian == "exact" and status in (
        FitStatus.MAX_NFEV,
        FitStatus.STALLED,
    )
    return text + _CRAWLING * may_crawl


def _not_finite(fit: SeparableProblem, data: Observations, at: Projection) -> str:
    library, xp, values = data.library, data.library.xp, cast(Array, at.values)
    what = "derivative of the basis or the offset"
    if at.obstacle != USABLE:
        offset = data.keep(values[:, fit.model.n :])
        is_fine = not offset.shape[1] or library.all_true(xp.isfinite(offset))
        what = "basis" if is_fine else "offset"
        if isinstance(fit.loss, Poisson) and library.all_true(
            xp.isfinite(data.keep(values))
        ):
            return (
                "At the start x0, no coefficients make the model positive wherever there "
                'are counts, as loss="poisson" needs. Add a constant column, widen '
                "coef_bounds, or choose another start."
            )
    advice = "" if library.all_true(~xp.isinf(values)) else f" It may overflow. {_CENTRE}"
    return f"At the start x0, the {what} is not finite. Choose a start where it is.{advice}"


def _dependent(data: Observations, at: Projection) -> str:
    faults, xp = np.ravel(at.solution.fault), data.library.xp
    curve = int(np.argmax(faults != 0))
    column = max(int(faults[curve]) - Fault.DEPENDENT, 0)
    where = "" if data.shared else f" on the points of curve {curve}"
    # A column that hardly varies is like a power of an axis far from zero.
    sizes = xp.abs(cast(Array, at.values)[:, column])
    least, most = float(xp.min(sizes)), float(xp.max(sizes))
    advice = _CENTRE if most / 2 < least < most else "Try another start."
    return (
        f"At the start, column {column} of the basis is zero or depends on the earlier "
        f"ones{where}. Use a model with fewer terms. {advice}"
    )


def _vanished(at: Projection) -> str:
    return f"column {np.argmax(at.vanished)} of the basis is zero or underflows"


def _remarks(fit: SeparableProblem, outcome: Outcome) -> list[str]:
    """Return what a success leaves undetermined."""
    projection, remarks = outcome.state.point.projection, []
    inert = outcome.parameters
    if any(inert.tolist()):
        inert = lost_terms(fit, outcome.state.point).parameters
    if (singular := outcome.parameters & ~inert).any():
        remarks.append(
            f"The fit is singular in {fit.parameters.names(singular)}, as at the zero of a "
            "square, and so gives no standard error there."
        )
    if inert.any():
        why = "coef_bounds holds at zero" if projection.coef_box else "the fit leaves out"
        names = fit.parameters.names(inert)
        remarks.append(
            f"The data does not determine {names}: {why} every term that would show the "
            "effect."
        )
    if projection.vanished.any():
        remarks.append(f"On the data, {_vanished(projection)}, so its term is left out.")
    if (empty := fit.data.empty) is not None:
        remarks.append(
            f"The results are NaN for {empty.sum()} of the curves, which have too few "
            f"points. The first is curve {empty.argmax()}."
        )
    return remarks

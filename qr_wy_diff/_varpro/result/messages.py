"""The message of one fit. Each gives the advice for its own cause alone."""

from typing import cast

import numpy as np

from ..linear.projection import Projection
from ..objectives.single import SingleFit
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


def message(fit: SingleFit, outcome: Outcome) -> str:
    """Return why a fit ended. Raise if it could not even start."""
    state, status = outcome.state, FitStatus(outcome.state.status)
    projection, model = cast(Projection, state.point.projection), fit.problem.model
    if is_success(status):
        return " ".join([_CONVERGED, *_remarks(fit, outcome)])
    if status == FitStatus.NOT_FINITE:
        cause = (
            projection.cause or "the derivative of the basis or the offset is not finite"
        )
        overflows = not model.library.all_true(~model.library.xp.isinf(projection.values))
        advice = f" It may overflow. {_CENTRE}" if overflows else ""
        raise ValueError(f"At the start x0, {cause}. Choose a start where it is.{advice}")
    if projection.obstacle != USABLE:
        advice = _CENTRE if _hardly_varies(projection) else "Try another start."
        return f"At the start, {projection.cause}. Use a model with fewer terms. {advice}"
    if status == FitStatus.OUT_OF_RANGE and projection.vanished is not None:
        return (
            f"At the start, {_vanished(projection)} on the data, so nothing leads its "
            f"parameters. Start where the term reaches the data. {_CENTRE}"
        )
    is_bounded = projection.coef_box is not None
    text = _MESSAGES[status].format(
        nfev=state.nfev,
        names=model.parameters.names(outcome.suspects),
        why="coef_bounds holds the terms at zero" if is_bounded else "its terms are zero",
        supplied=" or ".join(f"{name}_jac" for name in model.supplied),
    )
    may_crawl = fit.jacobian == "exact" and status in (
        FitStatus.MAX_NFEV,
        FitStatus.STALLED,
    )
    return text + _CRAWLING * may_crawl


def _hardly_varies(projection: Projection) -> bool:
    """Return whether the dependent column is like a power of an axis far from zero."""
    xp = projection.problem.model.library.xp
    sizes = xp.abs(projection.values[:, projection.dependent])
    least, most = float(xp.min(sizes)), float(xp.max(sizes))
    return most / 2 < least < most


def _vanished(projection: Projection) -> str:
    column = projection.problem.coefficients.free[np.argmax(projection.vanished)]
    return f"column {column} of the basis is zero or underflows"


def _remarks(fit: SingleFit, outcome: Outcome) -> list[str]:
    """Return what a success leaves undetermined."""
    projection, remarks = cast(Projection, outcome.state.point.projection), []
    if any(outcome.suspects.tolist()):
        why = "coef_bounds holds at zero" if projection.coef_box else "the fit leaves out"
        remarks.append(
            f"The data does not determine {fit.parameters.names(outcome.suspects)}: {why} "
            "every term that would show the effect."
        )
    if projection.vanished is not None:
        remarks.append(f"On the data, {_vanished(projection)}, so its term is left out.")
    if (empty := fit.problem.data.empty) is not None:
        remarks.append(
            f"The results are NaN for {empty.sum()} of the curves, which have too few "
            f"points. The first is curve {empty.argmax()}."
        )
    return remarks

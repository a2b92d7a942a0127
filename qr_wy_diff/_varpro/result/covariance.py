"""The covariance of x, as a root from which the errors of the coefficients follow."""

from typing import NamedTuple

from ..._types import Array
from ..algebra import Flag, Number
from ..solver.descent import State
from ..solver.objective import Objective
from ..solver.point import lost_terms, resolution, spread
from ..solver.quadratic import undetermined
from ..status import FitStatus

#: Where else the Jacobian at the last point gives standard errors, if it determines x.
_WITH_ERRORS = (
    FitStatus.LOST_TERM,
    FitStatus.MAX_NFEV,
    FitStatus.CALLBACK,
    FitStatus.STALLED,
    FitStatus.DOMAIN_EDGE,
)
# The standard deviation of a rounding error, in units of eps times the number, at most.
_ROUNDING_ERROR = 12**-0.5


class Covariance(NamedTuple):
    """To first order the error of x is ``root @ u``, for a standard normal vector u."""

    root: Array
    #: The standard deviation of one weighted point, in the unit of the data.
    noise: Number
    #: The parameters that have no effect, and so an infinite error.
    idle: Array
    #: Whether the rest means anything. If not, all errors are infinite.
    is_valid: Flag


def covariance(fit: Objective, state: State, noise: Number = None) -> Covariance:
    """Return the covariance at the end of a search. By default `noise` is estimated."""
    ops, xp, point = fit.ops, fit.ops.xp, state.point
    model, idle = spread(fit, point), point.x != point.x
    is_valid = state.status == FitStatus.CONVERGED.value
    if ops.some(ops.no(is_valid)):
        idle = lost_terms(fit, point)[0]
        for status in _WITH_ERRORS:
            is_valid = is_valid | (state.status == status.value)
        is_valid = is_valid & ops.no(ops.any(undetermined(ops, model) & ~idle))
    if noise is None:
        noise, is_valid = point.sigma, is_valid & (point.projection.dof > 0)
    root = ops.transpose(model.axes) * noise

    # However good the data is, an error is no smaller than the step that rounding kept the
    # search from taking, nor than the rounding of x itself.
    is_short = point.decrement > noise
    if ops.some(is_short):
        is_short = is_short & (point.decrement <= resolution(fit, point))
        left = point.step * xp.sqrt(1 - (noise / point.decrement) ** 2)
        left = ops.select(is_short, left, xp.zeros_like(left))
        root = xp.concat([root, left[:, None, ...]], axis=1)
    least = _ROUNDING_ERROR * fit.parameters.eps * xp.abs(point.x)
    errors = ops.norms(ops.transpose(root))
    if ops.some(ops.any(is_fine := (errors < least) & ~idle)):
        missing = ops.keep(is_fine, least * xp.sqrt(1 - (errors / least) ** 2))
        root = xp.concat([root, ops.diagonal_matrix(missing)], axis=1)
    return Covariance(root, noise, idle, is_valid)

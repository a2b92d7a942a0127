"""How a fit ended."""

from enum import IntEnum
from typing import Any


class FitStatus(IntEnum):
    """The outcome of a fit. The first two are successes.

    Attributes
    ----------
    CONVERGED
        x is a local minimum, perhaps on a kink or a bound. A parameter in which the fit is
        singular there, such as a squared one at zero, has an infinite error.
    LOST_TERM
        The same, but for a term that is zero: `coef_bounds` holds it there, or its column
        vanishes on the data. What only that term would determine has an infinite error.
    MAX_NFEV
        The limit of evaluations was reached.
    CALLBACK
        The callback stopped the fit.
    UNDETERMINED
        A parameter has no effect, or the same effect as a coefficient or as others.
    NO_SIGNAL
        Every term that depends on x is zero, so that x has no effect.
    DEPENDENT_COLUMNS
        Columns of the basis depend on each other at the start, or two terms merge.
    STALLED
        No step lowers the sum of squares, although the Jacobian says that one should.
    DOMAIN_EDGE
        The search ended where the model or its derivative stops being finite.
    WRONG_DERIVATIVE
        `basis_jac` or `offset_jac` disagrees with differences of the model.
    ROUNDING
        Rounding in the model hides the minimum.
    OUT_OF_RANGE
        At the start, the only column that a parameter moves is zero or underflows, or the
        Jacobian overflows.
    NOT_FINITE
        The model or its derivative is not finite at the start.
    INVALID_INPUT
        The curve has NaN or infinity that is not dropped, a negative count, a weight that
        is negative or not finite, a start that is not finite or is outside the bounds, or
        bounds of its own that are NaN or in the wrong order.
    TOO_FEW_POINTS
        The curve has fewer points left than the model has parameters.

    Notes
    -----
    The last three are for one curve of `varpro_batch`. `varpro` raises ValueError there.
    """

    CONVERGED = 0
    LOST_TERM = 1
    MAX_NFEV = 2
    CALLBACK = 3
    UNDETERMINED = 4
    NO_SIGNAL = 5
    DEPENDENT_COLUMNS = 6
    STALLED = 7
    DOMAIN_EDGE = 8
    WRONG_DERIVATIVE = 9
    ROUNDING = 10
    OUT_OF_RANGE = 11
    NOT_FINITE = 12
    INVALID_INPUT = 13
    TOO_FEW_POINTS = 14


#: The status of a fit that has not ended.
RUNNING = -1
#: An *obstacle* is the status that makes a point unusable. This stands for none.
USABLE = 0


def is_success(status: Any) -> Any:
    """Return whether a status is a success, or each of an array of them."""
    return (status == FitStatus.CONVERGED.value) | (status == FitStatus.LOST_TERM.value)

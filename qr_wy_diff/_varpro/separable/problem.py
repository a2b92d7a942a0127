"""One fit, or a block of them. All sizes are in the unit of the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, TypeAlias

from ..._core.types import Array
from ..algebra import Number, Ops
from ..data.base import Data
from ..inputs.bounds import Box
from ..inputs.options import Tolerances
from ..inputs.parameters import Parameters
from ..losses import Loss
from ..model.base import Model
from ..model.differences import Function

Jacobian: TypeAlias = Literal["exact", "kaufman", "golub-pereyra"]


class Accuracy(IntEnum):
    """The work that goes into a Jacobian."""

    #: One more value for each parameter, at a step that is taken on trust.
    FORWARD = 0
    #: Three or more, which also show the best step, the error and the noise.
    CALIBRATED = 1
    #: The same, and the noise of the functions that are not differenced is found too.
    MEASURED = 2


@dataclass(frozen=True)
class SeparableProblem:
    """What stays the same throughout a search."""

    ops: Ops
    parameters: Parameters
    model: Model
    data: Data
    #: The start of each fit.
    x0: Array
    #: The bounds on the coefficients of each fit, if any, in the caller's units.
    coef_bounds: Box | None
    #: Whether any of those may do more than hold a coefficient fixed.
    limits_coef: bool
    tolerances: Tolerances
    #: The functions whose derivative is not taken by differences.
    analytic: tuple[str, ...]
    #: The accuracy that a verdict needs, and the least that any Jacobian has.
    final_accuracy: Accuracy
    accuracy: Accuracy = Accuracy.FORWARD
    #: For a block, the most fits whose arrays of m rows exist at once. Only a single fit
    #: keeps those arrays from one evaluation to the next.
    slice_size: int = 0
    #: None is the sum of squares.
    loss: Loss | None = None
    #: A descent goes on to this share of `gtol` if it can, which no verdict asks for.
    polish: float = 1.0
    #: Whether a minimum on a kink counts. It has no Hessian to give its derivative.
    allows_kinks: bool = True
    jacobian: Jacobian | None = None
    #: ``callback(x, root_rss)`` is shown each new point, and says whether to stop.
    callback: Callable[[Array, Number], bool] | None = None

    def function(self, names: Sequence[str]) -> Function:
        """Return the columns of some of the caller's functions, to take differences of."""
        model, data = self.model, self.data

        def values(x: Array, fits: Array | None) -> Array:
            return model.values(x, data.args(fits), names)

        return Function(self.ops, self.parameters, model.eps, values, data.largest)

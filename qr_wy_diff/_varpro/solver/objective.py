"""What the solver asks of a problem. All sizes are in the unit of the data."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, Self

from ..._types import Array
from ..algebra import Flag, Number, Ops
from ..inputs.options import Box, Tolerances
from ..inputs.parameters import Parameters
from ..model.differences import Function, Sample
from ..model.verification import Claim
from .quadratic import Quadratic


class Projection(Protocol):
    """The best coefficients at one x."""

    @property
    def x(self) -> Array: ...
    @property
    def norm(self) -> Number:
        """The norm of the residual."""

    @property
    def obstacle(self) -> Number: ...
    @property
    def dof(self) -> Number:
        """The number of real residuals, less the real parameters that they determine."""

    @property
    def independence(self) -> Number:
        """The least sine of the angle between a column and the earlier ones."""

    @property
    def column_norms(self) -> Array: ...
    @property
    def vanished(self) -> Array | None:
        """Which columns are left out as zero. None says that none is."""

    @property
    def coef_box(self) -> Box | None:
        """The bounds on the coefficients, if there are any."""


class Linearisation(Protocol):
    """The residual r and Kaufman's Jacobian K, as real arrays of few rows."""

    @property
    def r(self) -> Array: ...
    @property
    def K(self) -> Array: ...
    @property
    def error(self) -> Array | None:
        """The error of K p is about the norm of ``error @ p``. None is negligible."""

    @property
    def rounding(self) -> Number:
        """The norm of the rounding error in the terms of the model."""

    @property
    def moves(self) -> Array:
        """Whether parameter i moves column j. It is read only if a term is zero."""


class Point(NamedTuple):
    """All that is known at one x. Its `quadratic` is always that of Kaufman's Jacobian.

    The others add curvature, which would let them understate what a step can gain.
    """

    projection: Projection
    linearisation: Linearisation
    obstacle: Number
    quadratic: Quadratic
    #: The Gauss-Newton step within the bounds.
    step: Array
    #: The Newton decrement: the root of the reduction in the rss that `step` predicts.
    decrement: Number
    #: The noise of one point of the data. A decrement of that size is one standard error.
    sigma: Number

    @property
    def x(self) -> Array:
        return self.projection.x

    @property
    def norm(self) -> Number:
        return self.projection.norm


class Region(NamedTuple):
    """The trust region: the steps p with ``||scale * p|| <= radius``."""

    scale: Array
    radius: Number
    #: Whether the last step got most of the reduction that it predicted.
    went_well: Flag


class Objective(Protocol):
    """One fit, or a block of them. Its projections and linearisations are its own."""

    @property
    def ops(self) -> Ops: ...

    parameters: Parameters
    tolerances: Tolerances
    #: The precision of the type of the model's values.
    eps: float
    #: Whether each Jacobian comes with its measured error and noise, at several times the
    #: cost. If not, they are estimated, and the verdict must confirm them.
    is_careful: bool

    def careful(self) -> Self:
        """Return the same problem, with careful Jacobians."""

    def project(
        self, near: Any, x: Array, *, coef_box: Box | None = None, for_step: bool = False
    ) -> Projection:
        """Solve at `x` for the fits of the projection `near`, within its bounds or others.

        `for_step` says that a call of `linearise` is likely to follow.
        """

    def linearise(self, projection: Any, check: Flag) -> tuple[Any, Any, Number]:
        """Return the projection, its linearisation, and the obstacle to either.

        `check` advises an accurate Jacobian, since it may be the last.
        """

    def is_checked(self, point: Point) -> bool:
        """Return whether the Jacobian is good enough for a verdict."""

    def for_errors(self, point: Point) -> Linearisation:
        """Return the linearisation without the active bounds, as far as it is regular."""

    def for_step(self, point: Point, region: Region) -> Quadratic:
        """Return the quadratic model that is to make the next step."""

    def observe(self, point: Point) -> bool:
        """Take note of a point that the search has moved to. Return whether to stop."""

    def amplitudes(self, projection: Any) -> Array:
        """Return the size of the coefficient of each column, the offset's last."""

    def in_box(self, x: Array) -> Array:
        """Return the entries for the columns of `Projection.coef_box`, from all."""

    def data_norms(self, projection: Any) -> tuple[Number, Number]:
        """Return the norm of the weighted data, and that of its variation."""

    def model(self, projection: Any) -> tuple[Function, Sample]:
        """Return the basis with the offset, and its value at a projection."""

    def claim(self, point: Point) -> tuple[Claim, Sample, slice] | None:
        """Return the derivative that is to be verified, if any, with its columns."""

    def distrust(self) -> None:
        """Take note that the `claim` is doubtful."""

"""All that is known at one x."""

import math
from functools import cached_property

import numpy as np

from ..derivatives.jacobian import Derivatives
from ..derivatives.linearisation import Linearisation
from ..linear.elimination import length
from ..linear.projection import Projection
from ..problem.options import Box
from .quadratic import Quadratic

# A direction is determined if the Jacobian along it is this many times its own error.
_MARGIN = 10


class Point:
    """A projection with its linearisation, and what that promises.

    The promise is always that of Kaufman's Jacobian, whichever one makes the steps. The
    others add curvature, which would let them understate what a step can gain.
    """

    def __init__(
        self, projection: Projection, derivatives: Derivatives, check: bool
    ) -> None:
        self.projection, self.x, self.norm = projection, projection.x, projection.norm
        self.linearisation = linear = derivatives.linearise(projection, check)
        self.is_checked, self.noise = derivatives.is_checked, derivatives.noise
        self.finite = math.isfinite(length(linear.K) + length(linear.r))
        if not self.finite:
            return
        problem = projection.problem
        #: The steps that the bounds allow, and the parameters that press against one.
        self.room, self.frozen = None, None
        if problem.model.parameters.bounded:
            low, high = self.room = Box(*(b - self.x for b in problem.model.parameters.box))
            gradient = linear.r @ linear.K
            pressing = np.where(gradient > 0, low == 0, high == 0)
            self.frozen = pressing if pressing.any() else None
        #: The error of the Jacobian, or None if it is too small to matter.
        self.blur = None if derivatives.is_sharp else linear.blur
        self.quadratic = Quadratic(linear.K, linear.r, self.blur, self.frozen)
        #: The Gauss-Newton step, and the root of the fall in the rss that it promises.
        self.step, self.gain = self.quadratic.best(self.room)
        #: The noise of one point of the data. A gain of that size is one standard error.
        self.sigma = self.norm / math.sqrt(max(problem.dof, 1))

    @cached_property
    def coarseness(self) -> float:
        """The change in the residual from a change in the last digits of x."""
        eps = self.projection.problem.model.parameters.eps
        return eps * length(self.quadratic.sizes * self.x)

    @cached_property
    def rounding(self) -> float:
        """The norm of the rounding error in the residual."""
        of_terms = length(self.noise * self.linearisation.terms())
        return of_terms + self.projection.problem.model.eps * self.norm + self.coarseness

    @property
    def resolution(self) -> float:
        """The root of the smallest change in the rss that rounding is sure not to hide."""
        return 4 * math.sqrt(self.rounding * (self.norm + self.rounding))

    @cached_property
    def released(self) -> Linearisation:
        """The linearisation that takes no account of active bounds."""
        if self.projection.held is None:
            return self.linearisation
        return Linearisation(self.projection, self.linearisation.derivative, released=True)

    @cached_property
    def spread(self) -> Quadratic:
        """The quadratic whose axes are the errors of x for unit noise.

        Eliminating the coefficients from the normal matrix of all the parameters leaves
        that of Kaufman's Jacobian, whichever Jacobian led here.
        """
        linear = self.released
        if self.blur is None and self.frozen is None and linear is self.linearisation:
            return self.quadratic
        return Quadratic(linear.K, linear.r, linear.blur, margin=_MARGIN)

    @cached_property
    def idle(self) -> list[int]:
        """The parameters that move only columns which a bound has switched off."""
        projection, linear = self.projection, self.linearisation
        if projection.held is None:
            return []
        off = np.zeros(projection.problem.model.width, bool)
        off[projection.problem.coefficients.free] = (projection.held == 0).all(axis=0)
        moves = linear.shares != 0
        matters = moves[~off[linear.derivative.layout.columns]].any(axis=0)
        return [int(i) for i in np.flatnonzero(moves.any(axis=0) & ~matters)]

    @cached_property
    def undetermined(self) -> list[int]:
        """The other parameters that the data does not determine."""
        return [i for i in self.spread.undetermined() if i not in self.idle]

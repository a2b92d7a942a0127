"""What the fitter asks of its data, for one fit and for a block of them alike.

A fit may have s curves. Where they share their weights and have no bounds on their
coefficients, they are the s right-hand sides of one linear system. Otherwise each has a
system of its own, and these are solved in lockstep, just as the fits of a block are.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._backends import NUMPY
from ..._core.types import Array
from ..algebra import Lockstep, Number, Ops
from ..algebra.one_fit import norms


class ReducedRows(NamedTuple):
    """The weighted [D z] after an orthogonal change of its rows, in double precision."""

    #: As many rows as D has columns, in which D is upper triangular.
    M: Array
    #: The norm of the part of z that those rows leave out, for all the curves of a fit.
    remainder: Number


class Reweighting(NamedTuple):
    """Further weights for the points of each curve, and a weighted z to go with them."""

    weights: Array
    z: Array


class Systems:
    """The algebra of the linear systems, and the way from their results to a fit's.

    Here each fit has one system, so there is nothing to combine.
    """

    def __init__(self, ops: Ops) -> None:
        self.ops = ops

    def to_each(self, x: Array) -> Array:
        """Return a vector of a fit as one that each of its systems has."""
        return x

    def norm(self, x: Array) -> Array:
        """Combine norms."""
        return x

    def least(self, x: Array) -> Array:
        """Return the least value, which for truth values says whether all are set."""
        return x

    def total(self, x: Array) -> Array:
        """Return the sum."""
        return x

    def rows(self, M: Array) -> Array:
        """Return the rows of a matrix of each system, one above another."""
        return M

    def columns(self, M: Array) -> Array:
        """Return a matrix of each system as one with a column for each curve."""
        return M

    def of_columns(self, v: Array) -> Number:
        """Return a number for each curve as one for each system, which has one curve."""
        return self.ops.entry(v, 0)


class SystemPerCurve(Systems):
    """One fit whose s curves each have a system."""

    def __init__(self, s: int) -> None:
        super().__init__(Lockstep(NUMPY))
        self._s = s

    def to_each(self, x: Array) -> Array:
        return np.broadcast_to(x[..., None], (*x.shape, self._s))

    def norm(self, x: Array) -> Array:
        return norms(x, -1)

    def least(self, x: Array) -> Array:
        return x.min(-1)

    def total(self, x: Array) -> Array:
        return x.sum(-1)

    def rows(self, M: Array) -> Array:
        return np.moveaxis(M, -1, 1).reshape(len(M) * self._s, *M.shape[1:-1])

    def columns(self, M: Array) -> Array:
        return M[:, 0, :]

    def of_columns(self, v: Array) -> Number:
        return v


class Data(Protocol):
    """The data z, weighted and divided by `unit`. `fits` are places in a block, or None."""

    systems: Systems
    #: The namespace of the arrays of m rows.
    xp: Any
    #: A power of two for each fit, which keeps the squares of z in range. For counts it is
    #: at most one, so that the loss can tell what is far less than a count.
    unit: Number
    #: The number of points that each fit keeps, in all its curves, and of those curves.
    points: Number
    s: int
    #: Which curves have so few points that all are dropped, if any has.
    empty: Array | None

    def args(self, fits: Array | None) -> tuple[Array, ...]:
        """Return the further arguments of the model."""

    def reduce(
        self,
        D: Array,
        fits: Array | None,
        top: int = 0,
        with_remainder: bool = False,
        reweighting: Reweighting | None = None,
    ) -> ReducedRows:
        """Reduce a matrix of m rows. For a single fit, the first `top` stay as they are.

        The remainder may take more work, and is to be read only if it was asked for.
        """

    def largest(self, matrices: list[Array], fits: Any) -> Array:
        """Return a row for each matrix: its largest magnitudes, on the kept points."""

    def norms(self, fits: Array | None) -> tuple[Number, Number]:
        """Return the norm of z, and that of its variation about each curve's mean."""

    # For a loss. These matrices have m rows and a column for each curve, and each system
    # has one curve.

    def observed(self, fits: Array | None) -> Array:
        """Return z."""

    def weighted(self, curves: Array, fits: Array | None) -> Array:
        """Return some curves weighted as z is, with zeros at the dropped points."""

    def totals(self, matrices: list[Array]) -> list[Number]:
        """Return the sums of real matrices, for each system."""

    def for_curves(self, number: Number) -> Any:
        """Return a number or a flag of each system as one that suits such a matrix."""

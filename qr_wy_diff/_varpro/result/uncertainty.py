"""The errors of one fit, as factors from which any covariance follows.

To first order the error of x is ``root @ u``, and that of one curve's coefficients is

    own @ v - within @ (amounts * (rates @ u)),

for independent standard normal u and v. The second term undoes what the error of x does
within the span of the basis. All errors then are sums of squares, which cannot cancel.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from ..._libraries import library_for
from ..._types import Array
from ..algebra.one_fit import norms
from ..data.curves import map_curves
from ..linear.projection import Projection
from ..objectives.single import SingleFit
from ..solver.descent import State
from ..status import USABLE
from .covariance import covariance


class Uncertainty(NamedTuple):
    """Plain arrays, so that it can be pickled. All but `matrix` are on the host."""

    root: Array  # k x k', with zero rows for the fixed parameters
    own: Array  # n x n, with a leading axis for one matrix or for s
    within: Array  # n x q, likewise
    amounts: Array  # s x q: the coefficient of the column that each derivative moves
    rates: Array  # q x k'
    #: The basis followed by the q derivative columns, or None if x is not determined.
    matrix: Array | None
    #: Which of the k + n parameters have an infinite error.
    unknown: Array
    #: The coefficients of each curve that have one too, as s x n, if there are any.
    unknown_coef: Array | None = None

    def _unknown_by_curve(self) -> Array:
        if self.unknown_coef is None:
            return self.unknown[None]
        return self.unknown | np.pad(self.unknown_coef, ((0, 0), (len(self.root), 0)))

    def _moves(self) -> Array:
        """Return the multiple of each derivative column that u adds to each curve."""
        return self.amounts[:, :, None] * self.rates

    def errors(self) -> tuple[Array, Array]:
        """Return the standard errors of x, and of the coefficients as n x s."""
        k = len(self.root)
        inherited = np.zeros((len(self.amounts), self.own.shape[-1]))
        for rate in self.rates.T:
            slope = (self.within @ (self.amounts * rate)[:, :, None])[..., 0]
            inherited = np.hypot(inherited, np.abs(slope))
        coef = np.hypot(norms(self.own, -1), inherited).T
        return (
            np.where(self.unknown[:k], np.inf, norms(self.root, -1)),
            np.where(self._unknown_by_curve().T[k:], np.inf, coef),
        )

    def covariance_of_x(self) -> Array:
        """Return the k x k covariance of x."""
        unknown = self.unknown[: len(self.root)]
        return np.where(unknown[:, None] & unknown, np.inf, self.root @ self.root.T)

    def covariance(self) -> Array:
        """Return the covariance of x and the coefficients, for each curve."""
        (k, used), n = self.root.shape, self.own.shape[-1]
        factor = np.zeros((len(self.amounts), k + n, used + n), self.amounts.dtype)
        factor[:, :k, :used] = self.root
        factor[:, k:, :used], factor[:, k:, used:] = -self.within @ self._moves(), self.own
        unknown = self._unknown_by_curve()
        return np.where(
            unknown[:, :, None] & unknown[:, None, :], np.inf, factor @ factor.mT.conj()
        )

    def of_curves(self, like: Array) -> Array:
        """Return the standard error of the fit, in the library and the shape of `like`."""
        library = library_for(like)
        if self.matrix is None:
            return library.xp.zeros_like(library.xp.abs(like)) + math.inf
        block = self._replace(matrix=None)._of_block
        errors = map_curves(block, self.matrix, like[:, None] if like.ndim == 1 else like)
        return errors[:, 0] if like.ndim == 1 else errors

    def _of_block(self, matrix: Array, like: Array, curves: slice) -> Array:
        library, n, amounts = library_for(like), self.own.shape[-1], self.amounts[curves]
        own, within = (x if len(x) == 1 else x[curves] for x in (self.own, self.within))
        xp = library.xp

        def add(total: Array, weights: Array) -> Array:
            """Add one independent error, given by each curve's weights for the columns."""
            width = weights.shape[1]
            weights = np.broadcast_to(weights, (len(amounts), width)).T.copy()
            error = matrix[:, :width] @ library.from_host(weights, matrix.dtype)
            return xp.hypot(total, xp.abs(error))

        total = xp.zeros_like(xp.abs(like))
        for j in range(n):
            total = add(total, own[..., j])
        for rate in self.rates.T:
            moves = amounts * rate
            total = add(total, np.hstack([-(within @ moves[:, :, None])[..., 0], moves]))
        return total


def curves_in_rows(projection: Projection) -> Array:
    """Return the coefficients with a row for each curve, in the unit of the data."""
    return projection.coef.mT.reshape(projection.problem.data.s, -1)


def estimate(fit: SingleFit, state: State, absolute: bool) -> Uncertainty:
    """Return the errors at the end of a search."""
    problem, projection = fit.problem, cast(Projection, state.point.projection)
    model, data, free = problem.model, problem.data, problem.coefficients.free
    parameters, k, n = model.parameters, model.parameters.count, model.n
    unknown = np.zeros(k + n, bool)
    found = None
    if state.point.obstacle == USABLE:
        found = covariance(fit, state, np.float64(1 / data.unit) if absolute else None)
    if found is None or not found.is_valid:
        unknown[parameters.free] = unknown[k + free] = True
        shapes = (k, 0), (1, n, n), (1, n, 0), (data.s, 0), (0, 0)
        root, own, within, amounts, rates = map(np.zeros, shapes)
        return Uncertainty(root, own, within, amounts, rates, None, unknown)

    linear, unknown_coef = fit.for_errors(state.point), None
    derivative, inverse = linear.derivative, linear.solved.inverse()
    if (active := projection.active_for_errors) is not None:
        inverse = inverse * np.isnan(active)[..., None]
        unknown_coef = np.zeros((data.s, n), bool)
        unknown_coef[:, free] = ~np.isnan(active)
    q, batch = len(derivative.layout.columns), len(inverse) if inverse.ndim > 2 else 1
    unknown[parameters.free[found.idle]] = True
    own, within = (np.zeros((batch, n, size), inverse.dtype) for size in (n, q))
    noise = found.noise * data.unit * math.sqrt(1 + model.is_complex)
    own[:, free[:, None], free] = inverse * noise
    within[:, free] = inverse @ linear.solved.rotated[..., : len(free), :q]
    amounts = curves_in_rows(projection)[:, derivative.layout.columns] * data.unit
    if data.empty is not None:
        own[data.empty], amounts[data.empty] = np.nan, np.nan
        cast(Array, unknown_coef)[data.empty] = False
    matrix = derivative.matrix
    if model.width > n:
        matrix = model.library.xp.concat([matrix[:, :n], matrix[:, n + 1 :]], axis=1)
    root, rates = parameters.with_zeros(found.root), linear.shares @ found.root
    return Uncertainty(root, own, within, amounts, rates, matrix, unknown, unknown_coef)

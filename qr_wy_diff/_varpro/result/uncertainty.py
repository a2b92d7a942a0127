"""The `ErrorFactors` of one fit, as its result keeps them for `cov` and the curve."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import library_for
from ..._core.types import Array
from ..data.curves import map_curves
from ..data.observations import Observations
from ..inputs.bounds import Box
from ..model.base import Model
from .errors import ErrorFactors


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
    #: The coefficients of each curve that have one too, with a row for one or for s.
    unknown_coef: Array | None = None
    #: The lower and the upper bounds on x in rows, and whether the model has an offset.
    bounds: Array | None = None
    has_offset: bool = False

    def _unknown_by_curve(self) -> Array:
        if self.unknown_coef is None:
            return self.unknown[None]
        return self.unknown | np.pad(self.unknown_coef, ((0, 0), (len(self.root), 0)))

    def _moves(self) -> Array:
        """Return the multiple of each derivative column that u adds to each curve."""
        return self.amounts[:, :, None] * self.rates

    def factor(self) -> Array:
        """Return an F for each curve, such that F F^H is its `covariance`."""
        (k, used), n = self.root.shape, self.own.shape[-1]
        factor = np.zeros((len(self.amounts), k + n, used + n), self.amounts.dtype)
        factor[:, :k, :used] = self.root
        factor[:, k:, :used], factor[:, k:, used:] = -self.within @ self._moves(), self.own
        return factor

    def covariance(self) -> Array:
        """Return the covariance of x and the coefficients, for each curve."""
        factor, unknown = self.factor(), self._unknown_by_curve()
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
            error = library.matmul(
                matrix[:, :width], library.from_host(weights, matrix.dtype)
            )
            return xp.hypot(total, xp.abs(error))

        total = xp.zeros_like(xp.abs(like))
        for j in range(n):
            total = add(total, own[..., j])
        for rate in self.rates.T:
            moves = amounts * rate
            total = add(total, np.hstack([-(within @ moves[:, :, None])[..., 0], moves]))
        return total


def curves_in_rows(x: Array) -> Array:
    """Return a matrix with a column for each curve of each system as one with a row."""
    return x.reshape(len(x), math.prod(x.shape[1:])).T


def keep_factors(
    model: Model,
    data: Observations,
    factors: ErrorFactors,
    bounds: Box,
) -> Uncertainty:
    """Return the factors with the curves first, and the derivative that they refer to."""
    each, n, matrix = data.systems.ops, model.n, None
    own, within, rates = map(each.batch_first, (factors.own, factors.within, factors.rates))
    if own.ndim == 2:
        own, within, rates = own[None], within[None], rates[None]
    amounts = curves_in_rows(factors.amounts)
    unknown_coef = curves_in_rows(factors.unknown_coef)
    if data.empty is not None and factors.is_valid:
        own[data.empty] = amounts[data.empty] = np.nan
        unknown_coef[data.empty] = False
    if factors.is_valid and factors.derivative is not None:
        matrix = factors.derivative.matrix
        if model.width > n:
            matrix = model.join([matrix[:, :n], matrix[:, n + 1 :]])
    unknown = np.concatenate([factors.unknown_x, np.zeros(n, bool)])
    return Uncertainty(
        factors.root,
        own,
        within,
        amounts,
        rates[0],
        matrix,
        unknown,
        unknown_coef,
        np.array(bounds),
        model.width > n,
    )

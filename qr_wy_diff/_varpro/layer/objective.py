"""The sum that a fit has minimised, in real numbers and in the caller's framework."""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.protocol.library import Library
from ..._core.types import Array
from ..losses import Loss, Poisson


class Measurements(NamedTuple):
    """The data of f fits with s curves each. The arrays broadcast to m x s x f."""

    y: Array
    #: The points that no mask drops. They may yet be NaN, or have the weight zero.
    kept: Array
    weights: Array | None = None
    #: In place of weights, the m x m covariance of the rows of a single fit.
    covariance: Array | None = None


def model_curves(library: Library, matrix: Array, coef: Array) -> Array:
    """Return m x s x f curves. A column that has no coefficient is the offset."""
    xp, n = library.xp, coef.shape[0]
    if matrix.shape[-1] == 1 < coef.shape[1]:
        terms = library.matmul(matrix[:, :n, 0], coef[:, :, 0])[:, :, None]
    else:
        terms = xp.sum(matrix[:, :n, None, :] * coef, axis=1)
    return terms if matrix.shape[1] == n else terms + matrix[:, n:, :]


class SumOfLosses:
    """An `Objective`. ``model(x)`` returns m x width x f, and `matrix` at the minimum.

    A complex fit has its real parts above its imaginary ones, in rows and coefficients.
    """

    def __init__(
        self,
        library: Library,
        model: Callable[[Array], Array],
        matrix: Array,
        n: int,
        data: Measurements,
        loss: Loss | None,
    ) -> None:
        self.library, self._model, self._loss, xp = library, model, loss, library.xp
        self._is_complex, weights = library.ops.is_complex(matrix), data.weights
        self._is_defined = xp.all(xp.isfinite(matrix), axis=1, keepdims=True)
        # A point of weight zero stays if it can, for the second derivative in that weight.
        kept = data.kept & xp.isfinite(data.y) & self._is_defined
        if weights is not None:
            is_counts = isinstance(loss, Poisson)
            kept = kept & (weights > 0 if is_counts else xp.isfinite(weights))
            weights = None if is_counts else xp.where(kept, weights, 0)
        self._kept, self._weights, self._whitener = kept, weights, None
        if data.covariance is not None:
            self._whitener = xp.astype(self._inverse_factor(data.covariance), matrix.dtype)

        z = self._weighted(data.y)
        size = xp.max(xp.abs(library.constant(z)), axis=(0, 1))
        self._unit = xp.where(
            (size == 0) | (isinstance(loss, Poisson) & (size > 1)), 1, size
        )
        self._scale = 1 if loss is None else loss.f_scale / self._unit
        #: The weighted data, in that unit.
        self.z = z / self._unit
        A = xp.permute_dims(matrix[:, :n, None, :], (1, 0, 2, 3))
        A = self._weighted(xp.concat([A, 1j * A]) if self._is_complex else A) / self._unit
        self.columns = library.constant(self.real(A))

    def _inverse_factor(self, covariance: Array) -> Array:
        xp, kept = self.library.xp, self._kept[:, :, 0].T
        kept = kept[:1] if self.library.all_true(kept == kept[:1]) else kept
        identity = self.library.ops.identity(covariance)
        whole = xp.where(kept[:, :, None] & kept[:, None, :], covariance, identity)
        return self.library.ops.in_full_precision(
            lambda x: xp.linalg.inv(xp.linalg.cholesky(x)), whole
        )

    def _weighted(self, curves: Array) -> Array:
        xp = self.library.xp
        curves = xp.where(self._kept, curves, 0)
        if self._whitener is None:
            return curves if self._weights is None else curves * self._weights
        rows = self.library.matmul(xp.moveaxis(curves, -2, -3).mT, self._whitener.mT)
        return xp.moveaxis(rows.mT, -3, -2)

    def real(self, x: Array) -> Array:
        """Return curves or coefficients as real numbers."""
        xp = self.library.xp
        return xp.concat([xp.real(x), xp.imag(x)], axis=-3) if self._is_complex else x

    def complex(self, x: Array) -> Array:
        """Undo `real`."""
        half = x.shape[-3] // 2
        return x[..., :half, :, :] + 1j * x[..., half:, :, :] if self._is_complex else x

    def curves(self, x: Array, coef: Array) -> Array:
        matrix = self.library.xp.where(self._is_defined, self._model(x), 0)
        found = model_curves(self.library, matrix, self.complex(coef))
        return self.real(self._weighted(found) / self._unit)

    def score(self, curves: Array) -> Array:
        if self._loss is None:
            return self.real(self.z) - curves
        xp = self.library.xp
        return self.real(self._loss.score(xp, self.z, self.complex(curves), self._scale))

    def total(self, curves: Array) -> Array:
        xp, loss = self.library.xp, self._loss
        if loss is None:
            terms = self.score(curves) ** 2
        elif isinstance(loss, Poisson):
            terms = loss.terms(xp, self.z, curves, self._scale)
        else:
            # Autodiff misses the curvature of |r|^2 where r is exactly zero.
            r, nudge = self.z - self.complex(curves), xp.finfo(curves.dtype).eps ** 2
            terms = loss.terms(xp, xp.where(r == 0, r + nudge, r), 0, self._scale)
        return xp.sum(terms, axis=(0, 1)) * self._unit * self._unit

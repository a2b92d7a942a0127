"""The projected residual, its three Jacobians, and the covariances, on the host.

With basis = Q R, the best coefficients are c = R^-1 Q_mn^H z and the residual has the
coordinates r = Q_mp^H z. Let F be the derivative of the model at fixed c. Then:

kaufman
    -Q_mp^H F.
exact
    The derivative of Q_mp^H z, which is Kaufman's minus Omega_pp r.
golub-pereyra
    The derivative of Q_mp r, the residual itself. In the basis Q it is Kaufman's, with
    n more rows -Omega_pn^H r.

All three give the same gradient, and differ in the curvature that they imply.
"""

import math
from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import norm, svd

from .._checks import Fault, rank_faults
from .._formulas.apply import apply
from .._formulas.complement import omega_pp_times
from .._formulas.factors import factorise_wy
from .._libraries import NUMPY
from .._protocol.matrices import upper
from .._types import Array
from .model import Model
from .reduction import Reduced

Jacobian: TypeAlias = Literal["exact", "kaufman", "golub-pereyra"]


def _real_columns(x: Array) -> Array:
    """Return a stack of k matrices as k real columns in double precision."""
    x = x.reshape(len(x), -1)
    return (np.hstack([x.real, x.imag]) if np.iscomplexobj(x) else x).T.astype(float)


def _triangular_factor(x: Array) -> Array:
    R = factorise_wy(NUMPY.plan(x), x).R
    return np.pad(R, ((0, x.shape[1] - len(R)), (0, 0)))


class Projection:
    """The best coefficients at one x, and the residual that they leave."""

    def __init__(self, model: Model, reduced: Reduced) -> None:
        self.model, self.reduced = model, reduced
        self.ops = ops = NUMPY.plan(reduced.basis)
        self.factors = factorise_wy(ops, reduced.basis)
        rotated = apply(ops, self.factors, reduced.z, adjoint=True)
        self.coef = ops.solve(upper(self.factors.R), rotated[: model.n])
        #: The norm of the residual, less what the reduction was not asked for.
        self.norm = math.hypot(
            norm(rotated[model.n :].ravel(), check_finite=False), reduced.remainder
        )

    def obstacle(self) -> tuple[str, bool] | None:
        """Return why this point cannot be used and whether it is for being non-finite."""
        reduced, R = self.reduced, self.factors.R
        if not np.isfinite(R).all():
            return "the basis is not finite", True
        if not np.isfinite(reduced.columns).all():
            return "the derivative of the basis or the offset is not finite", True
        faults = rank_faults(self.ops, self.model.m, R)
        if faults == Fault.TOO_SMALL:
            return "a column of the basis underflows", False
        if faults is not None and faults >= Fault.DEPENDENT:
            column = int(faults) - Fault.DEPENDENT
            return (
                f"column {column} of the basis is zero or depends on the earlier ones",
                False,
            )
        if not (math.isfinite(self.norm) and np.isfinite(reduced.z).all()):
            return "the offset is not finite", True
        return None

    def term_size(self) -> float:
        """Return the size of the terms that make up the fit, before they cancel."""
        terms = np.abs(self.factors.R).max(axis=0, initial=0)[:, None] * np.abs(self.coef)
        return float(norm(terms.ravel()) + math.sqrt(self.model.m * self.model.s))


class Linearisation:
    """The Jacobians at one x, from a projection that holds the derivative columns."""

    def __init__(self, projection: Projection, residual_norm: float) -> None:
        self.projection, self.norm = projection, residual_norm
        model, reduced, ops = projection.model, projection.reduced, projection.ops
        self._columns = apply(ops, projection.factors, reduced.columns, adjoint=True)
        self._inverse = ops.invert(upper(projection.factors.R)).matrix

        # Curves enter only through sums over them, so many curves can be rotated into few.
        curves = np.vstack([reduced.z, np.ones_like(reduced.z[:1])])
        if model.s > len(curves):
            curves = ops.adjoint(factorise_wy(ops, ops.adjoint(curves)).R)
        self._r = apply(ops, projection.factors, curves[:-1], adjoint=True)
        coef = ops.solve(upper(projection.factors.R), self._r[: model.n])
        self._r[: model.n] = 0
        self._model_change = self._times(coef, curves[-1] / model.unit)

    def _times(self, C: Array, offset_row: Array | float) -> Array:
        """Return Q^H (dbasis C + doffset offset_row), one non-zero column at a time."""
        projection = self.projection
        out = np.zeros((projection.model.k, len(self._columns), C.shape[1]), C.dtype)
        for column, (i, j) in zip(self._columns.T, projection.reduced.places, strict=True):
            out[i] += column[:, None] * (C[j] if j < len(C) else offset_row)
        return out

    def _jacobian(self, kind: Jacobian) -> Array:
        """Return the k Jacobians in the basis Q, with the first n rows in place."""
        ops, n, r = self.projection.ops, self.projection.model.n, self._r
        J = -self._model_change
        if kind == "kaufman":
            J[:, :n] = 0
            return J
        QB = self._times(self._inverse, 0.0)  # E above Omega_pn
        if kind == "exact":
            J -= omega_pp_times(ops, self.projection.factors.Y, QB, r)
        J[:, :n] = 0 if kind == "exact" else -ops.inner(QB, r)
        return J

    def small_jacobian(self, kind: Jacobian) -> Array:
        """Return the (k + 1) x k Jacobian that goes with the residual (norm, 0, ..., 0).

        It is the end of the triangular factor of [r J], so it has the same J^T J and J^T r.
        """
        both = _real_columns(np.concatenate([self._r[None], self._jacobian(kind)]))
        inside = min(norm(both[:, 0]), self.norm)
        outside = np.zeros((1, both.shape[1]))
        if self.projection.model.s > 1:
            outside[0, 0] = math.sqrt(self.norm - inside) * math.sqrt(self.norm + inside)
        R = _triangular_factor(np.vstack([outside, both]))
        R[0] *= -1 if R[0, 0] < 0 else 1
        return R[:, 1:]

    def covariance_root(self) -> Array | None:
        """Return X with cov_x = X X^T for unit noise, or None if x is not determined.

        Eliminating the coefficients from the normal matrix of all the parameters leaves
        that of Kaufman's Jacobian, whichever Jacobian led here.
        """
        model = self.projection.model
        sizes = np.array([norm(column) for column in _real_columns(self._model_change).T])
        if not sizes.all():
            return None
        R = _triangular_factor(_real_columns(self._model_change[:, model.n :]) / sizes)
        _, singular, V_T = svd(R)
        if singular[-1] <= max(
            4 * math.sqrt(model.m) * model.eps, 4 * model.derivative_eps
        ):
            return None
        return V_T.T / singular / sizes[:, None]

    def coefficient_errors(self, root: Array) -> Array:
        """Return the standard errors of the coefficients for unit noise."""
        model, inverse = self.projection.model, self._inverse
        own = np.hypot.reduce(np.abs(inverse), axis=1) * math.sqrt(1 + model.is_complex)
        change = self._times(self.projection.coef, 1 / model.unit)
        slopes = inverse @ change[:, : model.n]
        inherited = np.hypot.reduce(np.abs(np.tensordot(root.T, slopes, 1)), axis=0)
        return np.hypot(own[:, None], inherited)

"""The derivative of a matrix that is truncated to its larger singular values.

The truncated matrix is A V V^H, where V spans the right singular vectors that are kept.
Its rank is constant, so the formulas of `least_squares` hold for its tangent,

    dA + E dV V^H + A V (dV - dV_0)^H.

Here E = A - A V V^H is the part that is dropped, and dV_0 = N dA^H Q K^H is what dV would
be without it. V spans an invariant subspace of A^H w A, which gives Sylvester's equation

    dV - E^H w E dV K K^H = dV_0 + E^H (w dA + dw A) V K K^H.

It couples a kept singular value with a dropped one alone, so equal ones do no harm.
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall
from ..types import Array
from .least_squares import LstsqPoint, Tangents, row_dots, scaled


class Spectrum(NamedTuple):
    """The decomposition A = Q U diag(sigma) Z^H, whose derivatives are never needed."""

    U: Array
    #: As a row, with those that are kept first.
    sigma: Array
    Z: Array


class Truncation:
    """The map from dA and dw to what the truncation adds to dA, and its adjoint."""

    def __init__(self, ops: Algebra, point: LstsqPoint, spectrum: Spectrum, rank: Array):
        xp, (self._Q, self._K, self._V, _, _) = ops.xp, point.inverse
        self._ops, self._w, self._Z = ops, point.w, spectrum.Z
        self._AV = ops.matmul(point.A, self._V)
        self._E = ops.add_product(point.A, self._AV, -ops.adjoint(self._V))
        sigma = spectrum.sigma
        kept = ops.indices(sigma.shape[-1], sigma) < rank
        coupled = kept & ~xp.matrix_transpose(kept)
        ratio = xp.where(coupled, ops.adjoint(sigma), 0.0) / xp.where(coupled, sigma, 1.0)
        self._gains = ratio * ratio / ((1 - ratio) * (1 + ratio))

    def _outside_v(self, X: Array) -> Array:
        return X - self._ops.matmul(self._V, self._ops.inner(self._V, X))

    def _pulled(self, Y: Tall) -> Array:
        """Return E^H Y K^H."""
        ops = self._ops
        return ops.matmul(ops.inner_by_blocks(self._E, Y), ops.adjoint(self._K))

    def _pushed(self, X: Array) -> Tall:
        """Return E X K."""
        return self._ops.matmul(self._E, self._ops.matmul(X, self._K))

    def _coupling(self, X: Array) -> Array:
        return self._pulled(scaled(self._w, self._pushed(X)))

    def _solve(self, R: Array) -> Array:
        """Return the X with ``X - coupling(X) = R``. This map is its own adjoint.

        The singular vectors make the equation diagonal, but they are constants. One step
        of refinement gives X the right derivative, and so the solution its second.
        """
        ops = self._ops

        def diagonal_solve(R: Array) -> Array:
            return R + ops.matmul(self._Z, self._gains * ops.inner(self._Z, R))

        X = diagonal_solve(R)
        return X + diagonal_solve(R - X + self._coupling(X))

    def jvp(self, tangents: Tangents) -> Tall:
        """Return the tangent of the truncated matrix, less that of A."""
        ops, K, V, (dA, _, dw) = self._ops, self._K, self._V, tangents
        dV_0 = self._outside_v(ops.adjoint(ops.matmul(K, ops.inner_by_blocks(self._Q, dA))))
        Y = scaled(self._w, ops.matmul(dA, ops.matmul(V, K)) + self._pushed(dV_0))
        if dw is not None:
            Y = Y + dw * ops.matmul(self._AV, K)
        change = self._outside_v(self._solve(self._pulled(Y)))
        turned = ops.matmul(ops.matmul(self._E, dV_0 + change), ops.adjoint(V))
        return ops.add_product(turned, self._AV, ops.adjoint(change))

    def vjp(self, A_bar: Tall, with_w: bool) -> Tangents:
        """Return the cotangents of A and w from that of the result of `jvp`."""
        ops, K, V = self._ops, self._K, self._V
        dV_bar = ops.inner_by_blocks(self._E, ops.matmul(A_bar, V))
        change_bar = self._outside_v(dV_bar + ops.inner_by_blocks(A_bar, self._AV))
        Y_bar = self._pushed(self._solve(change_bar))
        dV_bar = self._outside_v(dV_bar + self._pulled(scaled(self._w, Y_bar)))
        pairs = [
            (self._Q, ops.matmul(dV_bar, K)),
            (scaled(self._w, Y_bar), ops.matmul(V, K)),
        ]
        w_bar = None
        if with_w:
            U = ops.matmul(self._AV, K)
            w_bar = ops.adjoint(row_dots(ops, U, Y_bar))
        return Tangents(ops.sum_of_products(pairs), None, w_bar)

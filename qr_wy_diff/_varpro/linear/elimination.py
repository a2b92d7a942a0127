"""Linear least squares on the host, for one matrix or a batch, and norms that are safe."""

import numpy as np
from scipy.linalg import blas, lapack

from ..._formulas.apply import apply
from ..._formulas.factors import factorise_wy
from ..._libraries import NUMPY
from ..._protocol.matrices import upper
from ..._types import Array

#: Effects smaller than this count as none, so that their reciprocals stay in range.
TINY = 1e-290


def length(x: Array) -> float:
    """Return the norm of all entries, without overflow or underflow."""
    nrm2 = blas.dznrm2 if x.dtype.kind == "c" else blas.dnrm2
    return float(nrm2(x.ravel("K"))) if x.size else 0.0


def lengths(x: Array, axis: int = 0) -> Array:
    """Return the norms along one axis, without overflow or underflow."""
    return np.hypot.reduce(np.abs(x) if x.dtype.kind == "c" else x, axis, initial=0.0)


def triangle(M: Array) -> Array:
    """Return the triangular factor of a matrix in double precision, or of a batch."""
    if M.ndim > 2 or not M.size:
        return np.linalg.qr(M, "r")
    is_complex, k = M.dtype.kind == "c", min(M.shape)
    if k < 16:
        h = (lapack.zgeqrf if is_complex else lapack.dgeqrf)(M)[0]
    else:
        h = (lapack.zgeqrt if is_complex else lapack.dgeqrt)(min(k, 32), M)[0]
    return NUMPY.ops.triu(h[:k])


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD of a real matrix, at less cost per call than NumPy's."""
    if M.size:
        U, singular, V_T, info = lapack.dgesdd(M, True, False)
        if not info:
            return U, singular, V_T
    return np.linalg.svd(M, full_matrices=False)


class Elimination:
    """The factors of A = Q R and the product Q^H X, from the matrix [A X].

    Below its first n rows the product is known up to an orthogonal change, unless
    `reflections` asks for the Householder Q. Then `Y` holds its vectors.
    """

    def __init__(self, M: Array, n: int, reflections: bool = False) -> None:
        self.n, self.plan = n, NUMPY.plan(M)
        self.ops = self.plan.ops
        if reflections:
            factors = factorise_wy(self.ops, self.plan.route.householder, M[..., :n])
            self.Y, self.R = factors.Y, factors.R
            self.rotated = apply(self.ops, factors, M[..., n:], adjoint=True)
        else:
            R = triangle(M)
            self.R, self.rotated = R[..., :n, :n], R[..., n:]

    def solve(self) -> Array:
        """Return the least squares solutions for the columns of X."""
        return self._divide(self.rotated[..., : self.n, :])

    def inverse(self) -> Array:
        """Return R^-1."""
        return self._divide(np.eye(self.n, dtype=self.R.dtype))

    def _divide(self, B: Array) -> Array:
        if self.R.ndim == 2 and B.dtype.kind == "f" and B.size:
            return blas.dtrsm(1.0, self.R, B)  # A third of the time, in a small fit.
        return self.ops.solve(upper(self.R), B)

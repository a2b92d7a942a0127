"""Linear least squares on the host, for one matrix or a batch."""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from ..._formulas.apply import apply
from ..._formulas.factors import factorise_wy
from ..._libraries import NUMPY
from ..._protocol.algebra import Algebra
from ..._protocol.matrices import upper
from ..._types import Array
from ..algebra.one_fit import r_factor


class Elimination:
    """The factors of A = Q R and the product Q^H X, from the matrix [A X].

    Below its first n rows the product is known up to an orthogonal change, unless
    `reflections` asks for the Householder Q. Then `Y` holds its vectors.
    """

    def __init__(self, M: Array, n: int, reflections: bool = False) -> None:
        self.n, self._M = n, M
        if reflections:
            plan = NUMPY.plan(M)
            self.ops = plan.ops
            factors = factorise_wy(self.ops, plan.route.householder, M[..., :n])
            self.Y, self.R = factors.Y, factors.R
            self.rotated = apply(self.ops, factors, M[..., n:], adjoint=True)
        else:
            R = r_factor(M)
            self.R, self.rotated = R[..., :n, :n], R[..., n:]

    @cached_property
    def ops(self) -> Algebra:
        """The algebra for the factors. A small fit seldom needs it."""
        return NUMPY.plan(self._M).ops

    def solve(self) -> Array:
        """Return the least squares solutions for the columns of X."""
        return self._divide(self.rotated[..., : self.n, :])

    def inverse(self) -> Array:
        """Return R^-1."""
        if self.R.ndim == 2 and self.R.dtype.kind == "f" and self.n:
            return lapack.dtrtri(self.R)[0]
        return self._divide(np.eye(self.n, dtype=self.R.dtype))

    def _divide(self, B: Array) -> Array:
        if self.R.ndim == 2 and B.dtype.kind == "f" and B.size:
            return blas.dtrsm(1.0, self.R, B)  # A third of the time, in a small fit.
        return self.ops.solve(upper(self.R), B)

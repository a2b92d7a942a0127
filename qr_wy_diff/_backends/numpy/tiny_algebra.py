"""The algebra of a matrix so small that only the number of calls counts."""

from ..._core.protocol.matrices import Tall, Triangular, dense
from ..._core.types import Array
from . import blas
from .algebra import NumpyAlgebra
from .blas_algebra import BlasAlgebra


class TinyAlgebra(BlasAlgebra):
    """Products are NumPy's where those cost less, and nothing is done in place."""

    svd = NumpyAlgebra.svd

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a: Array = x.matrix if type(x) is Triangular else x
        b: Array = c.matrix if type(c) is Triangular else c
        return a.dot(b) if a.ndim == b.ndim == 2 else a @ b

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        c = dense(c)
        if base is None or not (base.ndim == x.ndim == c.ndim == 2 and x.size and c.size):
            return NumpyAlgebra.add_product(self, base, x, c)
        return blas.routine("gemm", x)(1.0, x, c, 1.0, base)

    def inner(self, x: Tall, w: Tall) -> Array:
        return x.T.conj().dot(w) if x.ndim == w.ndim == 2 else self.adjoint(x) @ w

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if x.ndim == t.matrix.ndim == 2 and x.size:
            return blas.routine("trsm", x)(1.0, t.matrix, x, 1, t.lower)
        return super().solve_right(x, t, reuse=reuse)

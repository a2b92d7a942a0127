"""The algebra of SciPy's BLAS, for a single matrix or for each of a batch.

NumPy and SciPy each bring a BLAS with its own threads, and alternating between the two
makes them compete. So NumPy's is used only for products too small to be threaded.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..._core.formulas.factors import factorise_thin
from ..._core.protocol.algebra import Algebra
from ..._core.protocol.matrices import Square, Tall, Triangular, dense
from ..._core.tolerances import QUOTIENT_CONDITION
from ..._core.types import Array
from . import blas
from .algebra import NumpyAlgebra
from .lapack import Geqrt

#: The entries beyond which it pays to allocate results together, and to invert R.
_LARGE = 2**16


def _are_single_matrices(*arrays: Array) -> bool:
    """Return whether BLAS can take these: single matrices, none of them empty."""
    for x in arrays:  # noqa: SIM110 (a generator would cost more than a small product)
        if x.ndim != 2 or not x.size:
            return False
    return True


def _has_even_pivots(T: Array) -> bool:
    """Return whether a product with the inverse is worth its speed, thrice that of trsm.

    The bound on the error is the same. But trsm leaves a smaller residual where the
    matrix is ill conditioned, which its diagonal nearly always shows.
    """
    pivots = np.abs(T.diagonal()).tolist()
    return bool(max(pivots) < QUOTIENT_CONDITION * min(pivots))


class BlasAlgebra(NumpyAlgebra):
    """Triangular BLAS, in place where it may be."""

    def for_pair(self, shape: Any) -> Algebra:
        size = shape.matrices * shape.m * shape.n
        if size <= _LARGE or shape.m <= shape.n:
            return self
        # In a batch, the R factors may be nearly as large.
        with_r = shape.batch and shape.m <= 2 * shape.n
        return _Paired([size, shape.matrices * shape.n**2] * 2 if with_r else [size] * 2)

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Return a new array, in row order."""
        return np.empty(shape, dtype)

    def in_column_order(self, x: Array) -> Array:
        """Return a copy with each matrix in column order."""
        return blas.copy_to_columns(x, self.empty(x.mT.shape, x.dtype).mT)

    def _writable(self, x: Array, reuse: bool) -> Array:
        is_dense = x.flags.c_contiguous or x.mT.flags.c_contiguous
        return x if reuse and is_dense else self.copy(x)

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a, b = dense(x), dense(c)
        if not _are_single_matrices(a, b):
            return self._batched_product(a, b)
        if isinstance(c, Triangular):
            return blas.triangular("trmm", self._writable(a, reuse), c)
        if isinstance(x, Triangular):
            return blas.triangular("trmm", self.copy(b.T), blas.transpose(x)).T
        order = "C" if blas.by_rows(a) else "F"
        ((out, beta),) = blas.new_for_gemm([(len(a), b.shape[1])], a.dtype, order)
        return blas.gemm(a, b, out, beta)

    def _batched_product(self, a: Array, b: Array) -> Array:
        (m, n), s = a.shape[-2:], b.shape[-1]
        a, b = self.same_batch([a, b])
        out = self.empty((*a.shape[:-2], m, s), a.dtype)
        if m * n * s <= blas.ONE_THREAD:
            return np.matmul(a, b, out=out)
        for index in np.ndindex(a.shape[:-2]):
            blas.gemm(a[index], b[index], out[index], 0.0)
        return out

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        c = dense(c)
        if base is None or not (base.size and c.size):
            return super().add_product(base, x, c)
        is_small = x.ndim > 2 and math.prod(x.shape[-2:]) * c.shape[-1] <= blas.ONE_THREAD
        if is_small or not base.shape[:-2] == x.shape[:-2] == c.shape[:-2]:
            return super().add_product(base, x, c)
        out = self._writable(base, reuse)
        for index in np.ndindex(x.shape[:-2]) if x.ndim > 2 else [...]:
            blas.gemm(x[index], c[index], out[index], 1.0)
        return out

    def matmul_into(self, out: Array, x: Array, c: Array | Triangular, add: bool) -> None:
        if not _are_single_matrices(out, x, dense(c)):
            super().matmul_into(out, x, c, add)
        elif add or not isinstance(c, Triangular):
            blas.gemm(x, dense(c), out, float(add))
        else:
            out[...] = x
            blas.triangular("trmm", out, c)

    def inner(self, x: Tall, w: Tall) -> Array:
        if not _are_single_matrices(x, w):
            return self.matmul(self.adjoint(x), w)
        return blas.gram(x) if x is w else blas.inner(x, w)

    def gram(self, x: Array) -> Array:
        # BLAS runs a sum over some hundreds of rows, and so loses 30 eps of a constant
        # column. NumPy adds in pairs along the axis that is contiguous.
        *batch, m, n = x.shape
        found, whole = self.inner(x, x), m - m % 16
        blocks, rest = x[..., :whole, :].reshape(*batch, -1, 16, n), x[..., whole:, :]
        sums = np.einsum("...ij,...ij->...j", blocks.conj(), blocks).real.mT.copy().sum(-1)
        np.einsum("...ii->...i", found)[...] = sums + self.column_squares(rest)
        return found

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if t.matrix.ndim > 2:
            return self.solve_right(b.mT, Triangular(t.matrix.mT, not t.lower)).mT
        if b.ndim > 2:
            return self.matmul(self.invert(t), b)
        return blas.triangular("trsm", self.copy(b.T), blas.transpose(t)).T

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        # OpenBLAS is quicker with the lower factor.
        L, potrf = self.in_column_order(a), blas.routine("potrf", a)
        infos = [potrf(L[index], True, True, True)[1] for index in np.ndindex(a.shape[:-2])]
        return self.adjoint(L), np.equal(infos, 0).reshape(a.shape[:-2])

    def svd(self, a: Array) -> Any:
        if not _are_single_matrices(a):
            return super().svd(a)
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)

    def qr(self, a: Array) -> Any:
        return (
            factorise_thin(self, Geqrt(), a) if _are_single_matrices(a) else super().qr(a)
        )

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if not (x.size and t.matrix.size) or x.ndim > t.matrix.ndim == 2:
            return super().solve_right(x, t, reuse=reuse)
        if t.matrix.ndim > 2:
            x, T = self.same_batch([x, t.matrix])
            out = self.in_column_order(x)
            trsm = blas.routine("trsm", out)
            for index in np.ndindex(x.shape[:-2]):
                trsm(1.0, T[index], out[index], 1, t.lower, 0, 0, True)
            return out
        if x.size > _LARGE and len(x) >= 4 * len(t.matrix) and _has_even_pivots(t.matrix):
            return super().solve_right(x, t, reuse=reuse)
        # OpenBLAS solves from the right about twice as fast as from the left.
        in_place = reuse and x.flags.f_contiguous
        return blas.triangular("trsm", x if in_place else self.in_column_order(x), t)

    def evaluate(self, results: Sequence[Tall | Square]) -> list[Array]:
        if not (squares := [x for x in results if type(x) is Square]):
            return list(results)
        sides = [side for x in squares for pair in x.pairs for side in pair]
        if not _are_single_matrices(*sides):
            return super().evaluate(results)
        m = len(sides[0])
        shapes = [(m, m - x.k if x.left is None else m) for x in squares]
        room = iter(blas.new_for_gemm(shapes, sides[0].dtype, "F"))
        return [self._fill(x, *next(room)) if isinstance(x, Square) else x for x in results]

    def _fill(self, square: Square, out: Array, beta: float) -> Array:
        pairs, k, left, identity = square
        complement = out[:, k - len(out) :]
        X, W = (np.concatenate(side, axis=1) for side in zip(*pairs, strict=True))
        blas.gemm(X, self.adjoint(W[k:]), complement, beta)
        if identity:
            np.einsum("ii->i", complement[k:])[...] += 1
        if left is not None:
            blas.copy_to_columns(left, out[:, :k])
        return out


class _Paired(BlasAlgebra):
    """The first arrays of some sizes are allocated together: see `new_together`."""

    def __init__(self, sizes: list[int]) -> None:
        super().__init__()
        self._sizes = sizes
        self._rooms: dict[tuple[int, Any], list[Array]] = {}

    def empty(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = math.prod(shape)
        if size in self._sizes and not self._rooms:
            for room in blas.new_together([((x,), dtype) for x in self._sizes]):
                self._rooms.setdefault((room.size, dtype), []).append(room)
        try:
            return self._rooms[size, dtype].pop().reshape(shape)
        except LookupError:
            return np.empty(shape, dtype)

    def copy(self, x: Array) -> Array:
        if x.ndim < 2 or not x.size:
            return x.copy()
        if abs(x.strides[-2]) < abs(x.strides[-1]):
            return self.in_column_order(x)
        out = self.empty(x.shape, x.dtype)
        out[...] = x
        return out

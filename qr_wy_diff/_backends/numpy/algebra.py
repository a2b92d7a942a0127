"""NumPy alone: its own routines loop over a batch in C, and they release the GIL."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.matrices import Tall, Triangular, dense
from ..._core.types import Array

# Below this many entries, building a mask costs more than using it.
_SMALL = 256 * 256
# From this many matrices on, a step for the whole batch costs less than LU's extra work.
_MANY = 8


@lru_cache(maxsize=64)
def _small_mask(rows: int, columns: int, k: int) -> Array:
    return np.tri(rows, columns, k, dtype=bool)


@lru_cache(maxsize=16)
def _half_mask(n: int, dtype: Any) -> Array:
    return (np.tri(n).T - np.eye(n) / 2).astype(dtype, order="C")


def _lower_mask(x: Array, k: int) -> Array:
    rows, columns = x.shape[-2:]
    if rows * columns <= _SMALL:
        return _small_mask(rows, columns, k)
    return np.tri(rows, columns, k, dtype=bool)


def _by_columns(x: Array) -> bool:
    """Return whether a mask in row order would be read against the order of `x`."""
    return bool(x.ndim == 2 and x.size > _SMALL and abs(x.strides[0]) < abs(x.strides[1]))


def upper_triangle(x: Array, k: int = 0) -> Array:
    """Do as ``numpy.triu`` does, for one small matrix."""
    out = x.copy(order="K")
    out[_small_mask(*x.shape, k - 1)] = 0
    return out


def set_unit_lower(x: Array) -> None:
    """Overwrite the upper triangle of a square matrix with that of the identity."""
    np.copyto(x.T, 0, where=_lower_mask(x, 0))
    np.einsum("ii->i", x)[...] = 1


def _holds(x: Array, result: Array) -> bool:
    """Return whether the batch axes of `result` fit into those of `x`."""
    return bool(result.ndim == 2 or result.shape[:-2] == x.shape[:-2])


class NumpyAlgebra(Algebra):
    """The algebra for any batch, and the base of NumPy's other two."""

    def __init__(self) -> None:
        super().__init__(np)

    def copy(self, x: Array) -> Array:
        return x.copy(order="K")

    def take_columns(self, x: Tall, order: Array) -> Tall:
        return x.take(order, -1) if order.ndim == 1 else super().take_columns(x, order)

    def matmul_into(self, out: Array, x: Array, c: Array | Triangular, add: bool) -> None:
        """Write ``x @ c`` to `out`, or add it."""
        if add:
            out += x @ dense(c)
        else:
            np.matmul(x, dense(c), out=out)

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        product = self.matmul(x, c)
        if base is None:
            return product
        if not _holds(product, base):
            return product + base
        product += base
        return product

    def real_dots(self, x: Tall, w: Tall) -> Array:
        # One running sum, so in double precision.
        double = np.promote_types(x.dtype, np.float64)
        dots = np.einsum("...ij,...ij->...j", self.adjoint(x).mT, w, dtype=double)
        return dots.real.astype(x.real.dtype)[..., None, :]

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if math.prod(t.matrix.shape[:-2]) >= _MANY:
            return self.solve_by_halves(t, b)
        # Pivoting never swaps the rows of an upper triangle, so this is substitution.
        if t.lower:
            flipped = self.solve_general(t.matrix[..., ::-1, ::-1], b[..., ::-1, :])
            return np.ascontiguousarray(flipped[..., ::-1, :])
        return self.solve_general(t.matrix, b)

    def with_top(self, x: Tall, block: Array, *, reuse: bool = False) -> Tall:
        if not _holds(x, block):
            return super().with_top(x, block)
        out = x if reuse else self.copy(x)
        out[..., : block.shape[-2], :] = block
        return out

    def is_complex(self, x: Array) -> bool:
        return bool(x.dtype.kind == "c")

    def adjoint(self, x: Array) -> Array:
        return x.mT.conj() if x.dtype.kind == "c" else x.mT

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def column_squares(self, x: Array) -> Array:
        if x.size <= _SMALL and x.ndim == 2:
            return np.vecdot(x.T, x.T).real
        return np.einsum("...ij,...ij->...j", x, x.conj()).real

    def column_norms(self, x: Array) -> Array:
        squares, limits = self.column_squares(x)[..., None, :], np.finfo(x.dtype)
        in_range = (squares > limits.smallest_normal / limits.eps) & (squares < np.inf)
        if np.count_nonzero(in_range) == in_range.size:
            return np.sqrt(squares)
        return np.where(in_range, np.sqrt(squares), super().column_norms(x))

    def triu(self, x: Array, k: int = 0) -> Array:
        if x.ndim == 2 and x.size <= _SMALL:
            return upper_triangle(x, k)
        if _by_columns(x):
            return self.tril(x.mT, -k).mT
        return np.where(_lower_mask(x, k - 1), 0, x)

    def tril(self, x: Array, k: int = 0) -> Array:
        if _by_columns(x):
            return self.triu(x.mT, -k).mT
        return np.where(_lower_mask(x, k), x, 0)

    def half_triu(self, x: Array) -> Array:
        if x.shape[-1] ** 2 <= _SMALL:
            return x * _half_mask(x.shape[-1], x.dtype)
        out = self.triu(x)
        np.einsum("...ii->...i", out)[...] *= 0.5
        return out

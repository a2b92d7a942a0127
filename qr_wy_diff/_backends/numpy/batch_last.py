"""Many tiny matrices, stored with the batch as the fastest axis.

One LAPACK call per matrix costs more than the arithmetic of an 8 x 4 factorisation. In
this layout each step is instead a long, vectorised loop over the batch. The axes keep
their usual order; only the strides differ, and NumPy's operations preserve them.
"""

import math
import threading
from collections.abc import Sequence

import numpy as np

from ..._core.protocol.matrices import Square, Tall, Triangular, dense
from ..._core.types import Array
from .algebra import NumpyAlgebra
from .blas import MAPPED

# An operand with more columns than this is better served by one BLAS call per matrix.
_WIDEST = 32
# The size of the workspace, in copies of the matrix: what a thin derivative holds.
_WORKSPACE = 7


def _in_workspace(x: Array | None) -> bool:
    return x is not None and getattr(x.base, "dtype", None) == np.uint8


def _column(x: Array, t: Triangular, j: int, out: Array) -> Array:
    """Write column j of ``x @ t`` to `out`, passing over the zeros of `t`."""
    used = slice(j, None) if t.lower else slice(j + 1)
    return np.einsum("...ij,...j->...i", x[..., used], t.matrix[..., used, j], out=out)


class _Workspace(threading.local):
    """Each thread has its own, since pullbacks may run at once."""

    #: What is left of it. The first operand to be loaded brings it.
    workspace: Array = None


class BatchLastAlgebra(NumpyAlgebra):
    """The algebra for large batches of tiny matrices, for one call.

    Its arrays come from one workspace while that lasts. Allocated one by one,
    they would go back to the system, and each call would fault their pages in afresh.
    """

    def __init__(self) -> None:
        super().__init__()
        self._own = _Workspace()

    def _empty(self, shape: Sequence[int], like: Array) -> Array:
        """Return a new array with the batch as its fastest axis."""
        room, size = self._own.workspace, math.prod(shape) * like.itemsize
        if room is None or not 0 < size <= len(room):
            return np.empty(shape, like.dtype, "F")
        self._own.workspace = room[size + -size % 64 :]
        return np.ndarray(shape, like.dtype, room, order="F")

    def evaluate(self, results: Sequence[Tall | Square]) -> list[Array]:
        self._own.workspace = None
        return [self.copy(x) if _in_workspace(x) else x for x in super().evaluate(results)]

    def load(self, x: Array) -> Tall:
        if self._own.workspace is None and _WORKSPACE * x.nbytes < MAPPED:
            self._own.workspace = np.empty(_WORKSPACE * x.nbytes, np.uint8)
        if x.flags.f_contiguous:
            return x
        # In pieces that stay in cache while they are read across.
        out, step = self._empty(x.shape, x), max(2**13 * len(x) // max(x.size, 1), 64)
        for start in range(0, len(x), step):
            out[start : start + step] = x[start : start + step]
        return out

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a, b = dense(x), dense(c)
        if b.shape[-1] > _WIDEST:
            return a @ b
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        out = self._empty((*batch, a.shape[-2], b.shape[-1]), a)
        if not isinstance(c, Triangular):
            return np.einsum("...ij,...jk->...ik", a, b, out=out)
        for j in range(b.shape[-1]):
            _column(a, c, j, out[..., j])
        return out

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        if base is None or not (reuse and isinstance(c, Triangular)):
            return super().add_product(base, x, c)
        if not base.shape[:-2] == x.shape[:-2] == c.matrix.shape[:-2]:
            return super().add_product(base, x, c)
        column = self._empty(base.shape[:-1], base)
        for j in range(base.shape[-1]):
            base[..., j] += _column(x, c, j, column)
        return base

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        T, b = self.same_batch([t.matrix, b])
        x, n = self._empty(b.shape, b), T.shape[-1]
        for j in range(n) if t.lower else reversed(range(n)):
            known, row = slice(j) if t.lower else slice(j + 1, n), x[..., j, :]
            np.einsum("...i,...ij->...j", T[..., j, known], x[..., known, :], out=row)
            np.subtract(b[..., j, :], row, out=row)
            row /= T[..., j, j, None]
        return x

    def triu(self, x: Array, k: int = 0) -> Array:
        out = self._empty(x.shape, x)
        out[...] = x
        for j in range(min(x.shape[-1], x.shape[-2] + k - 1)):
            out[..., max(j - k + 1, 0) :, j] = 0
        return out

    def tril(self, x: Array, k: int = 0) -> Array:
        return self.triu(x.mT, -k).mT

    def _concat(self, blocks: Sequence[Array], axis: int) -> Array:
        shape = list(blocks[0].shape)
        shape[axis] = sum(x.shape[axis] for x in blocks)
        return np.concatenate(blocks, axis=axis, out=self._empty(shape, blocks[0]))

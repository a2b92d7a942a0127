"""Many tiny matrices, stored with the batch as the fastest axis.

One LAPACK call per matrix costs more than the arithmetic of an 8 x 4 factorisation. In
this layout each step is instead a long, vectorised loop over the batch. The axes keep
their usual order; only the strides differ, and NumPy's operations preserve them.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import Array
from ..base import Tall, Triangular, dense
from ..reflections import Reflections, by_columns
from .stacked import StackedBackend

# An operand with more columns than this is better served by one BLAS call per matrix.
_WIDEST = 32


def _empty(shape: Sequence[int], like: Array) -> Array:
    return np.empty(tuple(shape)[::-1], like.dtype).T


class InterleavedBackend(StackedBackend):
    """The adapter for large batches of tiny matrices."""

    def load(self, x: Array) -> Tall:
        return np.asfortranarray(x)

    load_small = load

    def householder(self, a: Array) -> Reflections:
        return by_columns(self, a)

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        x, c = dense(x), dense(c)
        if c.shape[-1] > _WIDEST:
            return x @ c
        batch = np.broadcast_shapes(x.shape[:-2], c.shape[:-2])
        out = _empty((*batch, x.shape[-2], c.shape[-1]), x)
        return np.einsum("...ij,...jk->...ik", x, c, out=out)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        a, b = self.same_batch([t.matrix, b])
        x, n = np.array(b, order="F"), a.shape[-1]
        for i in range(n) if t.lower else reversed(range(n)):
            row, known = slice(i, i + 1), slice(0, i) if t.lower else slice(i + 1, n)
            x[..., row, :] -= self.mul(a[..., row, known], x[..., known, :])
            x[..., row, :] /= a[..., row, row]
        return x

    def triu(self, x: Array, k: int = 0) -> Array:
        out = np.array(x, order="F")
        out[..., np.tri(*x.shape[-2:], k - 1, dtype=bool)] = 0
        return out

    def tril(self, x: Array, k: int = 0) -> Array:
        return self.triu(x.mT, -k).mT

    def concat(self, blocks: Sequence[Array], axis: int) -> Array:
        shape = list(blocks[0].shape)
        shape[axis] = sum(x.shape[axis] for x in blocks)
        return np.concatenate(blocks, axis=axis, out=_empty(shape, blocks[0]))

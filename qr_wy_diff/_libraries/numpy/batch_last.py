"""Many tiny matrices, stored with the batch as the fastest axis.

One LAPACK call per matrix costs more than the arithmetic of an 8 x 4 factorisation. In
this layout each step is instead a long, vectorised loop over the batch. The axes keep
their usual order; only the strides differ, and NumPy's operations preserve them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._protocol.columns import by_columns, column_order
from ..._protocol.matrices import Tall, Triangular, dense
from ..._protocol.signs import Reflections
from ..._types import Array
from .algebra import StackedBackend
from .blas import new_together

# An operand with more columns than this is better served by one BLAS call per matrix.
_WIDEST = 32
# The entries in one part of a large batch, and the fewest matrices that make a part.
_PART, _FEWEST = 2**17, 1024


def _empty(shape: Sequence[int], like: Array) -> Array:
    return np.empty(tuple(shape)[::-1], like.dtype).T


def _column(x: Array, t: Triangular, j: int, out: Array) -> Array:
    """Write column j of ``x @ t`` to `out`, passing over the zeros of `t`."""
    used = slice(j, None) if t.lower else slice(j + 1)
    return np.einsum("...ij,...j->...i", x[..., used], t.matrix[..., used, j], out=out)


def _leaves(tree: Any) -> list[Array]:
    return [x for y in tree for x in _leaves(y)] if isinstance(tree, tuple) else [tree]


def _refill(tree: Any, leaves: Iterator[Array]) -> Any:
    if not isinstance(tree, tuple):
        return next(leaves)
    return getattr(tree, "_make", tuple)([_refill(x, leaves) for x in tree])


class InterleavedBackend(StackedBackend):
    """The adapter for large batches of tiny matrices."""

    def in_parts(self, function: Callable[..., Any], *arrays: Array) -> Any:
        # The temporaries of a part stay in cache, and their memory serves the next.
        a = arrays[0]
        count = min(-(-a.size // _PART), math.prod(a.shape[:-2]) // _FEWEST, len(a))
        if count < 2 or any((x.shape, x.dtype) != (a.shape, a.dtype) for x in arrays):
            return None
        outputs: list[Array] = []
        for i in range(count):
            part = slice(i * len(a) // count, (i + 1) * len(a) // count)
            try:
                found = function(*(x[part] for x in arrays))
            except ValueError:
                return None  # The whole call will raise it, with the right batch index.
            outputs = outputs or [
                x.T
                for x in new_together(
                    [((*x.shape[:0:-1], len(a)), x.dtype) for x in _leaves(found)]
                )
            ]
            for out, x in zip(outputs, _leaves(found), strict=True):
                out[part] = x
            found, x = _refill(found, iter(outputs)), None
        return found

    def load(self, x: Array) -> Tall:
        if x.flags.f_contiguous:
            return x
        # In pieces that stay in cache while they are read across.
        out, step = _empty(x.shape, x), max(2**13 * len(x) // max(x.size, 1), 64)
        for start in range(0, len(x), step):
            out[start : start + step] = x[start : start + step]
        return out

    load_small = load

    def householder(self, a: Array) -> Reflections:
        return by_columns(self, a)

    def pivots(self, a: Array) -> Array:
        return column_order(self, a)

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a, b = dense(x), dense(c)
        if b.shape[-1] > _WIDEST:
            return a @ b
        batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        out = _empty((*batch, a.shape[-2], b.shape[-1]), a)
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
        column = _empty(base.shape[:-1], base)
        for j in range(base.shape[-1]):
            base[..., j] += _column(x, c, j, column)
        return base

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
        out[..., np.tri(x.shape[-2], x.shape[-1], k - 1, dtype=bool)] = 0
        return out

    def tril(self, x: Array, k: int = 0) -> Array:
        return self.triu(x.mT, -k).mT

    def concat(self, blocks: Sequence[Array], axis: int) -> Array:
        shape = list(blocks[0].shape)
        shape[axis] = sum(x.shape[axis] for x in blocks)
        return np.concatenate(blocks, axis=axis, out=_empty(shape, blocks[0]))

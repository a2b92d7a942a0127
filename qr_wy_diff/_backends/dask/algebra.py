"""The engine on Dask, whose square matrices are lazy too."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import array_api_compat.dask.array as xp
import dask.array as da
import numpy as np

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.matrices import Square, Tall
from ..._core.types import Array
from ..engine.symbolic import Engine
from . import tasks
from .blockwise import lazy, rechunk
from .graphs import Rows

# The side of a chunk of a square matrix.
_SQUARE_CHUNK = 4096


class LazyAlgebra(Algebra):
    """Dask's own operations, on chunks whose algebra is `local`."""

    def __init__(self, local: Algebra) -> None:
        super().__init__(xp)
        self._local = local

    def is_reduced(self, x: Array) -> bool:
        return self._local.is_reduced(x)


class DaskEngine(Engine):
    """The algebra of one call on a tall Dask array."""

    runner: Rows

    def adjoint(self, x: Array) -> Array:
        if not isinstance(x, da.Array):
            return self.local.adjoint(x)
        return da.swapaxes(x.conj() if self.is_complex(x) else x, -1, -2)

    def _for_square(self, parts: Sequence[Tall], batch: tuple[int, ...]) -> Array:
        """Return tall matrices side by side, in chunks low enough for a square result."""
        heights: list[int] = []
        for height in self.runner.heights:
            whole, rest = divmod(height, _SQUARE_CHUNK)
            heights += [_SQUARE_CHUNK] * whole + ([rest] if rest else [])
        arrays = self.evaluate(parts)
        x = da.concatenate(
            [da.broadcast_to(x, (*batch, *x.shape[-2:])) for x in arrays], -1
        )
        return rechunk(x, (*((n,) for n in batch), tuple(heights), (x.shape[-1],)))

    def _expand(self, square: Square) -> Array:
        pairs, k, left, identity = square
        operands = [x for pair in pairs for x in pair] + ([] if left is None else [left])
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in operands))
        X, W = (self._for_square(side, batch) for side in zip(*pairs, strict=True))
        rows = columns = da.arange(X.shape[-2], chunks=(X.chunks[-2],))
        b = tuple(f"b{axis}" for axis in range(len(batch)))
        front: tuple[Any, Any] = None, None
        if left is None:
            W, columns = W[..., k:, :], columns[k:]
        else:
            front = self._for_square([left], batch), (*b, "i", "k")
        return da.blockwise(
            *(partial(tasks.outer_chunk, self.runner.kernels), (*b, "i", "j")),
            *(X, (*b, "i", "n"), rows, ("i",), W, (*b, "j", "n"), columns, ("j",), *front),
            k=k,
            identity=identity,
            concatenate=True,
            align_arrays=False,
            meta=X._meta,
        )

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        X, k = self._for_square([x], x.shape[:-2]), self.runner.k
        matmul = LazyAlgebra(self.local).matmul
        if not adjoint:
            return self.load(matmul(wide, X[..., k:, :]))
        product = matmul(self.adjoint(wide), X)
        filler = lazy(self.zeros((*product.shape[:-2], k, X.shape[-1]), X))
        return self.load(da.concatenate([filler, product], axis=-2))

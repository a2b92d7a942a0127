"""The Dask adapter: the engine, with arrays going in and out lazily."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import array_api_compat.dask.array as native
import dask.array as da
import numpy as np

from ..._engine.symbolic import Engine
from ..._protocol.library import Backend
from ..._protocol.matrices import Tall
from ..._tolerances import partial_sums
from ..._types import Array
from . import curves, tasks
from .graphs import Rows, rechunk

# The most entries of an array that is loaded whole, and the side of a square chunk.
_LARGEST_LOADED = 2**27
_SQUARE_CHUNK = 4096


class DaskBackend(Engine):
    """Dask arrays whose chunks belong to `local`. Without `rows`, all is loaded whole."""

    rounding_level = staticmethod(partial_sums)

    def __init__(self, local: Backend, adapter: tasks.Adapter, rows: Rows | None = None):
        super().__init__(local, rows)
        self.native, self._adapter, self._rows = native, adapter, rows

    # Arrays in and out

    def cast(self, x: Array, dtype: Any) -> Array:
        return self.finish(x).astype(dtype)

    def from_host(self, x: Array, dtype: Any) -> Array:
        return self.finish(self.local.from_host(x, dtype))

    def admit(self, name: str, x: Array) -> Array:
        if isinstance(x, da.Array) and np.ma.isMaskedArray(x._meta):
            raise TypeError(
                f"{name} has chunks of type MaskedArray, whose mask would be ignored. "
                "Fill them with dask.array.ma.filled."
            )
        # compute_chunk_sizes changes its array, hence the copy.
        x = x.copy().compute_chunk_sizes() if math.isnan(x.size) else x
        if isinstance(x, da.Array) and x.size and not all(map(all, x.chunks)):
            # Dask's own max fails on a matrix with empty chunks.
            return rechunk(x, tuple(tuple(filter(None, sizes)) for sizes in x.chunks))
        return x

    def plan(self, a: Array) -> Backend:
        if a.ndim > 2:
            raise ValueError(
                f"The matrix has the batch axes {a.shape[:-2]}, which Dask input may not "
                "have. For many small matrices, chunk the batch axes alone and use "
                "dask.array.map_blocks. For a few tall ones, make one call for each."
            )
        m, n = a.shape
        if not m > n > 0:
            return DaskBackend(self.local.plan(a), self._adapter)
        heights = a.chunks[0] if isinstance(a, da.Array) else self._auto_heights(a)
        if max(heights) * n > (self.local.max_entries or math.inf):
            raise ValueError(
                f"A chunk of {max(heights)} x {n} entries is too large for 32-bit "
                "LAPACK. Rechunk the matrix to fewer rows."
            )
        local = self.local.plan(a[:n])
        rows = Rows(self._adapter, local, tuple(h for h in heights if h), n)
        return DaskBackend(local, self._adapter, rows)

    def _auto_heights(self, a: Array) -> Any:
        return da.core.normalize_chunks(("auto", -1), a.shape, dtype=np.complex128)[0]

    def load(self, x: Array) -> Tall:
        return self.load_small(x) if self._rows is None else super().load(x)

    def embed(self, block: Array, m: int) -> Tall:
        return self.local.embed(block, m) if self._rows is None else super().embed(block, m)

    def load_small(self, x: Array) -> Array:
        if x.size > _LARGEST_LOADED:
            raise ValueError(
                f"An array of shape {x.shape} would have to be loaded whole: only "
                "matrices with more rows than columns are worked on out of core. If it "
                "fits in memory, pass the result of its compute()."
            )
        return x.compute() if isinstance(x, da.Array) else x

    def finish_all(self, results: Sequence[Tall | Array]) -> list[Array]:
        return [
            x
            if isinstance(x, da.Array)
            else da.from_array(x, -1, name=False, asarray=False)
            for x in super().finish_all(results)
        ]

    def all_true(self, x: Array) -> bool:
        return self.local.all_true(x.all().compute() if isinstance(x, da.Array) else x)

    def copy(self, x: Tall | Array) -> Tall | Array:
        return x if isinstance(x, da.Array) else super().copy(x)

    def adjoint(self, x: Array) -> Array:
        if not isinstance(x, da.Array):
            return self.local.adjoint(x)
        return da.swapaxes(x.conj() if self.is_complex(x) else x, -1, -2)

    def map_curves(self, function: Callable[..., Array], matrix: Array, y: Array) -> Array:
        return curves.map_curves(self._adapter, function, matrix, y)

    def triangles(self, build: Callable[..., Array], matrix: Array, *y: Array) -> Array:
        return curves.triangles(self._adapter, build, matrix, *y)

    # Square matrices

    def _for_square(self, parts: Sequence[Tall], batch: tuple[int, ...]) -> Array:
        """Return tall matrices side by side, in chunks low enough for a square result."""
        heights: list[int] = []
        assert self._rows is not None
        for height in self._rows.heights:
            whole, rest = divmod(height, _SQUARE_CHUNK)
            heights += [_SQUARE_CHUNK] * whole + ([rest] if rest else [])
        arrays = [self.finish(x) for x in parts]
        x = da.concatenate(
            [da.broadcast_to(x, (*batch, *x.shape[-2:])) for x in arrays], -1
        )
        return rechunk(x, (*((n,) for n in batch), tuple(heights), (x.shape[-1],)))

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        if self._rows is None:
            return self.finish(self.local.outer(pairs, k, left=left, identity=identity))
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
            *(partial(tasks.outer_chunk, self._adapter), (*b, "i", "j")),
            *(X, (*b, "i", "n"), rows, ("i",), W, (*b, "j", "n"), columns, ("j",), *front),
            k=k,
            identity=identity,
            concatenate=True,
            align_arrays=False,
            meta=X._meta,
        )

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        if self._rows is None:
            return self.local.apply_complement(self.load_small(wide), x, adjoint=adjoint)
        X, k = self._for_square([x], x.shape[:-2]), self._rows.k
        if not adjoint:
            return self.load(wide @ X[..., k:, :])
        product = self.adjoint(wide) @ X
        filler = self.finish(self.zeros((*product.shape[:-2], k, X.shape[-1]), X))
        return self.load(da.concatenate([filler, product], axis=-2))

"""Dask, for tall matrices and stacks out of core, and the table of its routes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.library import Library, Plan
from ..._core.protocol.routes import Route, Shape, always
from ..._core.rounding import partial_sums
from ..._core.types import Array
from ..engine.chunks import Chunks
from ..engine.reconstruction import Reconstruction
from ..numpy.cholesky_qr import IteratedCholeskyQR
from ..numpy.sweeps import Sweeps, block_height
from .algebra import DaskEngine, LazyAlgebra
from .blockwise import lazy, rechunk, warn_if_large
from .graphs import Rows
from .stacks import map_stack

# The most entries of an array that is loaded whole.
_LARGEST_LOADED = 2**27


class _ChunkCholeskyQR(IteratedCholeskyQR):
    drops_columns = False  # Two workers might drop different ones.


def _kernels(kind: Any, library: Any, threads: int | None, chunk: Array) -> Any:
    found = library(chunk)
    return kind(found) if threads is None else kind(found, found.ops, threads)


def _engine(kind: Any, threads: int | None, library: "Dask", s: Shape) -> Algebra:
    short = Shape((), s.n, s.n, s.is_complex, s.device)
    local = Plan(library.local, short, next(library.local.matching(short)))
    rows = Rows(
        partial(_kernels, kind, library.of_chunk, threads), local.ops, s.chunks, s.n
    )
    return DaskEngine(local.ops, local.route.householder, rows)


def _tall(s: Shape) -> bool:
    return s.m > s.n > 0 and not s.batch


def _tall_numpy(s: Shape) -> bool:
    return _tall(s) and s.device == "cpu"


def _tall_chunks(s: Shape) -> bool:
    return max(s.chunks) >= 4 * s.n and max(s.chunks) * s.n >= 2**13


# Any other matrix, and a block of a stack, takes a route of the library of the chunks.
# fmt: off
_ROUTES = (
    Route(
        "TSQR, CholeskyQR by blocks",
        lambda s: _tall_chunks(s) and block_height(s.n, s.is_complex) > 0,
        Reconstruction(), partial(_engine, _ChunkCholeskyQR, 1), partial_sums, _tall_numpy,
    ),
    Route(
        "TSQR, CholeskyQR by slabs", _tall_chunks,
        Reconstruction(), partial(_engine, _ChunkCholeskyQR, 0), partial_sums, _tall_numpy,
    ),
    Route(
        "TSQR, NumPy's QR", always,
        Reconstruction(), partial(_engine, Sweeps, 1), partial_sums, _tall_numpy,
    ),
    Route(
        "TSQR, the chunks' own route", always,
        Reconstruction(), partial(_engine, Chunks, None), partial_sums, _tall,
    ),
)
# fmt: on


class Dask(Library):
    """Dask arrays like `x`. ``of_chunk(chunk)`` gives the library of a chunk."""

    routes = _ROUTES

    def __init__(self, x: Array, of_chunk: Callable[[Array], Library] | None) -> None:
        if hasattr(x, "expr"):
            raise TypeError(
                "Dask arrays made with the setting array.query-planning are not supported. "
                "Turn it off before dask.array is imported, for instance with "
                'dask.config.set({"array.query-planning": False}).'
            )
        if of_chunk is None or np.ma.isMaskedArray(x._meta):
            raise TypeError(
                f"Dask chunks of type {type(x._meta).__name__} are not supported. "
                "Convert them to plain NumPy or CuPy arrays with map_blocks."
            )
        local = of_chunk(x._meta)
        super().__init__(LazyAlgebra(local.ops), local.device_kind)
        self.local, self.of_chunk = local, of_chunk

    map_stack = staticmethod(map_stack)

    def is_stack(self, a: Array, *others: Array) -> bool:
        def blocks(x: Array, axes: slice) -> int:
            return math.prod(x.numblocks[axes]) if isinstance(x, da.Array) else 1

        # One small matrix serves each block of a stack of other operands.
        batch, core = slice(-2), slice(-2, None)
        return a.ndim > 2 or (
            blocks(a, core) == 1
            and any(blocks(x, batch) > 1 and blocks(x, core) == 1 for x in others)
        )

    def is_column_stack(self, a: Array, b: Array) -> bool:
        if not isinstance(b, da.Array) or b.ndim < 2:
            return False
        # Each task then holds the whole matrix, which is smaller than the merged blocks.
        return bool(b.numblocks[-2] == 1 < b.numblocks[-1] and a.shape[-1] < b.shape[-1])

    def plan(self, a: Array, b: Array | None = None, **options: Any) -> Plan:
        if not _tall(shape := self.shape(a, b)):
            return Plan(self, shape, next(self.local.matching(shape)), **options)
        auto = partial(da.core.normalize_chunks, ("auto", -1), a.shape, dtype=complex)
        heights = (a.chunks if isinstance(a, da.Array) else auto())[0]
        if max(heights) * shape.n > (self.local.max_entries or math.inf):
            raise ValueError(
                f"A chunk of {max(heights)} x {shape.n} entries is too large for 32-bit "
                "LAPACK. Rechunk the matrix to fewer rows."
            )
        shape = shape._replace(chunks=tuple(filter(None, heights)))
        return Plan(self, shape, next(self.matching(shape)), **options)

    def context(self) -> Any:
        return self.local.context()

    def default_float(self) -> Any:
        return self.local.default_float()

    def validate(self, name: str, x: Array) -> Array:
        if isinstance(x, da.Array) and np.ma.isMaskedArray(x._meta):
            raise TypeError(
                f"{name} has chunks of type MaskedArray, whose mask would be ignored. "
                "Fill them with dask.array.ma.filled."
            )
        if not x.dtype.isnative:
            x = x.astype(x.dtype.newbyteorder("="))
        # compute_chunk_sizes changes its array, hence the copy.
        x = x.copy().compute_chunk_sizes() if math.isnan(x.size) else x
        if isinstance(x, da.Array) and x.size and not all(map(all, x.chunks)):
            # Dask's own max fails on a matrix with empty chunks.
            return rechunk(x, tuple(tuple(filter(None, sizes)) for sizes in x.chunks))
        return x

    def cast(self, x: Array, dtype: Any) -> Array:
        return lazy(x).astype(dtype)

    def from_host(self, x: Array, dtype: Any) -> Array:
        return lazy(self.local.from_host(x, dtype))

    def to_host(self, x: Array) -> Array:
        return self.local.to_host(self.compute(x))

    def compute(self, x: Array) -> Array:
        if x.size > _LARGEST_LOADED:
            raise ValueError(
                f"An array of shape {x.shape} would have to be loaded whole: only "
                "matrices with more rows than columns are worked on out of core. If it "
                "fits in memory, pass the result of its compute()."
            )
        if not isinstance(x, da.Array):
            return x
        cause = "since only a matrix with more rows than columns is worked on out of core."
        warn_if_large(x, x.ndim, cause)
        return x.compute()

    def finish(self, x: Array) -> Array:
        return lazy(x)

    def all_true(self, x: Array) -> bool:
        return self.local.all_true(self.compute(x.all()) if isinstance(x, da.Array) else x)

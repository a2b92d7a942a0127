"""NumPy, and the table of its routes."""

import math
from typing import Any

import numpy as np

from ..._core.protocol.cholesky import CholeskyQR
from ..._core.protocol.householder import Householder
from ..._core.protocol.library import Library
from ..._core.protocol.routes import Route, Shape, always, own_algebra
from ..._core.rounding import Rounding, partial_sums, repeated_sums, running_sum
from ..._core.tolerances import CANCELLATION
from ..._core.types import Array, LeastSquares
from ..engine.reconstruction import Reconstruction
from ..engine.symbolic import Engine
from .algebra import NumpyAlgebra
from .batch_last import BatchLastAlgebra
from .blas import one_thread
from .blas_algebra import BlasAlgebra
from .cholesky_qr import IteratedCholeskyQR
from .column_loop import BatchLastLoop
from .in_memory import InMemory
from .lapack import BlockedGeqrt, Geqrt, LeadingColumns, OneByOne, Orgqr, Stacked
from .rows import stack_scaled
from .sweeps import block_height
from .threads import allowed_threads
from .tiny_algebra import TinyAlgebra

_DOUBLE = np.dtype("float64")
_TYPES = {*map(np.dtype, "fdFD")}
# With more right-hand sides, a product with Q is quicker than its reflections one by one.
_FEW_COLUMNS = 4
_BLAS, _TINY = BlasAlgebra(), TinyAlgebra()


def threaded_engine(library: Library, shape: Shape, most: int | None = None) -> Engine:
    """Return the engine on NumPy's BLAS alone. SciPy's threads would spin beside ours."""
    ops, threads = NumpyAlgebra(), allowed_threads()
    chunks = IteratedCholeskyQR(library, ops, min(threads, most or threads))
    return Engine(ops, Stacked(), InMemory(chunks, shape.m, shape.n))


def _in_blas(library: Library, shape: Shape) -> Engine:
    return Engine(
        _BLAS, Geqrt(), InMemory(IteratedCholeskyQR(library, _BLAS, 0), shape.m, shape.n)
    )


def _single(s: Shape) -> bool:
    return not s.batch


def _batched(s: Shape) -> bool:
    return bool(s.batch)


def _tall(s: Shape) -> bool:
    return s.m > s.n > 0 and s.matrices > 0


def _single_tall(s: Shape) -> bool:
    return not s.batch and _tall(s)


def _very_tall(s: Shape) -> bool:
    # The engine's derivatives take m s^2 operations for s right-hand sides.
    if s.nrhs > max(s.n, 16) or s.m < max(32 * s.n, 4096):
        return False
    rows = s.matrices * s.m
    return rows * s.n >= 3 * 2**15 and (s.n > 4 or rows >= 2**16)


def _middling(s: Shape) -> bool:
    size = s.m * s.n
    return s.m >= 8 * s.n and s.n >= 32 and size >= 2**14 and s.matrices * size >= 2**17


def _alone(a: Array) -> Householder:
    """Return the method for one matrix, whose products go to SciPy's BLAS."""
    shape = NUMPY.shape(a)
    return next(
        x for x in (TINY, *_IN_BLAS) if x.takes(shape) and x.when(shape)
    ).householder


# fmt: off
TINY = Route(
    "geqrf and orgqr", lambda s: s.m * s.n * s.k <= one_thread(s.is_complex),
    Orgqr(), lambda *_: _TINY, partial_sums, _single,
)
THREADED = Route(
    "CholeskyQR in threads",
    lambda s: _very_tall(s) and block_height(s.n, s.is_complex) > 0,
    Reconstruction(), threaded_engine, repeated_sums, _tall,
)
# With more rows, its running sums would lose more than LAPACK's do.
COLUMN_LOOP = Route(
    "column loop", lambda s: s.matrices >= 128 and s.m <= 64 and s.m * s.n**2 <= 1024,
    BatchLastLoop(), lambda *_: BatchLastAlgebra(), running_sum, _batched,
)
_IN_BLAS = (
    Route(
        "geqrt in blocks", lambda s: s.k >= 256 and s.m <= 2 * s.n,
        BlockedGeqrt(), lambda *_: _BLAS, partial_sums, _single,
    ),
    Route("geqrt", always, Geqrt(), lambda *_: _BLAS, partial_sums, _single),
)
_ROUTES = (
    TINY,
    THREADED,
    Route(
        "CholeskyQR in BLAS", _very_tall,
        Reconstruction(), _in_blas, repeated_sums, _single_tall,
    ),
    Route(
        "leading columns", lambda s: s.n >= 8 * s.m,
        LeadingColumns(), own_algebra, partial_sums, lambda s: s.m < s.n,
    ),
    Route(
        "one step of CholeskyQR", _middling,
        CholeskyQR(OneByOne(_alone)), lambda *_: _BLAS, partial_sums, _tall,
    ),
    *_IN_BLAS,
    COLUMN_LOOP,
    Route(
        "one by one", lambda s: s.m * s.n * s.k >= 2**16 or s.m >= 1024,
        OneByOne(_alone), lambda *_: _BLAS, partial_sums, _batched,
    ),
    Route("stacked geqrf", always, Stacked(), own_algebra, partial_sums),
)
# fmt: on


class NumPy(Library):
    """NumPy arrays, with SciPy's LAPACK."""

    routes = _ROUTES
    cheap_reads = True
    max_entries = 2**31 - 1

    def needs_no_conversion(self, x: Any) -> bool:
        """Return whether `x` is a plain array of doubles that LAPACK can index."""
        return type(x) is np.ndarray and x.dtype is _DOUBLE and 0 < x.size < 2**31

    def solve_at_once(self, a: Any, b: Any) -> LeastSquares | None:
        """Return the result of `lstsq` with no options, if the route has a driver for it.

        On a small matrix, to read the arguments in full takes longer than that.
        """
        if not (type(a) is type(b) is np.ndarray and a.ndim in (2, 3) and b.size):
            return None
        batch, (m, n), dtype = a.shape[:-2], a.shape[-2:], a.dtype
        rows = b.shape[:-1] if batch or b.ndim > 1 else b.shape
        if not (dtype is b.dtype and dtype in _TYPES and rows == (*batch, m)):
            return None
        if not 0 < n <= m or (b.ndim > 1 and b.shape[-1] > _FEW_COLUMNS):
            return None
        route = next(self.matching(Shape(batch, m, n, dtype.kind == "c", "cpu")))
        return route.householder.least_squares(a, b)

    def default_float(self) -> Any:
        return np.float64

    def to_host(self, x: Array) -> Array:
        return x

    stack_scaled = staticmethod(stack_scaled)

    def has_large_pivots(self, R: Array, rounding: Rounding) -> bool:
        if R.ndim > 2 or R.size > 64 * 64:  # BLAS would wake its threads.
            return False
        pivots, entries = [*map(abs, R.diagonal().tolist())], R.ravel("K")
        least, size = min(pivots), abs(np.vdot(entries, entries).item()) ** 0.5
        # The first test keeps the squares clear of underflow, and NaN fails the second.
        if not (
            least > 1e-15 and least > 2 * size * max(rounding.eps**0.5, rounding.noise)
        ):
            return False
        small = size / CANCELLATION
        return least > small or bool(
            math.prod(x / small for x in pivots if x < small) ** 2
            > rounding.cancellation_limit
        )

    def all_true(self, x: Array) -> bool:
        return bool(np.count_nonzero(x) == x.size)


NUMPY = NumPy(NumpyAlgebra(), "cpu")

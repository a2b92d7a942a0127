"""CuPy, by its public API: cuSOLVER for the reflections, cuBLAS for solves and products.

Only `Library.read`, `to_host` and the SVD synchronise. cuSOLVER's ``orgqr`` is never
called, since it is reported to overflow its workspace beyond 16,000,000 rows.
"""

import math
import os
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.cupy as xp
import cupy

from .._core.formulas.factors import factorise_thin
from .._core.protocol.algebra import Algebra
from .._core.protocol.householder import ColumnLoop, Householder
from .._core.protocol.library import Library
from .._core.protocol.matrices import Tall, Triangular
from .._core.protocol.routes import Route, always, own_algebra
from .._core.protocol.signs import Reflections, unpack
from .._core.rounding import partial_sums
from .._core.types import Array
from . import cuda

# With more columns, linalg.solve factorises the transpose of each matrix, and so pivots.
_BATCHED_SOLVE = 256


class _CuSolver(Householder):
    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        cuda.require_size(a)
        h, tau = cupy.linalg.qr(a, mode="raw")
        return unpack(ops, xp.matrix_transpose(h), tau)


class _CuPyAlgebra(Algebra):
    def inverse_order(self, order: Array) -> Array:
        # One scatter, where argsort would need Thrust.
        count, n = math.prod(order.shape[:-1]), order.shape[-1]
        rows = xp.reshape(order, (count, n))
        places = xp.empty_like(rows)
        places[xp.arange(count)[:, None], rows] = xp.arange(n)
        return xp.reshape(places, order.shape)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        # One kernel, where take_along_axis builds an index for each axis.
        return (
            cupy.take(x, order, axis=-1)
            if order.ndim == 1
            else super().take_columns(x, order)
        )

    def is_reduced(self, x: Array) -> bool:
        return x.dtype.char in "fF" and int(os.environ.get("CUPY_TF32", "0")) > 0

    def real_dots(self, x: Tall, w: Tall) -> Array:
        # vecdot is a product of matrices.
        return self.in_full_precision(super().real_dots, x, w)

    def qr(self, a: Array) -> Any:
        return factorise_thin(self, _CuSolver(), a)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if t.matrix.ndim > 2:
            # solve_triangular takes batches only from CuPy 14.
            small = t.matrix.shape[-1] <= _BATCHED_SOLVE
            return (
                super().solve_triangular(t, b)
                if small
                else self.solve_by_halves(t, b, self.solve)
            )
        if b.ndim > 2:
            return self.matmul(self.invert(t), b)
        # Importing this module loads cuBLAS, so it waits until there is work for it.
        from cupyx.scipy.linalg import solve_triangular

        # It takes the type from the matrix alone, and would drop an imaginary part of b.
        a = t.matrix.astype(xp.result_type(t.matrix.dtype, b.dtype), copy=False)
        return solve_triangular(a, b, lower=t.lower, check_finite=False)

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if x.ndim > 2 or t.matrix.ndim > 2:
            return super().solve_right(x, t)
        return self.solve(Triangular(t.matrix.T, not t.lower), x.T).T


class CuPy(Library):
    """The GPU of one array. The levels are not measured: a GPU has to sum in parts."""

    routes = (
        # CuPy would call cuSOLVER once per matrix. A step of the loop launches some tens
        # of kernels, but for the whole batch.
        Route(
            "column loop",
            lambda s: s.matrices > 8 * s.k,
            ColumnLoop(),
            own_algebra,
            partial_sums,
        ),
        Route("geqrf", always, _CuSolver(), own_algebra, partial_sums),
    )
    max_entries = cuda.MAX_ENTRIES

    def __init__(self, x: Array) -> None:
        # The creation functions ignore device=, so the context selects the GPU instead.
        super().__init__(_CuPyAlgebra(xp), "cuda")
        self._device_id = x.device.id

    def context(self) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(self._device_id)  # type: ignore[no-any-return]

    def default_float(self) -> Any:
        return xp.float64

    def to_host(self, x: Array) -> Array:
        return cupy.asnumpy(x)

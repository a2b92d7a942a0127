"""The CuPy adapter: cuSOLVER for the reflections, cuBLAS for solves and products.

It uses CuPy's public API alone. Only `Backend.read` and `to_host` synchronise.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import array_api_compat.cupy as xp
import cupy

from .._formulas.factors import factorise_thin
from .._protocol.chunks import Basis, Chain, Pairs
from .._protocol.columns import by_columns
from .._protocol.library import Backend
from .._protocol.matrices import Tall, Triangular
from .._protocol.signs import Reflections, unpack
from .._tolerances import partial_sums
from .._types import Array


def _solve_triangular(a: Array, b: Array, lower: bool) -> Array:
    # Importing this module loads cuBLAS, so it waits until there is work for it.
    from cupyx.scipy.linalg import solve_triangular

    # It takes the type from the matrix alone, and would drop an imaginary part of b.
    a = a.astype(xp.result_type(a.dtype, b.dtype), copy=False)
    return solve_triangular(a, b, lower=lower, check_finite=False)


class CupyBackend(Backend):
    """CuPy arrays on one GPU."""

    max_entries = 2**31 - 1
    rounding_level = staticmethod(partial_sums)

    def __init__(self, device: Any) -> None:
        # The creation functions ignore device=, so the context selects the GPU instead.
        super().__init__(xp)
        self._device_id = device.id

    def context(self) -> AbstractContextManager[Any]:
        return cupy.cuda.Device(self._device_id)  # type: ignore[no-any-return]

    def default_float(self) -> Any:
        return xp.float64

    def to_host(self, x: Array) -> Array:
        return cupy.asnumpy(x)

    def householder(self, a: Array) -> Reflections:
        # CuPy would call cuSOLVER once per matrix. A step of the loop over the columns
        # launches some tens of kernels, but for the whole batch.
        if math.prod(a.shape[:-2]) > 8 * min(a.shape[-2:]):
            return by_columns(self, a)
        h, tau = cupy.linalg.qr(a, mode="raw")
        return unpack(self, xp.matrix_transpose(h), tau)

    def orthogonalise(
        self, a: Array, others: Sequence[Chain] = (), pairs: Pairs = ()
    ) -> tuple[Basis, Array, list[Array]]:
        # cuSOLVER's orgqr is reported to overflow its workspace beyond 16,000,000 rows.
        Q, R = factorise_thin(self, a)
        U = Chain(Q)
        return Basis(U, None), R, self.products([*((U, x) for x in others), *pairs])

    def inverse_order(self, order: Array) -> Array:
        # One scatter, where argsort would need Thrust.
        count, n = math.prod(order.shape[:-1]), order.shape[-1]
        rows = xp.reshape(order, (count, n))
        places = xp.empty_like(rows)
        places[xp.arange(count)[:, None], rows] = xp.arange(n)
        return xp.reshape(places, order.shape)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if t.matrix.ndim > 2:
            # solve_triangular takes batches only from CuPy 14.
            return super().solve_triangular(t, b)
        if b.ndim > 2:
            return self.mul(self.invert(t), b)
        return _solve_triangular(t.matrix, b, t.lower)

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if x.ndim > 2 or t.matrix.ndim > 2:
            return super().divide(x, t)
        return self.solve(Triangular(t.matrix.T, not t.lower), x.T).T


def backend(x: Array) -> Backend:
    """Return the adapter for the device of `x`."""
    return CupyBackend(x.device)

"""NumPy alone: its own routines loop over a batch in C, and they release the GIL."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..._types import Array
from ..base import Backend, Tall, Triangular
from ..reflections import Reflections, unpack

# Below this many entries, building a mask costs more than using it.
_SMALL = 256 * 256


@lru_cache(maxsize=64)
def _small_mask(rows: int, columns: int, k: int) -> Array:
    return np.tri(rows, columns, k, dtype=bool)


def _lower_mask(x: Array, k: int) -> Array:
    rows, columns = x.shape[-2:]
    if rows * columns <= _SMALL:
        return _small_mask(rows, columns, k)
    return np.tri(rows, columns, k, dtype=bool)


def _holds(x: Array, result: Array) -> bool:
    """Return whether the batch axes of `result` fit into those of `x`."""
    return bool(result.ndim == 2 or result.shape[:-2] == x.shape[:-2])


class StackedBackend(Backend):
    """The adapter for batches, and the base of the other two."""

    cheap_reads = True
    max_entries = 2**31 - 1

    def __init__(self) -> None:
        super().__init__(np)

    def default_float(self) -> Any:
        return np.float64

    def to_host(self, x: Array) -> Array:
        return x

    def copy(self, x: Array) -> Array:
        return x.copy(order="K")

    def householder(self, a: Array) -> Reflections:
        h, tau = np.linalg.qr(a, mode="raw")
        return unpack(self, h.mT, tau)

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        product = self.mul(x, c)
        if base is None:
            return product
        if not _holds(product, base):
            return product + base
        product += base
        return product

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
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

    def squared_norm(self, x: Array) -> float:
        parts = x.ravel("K").view(x.real.dtype)
        return float(np.einsum("i,i", parts, parts, dtype=np.float64))

    def is_complex(self, x: Array) -> bool:
        return bool(x.dtype.kind == "c")

    def adjoint(self, x: Array) -> Array:
        return x.mT.conj() if x.dtype.kind == "c" else x.mT

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def triu(self, x: Array, k: int = 0) -> Array:
        out = self.copy(x)
        np.copyto(out, 0, where=_lower_mask(x, k - 1))
        return out

    def tril(self, x: Array, k: int = 0) -> Array:
        return self.triu(x.mT, -k).mT

    def half_triu(self, x: Array) -> Array:
        out = self.triu(x)
        np.einsum("...ii->...i", out)[...] *= 0.5
        return out

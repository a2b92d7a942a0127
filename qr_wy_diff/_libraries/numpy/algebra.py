"""NumPy alone: its own routines loop over a batch in C, and they release the GIL."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._protocol.chunks import Basis, Chain, Pairs, Sum
from ..._protocol.library import Backend
from ..._protocol.matrices import Tall, Triangular, dense
from ..._protocol.signs import Reflections, unpack
from ..._tolerances import partial_sums
from ..._types import Array
from . import blas
from . import cholesky_qr as basis
from .sweeps import Sweep

# Below this many entries, building a mask costs more than using it.
_SMALL = 256 * 256


@lru_cache(maxsize=64)
def _small_mask(rows: int, columns: int, k: int) -> Array:
    return np.tri(rows, columns, k, dtype=bool)


@lru_cache(maxsize=16)
def _half_mask(n: int) -> Array:
    return np.tri(n, dtype=np.float32).T - np.eye(n, dtype=np.float32) / 2


def _lower_mask(x: Array, k: int) -> Array:
    rows, columns = x.shape[-2:]
    if rows * columns <= _SMALL:
        return _small_mask(rows, columns, k)
    return np.tri(rows, columns, k, dtype=bool)


def _by_columns(x: Array) -> bool:
    """Return whether a mask in row order would be read against the order of `x`."""
    return bool(x.ndim == 2 and x.size > _SMALL and abs(x.strides[0]) < abs(x.strides[1]))


def set_unit_lower(x: Array) -> None:
    """Overwrite the upper triangle of a square matrix with that of the identity."""
    np.copyto(x.T, 0, where=_lower_mask(x, 0))
    np.einsum("ii->i", x)[...] = 1


def _holds(x: Array, result: Array) -> bool:
    """Return whether the batch axes of `result` fit into those of `x`."""
    return bool(result.ndim == 2 or result.shape[:-2] == x.shape[:-2])


class StackedBackend(Backend):
    """The adapter for batches, and the base of the other two."""

    cheap_reads = True
    rounding_level = staticmethod(partial_sums)
    max_entries = 2**31 - 1
    #: Whether BLAS is SciPy's, which has a triangular solve.
    _trsm = False

    def __init__(self, threads: int | None = None) -> None:
        """With `threads`, a chunk is a whole matrix, and that many threads may sweep it."""
        super().__init__(np)
        self._threads, self._whole = threads or 1, threads is not None

    def default_float(self) -> Any:
        return np.float64

    def to_host(self, x: Array) -> Array:
        return x

    def all_true(self, x: Array) -> bool:
        return bool(np.count_nonzero(x) == x.size)

    def copy(self, x: Array) -> Array:
        return x.copy(order="K")

    def householder(self, a: Array) -> Reflections:
        h, tau = np.linalg.qr(a, mode="raw")
        return unpack(self, h.mT, tau)

    def pivots(self, a: Array) -> Array:
        m, n = a.shape[-2:]
        # geqp3 is slower than the plain factorisation, so it gets as few rows as possible.
        a = self.householder(a).R if m > 2 * n and m * n > 2**12 else a
        geqp3, order = blas.routine("geqp3", a), np.empty((*a.shape[:-2], n), np.intp)
        for index in np.ndindex(a.shape[:-2]):
            order[index] = geqp3(a[index], 2 * n + 32 * (n + 1))[1] - 1
        return order

    def take_columns(self, x: Tall, order: Array) -> Tall:
        return x.take(order, -1) if order.ndim == 1 else super().take_columns(x, order)

    # The chunks of a tall matrix

    def products(self, pairs: Pairs) -> list[Array]:
        if not pairs:
            return []
        chains = [x for pair in pairs for x in pair]
        width = max(w.X.shape[-1] for _, w in pairs)
        return Sweep(self, self._threads, chains, width).products(pairs)

    def sums(self, height: int, wanted: Sequence[Sum]) -> list[Array]:
        skip = wanted[0].top.shape[-2]
        outputs = blas.new_together(
            [((*x.shape[:-2], skip + height, x.shape[-1]), x.dtype) for x, _ in wanted]
        )
        for out, (top, terms) in zip(outputs, wanted, strict=True):
            out[..., :skip, :] = top
            if not terms:
                out[..., skip:, :] = 0
        if chains := [chain for _, terms in wanted for chain, _ in terms]:
            sweep = Sweep(self, self._threads, chains, max(x.shape[-1] for x in outputs))
            sweep.sums(wanted, [x[..., skip:, :] for x in outputs])
        return outputs

    def orthogonalise(
        self, a: Array, others: Sequence[Chain] = (), pairs: Pairs = ()
    ) -> tuple[Basis, Array, list[Array]]:
        tall = len(a) >= 4 * a.shape[1] and a.size >= 2**13
        found = basis.orthogonalise(self, a, others, pairs, self._trsm) if tall else None
        # One chunk of many keeps all its columns: two workers might drop different ones.
        if found is None or (len(found[1]) < a.shape[1] and not self._whole):
            return super().orthogonalise(a, others, pairs)
        return found

    def multiply_into(self, out: Array, x: Array, c: Array | Triangular, add: bool) -> None:
        """Write ``x @ c`` to `out`, or add it."""
        if add:
            out += x @ dense(c)
        else:
            np.matmul(x, dense(c), out=out)

    # Algebra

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

    def column_squares(self, x: Array) -> Array:
        if x.size <= _SMALL and x.ndim == 2:
            return np.vecdot(x.T, x.T).real
        return np.einsum("...ij,...ij->...j", x, x.conj()).real

    def triu(self, x: Array, k: int = 0) -> Array:
        if _by_columns(x):
            return self.tril(x.mT, -k).mT
        return np.where(_lower_mask(x, k - 1), 0, x)

    def tril(self, x: Array, k: int = 0) -> Array:
        if _by_columns(x):
            return self.triu(x.mT, -k).mT
        return np.where(_lower_mask(x, k), x, 0)

    def half_triu(self, x: Array) -> Array:
        if x.ndim == 2 and x.size <= _SMALL:
            return x * _half_mask(len(x))
        out = self.triu(x)
        np.einsum("...ii->...i", out)[...] *= 0.5
        return out

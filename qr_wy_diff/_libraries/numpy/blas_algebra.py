"""One matrix at a time, through SciPy's LAPACK and BLAS.

NumPy and SciPy each bring a BLAS with its own threads, and alternating between the two
makes them compete. So NumPy's is used only for products too small to be threaded.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._protocol.library import Backend
from ..._protocol.matrices import Tall, Triangular, dense, upper
from ..._protocol.signs import Reflections, restore_skipped, skipped
from ..._types import QR, Array
from . import blas
from .algebra import StackedBackend, set_unit_lower
from .sweeps import ONE_THREAD

# The size from which a triangular kernel beats a general product with twice the work.
_TRIANGULAR_FROM = 64
# The multiplications up to which the overhead of a call is all that matters.
_TINY = 2**15
# The size from which it pays to split a triangle, or a product with one into strips.
_SPLIT_FROM = 400
_STRIP = 512
# LAPACK's block size, where the whole of T is not wanted.
_BLOCK = 96


def _plain(*arrays: Array) -> bool:
    """Return whether BLAS can take these: single matrices, none of them empty."""
    for x in arrays:  # noqa: SIM110 (a generator would cost more than a small product)
        if x.ndim != 2 or not x.size:
            return False
    return True


class LapackBackend(StackedBackend):
    """The adapter for a single matrix. Its other operands may have batch axes."""

    _trsm = True

    def _writable(self, x: Array, reuse: bool) -> Array:
        return x if reuse and x.flags.forc else self.copy(x)

    def _geqrt(self, a: Array, block: int) -> tuple[Array, Array]:
        h, T, _ = blas.routine("geqrt", a)(block, blas.column_order(a), True)
        return h, T

    def householder(self, a: Array) -> Reflections:
        m, n = a.shape
        k = min(m, n)
        h, T = self._geqrt(a, k)
        own_tau = T.diagonal()
        tau, R = self._tau_and_r(h, own_tau)
        Y = h if n == k else h[:, :k].copy(order="F")
        set_unit_lower(Y[:k])
        return Reflections(Y, tau, R, self.triu(T) if tau is own_tau else None)

    def _tau_and_r(self, h: Array, tau: Array) -> tuple[Array, Array]:
        top = h[: len(tau)]
        if np.count_nonzero(tau) < len(tau) and skipped(self, len(h), tau).any():
            return restore_skipped(self, len(h), tau, top)
        return tau, self.triu(top)

    def thin_qr(self, a: Array) -> QR | Reflections:
        m, n = a.shape
        k = min(m, n)
        # For tiny and for nearly square matrices, the whole of T costs more than it saves.
        if m * n * k <= _TINY:
            h, tau, _, _ = blas.routine("geqrf", a)(a)
            tau, R = self._tau_and_r(h, tau)
            return QR(blas.routine("orgqr", h)(h[:, :k], tau, k, n == k)[0], R)
        if k < 256 or m > 2 * n:
            return self.householder(a)
        h, T = self._geqrt(a, _BLOCK)
        own_tau = T[np.arange(k) % _BLOCK, np.arange(k)]
        tau, R = self._tau_and_r(h, own_tau)
        set_unit_lower(h[:k, :k])
        Q = self._accumulate(h[:, :k], T)
        # A reflection that LAPACK skipped, and we do not, negates its column.
        Q[:, tau != own_tau] *= -1
        return QR(Q, R)

    def _accumulate(self, Y: Array, T: Array) -> Array:
        """Return the thin Q from blocks of reflections. ``orgqr`` would rebuild each T."""
        m, k = Y.shape
        Q = np.eye(m, k, dtype=Y.dtype, order="F")
        for start in reversed(range(0, k, _BLOCK)):
            block, rest = slice(start, min(start + _BLOCK, k)), Q[:, start:]
            Y_j = Y[:, block]
            W = self.mul(-self.triu(T[: Y_j.shape[1], block]), self.inner(Y_j, rest))
            blas.gemm(Y_j, W, rest, 1.0)
        return Q

    def _upper_product(self, a: Array, b: Array) -> Array:
        """Multiply upper triangles, in half the work of treating one as full."""
        half = len(a) // 2
        first, last = np.s_[:half, :half], np.s_[half:, half:]
        out = np.zeros_like(a)
        out[first] = self.mul(upper(a[first]), upper(b[first]))
        out[last] = self.mul(upper(a[last]), upper(b[last]))
        corner = out[:half, half:]
        corner[...] = self.mul(upper(a[first]), b[:half, half:])
        corner += self.mul(a[:half, half:], upper(b[last]))
        return out

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a, b = dense(x), dense(c)
        if a.size * b.shape[-1] <= _TINY and b.ndim == 2:
            return a @ b
        if not _plain(a, b):
            return self._batched_product(a, b)
        if len(b) >= _TRIANGULAR_FROM or reuse:
            if isinstance(c, Triangular):
                if (
                    isinstance(x, Triangular)
                    and x.lower == c.lower
                    and len(a) >= _SPLIT_FROM
                ):
                    product = self._upper_product
                    return product(b.T, a.T).T if c.lower else product(a, b)
                return blas.triangular("trmm", self._writable(a, reuse), c)
            if isinstance(x, Triangular):
                return blas.triangular("trmm", self.copy(b.T), blas.transpose(x)).T
        out, beta = blas.new((len(a), b.shape[1]), a.dtype, "C" if blas.by_rows(a) else "F")
        return blas.gemm(a, b, out, beta)

    def _batched_product(self, a: Array, b: Array) -> Array:
        (m, n), s = a.shape[-2:], b.shape[-1]
        if m * n * s <= ONE_THREAD:
            return a @ b
        a, b = self.same_batch([a, b])
        out = np.empty((*a.shape[:-2], m, s), a.dtype)
        for index in np.ndindex(a.shape[:-2]):
            blas.gemm(a[index], b[index], out[index], 0.0)
        return out

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        if (
            base is None
            or x.size * base.shape[-1] <= _TINY
            or not _plain(base, x, dense(c))
        ):
            return super().add_product(base, x, c)
        if isinstance(c, Triangular) and len(c.matrix) >= _SPLIT_FROM:
            out = self._writable(base, reuse)
            # In strips, so that the temporary stays small.
            for rows in range(0, len(x), _STRIP):
                out[rows : rows + _STRIP] += self.mul(x[rows : rows + _STRIP], c)
            return out
        return blas.gemm(x, dense(c), self._writable(base, reuse), 1.0)

    def multiply_into(self, out: Array, x: Array, c: Array | Triangular, add: bool) -> None:
        if not _plain(out, x, dense(c)):
            super().multiply_into(out, x, c, add)
        elif add or not isinstance(c, Triangular):
            blas.gemm(x, dense(c), out, float(add))
        else:
            out[...] = x
            blas.triangular("trmm", out, c)

    def inner(self, x: Tall, w: Tall) -> Array:
        if x.size * w.shape[-1] <= _TINY or not _plain(x, w):
            return self.mul(self.adjoint(x), w)
        return blas.gram(x) if x is w else blas.inner(x, w)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if t.matrix.ndim > 2:
            return super().solve_triangular(t, b)
        if b.ndim > 2:
            return self.mul(self.invert(t), b)
        return blas.triangular("trsm", self.copy(b.T), blas.transpose(t)).T

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        # With many rows the inverse costs nothing, and products outrun solves.
        if not _plain(x, t.matrix) or len(x) >= max(8 * x.shape[1], 400):
            return super().divide(x, t, reuse=reuse)
        return blas.triangular("trsm", self._writable(x, reuse), t)

    def plan_two_squares(self) -> Backend:
        return _TwoSquares()

    def _new_outer(self, shape: tuple[int, int], dtype: Any) -> tuple[Array, float]:
        return blas.new(shape, dtype, "F")

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        operands = [x for pair in pairs for x in pair] + ([] if left is None else [left])
        if not _plain(*operands):
            return super().outer(pairs, k, left=left, identity=identity)
        m = len(operands[0])
        out, beta = self._new_outer((m, m - k if left is None else m), operands[0].dtype)
        complement = out[:, k - m :]
        for i, (X, W) in enumerate(pairs):
            blas.gemm(X, self.adjoint(W[k:]), complement, 1.0 if i else beta)
        if identity:
            np.einsum("ii->i", complement[k:])[...] += 1
        if left is not None:
            blas.copy_to_columns(left, out[:, :k])
        return out


class _TwoSquares(LapackBackend):
    """The adapter for one call, whose Q and dQ are allocated together."""

    _second: Array | None = None

    def _new_outer(self, shape: tuple[int, int], dtype: Any) -> tuple[Array, float]:
        if 2 * shape[0] * shape[1] * dtype.itemsize >= blas.MAPPED:
            return super()._new_outer(shape, dtype)
        out, self._second = self._second, None
        if out is None or (out.shape, out.dtype) != (shape[::-1], dtype):
            out, self._second = blas.new_together([(shape[::-1], dtype)] * 2)
        return out.T, 0.0

"""One matrix at a time, through SciPy's LAPACK and BLAS.

NumPy and SciPy each bring a BLAS with its own threads, and alternating between the two
makes them compete. So every product here goes through SciPy's, the small ones included.
"""

from collections.abc import Sequence

import numpy as np

from ..._types import QR, Array
from ..base import Tall, Triangular, dense, upper
from ..reflections import Reflections, restore_skipped, skipped
from . import blas
from .stacked import StackedBackend
from .tall import is_very_tall, orthogonalise_by_sample

# The size from which a triangular kernel beats a general product with twice the work.
_TRIANGULAR_FROM = 64
# The multiplications from which NumPy's BLAS would wake its own threads.
_THREADED_FROM = 2**18


def _plain(*arrays: Array) -> bool:
    """Return whether BLAS can take these: single matrices, none of them empty."""
    return all(x.ndim == 2 and x.size for x in arrays)


class LapackBackend(StackedBackend):
    """The adapter for a single matrix. Its other operands may have batch axes."""

    def _writable(self, x: Array, reuse: bool) -> Array:
        return x if reuse and x.flags.forc else self.copy(x)

    def _geqrt(self, a: Array, block: int) -> tuple[Array, Array]:
        h, T, _ = blas.routine("geqrt", a)(block, blas.column_order(a), True)
        return h, T

    def _direct(self, a: Array) -> Reflections:
        m, n = a.shape
        k = min(m, n)
        h, T = self._geqrt(a, k)
        tau, R = T.diagonal(), self.triu(h[:k])
        if not tau.all() and skipped(self, m, tau).any():
            (tau, R), T = restore_skipped(self, m, tau, R), None
        Y = h if n == k else h[:, :k].copy(order="F")
        Y[:k] = self.tril(Y[:k], -1)
        np.fill_diagonal(Y[:k], 1)
        return Reflections(Y, tau, R, None if T is None else self.triu(T))

    def _compressed(self, a: Array) -> tuple[Array, Array, Reflections] | None:
        """Return (U, W, reflections) for `a` with its lower rows reduced by U W."""
        n = a.shape[1]
        found = orthogonalise_by_sample(self, a, skip=n) if is_very_tall(a) else None
        if found is None:
            return None
        U, W, R_low = found
        small = self._direct(np.vstack([a[:n], R_low]))
        # The sign of a pivot that is zero by structure must come from the entries of a.
        pivots = (small.tau.real - 1) * np.abs(small.R.diagonal())
        noise = 16 * np.finfo(a.dtype).eps * np.abs(small.R).max(axis=0)
        return None if (pivots <= noise)[1:].any() else (U, W, small)

    def _expand(self, U: Array, W: Array, small: Array) -> Array:
        """Undo the reduction of the lower rows, in the place of U."""
        n = U.shape[1]
        out = blas.triangular("trmm", U, upper(self.mul(W, small[n:])))
        out[:n] = small[:n]
        return out

    def householder(self, a: Array) -> Reflections:
        compressed = self._compressed(a)
        if compressed is None:
            return self._direct(a)
        U, W, small = compressed
        return small._replace(Y=self._expand(U, W, small.Y))

    def thin_qr(self, a: Array) -> QR | None:
        return None

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        a, b = dense(x), dense(c)
        if not _plain(a, b):
            return self._batched_product(a, b)
        if len(b) >= _TRIANGULAR_FROM or (reuse and len(a) >= 2**12):
            if isinstance(c, Triangular):
                return blas.triangular("trmm", self._writable(a, reuse), c)
            if isinstance(x, Triangular):
                return blas.triangular("trmm", self.copy(b.T), blas.transpose(x)).T
        order = "C" if blas.by_rows(a) else "F"
        return blas.gemm(a, b, np.empty((len(a), b.shape[1]), a.dtype, order=order), 0.0)

    def _batched_product(self, a: Array, b: Array) -> Array:
        (m, n), s = a.shape[-2:], b.shape[-1]
        if m * n * s < _THREADED_FROM:
            return a @ b
        a, b = self.same_batch([a, b])
        out = np.empty((*a.shape[:-2], m, s), a.dtype)
        for index in np.ndindex(a.shape[:-2]):
            blas.gemm(a[index], b[index], out[index], 0.0)
        return out

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        if base is None or not _plain(base, x, dense(c)):
            return super().add_product(base, x, c)
        return blas.gemm(x, dense(c), self._writable(base, reuse), 1.0)

    def inner(self, x: Tall, w: Tall) -> Array:
        return blas.inner(x, w) if _plain(x, w) else super().inner(x, w)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        if t.matrix.ndim > 2:
            return super().solve_triangular(t, b)
        if b.ndim > 2:
            return self.mul(self.invert(t), b)
        return blas.triangular("trsm", self.copy(b.T), blas.transpose(t)).T

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if not _plain(x, t.matrix):
            return super().divide(x, t)
        return blas.triangular("trsm", self._writable(x, reuse), t)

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
        out = np.empty((m, m - k if left is None else m), operands[0].dtype, order="F")
        complement = out[:, k - m :]
        for i, (X, W) in enumerate(pairs):
            blas.gemm(X, self.adjoint(W[k:]), complement, 1.0 if i else 0.0)
        if identity:
            np.einsum("ii->i", complement[k:])[...] += 1
        if left is not None:
            out[:, :k] = left
        return out

"""Least squares of full rank with no derivative, for which Q is never written out.

Each driver returns None unless the rank is clear and the result finite. The general path
then decides the rank, or says what is wrong.
"""

import math

import numpy as np

from ..._core.rounding import partial_sums, running_sum
from ..._core.tolerances import epsilon, rank_cut
from ..._core.types import Array, LeastSquares
from . import blas
from .algebra import upper_triangle

# The square of this is within the range of each type.
_LARGEST = 1e19
# The entries in a part of a batch, which stays in cache.
_PART = 2**17


def _greatest_condition(a: Array, level: float) -> float:
    """Return the bound on the norm of the scaled R^-1 below which the rank is clear."""
    eps = epsilon(64 if a.dtype.char in "dD" else 32)
    return 1 / ((rank_cut(eps, None) + level * eps) * math.sqrt(a.shape[-1]))


def gels(a: Array, b: Array) -> LeastSquares | None:
    """Solve one problem by LAPACK's driver."""
    (m, n), nrm2 = a.shape, blas.routine("nrm2", a)
    h, c, _ = blas.routine("gels", a)(a, b)
    R = upper_triangle(h[:n])
    K, is_singular = blas.routine("trtri", a)(R)
    bound = nrm2(R.ravel("K")) * nrm2(K.ravel("K"))
    is_clear = not is_singular and bound < _greatest_condition(a, partial_sums(m, n))
    if not (is_clear and nrm2(c.ravel("K")) < _LARGEST):
        return None
    rss = np.einsum("i...,i...->...", c[n:].conj(), c[n:]).real
    return LeastSquares(c[:n].copy(), np.asarray(rss), np.array(n, np.int32))


@np.errstate(all="ignore")
def gram_schmidt(a: Array, b: Array) -> LeastSquares | None:
    """Solve a stack of problems by modified Gram-Schmidt on [a b], which is as stable."""
    (count, m, n), s, limits = a.shape, b.shape[-1], np.finfo(a.dtype)
    x, rss = np.empty((count, n, s), a.dtype), np.empty((count, s), limits.dtype)
    # With columns of norm one, ||R^-1||^2 <= e / det(R)^2.
    least = math.e / _greatest_condition(a, running_sum(m, n)) ** 2
    size = max(_PART // (m * (n + s)), 128)
    for start in range(0, count, size):
        part = slice(start, start + size)
        R, rss[part] = _triangularise(a[part], b[part])
        pivots = np.einsum("jj...->j...", R[:, :n]).real ** 2
        squares = np.einsum("ij...,ij...->j...", R[:, :n].conj(), R[:, :n]).real
        is_clear = (pivots / squares).prod(0) > least
        if not (is_clear.all() and pivots.min() > limits.smallest_normal / limits.eps):
            return None
        z = R[:, n:]
        for j in reversed(range(n)):
            z[j] /= R[j, j]
            z[:j] -= R[:j, j, None] * z[j]
        x[part] = z.transpose(2, 0, 1)
    if not (np.isfinite(x).all() and np.isfinite(rss).all()):
        return None
    return LeastSquares(x, rss if m > n else 0 * rss, np.full(count, n, np.int32))


def _triangularise(a: Array, b: Array) -> tuple[Array, Array]:
    """Return [R, Q^H b] with the batch last, and the squares of what Q leaves of b."""
    count, m, n = a.shape
    columns = np.empty((n + b.shape[-1], m, count), a.dtype)
    columns[:n], columns[n:] = a.T, b.T
    R, change = np.zeros((n, len(columns), count), a.dtype), np.empty_like(columns[0])
    for j, q in enumerate(columns[:n]):
        R[j, j] = norm = np.sqrt(np.einsum("if,if->f", q.conj(), q).real)
        q *= 1 / norm
        np.einsum("if,kif->kf", q.conj(), columns[j + 1 :], out=R[j, j + 1 :])
        for column, coordinate in zip(columns[j + 1 :], R[j, j + 1 :], strict=True):
            column -= np.multiply(q, coordinate, out=change)
    return R, np.einsum("kif,kif->fk", columns[n:].conj(), columns[n:]).real

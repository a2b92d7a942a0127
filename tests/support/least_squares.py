"""Least squares in 150 digits or more, differentiated by central differences.

It solves normal equations by elimination, and shares no formula with the package.
"""

from functools import cache

import mpmath
import numpy as np
import scipy.linalg

mp = mpmath.mp.clone()
_exact = np.vectorize(lambda v: mp.mpmathify(v), otypes=[object])
_conj = np.vectorize(mp.conj, otypes=[object])


def _solve_definite(G, B):
    M = np.hstack([G, B])
    for i in range(len(G)):
        M[i] = M[i] / M[i, i]
        others = np.arange(len(G)) != i
        M[others] -= np.outer(M[others, i], M[i])
    return M[:, len(G) :]


def _solve(a, b, basis):
    """Return x and rss for the projection of `a` on the span of its columns `basis`."""
    C = a[:, basis]
    C_H = _conj(C).T
    both = _solve_definite(C_H @ C, C_H @ np.hstack([a, b]))
    F, c = np.hsplit(both, [a.shape[1]])
    F_H, r = _conj(F).T, b - C @ c
    return F_H @ _solve_definite(F @ F_H, c), (_conj(r) * r).sum(0)


def unit_columns(a):
    """Return `a` in double precision with columns of norm one, and the norms."""
    a = a.astype(np.promote_types(a.dtype, float))
    size = np.abs(a).max(0)
    size[size == 0] = 1
    norms = np.linalg.norm(a / size, axis=0) * size
    norms[norms == 0] = 1
    return a / norms, norms


def _reference(a, b, da, db, rank):
    dtype = np.promote_types(a.dtype, float)
    if not rank:
        zero = np.zeros((a.shape[1], b.shape[1]), dtype)
        b, db = b.astype(dtype), db.astype(dtype)
        return zero, (abs(b) ** 2).sum(0), zero, 2 * (b.conj() * db).real.sum(0)
    unit, norms = unit_columns(a)
    basis = scipy.linalg.qr(unit, mode="r", pivoting=True)[1][:rank]
    with mp.workdps(150 + 6 * int(np.ptp(np.log10(norms)))):
        a, b, da, db = (_exact(x.astype(dtype)) for x in (a, b, da, db))
        rates = abs(da / _exact(norms)).max(), abs(db).max() / (abs(b).max() or 1)
        step = mp.mpf(10) ** -50 / (max(rates) or 1)
        plus, minus = (_solve(a + t * da, b + t * db, basis) for t in (step, -step))
        x, rss = ((p + q) / 2 for p, q in zip(plus, minus, strict=True))
        dx, drss = ((p - q) / (2 * step) for p, q in zip(plus, minus, strict=True))
        x, rss, dx, drss = (y.astype(complex) for y in (x, rss, dx, drss))
    x, dx = (y if dtype.kind == "c" else y.real for y in (x, dx))
    return x, rss.real, dx, drss.real


@cache
def _from_bytes(dtype, rank, *arrays):
    return _reference(*(np.frombuffer(x, dtype).reshape(s) for x, s in arrays), rank)


def reference(a, b, da, db, rank):
    """Return x, rss, dx and drss for a matrix `b`. The direction must keep the rank."""
    arrays = [x.astype(a.dtype) for x in (a, b, da, db)]
    return _from_bytes(a.dtype, rank, *((x.tobytes(), x.shape) for x in arrays))


def of_rank(shape, rank, dtype="float64", seed=0):
    """Return a matrix of exactly that rank, and a direction that keeps it."""
    *batch, m, n = shape
    rng = np.random.default_rng([seed, rank, *shape])

    def factor(*axes):
        real, imaginary = np.round(16 * rng.standard_normal((2, *batch, *axes))) / 16
        return real + 1j * imaginary if np.dtype(dtype).kind == "c" else real

    U, dU, V, dV = factor(m, rank), factor(m, rank), factor(rank, n), factor(rank, n)
    return (U @ V).astype(dtype), (dU @ V + U @ dV).astype(dtype)

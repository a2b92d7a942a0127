"""Matrices with dependent columns, and directions that keep their rank."""

from contextlib import nullcontext

import numpy as np
import pytest

import qr_wy_diff as qd

from .common import error, random

#: Which columns are combinations of the ones before them.
PATTERNS = {
    "none": [],
    "first": [0],
    "middle": [2],
    "last": [3],
    "two": [1, 3],
    "zero": None,
}


def rank_rises(expected=True):
    """Return a context that requires the warning of forward mode, or else no warning."""
    if not expected:
        return nullcontext()
    return pytest.warns(RuntimeWarning, match="direction raises the rank")


def echelon(n, dtype, pattern):
    """Return the r x n matrix V for which U V has the pattern's dependent columns."""
    columns = PATTERNS[pattern]
    free = [] if columns is None else [j for j in range(n) if j not in columns]
    V = np.triu(random((n, n), dtype, 3), 1) / n + np.eye(n, dtype=dtype)
    return V[free]


def rank_keeping(shape, dtype, pattern):
    """Return U V and its tangent when both factors move."""
    V = echelon(shape[-1], dtype, pattern)
    U, dU = (random((*shape[:-1], len(V)), dtype, seed) for seed in (0, 1))
    return U @ V, dU @ V + U @ random(V.shape, dtype, 2)


def dependent(shape, dtype, pattern, gap=0):
    a = rank_keeping(shape, dtype, pattern)[0]
    if gap:
        a[..., PATTERNS[pattern]] += gap * random((*shape[:-1], 1), dtype, 4)
    return a


def gram_error(gap, dtype, rtol=None, seeds=3):
    """Return the worst error of the derivative of R^T R with one column `gap` from two."""
    worst = 0
    for seed in range(seeds):
        for shape in (20, 6), (6, 6), (5, 8):
            a, da = random(shape, seed=seed), random(shape, seed=seed + 1000)
            a[:, 2] = 0.6 * a[:, 0] - 0.8 * a[:, 1] + gap * a[:, 2]
            a, da = a.astype(dtype), da.astype(dtype)
            found = qd.qr_jvp(a, da, "r", allow_singular=True, rtol=rtol)
            R, dR, a, da = (x.astype(np.longdouble) for x in (*found, a, da))
            worst = max(worst, error(R.T @ dR + dR.T @ R, a.T @ da + da.T @ a))
    return float(worst)

"""Weights and a ridge by the normal equations, in 150 digits or more.

It shares no formula with the package, and its derivatives are differences. These are
central even at a weight of zero, where the normal equations are smooth.
"""

from typing import Any, NamedTuple

import numpy as np

import qr_wy_diff as qd

from .common import random
from .least_squares import _conj, _exact, _solve_definite, mp


class Ridge(NamedTuple):
    """A problem with a matrix b, or a tangent of one. The ridge may be one number."""

    a: Any
    b: Any
    w: Any
    ridge: Any


def _solve(a, b, w, ridge):
    weighted = _conj(a).T * w
    x = _solve_definite(weighted @ a + np.eye(a.shape[1], dtype=int) * ridge, weighted @ b)
    r = b - a @ x
    return x, w @ (_conj(r) * r)


def exact(problem, *tangents):
    """Return x and rss, differentiated once along each of the tangents."""
    dtype = np.promote_types(problem.a.dtype, float)

    def convert(arrays):
        arrays = (np.asarray(x) for x in arrays)
        return [_exact(x.astype(np.promote_types(x.dtype, float))) for x in arrays]

    def derivative(point, directions):
        if not directions:
            return _solve(*point)
        plus, minus = (
            derivative(
                [x + t * dx for x, dx in zip(point, directions[0], strict=True)],
                directions[1:],
            )
            for t in (step, -step)
        )
        return [(p - q) / (2 * step) for p, q in zip(plus, minus, strict=True)]

    sizes = np.abs(np.concatenate([np.ravel(x).astype(complex) for x in problem]))
    with mp.workdps(150 + int(np.ptp(np.log10(sizes[sizes > 0])))):
        step = mp.mpf(10) ** -35
        x, rss = derivative(convert(problem), [*map(convert, tangents)])
        x, rss = x.astype(complex), rss.astype(complex).real
    return x if dtype.kind == "c" else x.real, rss


def solve(a, b, w, ridge):
    """Return the x and the rss of the package."""
    x, rss, _ = qd.lstsq(a, b, sample_weight=w, ridge=ridge)
    return x, rss


def direction(problem, names=Ridge._fields, seed=1):
    """Return a tangent that moves only the named arguments."""
    return Ridge(
        *(
            np.asarray(random(np.shape(x), np.asarray(x).dtype, seed + i) * (name in names))
            for i, (name, x) in enumerate(zip(Ridge._fields, problem, strict=True))
        )
    )


def examples(shape, dtype):
    """Return problems of that shape by name, each with a single solution."""
    (m, n), real = shape, np.zeros((), dtype).real.dtype
    a, b = random(shape, dtype) + 0.5, random((m, 2), dtype, 1) + 2
    w, each = np.exp(random((m,), real, 2)), np.exp(random((n,), real, 3))
    one = np.array(0.25, real)
    mask, free = (np.arange(m) != 1).astype(real), (np.arange(n) != 2).astype(real)
    repeated = a.copy()
    repeated[1], repeated[-1] = a[0], 0
    found = {
        "shared ridge": Ridge(a, b, w, one),
        "ridge by column": Ridge(a, b, w, each),
        "padding": Ridge(a, b, w * mask, one),
        "a weight that nearly underflows": Ridge(a, b, w * (mask + 1e-36), one),
        "free intercept": Ridge(a, b, w * mask, each * free),
        "nearly free intercept": Ridge(a, b, w, each * (free + 1e-30)),
        "dependent rows": Ridge(repeated, b, w, one),
    }
    if m > n + 1:
        found["no ridge"] = Ridge(a, b, w * mask, 0 * one)
    return {k: Ridge(*map(np.asarray, x)) for k, x in found.items()}

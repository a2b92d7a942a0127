"""Test matrices, comparisons, and one table of the forms of the factorisation."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

import qr_wy_diff as qd

from .reference import reference

DTYPES = ["float32", "float64", "complex64", "complex128"]
DOUBLE = ["float64", "complex128"]
SHAPES = [(7, 3), (4, 4), (3, 5)]


class Form(NamedTuple):
    value: Any
    jvp: Any
    vjp: Any


def _mode(mode, **options):
    return Form(*(partial(f, mode=mode, **options) for f in (qd.qr, qd.qr_jvp, qd.qr_vjp)))


FORMS = {
    "reduced": _mode("reduced"),
    "complete": _mode("complete"),
    "r": _mode("r"),
    "positive": _mode("complete", positive=True),
    "factored": Form(qd.qr_factored, qd.qr_factored_jvp, qd.qr_factored_vjp),
    "wy": Form(qd.qr_wy, qd.qr_wy_jvp, qd.qr_wy_vjp),
}


def parts(result):
    """Return any result as a tuple, that of mode "r" included."""
    return tuple(result) if isinstance(result, tuple) else (result,)


def pull(pullback, cotangents):
    return pullback(cotangents[0] if len(cotangents) == 1 else tuple(cotangents))


def random(shape, dtype="float64", seed=0):
    rng = np.random.default_rng([seed, *shape])
    x = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        x = x + 1j * rng.standard_normal(shape)
    return x.astype(dtype)


def conditioned(shape, cond, dtype="float64", seed=0):
    """Return a matrix whose first min(shape) columns have the condition number `cond`."""
    if len(shape) > 2:
        each = (conditioned(shape[1:], cond, dtype, 8 * seed + i) for i in range(shape[0]))
        return np.stack([*each])
    m, n = shape
    k = min(shape)
    u = np.linalg.qr(random((m, k), dtype, seed + 100)).Q
    v = np.linalg.qr(random((k, k), dtype, seed + 200)).Q
    a = (u * np.geomspace(1, 1 / cond, k)) @ v
    return np.hstack([a, random((m, n - k), dtype, seed) / m]).astype(dtype)


def adjoint(x):
    return x.mT.conj()


def eps(dtype):
    return float(np.finfo(dtype).eps)


def error(actual, expected):
    """Return the largest error relative to the largest entry."""
    assert actual.shape == expected.shape
    worst = np.abs(actual - expected).max(initial=0)
    return worst / (np.abs(expected).max(initial=0) or 1)


def assert_close(actual, expected, tolerance=1e-12):
    """Compare arrays, or tuples of arrays each by itself."""
    for i, (x, y) in enumerate(zip(parts(actual), parts(expected), strict=True)):
        assert error(x, y) <= tolerance, f"part {i} is off by {error(x, y):.2e}"


def pairing(cotangents, tangents):
    pairs = zip(parts(cotangents), parts(tangents), strict=True)
    return sum(float(np.vdot(bar, tangent).real) for bar, tangent in pairs)


def central_difference(f, a, da, step=1e-6):
    pairs = zip(parts(f(a + step * da)), parts(f(a - step * da)), strict=True)
    return tuple((plus - minus) / (2 * step) for plus, minus in pairs)


def select(form, exact, value, positive=False):
    """Return the parts of a form from a dictionary of `reference`."""
    Q, R = exact["Q"], exact["R"]
    m, k = len(Q), len(R)
    if positive or form == "positive":
        signs = np.sign(value["R"].diagonal().real)
        Q, R = Q * np.r_[signs, np.ones(m - k)], R * signs[:, None]
    if form in ("complete", "positive"):
        return Q, np.pad(R, ((0, m - k), (0, 0)))
    if form in ("factored", "wy"):
        return exact["Y"], exact["tau" if form == "factored" else "T"], R
    return {"reduced": (Q[:, :k], R), "r": (R,)}[form]


@cache
def case(shape, dtype):
    """Return a well-conditioned matrix, a direction, and their exact results."""
    a, da = conditioned(shape, 3, dtype), random(shape, dtype, 1)
    return a, da, *reference(a, da)

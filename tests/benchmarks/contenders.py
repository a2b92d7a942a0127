"""The calls that the in-memory benchmark times, and the check of their results."""

from functools import partial
from typing import NamedTuple

import numpy as np

import qr_wy_diff as qd


class Case(NamedTuple):
    #: "reduced", "complete", "wy", or "residual" for Q_mp^T y.
    mode: str
    shape: tuple[int, ...]
    #: "jvp", "vjp", or "value" for no derivative.
    kind: str = "jvp"
    cond: float = 1.0

    def __str__(self):
        size = " x ".join(f"{n:,}" for n in self.shape[-2:])
        size = size if len(self.shape) == 2 else f"{self.shape[0]:,} of {size}"
        return (
            size
            if self.cond == 1
            else f"{size}, condition {self.cond:.0e}".replace("+0", "")
        )

    def data(self):
        """Return the matrix, the direction and a right-hand side."""
        rng, n = np.random.default_rng(0), self.shape[-1]
        a, da = rng.standard_normal(self.shape), rng.standard_normal(self.shape)
        if self.cond != 1:
            V = np.linalg.qr(rng.standard_normal((n, n))).Q
            mix = np.geomspace(1, 1 / self.cond, n)[:, None] * V
            a, da = a @ mix, da @ mix
        return a, da, rng.standard_normal(self.shape[-2])

    def function(self, qr, y):
        """Return the function to differentiate, in terms of some library's QR."""
        if self.mode == "residual":
            return lambda a: (qr(a, "complete")[0][:, self.shape[1] :].T @ y,)
        return qd.qr_wy if self.mode == "wy" else lambda a: tuple(qr(a, self.mode))


def weights(parts):
    """Return fixed cotangents for a tuple of results."""
    rng = np.random.default_rng(1)
    return tuple(rng.standard_normal(tuple(x.shape)) for x in parts)


def contract(parts):
    return np.array([np.vdot(w, x) for w, x in zip(weights(parts), parts, strict=True)])


def checker(case):
    """Return a test of a summary against central differences of NumPy's QR."""
    a, da, y = case.data()
    f = case.function(np.linalg.qr, y)
    if case.kind == "value":
        return lambda summary: np.allclose(summary, contract(np.linalg.qr(a, "r")[None]))
    # The step is small enough that no pivot of a large batch changes its sign.
    step = 1e-8 if case.cond == 1 else 1e-5
    expected = (contract(f(a + step * da)) - contract(f(a - step * da))) / (2 * step)
    size = np.abs(expected).sum() if case.kind == "vjp" else np.abs(expected)
    if case.kind == "vjp":
        expected = expected.sum()
    return lambda summary: bool(np.all(np.abs(summary - expected) <= 1e-3 * size))


def _summariser(case, da):
    if case.kind == "vjp":
        return lambda result: np.vdot(np.asarray(result[1][0]), da)
    return lambda result: contract([np.asarray(x) for x in result[1]])


def ours(case):
    a, da, y = case.data()
    if case.kind == "value":
        return lambda: qd.qr_wy(a), lambda factors: contract([factors.R])
    jvp, vjp = partial(qd.qr_jvp, mode=case.mode), partial(qd.qr_vjp, mode=case.mode)
    if case.mode == "wy":
        jvp, vjp = qd.qr_wy_jvp, qd.qr_wy_vjp
    if case.mode == "residual":
        jvp, vjp = _residual_derivatives(y, a.shape[1])
    if case.kind == "jvp":
        return lambda: jvp(a, da), _summariser(case, da)
    bars = weights(vjp(a)[0])

    def run():
        value, pullback = vjp(a)
        return value, (pullback(bars),)

    return run, _summariser(case, da)


def _residual_derivatives(y, n):
    def jvp(a, da):
        return [(x[n:],) for x in qd.apply_q_jvp(a, y, da, adjoint=True)]

    def vjp(a):
        value, pullback = qd.apply_q_vjp(a, y, adjoint=True)
        return (value[n:],), lambda bars: pullback(np.pad(bars[0], (n, 0)))[0]

    return jvp, vjp


def _framework(case, transforms, convert, qr):
    """Return a derivative by a framework's own jvp or vjp, and its arguments."""
    a, da, y = case.data()
    f = case.function(qr, convert(y))
    if case.kind == "jvp":
        return lambda x, dx: transforms.jvp(f, (x,), (dx,)), convert(a), convert(da), da

    def reverse(x, bars):
        value, pullback = transforms.vjp(f, x)
        return value, pullback(bars)

    bars = weights(case.function(qd.qr, y)(a))
    return reverse, convert(a), tuple(map(convert, bars)), da


def in_jax(case, own_rule=True):
    import jax

    jax.config.update("jax_enable_x64", True)
    qr = jax.numpy.linalg.qr if own_rule else qd.qr
    derivative, *args, da = _framework(case, jax, jax.numpy.asarray, qr)
    jitted = jax.jit(derivative)
    return lambda: jax.block_until_ready(jitted(*args)), _summariser(case, da)


def in_torch(case, own_rule=True):
    import torch

    qr = torch.linalg.qr if own_rule else qd.qr
    derivative, *args, da = _framework(case, torch.func, torch.tensor, qr)
    return lambda: derivative(*args), _summariser(case, da)


def gemm(n):
    from scipy.linalg.blas import dgemm

    a = np.asfortranarray(np.random.default_rng(0).standard_normal((n, n)))
    out = np.empty_like(a)
    return lambda: dgemm(
        1.0, a, a, c=out, overwrite_c=True
    ), lambda c: c[0, 0] - a[0] @ a[:, 0]

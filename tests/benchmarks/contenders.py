"""The calls that the in-memory benchmark times, and the check of their results.

The package is imported only inside the contenders that use it.
"""

import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

LAST_RELEASE = "06eb927"


@cache
def last_release():
    """Return a temporary folder that holds the package as it was last released."""
    command = ["git", "archive", LAST_RELEASE, "qr_wy_diff"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def package(folder=None):
    if folder is not None:
        sys.path.insert(0, folder)
    import qr_wy_diff

    assert folder is None or qr_wy_diff.__file__.startswith(folder)
    return qr_wy_diff


class Case(NamedTuple):
    #: A mode of `qr`, "residual" for Q_mp^T y, or "lstsq".
    mode: str
    shape: tuple[int, ...]
    #: "jvp", "vjp", "grad" for the gradient of a loss, or "value" for no derivative.
    kind: str = "jvp"
    cond: float = 1.0
    dtype: str = "float64"
    #: The mean of the entries, whose standard deviation is one.
    mean: float = 0.0

    def __str__(self):
        text = " x ".join(f"{n:,}" for n in self.shape[-2:])
        if len(self.shape) > 2:
            text = f"{self.shape[0]:,} of {text}"
        if self.cond != 1:
            text += f", condition {self.cond:.0e}".replace("+0", "")
        if self.mean:
            text += f", mean {self.mean:g}"
        return text if self.dtype == "float64" else f"{text}, {self.dtype}"

    def data(self):
        """Return the matrix, the direction and a right-hand side."""
        rng, n = np.random.default_rng(0), self.shape[-1]
        a, da = rng.normal(self.mean, 1, self.shape), rng.standard_normal(self.shape)
        if self.cond != 1:
            V = np.linalg.qr(rng.standard_normal((n, n))).Q
            mix = np.geomspace(1, 1 / self.cond, n)[:, None] * V
            a, da = a @ mix, da @ mix
        return [x.astype(self.dtype) for x in (a, da, rng.standard_normal(self.shape[-2]))]

    def function(self, qr, y):
        """Return the function to differentiate, in terms of some library's QR."""
        if self.mode == "residual":
            return lambda a: (qr(a, "complete")[0][:, self.shape[1] :].T @ y,)
        if self.mode == "r":
            return lambda a: (qr(a, "r"),)
        return lambda a: tuple(qr(a, self.mode))

    def cotangents(self):
        *batch, m, n = self.shape
        k = m if self.mode == "complete" else min(m, n)
        found = weights([(*batch, m, k), (*batch, k, n)])
        return tuple(x.astype(self.dtype) for x in found)


def weights(shapes):
    rng = np.random.default_rng(1)
    return tuple(rng.standard_normal(tuple(shape)) for shape in shapes)


def contract(parts):
    pairs = zip(weights(x.shape for x in parts), parts, strict=True)
    return np.array([np.vdot(w, x) for w, x in pairs])


def _lapack_residual(y, a):
    from scipy.linalg.lapack import dgeqrf, dormqr

    h, tau, *_ = dgeqrf(a)
    return (dormqr("L", "T", h, tau, y[:, None], 64)[0][a.shape[1] :, 0],)


def _with_signs_of(R_0, a):
    """Some pivot of a large batch changes its sign within a step of the differences."""
    Q, R = np.linalg.qr(a)
    flips = np.sign(np.linalg.diagonal(R) * np.linalg.diagonal(R_0))
    return Q * flips[..., None, :], R * flips[..., None]


def checker(case):
    """Return a test of a summary against central differences of LAPACK's QR."""
    a, da, y = (x.astype(float) for x in case.data())
    f = case.function(np.linalg.qr, y)
    f = partial(_lapack_residual, y) if case.mode == "residual" else f
    f = partial(_with_signs_of, f(a)[1]) if case.mode == "reduced" else f
    step = 1e-8 if case.cond == 1 else 1e-5
    expected = (contract(f(a + step * da)) - contract(f(a - step * da))) / (2 * step)
    size = np.abs(expected)
    if case.kind != "jvp":
        expected, size = expected.sum(), size.sum()
    allowed = size * (1e-3 if case.dtype == "float64" and case.cond == 1 else 3e-2)
    return lambda summary: bool(np.all(np.abs(summary - expected) <= allowed))


def _summariser(case, da):
    if case.kind != "jvp":
        return lambda result: np.vdot(np.asarray(result[1][0], float), da)
    if case.mode == "r":
        return lambda result: contract([np.reshape(result[1], case.shape[1:] * 2)])
    return lambda result: contract([np.asarray(x) for x in result[1]])


def ours(case, folder=None, options=None):
    qd, (a, da, y) = package(folder), case.data()
    jvp, vjp = (partial(f, mode=case.mode, **options or {}) for f in (qd.qr_jvp, qd.qr_vjp))
    if case.mode == "residual":
        jvp = partial(_residual_jvp, qd, y)
    if case.kind == "jvp":
        return lambda: jvp(a, da), _summariser(case, da)
    bars = case.cotangents()

    def run():
        value, pullback = vjp(a)
        return value, (pullback(bars),)

    return run, _summariser(case, da)


def _residual_jvp(qd, y, a, da):
    return [(x[a.shape[1] :],) for x in qd.apply_q_jvp(a, y, da, adjoint=True)]


def _framework(case, transforms, gradient, convert, qr):
    """Return a derivative by a framework's own autodiff, and its arguments."""
    a, da, y = case.data()
    f = case.function(qr, convert(y))
    if case.kind == "jvp":
        return lambda x, dx: transforms.jvp(f, (x,), (dx,)), convert(a), convert(da), da

    def loss(x, bars):
        return sum((part * bar).sum() for part, bar in zip(f(x), bars, strict=True))

    def reverse(x, bars):
        if case.kind == "grad":
            return None, (gradient(loss)(x, bars),)
        value, pullback = transforms.vjp(f, x)
        return value, pullback(bars)

    return reverse, convert(a), tuple(map(convert, case.cotangents())), da


def _our_qr(framework, options, folder):
    """Return `qr` with some options, or for "swapped" that of the swapped import."""
    if options == "swapped":
        return importlib.import_module(f"{package(folder).__name__}.{framework}").qr
    return partial(package(folder).qr, **options)


def in_jax(case, options=None, folder=None):
    """With `options`, JAX differentiates our QR in place of its own."""
    import jax

    jax.config.update("jax_enable_x64", case.dtype == "float64")
    qr = jax.numpy.linalg.qr if options is None else _our_qr("jax", options, folder)
    derivative, *args, da = _framework(case, jax, jax.grad, jax.numpy.asarray, qr)
    jitted = jax.jit(derivative)
    return lambda: jax.block_until_ready(jitted(*args)), _summariser(case, da)


def in_torch(case, options=None, folder=None):
    import torch

    def gradient(loss):
        return lambda x, bars: torch.autograd.grad(loss(x.requires_grad_(), bars), x)[0]

    qr = torch.linalg.qr if options is None else _our_qr("torch", options, folder)
    derivative, *args, da = _framework(case, torch.func, gradient, torch.tensor, qr)
    return lambda: derivative(*args), _summariser(case, da)

"""Least squares as a layer: a ridge head, weights, and rolling regression."""

import time
import tracemalloc

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .contenders import package

#: Features after a ReLU: independent ones, or five tight classes.
HEADS = ["independent", "clustered"]
WEIGHTED = [
    "x on NumPy",
    "gradient in JAX",
    "gradient in PyTorch",
    "gradient in JAX, learned",
    "gradient in PyTorch, learned",
]


def keep_error(errors, name, error):
    errors[name] = error
    return error < 0.1


def head(features, method):
    """Differentiate 16 tasks of 25 x 512 in the features and the ridge, in float32."""
    import jax
    import jax.numpy as jnp

    rng = np.random.default_rng(0)
    labels, noise = np.eye(5).repeat(5, 0), rng.normal(size=(2, 16, 25, 512))
    if features == "clustered":
        noise = 1 + labels @ rng.normal(size=(16, 5, 512)) + 0.1 * noise
    support, query = np.float32(np.maximum(noise, 0))

    def loss(method, a, ridge):
        b = jnp.broadcast_to(jnp.asarray(labels, a.dtype), (16, 25, 5))
        if method == "ours":
            x = package().lstsq(a, b, ridge=ridge).x
        else:
            L = jnp.linalg.cholesky(a @ a.mT + ridge * jnp.eye(25, dtype=a.dtype))
            x = a.mT @ jax.scipy.linalg.cho_solve((L, True), b)
        return -(b * jax.nn.log_softmax(query @ x)).sum()

    jax.config.update("jax_enable_x64", True)
    gradient = jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)
    args = jnp.asarray(support), jnp.float32(1)
    exact = gradient("Cholesky", *(x.astype(float) for x in args))

    def error(found):
        pairs = zip(found, exact, strict=True)
        return max(float(abs(x - y).max() / abs(y).max()) for x, y in pairs)

    return lambda: jax.block_until_ready(gradient(method, *args)), error


def weighted(case, job, with_weights):
    """Solve with a tenth of the rows masked. The summary is the error of x, or of b_bar."""
    a, _, b = case.data()
    w = np.maximum(np.random.default_rng(0).uniform(-0.1, 0.9, len(b)), 0)
    w = w if with_weights else np.ones_like(w)
    x, z = np.linalg.solve(a.T * w @ a, np.c_[a.T @ (w * b), np.ones(a.shape[1])]).T
    lstsq, count = package().lstsq, 3 if with_weights and "learned" in job else 2

    def solve(a, b, w):
        return lstsq(a, b, sample_weight=w if with_weights else None).x

    def error(found, expected):
        return abs(np.asarray(found) - expected).max() / abs(expected).max()

    if "NumPy" in job:
        return lambda: solve(a, b, w), lambda found: error(found, x)
    b_bar = w * (a @ z)
    if "JAX" in job:
        import jax

        jax.config.update("jax_enable_x64", True)
        gradient = jax.jit(jax.grad(lambda *x: solve(*x).sum(), tuple(range(count))))
        args = [*map(jax.numpy.asarray, (a, b, w))]
        return lambda: jax.block_until_ready(gradient(*args)), lambda x: error(x[1], b_bar)
    import torch

    args = [torch.tensor(x, requires_grad=i < count) for i, x in enumerate((a, b, w))]
    return (
        lambda: torch.autograd.grad(solve(*args).sum(), args[:count]),
        lambda x: error(x[1], b_bar),
    )


def rolling(length):
    """Return the cells for windows of 250 rows of four regressors."""
    X, y = np.hsplit(np.random.default_rng(0).normal(size=(length, 5)), [4])
    lstsq, (a, b) = package().lstsq, (sliding_window_view(x, 250, 0).mT for x in (X, y))
    tracemalloc.start()
    found = lstsq(a, b)
    beyond = tracemalloc.get_traced_memory()[1] - sum(x.nbytes for x in found)
    tracemalloc.stop()
    start = time.perf_counter()
    lstsq(a, b)
    seconds = time.perf_counter() - start
    return (
        f"{(X.nbytes + y.nbytes) / 1e6:.1f}",
        f"{beyond / 1e6:.0f}",
        f"{seconds * 1e3:.0f}",
    )

"""The least-squares solvers that the benchmark times, and the checks of their results.

Each takes a `Case` and the name of a method, and has one right-hand side.
"""

from importlib import import_module

import numpy as np

from .contenders import package


def _problem(case):
    """Return a, a direction for it, and b. Each matrix of a batch has its own b."""
    a, da, b = case.data()
    return a, da, b if a.ndim == 2 else da[::-1, :, :1].copy()


def _loss(a, b):
    return np.sin(np.linalg.lstsq(a, b)[0] if a.ndim == 2 else np.linalg.pinv(a) @ b).sum()


def checker(case):
    """Return a test of a summary against NumPy's solver, or its central differences."""
    a, da, b = _problem(case)
    if case.kind == "value":
        expected = _loss(a, b)
    else:
        plus, minus = (_loss(a + t * da, b + t * b[::-1]) for t in (1e-6, -1e-6))
        expected = (plus - minus) / 2e-6
    return lambda summary: bool(np.isclose(summary, expected, 1e-4, 0))


def _along(case):
    _, da, b = _problem(case)
    return lambda bars: (
        np.vdot(np.asarray(bars[0]), da) + np.vdot(np.asarray(bars[1]), b[::-1])
    )


def _ours(method, framework, folder):
    qd = package(folder)
    return (qd if method == "ours" else import_module(f"{qd.__name__}.{framework}")).lstsq


def _normal_equations(a, b):
    return (np.linalg.solve(a.mT @ a, a.mT @ b),)


def in_numpy(case, method, folder=None):
    a, _, b = _problem(case)
    peers = {"lstsq": np.linalg.lstsq, "normal equations": _normal_equations}
    solve = peers.get(method) or package(folder).lstsq
    return lambda: solve(a, b), lambda result: np.sin(result[0]).sum()


def _in_jax(case, method, folder):
    """Return a loss and its arguments."""
    import jax
    import jax.numpy as jnp

    def by_qr(a, b):
        Q, R = jnp.linalg.qr(a)
        return (jax.scipy.linalg.solve_triangular(R, Q.T @ b),)

    jax.config.update("jax_enable_x64", True)
    solve = {"QR": by_qr, "lstsq": jnp.linalg.lstsq}.get(method)
    solve = solve or _ours(method, "jax", folder)
    a, _, b = map(jnp.asarray, _problem(case))
    solve = jax.vmap(solve) if a.ndim > 2 and method != "ours" else solve
    return lambda a, b: jnp.sin(solve(a, b)[0]).sum(), a, b


def in_jax(case, method, folder=None):
    import jax

    loss, a, b = _in_jax(case, method, folder)
    gradient = jax.jit(jax.grad(loss, (0, 1)))
    return lambda: jax.block_until_ready(gradient(a, b)), _along(case)


def compiling_in_jax(case, method, folder=None):
    """The call traces and compiles the gradient. Only the summary runs it."""
    import jax

    loss, a, b = _in_jax(case, method, folder)

    def compile_afresh():
        jax.clear_caches()
        return jax.jit(jax.grad(loss, (0, 1))).lower(a, b).compile()

    return compile_afresh, lambda gradient: _along(case)(gradient(a, b))


def in_torch(case, method, folder=None):
    import torch

    def by_qr(a, b):
        Q, R = torch.linalg.qr(a)
        return (torch.linalg.solve_triangular(R, (Q.T @ b)[:, None], upper=True),)

    solve = {"QR": by_qr, "lstsq": torch.linalg.lstsq}.get(method)
    solve = solve or _ours(method, "torch", folder)
    a, _, b = (torch.tensor(x, requires_grad=True) for x in case.data())
    return lambda: torch.autograd.grad(solve(a, b)[0].sin().sum(), (a, b)), _along(case)

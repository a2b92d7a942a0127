"""The least-squares solvers that the benchmark times, and the checks of their results.

Each takes a `Case` and the name of a method, and has one right-hand side.
"""

import numpy as np

from .contenders import package


def _loss(a, b):
    return np.sin(np.linalg.lstsq(a, b)[0]).sum()


def checker(case):
    """Return a test of a summary against NumPy's solver, or its central differences."""
    a, da, b = case.data()
    if case.kind == "value":
        expected = _loss(a, b)
    else:
        plus, minus = (_loss(a + t * da, b + t * b[::-1]) for t in (1e-6, -1e-6))
        expected = (plus - minus) / 2e-6
    return lambda summary: bool(np.isclose(summary, expected, 1e-4, 0))


def _along(case):
    _, da, b = case.data()
    return lambda bars: (
        np.vdot(np.asarray(bars[0]), da) + np.vdot(np.asarray(bars[1]), b[::-1])
    )


def in_numpy(case, method):
    a, _, b = case.data()
    solve = package().lstsq if method == "ours" else np.linalg.lstsq
    return lambda: solve(a, b), lambda result: np.sin(result[0]).sum()


def in_jax(case, method):
    import jax
    import jax.numpy as jnp

    import qr_wy_diff.jax

    modules = {"ours": package(), "spelling": qr_wy_diff.jax, "lstsq": jnp.linalg}

    def loss(a, b):
        if method == "QR":
            Q, R = jnp.linalg.qr(a)
            return jnp.sin(jax.scipy.linalg.solve_triangular(R, Q.T @ b)).sum()
        return jnp.sin(modules[method].lstsq(a, b)[0]).sum()

    jax.config.update("jax_enable_x64", True)
    (a, _, b), gradient = map(jnp.asarray, case.data()), jax.jit(jax.grad(loss, (0, 1)))
    return lambda: jax.block_until_ready(gradient(a, b)), _along(case)


def in_torch(case, method):
    import torch

    import qr_wy_diff.torch

    def by_qr(a, b):
        Q, R = torch.linalg.qr(a)
        return (torch.linalg.solve_triangular(R, (Q.T @ b)[:, None], upper=True),)

    modules = {"ours": package(), "spelling": qr_wy_diff.torch, "lstsq": torch.linalg}
    solve = by_qr if method == "QR" else modules[method].lstsq
    a, _, b = (torch.tensor(x, requires_grad=True) for x in case.data())
    return lambda: torch.autograd.grad(solve(a, b)[0].sin().sum(), (a, b)), _along(case)

"""The gradient of a square-root Kalman filter in JAX, through our QR or through its own."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .contenders import package

STEPS, OBSERVED = 500, 2
#: The factors of the transition, of the process noise and of the observation noise.
THETA = np.array([0.9, 1.25, 0.5])


class Filter(NamedTuple):
    states: int
    #: The number of filters under vmap, each with its own parameters, or 0 for no vmap.
    count: int = 0

    def __str__(self):
        return (f"{self.count} filters of " if self.count else "") + f"{self.states} states"

    def data(self):
        """Return the transition, the observation matrix, the data and the parameters."""
        rng, n = np.random.default_rng(0), self.states
        F, H = (
            np.linalg.qr(rng.standard_normal((n, n))).Q,
            rng.standard_normal((OBSERVED, n)),
        )
        spread = np.linspace(1, 0.9, self.count)[:, None] if self.count else 1
        return F, H, rng.standard_normal((STEPS, OBSERVED)), THETA * spread


def _covariance_deviance(F, H, ys, theta):
    F, x, P, total = theta[0] * F, np.zeros(len(F)), np.eye(len(F)), 0
    for y in ys:
        x, P = F @ x, F @ P @ F.T + theta[1] ** 2 * np.eye(len(F))
        miss, variance = y - H @ x, H @ P @ H.T + theta[2] ** 2 * np.eye(len(H))
        gain = np.linalg.solve(variance, H @ P).T
        x, P = x + gain @ miss, P - gain @ variance @ gain.T
        total += miss @ np.linalg.solve(variance, miss) + np.linalg.slogdet(variance)[1]
    return total


def checker(case):
    """Return a test of the last gradient against differences of the covariance filter."""
    *model, theta = case.data()
    f, at = partial(_covariance_deviance, *model), theta.reshape(-1, 3)[-1]
    expected = [(f(at + step) - f(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    return lambda gradient: np.allclose(gradient, expected, rtol=1e-5)


def in_jax(case, through_ours):
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (F, H, ys, theta), n, p = map(jnp.asarray, case.data()), case.states, OBSERVED
    qr = jnp.linalg.qr
    if through_ours:
        qr = partial(package().qr, independent=p, check=False)

    def deviance(theta, ys):
        A, drive, noise = theta[0] * F, theta[1] * jnp.eye(n), theta[2] * jnp.eye(p, p + n)

        def step(state, y):
            x, S = A @ state[0], jnp.vstack([state[1] @ A.T, drive])
            R = qr(jnp.vstack([noise, jnp.hstack([S @ H.T, S])]), "r")
            z = jax.scipy.linalg.solve_triangular(R[:p, :p], y - H @ x, trans="T")
            term = z @ z + jnp.log(jnp.diagonal(R)[:p] ** 2).sum()
            return (x + z @ R[:p, p:], R[p:, p:]), term

        return jax.lax.scan(step, (jnp.zeros(n), jnp.eye(n)), ys)[1].sum()

    gradient = jax.grad(deviance)
    jitted = jax.jit(jax.vmap(gradient, (0, None)) if case.count else gradient)
    return (
        lambda: jitted(theta, ys).block_until_ready(),
        lambda found: np.asarray(found).reshape(-1, 3)[-1],
    )

"""A square-root Kalman filter, and the covariance filter in 70 digits to judge it by.

The state starts with a covariance of rank one. Without process noise it stays so.
"""

from functools import cache

import numpy as np

import qr_wy_diff as qd

from .common import random
from .reference import mp

# All are exact in float32.
F = np.array([[1, 0.5, 0.125], [0, 0.875, 0.5], [0.125, 0, 0.75]])
H = np.array([[1, 0, 0.5], [0.25, 1, 0]])
START, DRIVE = np.array([[0.5, 1, -0.25]]), np.array([[0, 0.25, 1]])
YS = np.round(16 * random((15, 2))) / 16
#: The factors of the transition, of the starting and process noise, and of the other noise.
THETA = np.array([0.875, 1.25, 0.5])


class Model:
    """The matrices with each state in its own `units`, which leave the deviance alone."""

    def __init__(self, drive, units=1.0, dtype="float64"):
        units, real = units * np.ones(3, dtype), np.dtype(dtype).type
        self.F, self.H = real(F) * units[:, None] / units, real(H) / units
        self.start, self.drive = real(START) * units, real(drive * DRIVE) * units
        self.ys, self.theta = real(YS), real(THETA)


def square_root_deviance(xp, scan, model, theta):
    """Return the deviance by one QR for each step. `xp` is JAX's or PyTorch's namespace."""
    F, H = theta[0] * xp.asarray(model.F), xp.asarray(model.H)
    start, drive = theta[1] * xp.asarray(model.start), theta[1] * xp.asarray(model.drive)
    noise = theta[2] * xp.eye(2, 5, dtype=theta.dtype)

    def step(state, y):
        x, S = F @ state[0], xp.vstack([state[1] @ F.T, drive])
        R = qd.qr(xp.vstack([noise, xp.hstack([S @ H.T, S])]), "r", independent=2)
        z = xp.linalg.solve(R[:2, :2].T, y - H @ x)
        term = z @ z + xp.log((R[0, 0] * R[1, 1]) ** 2)
        return (x + z @ R[:2, 2:], R[2:, 2:]), term

    state = 0 * start[0], xp.vstack([start, 0 * start, 0 * start])
    return scan(step, state, xp.asarray(model.ys))[1].sum()


def _covariance_deviance(drive, transition, spread, noise):
    A, C, G = transition * mp.matrix(F), mp.matrix(H), spread * mp.matrix(drive * DRIVE)
    x, P, total = mp.zeros(3, 1), spread**2 * mp.matrix(START.T @ START), 0
    for y in YS:
        x, P = A * x, A * P * A.T + G.T * G
        miss, variance = mp.matrix(y) - C * x, C * P * C.T + noise**2 * mp.eye(2)
        gain = P * C.T * variance**-1
        x, P = x + gain * miss, P - gain * C * P
        total += (miss.T * variance**-1 * miss)[0] + mp.log(mp.det(variance))
    return total


@cache
def exact_derivatives(drive):
    """Return the gradient and the Hessian of the deviance, by central differences."""
    step, axes = mp.mpf(10) ** -15, np.eye(3, dtype=int).astype(object)

    def at(offsets):
        return _covariance_deviance(drive, *(THETA.astype(object) + offsets * step))

    gradient = [(at(i) - at(-i)) / (2 * step) for i in axes]
    hessian = [
        [(at(i + j) - at(i - j) - at(j - i) + at(-i - j)) / (4 * step**2) for i in axes]
        for j in axes
    ]
    return np.array(gradient, float), np.array(hessian, float)

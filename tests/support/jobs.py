"""Whole jobs in float32, as users write them. Each has products of every kind that we take.

A job takes a namespace, and the function that puts a NumPy array into it. It returns its
results. Those in `LAYERS` return a function and the arguments to differentiate it in.
"""

import numpy as np

import qr_wy_diff as qd

from .common import random

T = np.linspace(0, 4, 40)
START = [0.4, 4.0]
#: Neighbouring errors are correlated.
COVARIANCE = 1e-4 * 0.9 ** np.abs(np.arange(40)[:, None] - np.arange(40))


def curves(count):
    """Return two decays on a pedestal, with that noise, as `count` columns."""
    clean = np.c_[np.exp(-T[:, None] * [0.7, 3]), T**0] @ (random((3, count)) / 4 + 3)
    return clean + np.linalg.cholesky(COVARIANCE) @ random((40, count), seed=1)


def decays(xp, t):
    return lambda x: [xp.exp(-x[0] * t), xp.exp(-x[1] * t), 1]


def in_float32(xp):
    """Return the function that puts an array into a library of the tests."""
    return lambda x: xp.put(np.float32(x))


def _with_gap(y):
    y = y.copy()
    y[3, 0] = np.nan
    return y


def _fit(y, **options):
    def job(xp, put):
        own = {k: put(x) if isinstance(x, np.ndarray) else x for k, x in options.items()}
        basis = decays(xp, put(T))
        fit = qd.varpro(basis, put(y), START, **own)
        return fit.x, fit.coef, fit.stderr_x, fit.stderr_fit(), *fit.predict(basis)

    return job


def _batch(**options):
    def job(xp, put):
        basis = decays(xp, put(T))
        fits = qd.varpro_batch(basis, put(curves(5).T), START, **options)
        return fits.x, fits.coef, fits.stderr_x, fits.cov, *fits.predict(basis)

    return job


def _lstsq(shape, columns=slice(None), **options):
    def layer(xp, put):
        a, b = random(shape)[..., columns], random((*shape[:-1], 2), seed=1)
        w = np.abs(random(shape[:-1], seed=2)) + 0.5

        def solve(a, b, w):
            return qd.lstsq(a, b, sample_weight=w, **options)[:1]

        return solve, (put(a), put(b), put(w))

    return layer


def _factors(function, shape):
    return lambda xp, put: (function, (put(random(shape)),))


def _fit_layer(xp, put):
    def fit(t, y, sigma):
        found = qd.varpro(decays(xp, t), y, START, sigma=sigma, differentiable=True)
        return found.x, found.coef

    return fit, (put(T), put(curves(3)), put(COVARIANCE))


def _batch_layer(xp, put):
    def fit(t, y, w):
        found = qd.varpro_batch(decays(xp, t), y, START, weights=w, differentiable=True)
        return found.x, found.coef

    return fit, (put(T), put(curves(5).T), put(100 - 10 * T))


FITS = {
    "a covariance": _fit(curves(1)[:, 0], sigma=COVARIANCE),
    "a covariance and a gap": _fit(
        _with_gap(curves(3)), sigma=COVARIANCE, nan_policy="omit"
    ),
    "many curves": _fit(curves(30)),
    "weights and a loss": _fit(
        curves(3), weights=100 - 10 * T, loss="huber", jacobian="kaufman"
    ),
    "a batch with a loss": _batch(loss="soft_l1", f_scale=0.02),
}
LAYERS = {
    "the complete Q": _factors(lambda a: qd.qr(a, "complete"), (48, 16)),
    "a batch of WY forms": _factors(qd.qr_wy, (12, 32, 16)),
    "weights and a ridge": _lstsq((64, 16), ridge=0.1),
    "a low rank": _lstsq((64, 16), [*range(16), 0]),
    "a wide ridge": _lstsq((16, 64), ridge=10.0),
    "a fit as a layer": _fit_layer,
    "a batch as a layer": _batch_layer,
}

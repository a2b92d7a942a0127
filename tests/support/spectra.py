"""Simulated spectra with spikes and spots with few photons, and their fits by SciPy."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.special import kl_div, voigt_profile

from .random_fits import matrix


class Job(NamedTuple):
    x: Any
    coef: Any
    start: Any


ENERGY = np.linspace(0, 100, 200)
SPECTRUM = Job([35, 2, 1.5, 62, 3, 1], [800, 600, 20, 0.2], [34, 2.5, 1, 63, 2.5, 1.5])


def two_lines(x, energy=ENERGY):
    return [*(voigt_profile(energy - x[i], x[i + 1], x[i + 2]) for i in (0, 3)), 1, energy]


def spectra(count):
    """Return two Voigt lines on a slope, with a noise of 3 and six spikes each."""
    rng, clean = np.random.default_rng(0), matrix(two_lines, SPECTRUM.x) @ SPECTRUM.coef
    y = rng.normal(clean, 3, (count, len(ENERGY)))
    for curve in y:
        curve[rng.choice(len(ENERGY), 6, replace=False)] += rng.uniform(100, 1500, 6)
    return y


ROW, COLUMN = np.mgrid[:7, :7].reshape(2, -1)
SPOT = Job([3, 3, 0.8], [25, 0.05], [3, 3, 1])


def spot(x):
    return [np.exp(-((ROW - x[0]) ** 2 + (COLUMN - x[1]) ** 2) / (2 * x[2] ** 2)), 1]


def spots(count, coef=SPOT.coef):
    """Return the counts of spots within a pixel of the middle, and their true x."""
    rng = np.random.default_rng(0)
    x = SPOT.x + rng.uniform(-1, 1, (count, 3)) * [1, 1, 0]
    return rng.poisson(coef[0] * spot(x.T[..., None])[0] + coef[1]), x


def robust_by_scipy(basis, y, x, coef, weights=1, offset=lambda x: 0, **options):
    """Return the result of least_squares, for x and the coefficients together."""

    def residual(p):
        found = matrix(basis, p[: len(x)]) @ p[len(x) :] + offset(p[: len(x)])
        return (weights * (found - y))[~np.isnan(y)]

    return least_squares(residual, np.r_[x, coef], **options)


def deviance(y, mean):
    return 2 * kl_div(y, np.maximum(mean, 1e-300)).sum(axis=-1)


def likelihood_by_scipy(basis, y, x, coef, **options):
    """Return the result of minimize for the deviance, with no coefficient negative."""

    def loss(p):
        return deviance(y, matrix(basis, p[: len(x)]) @ p[len(x) :])

    bounds = [(None, None)] * len(x) + [(0, None)] * len(coef)
    return minimize(loss, np.r_[x, coef], method="SLSQP", bounds=bounds, **options)

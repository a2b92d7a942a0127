"""Seeded random fits, and a judge of their results that shares nothing with the fitter."""

from collections import Counter
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy import pi
from scipy.optimize import least_squares, nnls

import qr_wy_diff as qd

OUTCOMES = (
    "best",
    "other minimum",
    "no minimum",
    "failure",
    "false failure",
    "false success",
)


def _in_any_library(name):
    def function(*arguments):
        arrays = (
            x for x in arguments if not isinstance(x, np.ndarray | np.generic | float | int)
        )
        xp = next((x.__array_namespace__() for x in arrays), np)
        return getattr(xp, name)(*arguments)

    return function


cos, exp, expm1, hypot, maximum, minimum, sin = map(
    _in_any_library, ["cos", "exp", "expm1", "hypot", "maximum", "minimum", "sin"]
)


class Family(NamedTuple):
    """A model with its axis, and the ranges from which its true parameters are drawn."""

    columns: Any
    t: Any
    x: Any
    coef: Any
    #: How far off a poor start is: by this factor, or else by this distance.
    factor: Any = 1.0
    distance: Any = 0.0
    positive_x: bool = False
    positive_coef: bool = False


def _peak(t, centre, width):
    return exp(-(((t - centre) / width) ** 2) / 2)


def _wave(t, x):
    return [sin(2 * pi * t / x[0]), cos(2 * pi * t / x[0]), 1]


def _decays(t, x):
    return [exp(-rate * t) for rate in x]


def nelson_siegel(t, x):
    slope = -expm1(-t / x[0]) * x[0] / t
    return [1, slope, slope - exp(-t / x[0])]


_T, _JULIAN = np.linspace(0, 4, 40), 2454294.5 + np.linspace(0, 24, 80)
_TWO_PEAKS = [(1, 1.5), (0.2, 0.4), (2.5, 3), (0.2, 0.4)]
FAMILIES = {
    "decay": Family(lambda t, x: [exp(-x[0] * t), 1], _T, [(0.5, 3)], [(1, 5), (0, 9)], 20),
    "two decays": Family(_decays, _T, [(0.3, 1), (2.5, 6)], [(1, 3), (3, 6)], 8),
    "three decays, bounded": Family(
        _decays,
        np.geomspace(0.01, 10, 60),
        [(0.1, 0.3), (1.5, 3), (15, 30)],
        [(1, 3)] * 3,
        factor=4,
        positive_x=True,
        positive_coef=True,
    ),
    "peak on a slope": Family(
        lambda t, x: [_peak(t, *x), 1, t],
        _T,
        [(1.5, 2.5), (0.2, 0.5)],
        [(1, 5), (0, 3), (-1, 1)],
        factor=[1, 3],
        distance=[0.6, 0],
    ),
    "peak at 1e8": Family(
        lambda t, x: [_peak(t, *x), 1],
        1e8 + _T,
        [(1e8 + 1.5, 1e8 + 2.5), (0.2, 0.5)],
        [(1, 5), (0, 3)],
        factor=[1, 3],
        distance=[0.6, 0],
    ),
    "two Lorentzians": Family(
        lambda t, x: [1 / (1 + ((t - x[i]) / x[i + 1]) ** 2) for i in (0, 2)],
        _T,
        _TWO_PEAKS,
        [(1, 5)] * 2,
        factor=[1, 3] * 2,
        distance=[0.6, 0] * 2,
    ),
    "two peaks, not negative": Family(
        lambda t, x: [_peak(t, *x[:2]), _peak(t, *x[2:]), 1],
        _T,
        _TWO_PEAKS,
        [(1, 5), (0.3, 1), (-0.02, 0.3)],
        factor=[1, 2] * 2,
        distance=[0.8, 0] * 2,
        positive_coef=True,
    ),
    "sine": Family(_wave, _T, [(1, 2)], [(1, 2), (-2, 2), (0, 9)], 1.3),
    "sine on Julian dates": Family(_wave, _JULIAN, [(2, 3)], [(1, 2)] * 3, 1.05),
    "damped wave": Family(
        lambda t, x: [exp(-x[0] * t) * f(x[1] * t) for f in (sin, cos)],
        _T,
        [(0.2, 1), (3, 8)],
        [(1, 3), (-2, 2)],
        factor=[5, 1.4],
    ),
    "logistic": Family(
        lambda t, x: [1 / (1 + exp(x[1] * (x[0] - t))), 1],
        _T,
        [(1.5, 2.5), (2, 6)],
        [(1, 5), (0, 3)],
        factor=[1, 5],
        distance=[1.5, 0],
    ),
    "rational": Family(
        lambda t, x: [t**i / (1 + x[0] * t + x[1] * t * t) for i in range(3)],
        _T,
        [(0.1, 1), (1, 3)],
        [(1, 2), (5, 9), (-2, 0)],
        factor=6,
    ),
    "Hill, bounded": Family(
        lambda t, x: [1 / (1 + (x[0] / t) ** x[1])],
        np.geomspace(0.01, 100, 24),
        [(0.3, 3), (0.8, 3)],
        [(1, 5)],
        factor=[30, 4],
        positive_x=True,
    ),
    "breakpoint": Family(
        lambda t, x: [maximum(t - x[0], 0), 1, t], _T, [(1, 3)], [(1, 3)] * 3, 1, 0.9
    ),
    "plateau": Family(
        lambda t, x: [minimum(t, x[0]) ** x[1], 1],
        _T + 0.1,
        [(1.5, 3), (0.5, 2)],
        [(1, 3), (0, 3)],
        factor=[1, 2],
        distance=[0.9, 0],
    ),
    "one decay taken for two": Family(
        _decays, _T, [(0.3, 1), (2.5, 6)], [(1, 3), (0, 0)], 3
    ),
    # The Jacobian of these is singular at about half of their minima.
    "a decay taken for a wave": Family(
        lambda t, x: [exp(-x[0] * t) * cos(x[1] * t)],
        _T,
        [(0.5, 2), (1e-4, 2e-4)],
        [(1, 5)],
        factor=[3, 1],
        distance=[0, 0.4],
    ),
    "a line with no added width": Family(
        lambda t, x: [_peak(t, x[0], hypot(0.3, x[1])), 1],
        _T,
        [(1.5, 2.5), (1e-4, 2e-4)],
        [(1, 5), (0, 3)],
        distance=[0.4, 0.4],
    ),
    "a yield curve with no hump": Family(
        nelson_siegel, np.geomspace(0.25, 30, 12), [(1, 3)], [(3, 5), (-3, -1), (0, 0)], 1.5
    ),
}


class Group(NamedTuple):
    """Fits of one family that can go in one batch. `x` holds the true parameters."""

    basis: Any
    y: Any
    x0: Any
    x: Any
    options: dict
    x_unit: Any = 1


def in_units(family, x_unit, x):
    return family.columns(family.t, [x[i] / unit for i, unit in enumerate(x_unit)])


def draw(name, count, poor, odd_units):
    """Return fits with noise of 0.1 to 5%, from starts that are poor or a fifth as far."""
    family = FAMILIES[name]
    rng = np.random.default_rng([list(FAMILIES).index(name), poor, odd_units])
    x, coef = (rng.uniform(*np.array(r).T, (count, len(r))) for r in family[2:4])
    errors = rng.uniform(-1, 1, x.shape) * (1 if poor else 0.2)
    x0 = x * np.array(family.factor) ** errors + errors * family.distance
    x_unit = 10.0 ** (odd_units * rng.integers(-9, 10, x.shape[1]))
    y_unit = 10.0 ** (odd_units * rng.integers(-20, 21, (count, 1)))

    basis = partial(in_units, family, x_unit)
    y = np.array([matrix(basis, a * x_unit) @ c for a, c in zip(x, coef, strict=True)])
    noise = np.geomspace(1e-3, 0.05, count)[:, None] * y.std(axis=1, keepdims=True)
    options = {"bounds": (0, None)} if family.positive_x else {}
    options |= {"coef_bounds": (0, None)} if family.positive_coef else {}
    return Group(
        basis, y_unit * rng.normal(y, noise), x0 * x_unit, x * x_unit, options, x_unit
    )


def matrix(basis, x):
    return np.column_stack(np.broadcast_arrays(*basis(x))).astype(float)


def residual(group, i, x):
    """Return the residual of fit i at x, in units of the largest value of its data."""
    with np.errstate(all="ignore"):
        A, y = matrix(group.basis, x), group.y[i] / abs(group.y[i]).max()
        A /= abs(A).max(axis=0) + 1e-300
    if not np.isfinite(A).all():
        return y
    is_bounded = "coef_bounds" in group.options
    return y - A @ (nnls(A, y) if is_bounded else np.linalg.lstsq(A, y))[0]


def best_rss(group, i):
    """Return the rss that SciPy reaches from the true parameters."""
    x = group.x[i]
    scale = abs(x - group.x[i - 1])
    found = least_squares(lambda p: residual(group, i, x + p * scale), 0 * x, "3-point")
    return 2 * found.cost


def is_at_infinity(group, i, x):
    """Return whether two columns have merged, or a parameter has run onto a plateau."""
    with np.errstate(all="ignore"):
        A = matrix(group.basis, x)
    if np.linalg.cond(A / abs(A).max(axis=0)) > 1e3:
        return True
    r = residual(group, i, x)
    further = (x * (1 + axis) for axis in np.eye(len(x)) if axis @ abs(x / group.x0[i]) > 5)
    return any((residual(group, i, x) ** 2).sum() < (r @ r) * (1 + 1e-6) for x in further)


def judge(group, i, best, x, cov_x, success):
    """Return one of the `OUTCOMES`.

    A success is false if the slope there would lead half a standard error further. A
    failure is false if it is at the best minimum. There is no minimum if that is only
    approached as a parameter or a coefficient grows without limit.
    """
    r = residual(group, i, x)
    rss, variance = r @ r, r @ r / len(r)
    if not success and abs(rss - best) >= 0.01 * variance:
        return "failure"
    if not success:
        return "no minimum" if is_at_infinity(group, i, x) else "false failure"
    # Along a parameter with no error, look a thousandth of the way back to the start.
    unknown = np.diag(np.isinf(cov_x.diagonal()) * 1e-3 * (group.x0[i] - x))
    cov_x = np.where(np.isfinite(cov_x), cov_x, 0)
    errors = np.sqrt(cov_x.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(cov_x / errors / errors[:, None])
    steps = 0.01 * (vectors * np.sqrt(abs(values))).T * errors
    low = 0 if "bounds" in group.options else -np.inf
    for step in *steps, *-steps, *unknown, *-unknown:
        r = residual(group, i, np.maximum(x + step, low))
        if rss - r @ r > 0.01 * variance:
            return "false success"
    return "best" if rss < best + variance else "other minimum"


def count_outcomes(name, count):
    """Return the counts for each function, on `count` fits in each of four groups."""
    counts = {"varpro": Counter(), "varpro_batch": Counter()}
    for poor, odd_units in product([False, True], repeat=2):
        group = draw(name, count, poor, odd_units)

        def basis(x, group=group):
            counts["varpro" if x.ndim == 1 else "varpro_batch"]["calls"] += x[0].size
            return group.basis(x)

        fits = qd.varpro_batch(basis, group.y, group.x0, **group.options)
        for i in range(count):
            fit = qd.varpro(basis, group.y[i], group.x0[i], **group.options)
            ends = (
                (fit.x, fit.cov_x, fit.success),
                (fits.x[i], fits.cov_x[i], fits.success[i]),
            )
            best = best_rss(group, i)
            for tally, end in zip(counts.values(), ends, strict=True):
                tally[judge(group, i, best, *end)] += 1
            counts["varpro_batch"]["disagree"] += int(fit.success != fits.success[i])
    return counts


def count_traced_outcomes(name, count, dtype=float):
    """Return the counts for the batch in NumPy and under jit, on the same four groups."""
    import jax

    groups = [draw(name, count, *kind) for kind in product([False, True], repeat=2)]
    family, options = FAMILIES[name], groups[0].options

    @jax.jit
    def compiled(x_unit, y, x0):
        return qd.varpro_batch(partial(in_units, family, x_unit), y, x0, **options)

    counts = {"NumPy": Counter(), "jit": Counter()}
    for group in groups:
        given = [x.astype(dtype) for x in (group.x_unit, group.y, group.x0)]
        eager = qd.varpro_batch(group.basis, group.y, group.x0, **options)
        traced = jax.tree.map(lambda x: np.asarray(x, float), compiled(*given))
        for i in range(count):
            best = best_rss(group, i)
            for tally, fits in zip(counts.values(), (eager, traced), strict=True):
                tally[judge(group, i, best, fits.x[i], fits.cov_x[i], fits.success[i])] += 1
    return counts

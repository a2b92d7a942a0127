"""The benchmark of varpro_batch, against loops of curve_fit and varpro."""

import time
import tracemalloc
import warnings

import numpy as np
from scipy.optimize import curve_fit

import qr_wy_diff as qd

from ..support.batches import X0, decays, image
from .harness import Contender, race, row, table


def independent(method, m, noise_share):
    """Fit 30,000 curves, or one in a hundred of them in a loop. Some are mere noise."""
    t = np.linspace(0, 4, m)
    y = image((30_000,), t=t)[0]
    rng = np.random.default_rng(1)
    is_noise = rng.random(len(y)) < noise_share
    y[is_noise] = rng.normal(0, 0.02, (is_noise.sum(), m))
    checked = np.flatnonzero(~is_noise[:300])

    def model(t, slow, fast, a, b):
        return a * np.exp(-slow * t) + b * np.exp(-fast * t)

    def by_curve_fit(curve):
        try:
            best, cov = curve_fit(model, t, curve, [*X0, 2, 4.5])
        except RuntimeError:
            return np.full(4, np.nan)
        return np.r_[best[:2], np.sqrt(cov.diagonal()[:2])]

    def by_varpro(curve):
        fit = qd.varpro(lambda x: decays(x, t), curve, X0)
        return np.r_[fit.x, fit.stderr_x]

    def together():
        fits = qd.varpro_batch(lambda x: decays(x, t), y, X0)
        return np.c_[fits.x, fits.stderr_x]

    warnings.simplefilter("ignore")
    expected = np.array([by_curve_fit(curve) for curve in y[checked]])

    def distance(found):
        """Return the most that a rate or its error is off, in standard errors."""
        return np.abs((found[checked] - expected) / np.tile(expected[:, 2:], 2)).max()

    if method == "varpro_batch":
        return together, distance
    one = by_curve_fit if method == "curve_fit" else by_varpro
    return lambda: np.array([one(curve) for curve in y[:300]]), distance


def batch_memory(count):
    """Return the seconds for a batch, and its peak memory beyond the input and result."""
    t = np.linspace(0, 4, 32)
    y = image((count,), t=t)[0]
    tracemalloc.start()
    fits = qd.varpro_batch(lambda x: decays(x, t), y, X0)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    start = time.perf_counter()
    qd.varpro_batch(lambda x: decays(x, t), y, X0)
    seconds = time.perf_counter() - start
    sizes = (f"{size / 1e6:.0f}" for size in (y.nbytes, kept, peak - kept))
    return f"{seconds:.1f}", (~fits.success).sum(), *sizes


def batches():
    methods = {"varpro_batch": 30_000, "curve_fit": 300, "varpro": 300}
    header = "points", "pure noise", *methods, "curve_fit / varpro_batch"
    table("30,000 independent fits of two decays, in microseconds each", *header)
    for m, noise_share in (16, 0), (24, 0), (32, 0), (24, 0.2), (32, 0.2):
        contenders = {
            name: Contender(independent, name, m, noise_share) for name in methods
        }
        seconds = race(contenders, lambda distance: distance < 0.01, 5)
        each = [seconds[name] / count * 1e6 for name, count in methods.items()]
        row(
            m,
            f"{noise_share:.0%}",
            *(f"{x:.3g}" if x < 999 else f"{x:.0f}" for x in each),
            f"{each[1] / each[0]:.1f}",
        )

    table("32 points", "fits", "seconds", "failures", "input MB", "result MB", "other MB")
    for count in 30_000, 100_000, 1_000_000:
        row(f"{count:,}", *batch_memory(count))

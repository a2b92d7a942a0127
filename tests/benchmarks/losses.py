"""The benchmark of losses and starts: their speed, and the coverage of their errors."""

import warnings

import numpy as np
from scipy.optimize import least_squares

import qr_wy_diff as qd

from ..support import spectra
from ..support.batches import X0, decays, image
from ..support.random_fits import matrix
from .harness import Contender, describe_machine, race, row, table

T = np.linspace(0, 4, 32)
# The curves that a loop fits.
FEW = 40


def job(name):
    """Return the basis, the curves, the starts of x and the coefficients, and options."""
    if name == "spots":
        options = {"loss": "poisson", "coef_bounds": (0, None)}
        return (
            spectra.spot,
            spectra.spots(10_000)[0],
            spectra.SPOT.start,
            [20, 0.5],
            options,
        )
    if name == "spectra":
        options, start = {"loss": "huber", "f_scale": 4}, spectra.SPECTRUM.start
        return spectra.two_lines, spectra.spectra(1000), start, [700, 700, 10, 0], options
    rng, y = np.random.default_rng(1), image((10_000,), t=T)[0]
    if name == "decays":
        y += (rng.random(y.shape) < 0.05) * rng.uniform(0.3, 3, y.shape)
        return lambda x: decays(x, T), y, X0, [2, 4.5], {"loss": "huber", "f_scale": 0.03}
    options = {"loss": "poisson", "coef_bounds": (0, None)}
    return lambda x: decays(x, T), rng.poisson(1000 * abs(y)), X0, [2000, 4500], options


def by_scipy(basis, y, x0, coef, loss, coef_bounds=None, **options):
    """Return the rss of least_squares. For counts it gets the deviance residuals."""
    if loss != "poisson":
        return 2 * spectra.robust_by_scipy(basis, y, x0, coef, loss=loss, **options).cost

    def residual(p):
        mean = matrix(basis, p[: len(x0)]) @ p[len(x0) :]
        return np.sign(y - mean) * np.sqrt(abs(spectra.deviance(y[:, None], mean[:, None])))

    low = [-np.inf] * len(x0) + [coef_bounds[0]] * len(coef)
    return 2 * least_squares(residual, [*x0, *coef], bounds=(low, np.inf)).cost


def with_loss(method, name):
    basis, y, x0, coef, options = job(name)
    warnings.simplefilter("ignore")
    expected = np.array([by_scipy(basis, curve, x0, coef, **options) for curve in y[:FEW]])
    run = {
        "varpro_batch": lambda: qd.varpro_batch(basis, y, x0, **options).rss[:FEW],
        "varpro": lambda: [qd.varpro(basis, c, x0, **options).rss for c in y[:FEW]],
        "least_squares": lambda: [by_scipy(basis, c, x0, coef, **options) for c in y[:FEW]],
    }[method]
    return run, lambda rss: np.max(rss / expected)


def speed():
    methods = "varpro_batch", "varpro", "least_squares"
    header = (
        "job",
        "loss",
        *methods,
        "least_squares / varpro_batch",
        "least_squares / varpro",
    )
    table("Fits with a loss, in ms each", *header)
    for name in "decays", "spectra", "counts of decays", "spots":
        _, y, _, _, options = job(name)
        contenders = {method: Contender(with_loss, method, name) for method in methods}
        batch, one, peer = race(contenders, lambda ratio: ratio < 1 + 1e-5, 5).values()
        each = batch / len(y), one / FEW, peer / FEW
        times = (f"{1e3 * x:.3g}" for x in each)
        row(name, options["loss"], *times, f"{each[2] / each[0]:.1f}", f"{peer / one:.2f}")


def sines(method):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 64)
    truth = 14 ** rng.random((10_000, 1))
    y = rng.normal(np.sin(truth * t + rng.uniform(0, 7, truth.shape)) + 2, 0.3)
    x0 = truth + 0.1 if method == "a good start for each" else [4]
    starts = np.linspace(1, 14, 60) if method == "a grid of 60" else None

    def fit():
        return qd.varpro_batch(
            lambda x: [np.sin(x[0] * t), np.cos(x[0] * t), 1], y, x0, starts=starts
        )

    return fit, lambda fits: np.mean(abs(fits.x - truth) < 0.15)


def starts():
    table("10,000 sines, frequencies from 1 to 14", "start", "solved", "microseconds each")
    methods = "one for all", "a good start for each", "a grid of 60"
    seconds = race({name: Contender(sines, name) for name in methods}, lambda _: True, 5)
    for name in methods:
        fit, solved = sines(name)
        row(name, f"{solved(fit()):.1%}", f"{100 * seconds[name]:.0f}")


def coverage():
    """Print the least and the most, over the parameters, that one standard error covers."""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 60)

    def basis(x):
        return [np.exp(-x[0] * t), 1]

    def covered(fits, truth):
        errors = np.c_[fits.stderr_x, fits.stderr_coef]
        shares = (abs(np.c_[fits.x, fits.coef] - truth) < errors).mean(axis=0)
        return f"{shares.min():.1%} to {shares.max():.1%}"

    clean = matrix(basis, [1]) @ [100, 10]
    y = rng.normal(clean, 1, (5000, 60))
    spiked = y + (rng.random(y.shape) < 0.05) * rng.normal(0, 100, y.shape)
    table("What one standard error covers", "loss", "f_scale / noise", "clean", "5% spikes")
    for loss in "huber", "soft_l1", "cauchy":
        for f_scale in (1.5,) if loss == "cauchy" else (1.5, 0.02):
            options = {"loss": loss, "f_scale": f_scale}
            fits = (qd.varpro_batch(basis, data, [0.8], **options) for data in (y, spiked))
            row(loss, f_scale, *(covered(x, [1, 100, 10]) for x in fits))
    for size in 0.1, 10:
        fits = qd.varpro_batch(
            basis, rng.poisson(size * clean, y.shape), [0.8], loss="poisson"
        )
        row(
            "poisson",
            f"{size * clean.mean():.0f} counts a point",
            covered(fits, [1, 100 * size, 10 * size]),
            "",
        )


def losses():
    speed()
    starts()
    coverage()


if __name__ == "__main__":
    describe_machine()
    losses()

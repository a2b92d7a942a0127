"""The varpro benchmark: ``nox -s bench_varpro``."""

import time
import tracemalloc

import numpy as np
from scipy.optimize import curve_fit, least_squares

import qr_wy_diff as qd

from ..support import nist
from ..support.nist_models import MODELS, Fit, complex_step
from .batches import batches
from .harness import Contender, describe_machine, milliseconds, race, row, table
from .losses import losses
from .verdicts import verdicts

RATES, START = np.array([0.5, 3.0]), [1.0, 2.0]


def on_all_parameters(fit):
    """Return the parameters, nfev and njev of plain least_squares."""

    def residual(b):
        x = b[fit.nonlinear]
        return fit.basis(x) @ b[fit.linear] + (fit.offset(x) if fit.offset else 0) - fit.y

    def jacobian(b):
        return complex_step(residual)(b).T

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 5000}
    with np.errstate(all="ignore"):
        found = least_squares(residual, fit.start, jacobian, x_scale="jac", **tight)
    return found.x, found.nfev, found.njev


def by_varpro(jacobian):
    def solve(fit):
        options = {"offset": fit.offset, "jacobian": jacobian, **fit.derivatives}
        found = qd.varpro(fit.basis, fit.y, fit.x0, **options)
        return fit.in_nist_order(found.x, found.coef), found.nfev, found.njev

    return solve


JACOBIANS = {"default": None} | {k: k for k in ("exact", "kaufman", "golub-pereyra")}


def compare(title, runs, labels):
    """Print totals over the fits that all methods solve. `runs` has each one's solved."""
    common = set.intersection(*(set(solved) for solved in runs.values()))
    title = (
        f"{title}: {len(labels)} runs, with totals over the {len(common)} that all solve"
    )
    table(title, "method", "solved", "nfev", "njev", "seconds", "missed")
    for name, solved in runs.items():
        nfev, njev, seconds = np.sum([solved[label] for label in common], axis=0)
        missed = ", ".join(label for label in labels if label not in solved)
        row(name, len(solved), int(nfev), int(njev), f"{seconds:.2f}", missed)


def timed(solve, *args):
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        result = solve(*args)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def certified():
    methods = {name: by_varpro(kind) for name, kind in JACOBIANS.items()}
    methods["least_squares"] = on_all_parameters
    fits = {f"{name} start {i + 1}": Fit(name, i) for name in MODELS for i in (0, 1)}
    runs = {name: {} for name in methods}
    for label, fit in fits.items():
        for name, solve in methods.items():
            (b, nfev, njev), seconds = timed(solve, fit)
            # Sorting forgives two terms of the same form that have changed places.
            if nist.digits(np.sort(b), np.sort(fit.data.certified)) >= 6:
                runs[name][label] = nfev, njev, seconds
    compare("NIST, to 6 digits", runs, fits)


def rotating():
    """Fit periods on axes far from zero, where x mostly turns the basis within its span."""
    days, rng = np.linspace(0, 24, 120), np.random.default_rng(0)

    def waves(t):
        return lambda x: [f(2 * np.pi * t / p) for p in x for f in (np.sin, np.cos)]

    table("Periods on a distant axis: nfev", "periods", "origin", *JACOBIANS)
    for truth, start in ([2.2186], [2.2]), ([2.2186, 5.1], [2.2, 5.0]):
        y = sum(waves(days)(truth)) + rng.normal(0, 0.1, len(days))
        centred = qd.varpro(waves(days), y, start)
        for origin in 0, 2000, 54294.5, 2454294.5:
            cells = []
            for kind in JACOBIANS.values():
                fit = qd.varpro(waves(origin + days), y, start, jacobian=kind)
                right = (abs(fit.x - centred.x) < 0.01 * centred.stderr_x).all()
                cells.append(fit.nfev if fit.success and right else f"fails, {fit.nfev}")
            row(len(truth), origin, *cells)


def small_fit(method, with_derivative):
    t = np.linspace(0, 4, 100)

    def basis(x):
        return np.exp(-np.outer(t, x))

    y = basis(RATES) @ [2, 5] + np.random.default_rng(0).normal(0, 0.01, 100)
    if method == "varpro":

        def basis_jac(x):
            return {(i, i): -t * np.exp(-x[i] * t) for i in range(2)}

        given = basis_jac if with_derivative else None
        return lambda: qd.varpro(basis, y, START, basis_jac=given), lambda fit: fit.x

    def residual(p):
        return basis(p[:2]) @ p[2:] - y

    def jacobian(p):
        A = basis(p[:2])
        return np.hstack([-t[:, None] * A * p[2:], A])

    given = jacobian if with_derivative else "2-point"
    return lambda: least_squares(residual, [*START, 1, 1], given), lambda fit: fit.x[:2]


def spectrum(method, count):
    """Fit Lorentzians, with 40 points for each, from starts that are a little off."""
    rng, t = np.random.default_rng(0), np.linspace(0, 10 * count, 40 * count)
    centres = 10 * np.arange(count) + rng.uniform(4, 6, count)
    truth, heights = np.r_[centres, rng.uniform(0.7, 1.3, count)], rng.uniform(1, 3, count)
    start = np.r_[centres + rng.normal(0, 0.2, count), np.ones(count)]

    def basis(x):
        return 1 / (1 + ((t[:, None] - x[:count]) / x[count:]) ** 2)

    def model(_, *p):
        return basis(np.array(p[: 2 * count])) @ p[2 * count :]

    def by_varpro():
        fit = qd.varpro(basis, y, start)
        return fit.x, fit.stderr_x

    def by_curve_fit():
        best, cov = curve_fit(model, t, y, np.r_[start, np.full(count, 2.0)])
        return best[: 2 * count], np.sqrt(cov.diagonal()[: 2 * count])

    y = basis(truth) @ heights + rng.normal(0, 0.02, len(t))
    x, errors = by_curve_fit()
    run = by_varpro if method == "varpro" else by_curve_fit
    return run, lambda found: np.abs((np.array(found) - [x, errors]) / errors).max()


def spectra():
    table("Lorentzians, in ms", "lines", "varpro", "curve_fit", "speed-up")
    for count in 1, 10, 30, 60:
        both = {name: Contender(spectrum, name, count) for name in ("varpro", "curve_fit")}
        ours, peer = race(both, lambda distance: distance < 0.01).values()
        row(count, milliseconds(ours), milliseconds(peer), f"{peer / ours:.2f}")


def own_weights(s, coef_bounds):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 256)
    sigma = rng.uniform(0.005, 0.02, (256, s))
    y = np.exp(-np.outer(t, RATES)) @ rng.uniform(0, 2, (2, s)) + rng.normal(0, sigma)
    options = {"weights": 1 / sigma, "coef_bounds": coef_bounds}

    def fit():
        return qd.varpro(lambda x: np.exp(-np.outer(t, x)), y, START, **options)

    found, seconds = timed(fit)
    assert found.success
    assert (np.abs(found.x - RATES) < 5 * found.stderr_x).all()
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds / s * 1e6:.0f}", f"{peak / y.nbytes:.1f}"


def many_curves(method):
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 256)

    def basis(x):
        return np.exp(-np.outer(t, x))

    def residual(x):
        A = basis(x)
        return (y - A @ np.linalg.lstsq(A, y)[0]).ravel()

    y = basis(RATES) @ rng.uniform(1, 2, (2, 10_000)) + rng.normal(0, 0.01, (256, 10_000))
    if method == "varpro":
        return lambda: qd.varpro(basis, y, START), lambda fit: fit.x
    return lambda: least_squares(residual, START), lambda fit: fit.x


def out_of_core(m, with_gaps):
    import dask.array as da

    t = da.linspace(0, 4, m, chunks=250_000)
    noise = da.random.default_rng(0).normal(0, 0.01, m, chunks=t.chunks)
    y = 2 * da.exp(-RATES[0] * t) + 5 * da.exp(-RATES[1] * t) + noise
    options = {}
    if with_gaps:
        y = da.where(da.sin(1e5 * t) > 0.9, np.nan, y)
        options = {"weights": 1 + t, "nan_policy": "omit", "coef_bounds": (0, None)}

    def run():
        start = time.perf_counter()
        fit = qd.varpro(
            lambda x: da.exp(-t[:, None] * x),
            y,
            START,
            basis_jac=lambda x: {(i, i): -t * da.exp(-x[i] * t) for i in range(2)},
            **options,
        )
        assert fit.success
        assert (np.abs(fit.x - RATES) < 5 * fit.stderr_x).all()
        return time.perf_counter() - start, fit.nfev + fit.njev

    return run, lambda result: result


if __name__ == "__main__":
    describe_machine("dask")
    if nist.available():
        certified()
    else:
        print(f"\n{nist.HOW_TO_GET}")
    rotating()
    verdicts()
    batches()
    losses()
    spectra()

    table("Two decays, 100 points, in ms", "derivative", "varpro", "least_squares", "ratio")
    for given in False, True:
        contenders = {name: Contender(small_fit, name, given) for name in ("varpro", "all")}
        ours, peer = race(
            contenders, lambda x: np.allclose(np.sort(x), RATES, 0.02)
        ).values()
        label = "given" if given else "differences"
        row(label, milliseconds(ours), milliseconds(peer), f"{peer / ours:.2f}")

    contenders = {name: Contender(many_curves, name) for name in ("varpro", "lstsq")}
    ours, peer = race(contenders, lambda x: np.allclose(x, RATES, 1e-3), 5).values()
    table(
        "256 times x 10,000 curves, in ms", "varpro", "least_squares around lstsq", "ratio"
    )
    row(milliseconds(ours), milliseconds(peer), f"{peer / ours:.1f}")

    header = "curves", "coef_bounds", "microseconds per curve", "peak memory / data"
    table("256 times, with weights for each curve", *header)
    for bounds in None, (0, None):
        for s in 1000, 10_000, 40_000:
            row(f"{s:,}", bounds, *own_weights(s, bounds))

    header = "rows", "gaps, weights, bounds", "seconds", "nfev + njev", "peak GB"
    table("Two decays on Dask", *header)
    for m, with_gaps in (10**6, False), (10**7, False), (4 * 10**7, False), (10**7, True):
        contender = Contender(out_of_core, m, with_gaps, limit=900)
        seconds, evaluations = contender.receive()
        peak = f"{contender.peak_memory() / 1e9:.2f}"
        row(f"{m:,}", "yes" if with_gaps else "no", f"{seconds:.1f}", evaluations, peak)

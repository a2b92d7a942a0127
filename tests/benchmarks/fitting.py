"""The varpro benchmark: ``nox -s bench_varpro``."""

import time

import numpy as np
from scipy.optimize import least_squares

import qr_wy_diff as qd

from ..support import nist
from ..support.nist_models import MODELS, Fit, complex_step
from .harness import Contender, describe_machine, milliseconds, race, row, table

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


def certified():
    methods = {name: by_varpro(name) for name in ("exact", "kaufman", "golub-pereyra")}
    methods["least_squares"] = on_all_parameters
    fits = {f"{name} start {i + 1}": Fit(name, i) for name in MODELS for i in (0, 1)}
    runs = {name: {} for name in methods}
    for label, fit in fits.items():
        for name, solve in methods.items():
            seconds = []
            for _ in range(3):
                start = time.perf_counter()
                b, nfev, njev = solve(fit)
                seconds.append(time.perf_counter() - start)
            # Sorting forgives two terms of the same form that have changed places.
            if nist.digits(np.sort(b), np.sort(fit.data.certified)) >= 6:
                runs[name][label] = nfev, njev, min(seconds)
    common = set.intersection(*(set(solved) for solved in runs.values()))
    title = f"NIST: {len(fits)} runs, with totals over the {len(common)} that all solve"
    table(title, "method", "solved to 6 digits", "nfev", "njev", "seconds", "missed")
    for name, solved in runs.items():
        nfev, njev, seconds = np.sum([solved[label] for label in common], axis=0)
        missed = ", ".join(label for label in fits if label not in solved)
        row(name, len(solved), int(nfev), int(njev), f"{seconds:.2f}", missed)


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


def out_of_core(m):
    import dask.array as da

    t = da.linspace(0, 4, m, chunks=250_000)
    noise = da.random.default_rng(0).normal(0, 0.01, m, chunks=t.chunks)
    y = 2 * da.exp(-RATES[0] * t) + 5 * da.exp(-RATES[1] * t) + noise

    def run():
        start = time.perf_counter()
        fit = qd.varpro(
            lambda x: da.exp(-t[:, None] * x),
            y,
            START,
            basis_jac=lambda x: {(i, i): -t * da.exp(-x[i] * t) for i in range(2)},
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
        print(f"\nNIST's problems are left out: set {nist.VARIABLE} to their folder.")

    contenders = {name: Contender(many_curves, name) for name in ("varpro", "lstsq")}
    ours, peer = race(contenders, lambda x: np.allclose(x, RATES, 1e-3), 5).values()
    table(
        "256 times x 10,000 curves, in ms", "varpro", "least_squares around lstsq", "ratio"
    )
    row(milliseconds(ours), milliseconds(peer), f"{peer / ours:.1f}")

    table("Two decays on Dask", "rows", "seconds", "nfev + njev", "peak GB")
    for m in 10**6, 10**7, 10**8:
        contender = Contender(out_of_core, m, limit=900)
        seconds, evaluations = contender.receive()
        row(f"{m:,}", f"{seconds:.1f}", evaluations, f"{contender.peak_memory() / 1e9:.2f}")

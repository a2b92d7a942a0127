"""The benchmark of a fit as a layer: its speed, its growth and its verdicts."""

import runpy
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np

import qr_wy_diff as qd

from ..support.random_fits import FAMILIES, OUTCOMES, count_traced_outcomes
from .harness import Contender, describe_machine, milliseconds, race, row, table

COUNT, NEAR, FAR = 10_000, [0.5, 3], [5, 20]


def decays(m):
    """Return the rates, the amplitudes and the noise of curves of m points."""
    rng = np.random.default_rng(0)
    rates = rng.uniform([0.3, 2.5], [1, 6], (COUNT, 2))
    return rates, rng.uniform([1, 3], [3, 6], (COUNT, 2)), rng.normal(0, 0.02, (COUNT, m))


def rates_by_us(xp, t, y, start):
    def basis(x):
        return [xp.exp(-x[0] * t), xp.exp(-x[1] * t)]

    return qd.varpro_batch(basis, y, start, differentiable=True).x


def rates_by_optimistix(xp, t, y, start):
    import jax
    import optimistix

    def residual(p, data):
        return p[2] * xp.exp(-p[0] * data[0]) + p[3] * xp.exp(-p[1] * data[0]) - data[1]

    def fit(y):
        tolerance = 1e-6 if y.dtype == np.float64 else 1e-4
        solver = optimistix.LevenbergMarquardt(tolerance, tolerance)
        p = xp.array([*start, 2, 4.5], y.dtype)
        return optimistix.least_squares(residual, solver, p, (t, y), throw=False).value[:2]

    return jax.vmap(fit)(y)


def loss(xp, fit, t, start, rates, amplitudes, noise):
    """Return the squared error of the rates, and the share that is near the truth."""
    y = (amplitudes[:, :, None] * xp.exp(-rates[:, :, None] * t)).sum(1) + noise
    x = fit(xp, t, y, start)
    errors = xp.stack([xp.minimum(*x.T), xp.maximum(*x.T)]).T / rates - 1
    return (errors**2).mean(), (abs(errors) < 0.5).all(1).sum() / COUNT


def in_jax(fit, m, bits, start, with_gradient=True):
    import jax
    import optimistix  # noqa: F401  To import it is no part of compiling.

    jax.config.update("jax_enable_x64", bits == 64)
    t, *data = map(jax.numpy.asarray, (np.linspace(0, 4, m), *decays(m)))

    def job(t, *data):
        return loss(jax.numpy, fit, t, start, *data)

    began = time.perf_counter()
    function = (
        jax.value_and_grad(job, has_aux=True) if with_gradient else lambda *x: (job(*x), t)
    )
    program = jax.jit(function).lower(t, *data).compile()
    seconds = time.perf_counter() - began

    def summary(found):
        return seconds, float(found[0][1]), np.asarray(found[1])

    return lambda: jax.block_until_ready(program(t, *data)), summary


def in_torch(backward):
    import torch

    t, *data = map(torch.tensor, (np.linspace(0, 4, 32), *decays(32)))

    def forward():
        return loss(torch, rates_by_us, t.requires_grad_(), NEAR, *data)[0]

    value = forward()
    run = (
        (lambda: torch.autograd.grad(value, t, retain_graph=True)) if backward else forward
    )
    return run, lambda _: True


def against_optimistix():
    header = "ms", "optimistix, ms", "speed-up", "compiling, s", "optimistix, s", "solved"
    table(
        f"{COUNT:,} fits of two decays with a gradient", "case", *header, "gradients differ"
    )
    for m, bits, start in (32, 64, NEAR), (40, 64, NEAR), (32, 32, NEAR), (32, 64, FAR):
        contenders, summaries = {}, []
        for fit in rates_by_us, rates_by_optimistix:
            contenders[fit] = Contender(in_jax, fit, m, bits, start)
            contenders[fit].wait()  # Each compiles with the machine to itself.
        ours, peer = race(contenders, lambda x, kept=summaries: not kept.append(x)).values()
        seconds, solved, (gradient, expected) = zip(*summaries, strict=True)
        row(
            f"{m} points, float{bits}, from {start}",
            milliseconds(ours),
            milliseconds(peer),
            f"{peer / ours:.1f}",
            *(f"{x:.1f}" for x in seconds),
            " / ".join(f"{x:.1%}" for x in solved),
            f"{abs(gradient - expected).max() / abs(expected).max():.0e}",
        )


def backward_passes():
    table("The backward pass, in ms", "framework", "fit", "backward", "ratio")
    contenders = {x: Contender(in_jax, rates_by_us, 32, 64, NEAR, x) for x in (False, True)}
    fit, both = race(contenders, lambda _: True).values()
    timings = {"JAX": (fit, both - fit)}
    timings["PyTorch"] = race(
        {x: Contender(in_torch, x) for x in (False, True)}, bool
    ).values()
    for name, (fit, backward) in timings.items():
        row(name, milliseconds(fit), milliseconds(backward), f"{backward / fit:.2f}")


def global_fit(count):
    names = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "fit_global.py"))
    y = names["simulate"](count)
    return lambda: names["global_fit"](y), lambda fit: fit.success


def global_fits():
    table("The manual's global fit", "curves", "seconds", "peak MB")
    for count in 60, 600, 6000:
        contender = Contender(global_fit, count, limit=300)
        assert contender.receive()
        seconds = contender.time(3)
        row(f"{count:,}", f"{seconds:.2f}", f"{contender.peak_memory() / 1e6:.0f}")


def verdicts(count=35):
    import jax

    jax.config.update("jax_enable_x64", True)
    title = f"{4 * count * len(FAMILIES):,} random fits, in NumPy / under jit"
    table(title, "model", *OUTCOMES)
    totals = [Counter(), Counter()]
    for name in FAMILIES:
        counts = count_traced_outcomes(name, count).values()
        totals = [total + found for total, found in zip(totals, counts, strict=True)]
        row(name, *(" / ".join(str(x[outcome]) for x in counts) for outcome in OUTCOMES))
    row("all", *(" / ".join(str(x[outcome]) for x in totals) for outcome in OUTCOMES))


if __name__ == "__main__":
    describe_machine("jax", "optimistix", "torch")
    for part in against_optimistix, backward_passes, global_fits, verdicts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()

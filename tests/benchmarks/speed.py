"""The in-memory benchmark: ``nox -s bench``, or ``nox -s bench -- forward memory``."""

import argparse
import tracemalloc

import numpy as np

import qr_wy_diff as qd

from .contenders import Case, checker, gemm, in_jax, in_torch, ours
from .harness import Contender, describe_machine, milliseconds, race, row, table

THIN = [(50, 5), (500, 50), (2000, 200), (1000, 1000), (100_000, 50), (1_000_000, 16)]
BATCH = (10_000, 8, 4)
COMPLETE = [(500, 50), (2000, 200), (3000, 600)]


def against_peers(case):
    """Return our time, and those of JAX and PyTorch, for one case."""
    is_right = checker(case)
    contenders = {"ours": Contender(ours, case)}
    contenders["JAX"] = Contender(in_jax, case, limit=20)
    if case.mode == "reduced":
        contenders["PyTorch"] = Contender(in_torch, case)
    # PyTorch has no derivative for the complete Q of a tall matrix.
    return {"PyTorch": "no rule"} | race(contenders, is_right)


def gain(times):
    peers = [times[name] for name in ("JAX", "PyTorch") if not isinstance(times[name], str)]
    return min(peers, default=np.nan) / times["ours"]


def operations(case):
    """Return the textbook count of floating-point operations of a qr_jvp."""
    m, n = case.shape
    thin = 8 * m * n * n - n**3
    return thin if case.mode == "reduced" else thin + 6 * m * (m - n) * n + 4 * m * n * n


def forward(options):
    cases = [Case("reduced", shape) for shape in THIN]
    cases += [Case("reduced", shape, cond=1e6) for shape in THIN[2::2]]
    cases += [Case("reduced", BATCH), *(Case("complete", shape) for shape in COMPLETE)]
    seconds = race({"gemm": Contender(gemm, 2000)}, lambda error: abs(error) < 1e-9)["gemm"]
    rate = 2 * 2000**3 / seconds
    title = f"qr_jvp, in ms (gemm runs at {rate / 1e9:.0f} GFLOP/s)"
    table(title, "mode", "shape", "ours", "JAX", "PyTorch", "speed-up", "share of gemm")
    gains = {}
    for case in cases:
        times = against_peers(case)
        gains[case] = gain(times)
        large = len(case.shape) == 2 and operations(case) > 1e8
        share = f"{operations(case) / times['ours'] / rate:.0%}" if large else ""
        shown = (milliseconds(times[name]) for name in ("ours", "JAX", "PyTorch"))
        row(case.mode, case, *shown, f"{gains[case]:.2f}", share)
    if options.plot:
        plot(gains, options.plot)


def plot(gains, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7.5, 4), layout="constrained")
    labels = [f"{case.mode}, {case}" for case in gains]
    colours = ["tab:blue" if value >= 1 else "tab:red" for value in gains.values()]
    axes.bar_label(
        axes.barh(labels, list(gains.values()), color=colours), fmt="%.1f", padding=3
    )
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("time of the faster peer / time of qr_jvp")
    figure.savefig(path, dpi=110)


def reverse(options):
    table(
        "qr_vjp and its pullback, in ms",
        "mode",
        "shape",
        "ours",
        "JAX",
        "PyTorch",
        "speed-up",
    )
    cases = [Case("reduced", shape, "vjp") for shape in (*THIN[1:], BATCH)]
    for case in cases + [Case("complete", shape, "vjp") for shape in COMPLETE[1:]]:
        times = against_peers(case)
        shown = (milliseconds(times[name]) for name in ("ours", "JAX", "PyTorch"))
        row(case.mode, case, *shown, f"{gain(times):.2f}")


def reflections(options):
    table("Compact WY, in ms", "shape", "qr_wy", "qr_wy_jvp", "ratio", "qr_wy_vjp", "ratio")
    for shape in THIN[1:]:
        cases = {kind: Case("wy", shape, kind) for kind in ("value", "jvp", "vjp")}
        checks = {kind: checker(case) for kind, case in cases.items()}
        contenders = {kind: Contender(ours, case) for kind, case in cases.items()}
        value, *rest = race(contenders, checks, 5).values()
        cells = (cell for t in rest for cell in (milliseconds(t), f"{t / value:.2f}"))
        row(cases["value"], milliseconds(value), *cells)

    table("The derivative of Q_mp^T y, in ms", "shape", "kind", "ours", "JAX", "speed-up")
    for kind in "jvp", "vjp":
        case = Case("residual", (4000, 50), kind)
        times = against_peers(case)
        shown = (milliseconds(times[name]) for name in ("ours", "JAX"))
        row(case, kind, *shown, f"{gain(times):.0f}")


def frameworks(options):
    names = "framework", "mode", "shape", "kind", "our rule", "its own", "ours / its own"
    table("Our rules inside JAX and PyTorch, in ms", *names)
    thin = [("reduced", shape) for shape in THIN[1:5]]
    for name, make, rows in (
        ("JAX", in_jax, [*thin, ("complete", (2000, 200))]),
        ("PyTorch", in_torch, thin),
    ):
        for case in (
            Case(*mode_and_shape, kind)
            for mode_and_shape in rows
            for kind in ("jvp", "vjp")
        ):
            is_right = checker(case)
            contenders = {own: Contender(make, case, own) for own in (False, True)}
            mine, theirs = race(contenders, is_right, 5).values()
            shown = milliseconds(mine), milliseconds(theirs), f"{mine / theirs:.2f}"
            row(name, case.mode, case, case.kind, *shown)


def traced_peak(case):
    """Return the peak bytes of a qr_jvp, and the bytes of its inputs and outputs."""
    a, da, _ = case.data()
    tracemalloc.start()
    value, tangent = qd.qr_jvp(a, da, case.mode)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak + a.nbytes + da.nbytes, sum(x.nbytes for x in (a, da, *value, *tangent))


def memory(options):
    table("Peak memory of qr_jvp", "mode", "shape", "MB", "over inputs and outputs")
    cases = [Case("reduced", shape) for shape in (*THIN[2:], BATCH)]
    for case in cases + [Case("complete", shape) for shape in COMPLETE[1:]]:
        peak, least = traced_peak(case)
        row(case.mode, case, f"{peak / 1e6:.0f}", f"{peak / least:.2f}")

    table("Ten times the rows", "from", "to", "time ratio", "memory ratio")
    cases = Case("reduced", (100_000, 16)), Case("reduced", (1_000_000, 16))
    checks = {case: checker(case) for case in cases}
    times = race({case: Contender(ours, case) for case in cases}, checks)
    short, long = (traced_peak(case)[0] for case in cases)
    row(*cases, f"{times[cases[1]] / times[cases[0]]:.1f}", f"{long / short:.1f}")


SECTIONS = {f.__name__: f for f in (forward, reverse, reflections, frameworks, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--plot", help="where to save the plot of the forward section")
    options = parser.parse_args()
    describe_machine("jax", "torch")
    for name in options.sections or SECTIONS:
        SECTIONS[name](options)

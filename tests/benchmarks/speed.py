"""The in-memory benchmark: ``nox -s bench``, or ``nox -s bench -- forward memory``."""

import argparse
import tracemalloc
from functools import partial

import numpy as np

from . import filters, layers, solvers
from .chart import SpeedUp, plot
from .contenders import Case, checker, in_jax, in_torch, last_release, ours, package
from .harness import (
    Contender,
    best,
    describe_machine,
    milliseconds,
    race,
    row,
    table,
    time_rounds,
)

TALL = [(100_000, 50), (1_000_000, 16)]
SINGLE = [(50, 5), (256, 64), (500, 50), (2000, 200), (1000, 1000), *TALL, (64, 100_000)]
BATCHES = [(10_000, 8, 4), (256, 64, 32), (64, 1000, 32), (8, 50_000, 16)]
COMPLETE = [(500, 50), (2000, 200), (3000, 600)]
#: Other kinds of input, and the shapes that are timed with them.
KINDS = {"dtype": "float32"}, {"cond": 1e8}, {"mean": 3}
OTHER_INPUT = [(50, 5), (500, 50), (2000, 200), TALL[0], *BATCHES[::2]]
PEERS = "JAX", "PyTorch"
_SOLVED = [(100, 5), (2000, 200), *TALL]
_VALUES = [Case("lstsq", x, "value") for x in (*_SOLVED, (200, 2000), (10, 500_000))]
_VALUES += [
    Case("lstsq", TALL[0], "value", **kind) for kind in ({"mean": 3}, {"cond": 1e6})
]
_GRADIENTS = [Case("lstsq", shape, "grad") for shape in _SOLVED]
_BATCH, _COMPILED = (
    Case("lstsq", (20_000, 12, 3), "value"),
    Case("lstsq", (2000, 12, 3), "grad"),
)
#: The jobs of least squares, each with its contender, peers and cases.
LSTSQ = (
    ("x on NumPy", solvers.in_numpy, ["lstsq"], _VALUES),
    ("x on NumPy", solvers.in_numpy, ["normal equations"], [_BATCH]),
    ("gradient in JAX", solvers.in_jax, ["lstsq", "QR"], _GRADIENTS),
    ("gradient in JAX", solvers.in_jax, ["lstsq"], [_COMPILED]),
    ("compiling that", solvers.compiling_in_jax, ["lstsq"], [_COMPILED]),
    ("gradient in PyTorch", solvers.in_torch, ["QR"], _GRADIENTS),
)


def against_peers(case):
    """Return our times in each round, and those of JAX and PyTorch, for one case."""
    is_right = checker(case)
    contenders = {"ours": Contender(ours, case), "JAX": Contender(in_jax, case, limit=15)}
    if case.mode == "reduced":
        contenders["PyTorch"] = Contender(in_torch, case)
    # PyTorch has no derivative for the complete Q of a tall matrix.
    return {"PyTorch": "no rule"} | time_rounds(contenders, is_right)


def peer_table(title, cases):
    table(title, "mode", "shape", "ours", *PEERS, "speed-up", "middle rounds")
    speed_ups = {}
    for case in cases:
        times = against_peers(case)
        peers = [times[name] for name in PEERS if not isinstance(times[name], str)]
        peer = min(peers, key=min, default=[np.nan])
        # One round in which the machine stalled says nothing about either contender.
        ratios = np.sort(np.divide(peer, times["ours"]))[1:-1]
        found = SpeedUp(min(peer) / min(times["ours"]), ratios.min(), ratios.max())
        shown = (milliseconds(best(times[name])) for name in ("ours", *PEERS))
        spread = f"{found.least:.2f} to {found.most:.2f}"
        row(case.mode, case, *shown, f"{found.of_best_times:.2f}", spread)
        speed_ups[case] = found
    return speed_ups


def cells(*times):
    """Return the cells for two times, and for the second over the first."""
    failed = any(isinstance(time, str) for time in times)
    return *map(milliseconds, times), "" if failed else f"{times[1] / times[0]:.2f}"


def duel(case, make, first, second):
    """Return the cells for one contender with two lists of arguments."""
    is_right = checker(case)
    contenders = {i: Contender(make, case, *x) for i, x in enumerate((first, second))}
    return cells(*race(contenders, is_right).values())


def forward(options):
    cases = [Case("reduced", shape) for shape in (*SINGLE, *BATCHES)]
    cases += [Case("complete", shape) for shape in COMPLETE]
    speed_ups = peer_table("qr_jvp, in ms", [*cases, Case("residual", (4000, 50))])
    if options.plot:
        plot({f"{case.mode}, {case}": speed_ups[case] for case in cases}, options.plot)


def reverse(options):
    cases = [Case("reduced", shape, "vjp") for shape in (*SINGLE, *BATCHES)]
    cases += [Case("complete", COMPLETE[1], "vjp")]
    peer_table("qr_vjp and its pullback, in ms", cases)


def release(options):
    table("Against the last release, in ms", "job", "shape", "ours", "release", "speed-up")
    folder = last_release().name
    cases = [Case("reduced", shape) for shape in (*SINGLE, *BATCHES)]
    cases += [Case("complete", COMPLETE[0]), Case("r", TALL[1])]
    cases += [Case("reduced", x, **kind) for kind in KINDS for x in ((2000, 200), TALL[0])]
    for case in cases:
        row(f"qr_jvp, {case.mode}", case, *duel(case, ours, [], [folder]))
    for case in (Case("reduced", shape, "vjp") for shape in OTHER_INPUT):
        row("qr_vjp", case, *duel(case, ours, [], [folder]))
    cases = [
        Case("reduced", x, "grad") for x in ((16, 8), (2000, 200), BATCHES[0], TALL[0])
    ]
    cases += [Case("reduced", (2000, 200), "grad", **kind) for kind in KINDS]
    for name, make in zip(PEERS, (in_jax, in_torch), strict=True):
        for case in cases:
            row(f"gradient in {name}", case, *duel(case, make, [{}], [{}, folder]))
    for job, make, _, cases in LSTSQ:
        for case in cases:
            both = {x: Contender(make, case, "ours", x) for x in (None, folder)}
            row(f"lstsq, {job}", case, *cells(*race(both, solvers.checker(case)).values()))


def frameworks(options):
    title = "The gradient of a loss in Q and R, in ms"
    header = "its own", "qd.qr", "speed-up", "swapped", "speed-up"
    table(title, "framework", "shape", *header)
    shapes = [(16, 8), (256, 64), (2000, 200), (1000, 16, 8), *BATCHES[::3], *TALL]
    cases = [Case("reduced", shape, "grad") for shape in shapes]
    cases += [Case("reduced", shape, "grad", mean=3) for shape in ((2000, 200), *TALL)]
    for name, make in zip(PEERS, (in_jax, in_torch), strict=True):
        for case in cases:
            each = {
                i: Contender(make, case, x) for i, x in enumerate((None, {}, "swapped"))
            }
            peer, *own = race(each, checker(case)).values()
            row(
                name,
                case,
                milliseconds(peer),
                *(x for t in own for x in cells(t, peer)[::2]),
            )


def kalman(options):
    title = "The gradient of a square-root Kalman filter in JAX, in ms"
    table(title, "size", "our QR", "its own", "speed-up")
    for case in (filters.Filter(*x) for x in ((4,), (12,), (32,), (4, 16))):
        contenders = {x: Contender(filters.in_jax, case, x) for x in (True, False)}
        row(case, *cells(*race(contenders, filters.checker(case)).values()))


def other_input(options):
    title = "float32, a condition number of 1e8, and a mean of 3, in ms"
    table(title, "job", "shape", "ours", "its peer", "speed-up")
    jobs = [("qr_jvp", shape, ours, [], in_torch) for shape in OTHER_INPUT]
    for name, make in zip(PEERS, (in_jax, in_torch), strict=True):
        for shape in (16, 8), (2000, 200), TALL[0]:
            jobs.append((f"gradient in {name}", shape, make, [{}], make))
    for kind in KINDS:
        for job, shape, make, args, peer in jobs:
            case = Case("reduced", shape, "jvp" if make is ours else "grad", **kind)
            contenders = {
                "ours": Contender(make, case, *args),
                "peer": Contender(peer, case),
            }
            row(job, case, *cells(*race(contenders, checker(case)).values()))


def lstsq(options):
    title = "Least squares, in ms"
    table(title, "job", "shape", "ours", "baseline", "speed-up")
    for job, make, peers, cases in LSTSQ:
        for case in cases:
            contenders = {x: Contender(make, case, x) for x in ("ours", *peers)}
            own, *others = race(contenders, solvers.checker(case)).values()
            peer = min((x for x in others if not isinstance(x, str)), default=np.nan)
            row(job, case, milliseconds(own), milliseconds(peer), f"{peer / own:.2f}")


def layer(options):
    table(
        "The gradient of a ridge head, in ms",
        "features",
        "ours",
        "Cholesky",
        "ratio",
        "our error",
        "its error",
    )
    for head in layers.HEADS:
        errors = {}
        tests = {x: partial(layers.keep_error, errors, x) for x in ("ours", "Cholesky")}
        own, peer = race(
            {x: Contender(layers.head, head, x) for x in tests}, tests
        ).values()
        shown = (f"{errors[x]:.0e}" for x in tests)
        row(head, milliseconds(own), milliseconds(peer), f"{own / peer:.2f}", *shown)

    table("The cost of weights, in ms", "job", "shape", "without", "with", "ratio")
    for job in layers.WEIGHTED:
        for shape in (2000, 200), *TALL:
            case = Case("lstsq", shape)
            both = {x: Contender(layers.weighted, case, job, x) for x in (False, True)}
            row(job, case, *cells(*race(both, lambda x: x < 1e-8).values()))

    table("The spellings of lstsq, in ms", "job", "shape", "ours", "its own", "speed-up")
    for job, make in (
        ("gradient in JAX", solvers.in_jax),
        ("gradient in PyTorch", solvers.in_torch),
    ):
        for shape in (100, 5), (2000, 200), (10_000, 50):
            case = Case("lstsq", shape, "grad")
            both = {x: Contender(make, case, x) for x in ("spelling", "lstsq")}
            row(job, case, *cells(*race(both, solvers.checker(case)).values()))

    table("Rolling regression", "rows", "input, MB", "MB beyond the results", "ms")
    for length in 20_000, 200_000:
        row(f"{length:,}", *layers.rolling(length))


def singular(options):
    title = "The cost of allow_singular at full rank, in ms"
    table(title, "library", "shape", "without", "with", "ratio")
    on = {"allow_singular": True}
    for shape in (50, 5), (500, 50), BATCHES[0], TALL[0]:
        case = Case("reduced", shape)
        row("NumPy", case, *duel(case, ours, [], [None, on]))
        for name, make in zip(PEERS, (in_jax, in_torch), strict=True):
            row(name, case, *duel(case._replace(kind="grad"), make, [{}], [on]))


def sweep(options):
    from ..support.singular import gram_error

    header = "rtol", "in float64", "worst error", "in float32", "worst error"
    table("The derivative of R^T R as a column nears two others", *header)
    for sixths in range(2, 6):
        cells = []
        for dtype in "float64", "float32":
            eps = float(np.finfo(dtype).eps)
            rtol, gaps = eps ** (sixths / 6), [*np.geomspace(1, eps / 100, 120), 0]
            cells += [rtol, max(gram_error(gap, dtype, rtol) for gap in gaps)]
        row(f"eps^({sixths}/6)", *(f"{cell:.0e}" for cell in cells))


def memory(options):
    table("Memory that qr_jvp allocates, in MB", "mode", "shape", "peak", "its results")
    cases = [Case("reduced", shape) for shape in (*SINGLE[3:], *BATCHES[::3])]
    cases += [Case("r", TALL[1], cond=1e12), Case("complete", COMPLETE[1])]
    for case in cases:
        qd, (a, da, _) = package(), case.data()
        tracemalloc.start()
        results = qd.qr_jvp(a, da, case.mode)
        held, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        del results
        row(case.mode, case, f"{peak / 1e6:.0f}", f"{held / 1e6:.0f}")


SECTIONS = {
    f.__name__: f
    for f in (
        *(forward, reverse, release, frameworks, kalman, other_input),
        *(lstsq, layer, singular, sweep, memory),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--plot", help="where to save the plot of the forward section")
    options = parser.parse_args()
    describe_machine("jax", "torch")
    for name in options.sections or SECTIONS:
        SECTIONS[name](options)

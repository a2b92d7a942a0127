"""What each route gains: ``nox -s bench_routes``, or ``-- jax`` for one library.

A route is turned off by taking its row out of the table, so that the next one that fits
gets the matrix. The last row for a kind of matrix has nothing to be compared with.
"""

import sys

import numpy as np

from .harness import Contender, describe_machine, race, row, table

#: For each route, the shapes at which it does best.
SHAPES = {
    "numpy": {
        "geqrf and orgqr": [(16, 8), (256, 16)],
        "CholeskyQR in threads": [(500_000, 8), (100_000, 50)],
        "CholeskyQR in BLAS": [(40_000, 100), (20_000, 200)],
        "leading columns": [(10, 50_000), (64, 8192)],
        "one step of CholeskyQR": [(4000, 128), (16, 2048, 32)],
        "geqrt in blocks": [(512, 512), (1500, 1500)],
        "column loop": [(20_000, 8, 4), (2000, 16, 8)],
        "one by one": [(8, 256, 256), (16, 2000, 8)],
    },
    "jax": {
        "column loop": [(20_000, 4, 2), (20_000, 12, 3), (2000, 8, 4)],
        "geqrf and substitution": [(500, 8, 4), (2000, 16, 8)],
        "one step of CholeskyQR": [(100_000, 8), (20_000, 100)],
    },
    "torch": {
        "NumPy's geqrf and orgqr": [(16, 8)],
        "NumPy's CholeskyQR in threads": [(500_000, 8), (100_000, 50)],
        "NumPy's column loop": [(20_000, 8, 4)],
        "one step of CholeskyQR": [(4000, 64), (20_000, 200)],
    },
    "dask": {
        "TSQR, CholeskyQR by blocks": [(800_000, 16)],
        "TSQR, CholeskyQR by slabs": [(80_000, 128)],
    },
}
JOBS = "value", "gradient"


def contender(library, without, shape, mean, job):
    """Return the call to time, in a process where the routes `without` do not exist."""
    import qr_wy_diff as qd
    from qr_wy_diff._backends import library_for

    rng = np.random.default_rng(0)
    a, bar = rng.normal(mean, 1, shape), rng.normal(0, 1, (*shape[:-1], min(shape[-2:])))

    def explicit(a, bar):
        return qd.qr(a) if job == "value" else (qd.qr_vjp(a)[1]((bar, None)),)

    if library == "numpy":
        run = explicit
    elif library == "dask":
        import dask.array as da

        a, bar = (da.from_array(x, (len(x) // 8, -1), name=False) for x in (a, bar))

        def run(a, bar):
            return da.compute(*explicit(a, bar))
    elif library == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        a, bar = jax.numpy.asarray(a), jax.numpy.asarray(bar)
        gradient = jax.grad(lambda a, bar: (qd.qr(a).Q * bar).sum(), (0,))
        compiled = jax.jit(explicit if job == "value" else gradient)

        def run(a, bar):
            return jax.block_until_ready(compiled(a, bar))
    else:
        import torch

        a, bar = torch.tensor(a, requires_grad=job != "value"), torch.tensor(bar)

        def run(a, bar):
            return qd.qr(a) if job == "value" else torch.autograd.grad(qd.qr(a).Q, a, bar)

    kind = type(library_for(a))
    kind.routes = [route for route in kind.routes if route.name not in without]
    return lambda: run(a, bar), lambda results: float((results[0] ** 2).sum())


def gain(library, without, *case):
    """Return the time without some routes over the time with them."""
    contenders = {off: Contender(contender, library, off, *case) for off in ((), without)}
    summaries = []

    def agrees(summary):
        summaries.append(summary)
        return np.isclose(summary, summaries[0], 1e-6)

    seconds = race(contenders, agrees, 3, 0.15)
    failures = [x for x in seconds.values() if isinstance(x, str)]
    return failures[0] if failures else f"{seconds[without] / seconds[()]:.2f}"


if __name__ == "__main__":
    describe_machine()
    for library in sys.argv[1:] or SHAPES:
        header = (f"{job}, mean {mean}" for mean in (0, 3) for job in JOBS)
        table(f"{library}: the gain of each route", "route", "shape", *header)
        for route, shapes in SHAPES[library].items():
            for shape in shapes:
                gains = (
                    gain(library, (route,), shape, m, job) for m in (0, 3) for job in JOBS
                )
                row(route, " x ".join(f"{size:,}" for size in shape), *gains)

"""What each route gains: ``nox -s bench_routes``, or ``-- jax`` for one library.

A route is turned off by taking its row out of the table, so that the next one that fits
gets the matrix. The last row for a kind of matrix has nothing to be compared with.
"""

import sys

import numpy as np

from .harness import Contender, describe_machine, race, row, table

#: For each route, the shapes and the jobs at which it does best. A job is a function, with
#: its gradient if it ends in a prime.
CASES = {
    "numpy": {
        "geqrf and orgqr": [((16, 8), "qr")],
        "CholeskyQR in threads": [((500_000, 8), "qr")],
        "CholeskyQR in BLAS": [((40_000, 100), "lstsq"), ((40_000, 100), "qr'")],
        "leading columns": [((10, 50_000), "qr")],
        "one step of CholeskyQR": [((16, 2048, 32), "qr")],
        "geqrt in blocks": [((512, 512), "qr"), ((512, 512), "qr'")],
        "column loop": [((20_000, 8, 4), "qr")],
        "one by one": [((8, 256, 256), "qr")],
    },
    "jax": {
        "column loop": [((20_000, 4, 2), "qr'")],
        "one step of CholeskyQR": [((100_000, 8), "qr")],
    },
    "torch": {
        "NumPy's geqrf and orgqr": [((16, 8), "qr'")],
        "NumPy's CholeskyQR in threads": [((500_000, 8), "lstsq")],
        "NumPy's column loop": [((20_000, 8, 4), "qr'")],
        "one step of CholeskyQR": [((20_000, 200), "qr")],
    },
    "dask": {
        "TSQR, CholeskyQR by blocks": [((800_000, 16), "qr")],
        "TSQR, CholeskyQR by slabs": [((80_000, 128), "qr")],
    },
}


def contender(library, without, shape, job, mean):
    """Return the call to time, in a process that lacks the route named `without`."""
    import qr_wy_diff as qd
    from qr_wy_diff._backends import library_for

    rng, is_gradient = np.random.default_rng(0), job.endswith("'")
    a, b = rng.normal(mean, 1, shape), rng.normal(0, 1, (*shape[:-1], 1))

    def value(a):
        return qd.qr(a).Q if job.startswith("qr") else qd.lstsq(a, b).x

    def loss(a):
        return (value(a) ** 3).sum()

    if library == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        a, compiled = (
            jax.numpy.asarray(a),
            jax.jit(jax.grad(loss) if is_gradient else value),
        )

        def run():
            return compiled(a).block_until_ready()
    elif library == "torch":
        import torch

        a, b = torch.tensor(a, requires_grad=is_gradient), torch.tensor(b)

        def run():
            return torch.autograd.grad(loss(a), a)[0] if is_gradient else value(a)
    elif library == "dask":
        import dask.array as da

        a = da.from_array(a, (len(a) // 8, -1), name=False)

        def run():
            return value(a).compute()
    else:

        def run():
            return qd.qr_vjp(a)[1]((a, None)) if is_gradient else value(a)

    kind = type(library_for(a))
    kind.routes = [route for route in kind.routes if route.name != without]
    return run, lambda result: float((result**2).sum())


def gain(library, route, *case):
    """Return the time without a route over the time with it."""
    contenders = {off: Contender(contender, library, off, *case) for off in (None, route)}
    summaries = []

    def agrees(summary):
        summaries.append(summary)
        return np.isclose(summary, summaries[0], 1e-6)

    seconds = race(contenders, agrees, 6, 0.15)
    failures = [x for x in seconds.values() if isinstance(x, str)]
    return failures[0] if failures else f"{seconds[route] / seconds[None]:.2f}"


if __name__ == "__main__":
    describe_machine()
    for library in sys.argv[1:] or CASES:
        table(
            f"{library}: the gain of each route",
            "route",
            "shape",
            "job",
            "mean 0",
            "mean 3",
        )
        for route, cases in CASES[library].items():
            for shape, job in cases:
                gains = (gain(library, route, shape, job, mean) for mean in (0, 3))
                row(route, " x ".join(f"{size:,}" for size in shape), job, *gains)

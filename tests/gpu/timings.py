"""Our time beside that of the library's own function, with the device waited for."""

import time
from functools import partial

import numpy as np

import qr_wy_diff as qd

from ..benchmarks.harness import milliseconds
from ..support import batches
from ..support.common import random


def best_seconds(xp, call):
    """Return the best of a few calls, after one that compiles."""
    times = []
    while len(times) < 2 or (len(times) < 20 and sum(times[1:]) < 0.3):
        start = time.perf_counter()
        xp.wait(call())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def compare(xp, what, ours, peer, theirs):
    own = best_seconds(xp, ours)
    text = f"{what} takes {milliseconds(own)} ms"
    try:
        other = best_seconds(xp, theirs)
    except Exception as error:
        return f"{text}, and {peer} raises {type(error).__name__}"
    return f"{text}, and {peer} {milliseconds(other)} ms: a speed-up of {other / own:.2f}"


def against_own(xp, functions, *shapes):
    """Time the value, or in a framework the gradient too. The data is not centred."""
    args = tuple(xp.put(random(x, "float32", i) + 1) for i, x in enumerate(shapes))

    def prepared(function):
        if not xp.has_autodiff:
            return partial(function, *args)
        loss = lambda *args: (function(*args)[0] ** 3).sum()  # noqa: E731
        return partial(xp.compile(xp.gradient(loss)), args)

    ours, theirs = map(prepared, functions)
    what = "the gradient" if xp.has_autodiff else "the value"
    return compare(xp, what, ours, "the library's own", theirs)


def qr(shape, small, xp):
    return against_own(xp, (qd.qr, xp.xp.linalg.qr), xp.size(shape, small))


def lstsq(shape, small, xp):
    shape, own = xp.size(shape, small), partial(xp.xp.linalg.lstsq, rcond=None)
    if len(shape) > 2 and hasattr(xp, "jax"):
        own = xp.jax.vmap(own)
    elif len(shape) > 2 and not xp.has_autodiff:  # CuPy's takes no batch.
        own = lambda a, b: xp.xp.linalg.pinv(a) @ b  # noqa: E731
    return against_own(xp, (qd.lstsq, own), shape, (*shape[:-1], 1))


def fits(xp):
    """No library has a fitter of its own, so the peer is ours on the host."""
    y = np.float32(batches.image((xp.size(50_000, 20),))[0])
    t, on_device = xp.put(np.float32(batches.T)), xp.put(y)
    basis = lambda x: [xp.xp.exp(-x[0] * t), xp.xp.exp(-x[1] * t)]  # noqa: E731
    fit = xp.compile(lambda y: qd.varpro_batch(basis, y, batches.X0).x)
    on_host = partial(qd.varpro_batch, batches.decays, y, batches.X0)
    return compare(xp, "the fit", partial(fit, on_device), "ours on NumPy", on_host)


def tasks(library):
    """Return the timings by name. Each takes the device."""
    return {
        "time of qr, 1,000,000 x 16": partial(qr, (1_000_000, 16), (200, 4)),
        "time of qr, 2,048 x 2,048": partial(qr, (2048, 2048), (8, 8)),
        "time of qr, 10,000 of 16 x 8": partial(qr, (10_000, 16, 8), (40, 8, 4)),
        "time of lstsq, 1,000,000 x 16": partial(lstsq, (1_000_000, 16), (200, 4)),
        # PyTorch's own gradient needs an m x m matrix, so it cannot do the one above.
        "time of lstsq, 10,000 x 200": partial(lstsq, (10_000, 200), (40, 8)),
        "time of lstsq, 10,000 of 12 x 3": partial(lstsq, (10_000, 12, 3), (40, 12, 3)),
        "time of 50,000 fits": fits,
    }

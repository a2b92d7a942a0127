"""The choice of route, just on each side of each threshold, and the hard matrices there."""

import numpy as np
import pytest
import scipy.linalg

import qr_wy_diff as qd

from ..support.common import DTYPES, adjoint, assert_close, conditioned, random
from ..support.libraries import LIBRARIES, Jax
from ..support.routes import by_route, watching
from .checks import RUN_ALL, check_job
from .drivers import Job
from .least_squares import check_lstsq

#: For each route, the shapes at the edges of its condition. The first gets the hard
#: matrices: its sums are the longest, or XLA fuses the most.
EDGES = {
    "numpy": {
        "geqrf and orgqr": [(2048, 4), (32, 32)],
        "geqrt": [(65_535, 4), (33, 32), (2049, 4), (19_660, 5), (895, 112), (513, 256)],
        "geqrt in blocks": [(256, 256), (512, 256)],
        "CholeskyQR in threads": [(65_536, 4), (19_661, 5), (1093, 90)],
        "CholeskyQR in BLAS": [(1093, 91), (896, 112)],
        "column loop": [(256, 64, 2), (256, 16, 8)],
        "stacked geqrf": [(2, 20_000, 3), (255, 16, 8), (256, 17, 8), (256, 65, 2)],
    },
    "strict": {"linalg.qr": [(260, 4)], "TSQR on linalg.qr": [(20_000, 4), (261, 4)]},
    "mlx": {"TSQR on linalg.qr": [(20_000, 4)]},
    "cupy": {"geqrf": [(20_000, 4), (32, 8, 4)], "column loop": [(33, 8, 4)]},
    "dask": {
        "TSQR, NumPy's QR": [(4094, 4), (398, 50)],
        "TSQR, CholeskyQR by blocks": [(4096, 4), (400, 50), (720, 90)],
        "TSQR, CholeskyQR by slabs": [(728, 91)],
    },
    "jax": {
        "column loop": [(1000, 8, 4), (1000, 16, 4)],
        "geqrf and elementwise products": [(1000, 16, 5), (1000, 16, 8)],
        "geqrf and substitution": [(64, 16, 5), (64, 16, 8), (999, 16, 4)],
        "CholeskyQR": [(43_691, 3), (2048, 64)],
        "geqrf, one at a time": [
            (43_690, 3),
            (63, 16, 4),
            (64, 17, 4),
            (64, 16, 9),
            (2079, 65),
        ],
    },
    "torch": {
        "NumPy's geqrf and orgqr": [(341, 3)],
        "NumPy's CholeskyQR in threads": [(19_661, 5)],
        "geqrf, or TSQR at a small pivot": [(2, 100_000, 2), (1024, 4), (19_660, 5)],
        "geqrf": [(1023, 4), (256, 4), (2, 5, 3), (1039, 130)],
    },
}
CASES = [
    (library, route, shape)
    for library, routes in EDGES.items()
    for route, shapes in routes.items()
    for shape in shapes
]


def in_double(a, da, signs):
    """Stand in for the 70-digit reference, with LAPACK and the textbook's derivative."""
    a, da = (x.astype(np.promote_types(x.dtype, float)) for x in (a, da))
    Q, R = np.linalg.qr(a)
    flips = np.where((R.diagonal().real < 0) == signs, 1, -1)
    Q, R = Q * flips, R * flips[:, None]
    B = scipy.linalg.solve_triangular(R, da.T, trans="T").T
    E = adjoint(Q) @ B
    rotation = (
        np.tril(E, -1) - adjoint(np.tril(E, -1)) + np.diag(E.diagonal() - E.diagonal().real)
    )
    return {"Q": Q, "R": R}, {"Q": B + Q @ (rotation - E), "R": (E - rotation) @ R}, 1


def library_for(name, shape):
    xp = LIBRARIES[name]()
    xp.chunk_shape = -(-shape[-2] // 2), -1
    return xp


@pytest.mark.parametrize(("library", "route", "shape"), CASES, ids=str)
def test_the_shape_chooses_the_route(library, route, shape):
    xp = library_for(library, shape)
    with by_route(xp, route):
        if isinstance(xp, Jax):
            xp.jax.jit(lambda a: qd.qr(a)).lower(random(shape))
        else:
            qd.qr(xp.put(random(shape)))


def natural_cases():
    for library, routes in EDGES.items():
        for route, (shape, *_) in routes.items():
            # For a wider matrix, checking in more than double precision takes too long.
            for dtype in DTYPES if RUN_ALL and shape[-1] <= 8 else ["float32"]:
                yield library, route, shape, dtype


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "route", "shape", "dtype"), [*natural_cases()], ids=str
)
def test_hard_matrices_at_a_natural_shape(library, route, shape, dtype):
    xp = library_for(library, shape)
    with by_route(xp, route):
        check_job(xp, Job("reduced"), shape, dtype, in_double)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "route", "shape", "dtype"),
    [*natural_cases()][:: 1 if RUN_ALL else 3],
    ids=str,
)
def test_lstsq_at_a_natural_shape(library, route, shape, dtype):
    xp = library_for(library, shape)
    with watching(xp) as ran:
        check_lstsq(xp, shape, dtype)
    assert route in ran


def test_cholesky_qr_in_jax_needs_no_fallback_when_well_conditioned(monkeypatch):
    xp, a = Jax(), random((43_691, 3))
    broken = lambda self, ops, a, _: qd.QR(a * np.nan, a[:3] * np.nan)  # noqa: E731
    monkeypatch.setattr("qr_wy_diff._libraries.jax.householder.Lapack.thin_qr", broken)
    function = xp.jax.jit(lambda a: qd.qr(a).Q)
    assert np.isfinite(xp.call(function, a)).all()
    assert np.isnan(xp.call(function, a + 100)).all()


@pytest.mark.parametrize("library", ["numpy", "dask"])
@pytest.mark.parametrize("shape", [(19_661, 5), (1093, 91)], ids=str)
@pytest.mark.parametrize("cond", [1, 1e12])
def test_cholesky_qr_on_numpy_converges_without_a_fallback(
    monkeypatch, library, shape, cond
):
    xp, a = library_for(library, shape), conditioned(shape, cond)
    monkeypatch.delattr("qr_wy_diff._libraries.numpy.sweeps.Sweeps.thin_qr")
    monkeypatch.delattr("qr_wy_diff._engine.chunks.Chunks.thin_qr")
    Q, R = xp.call(qd.qr, a)
    assert_close((Q.T @ Q, Q @ R), (np.eye(shape[1]), a), 1e-14)

"""The choice of route, just on each side of each threshold, and the hard matrices there."""

from unittest.mock import patch

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._core.protocol.householder import Tsqr

from ..support.common import DTYPES, assert_close, conditioned, eps, random
from ..support.conformance.checks import RUN_ALL, check_job, factor_errors, in_double
from ..support.conformance.drivers import Job
from ..support.conformance.least_squares import check_lstsq
from ..support.libraries import LIBRARIES, Jax
from ..support.routes import by_route, library_of, watching

#: For each route, the shapes at the edges of its condition. The first gets the hard
#: matrices: its sums are the longest, or XLA fuses the most.
EDGES = {
    "numpy": {
        "geqrf and orgqr": [(16_384, 4), (64, 64)],
        "geqrt": [
            (65_535, 4),
            (65, 64),
            (16_385, 4),
            (19_660, 5),
            (513, 256),
            (40, 319),
            (4095, 32),
            (1023, 128),
        ],
        "geqrt in blocks": [(256, 256), (512, 256)],
        "one step of CholeskyQR": [(4095, 33), (1024, 128), (4127, 129), (8, 512, 32)],
        "CholeskyQR in threads": [(65_536, 4), (19_661, 5), (4096, 90), (5, 4096, 5)],
        "CholeskyQR in BLAS": [(4096, 91), (4128, 129)],
        "leading columns": [(8, 4100), (40, 320), (300, 2, 16)],
        "column loop": [(128, 64, 2), (128, 16, 8)],
        "one by one": [
            (2, 20_000, 3),
            (2, 64, 32),
            (5, 4095, 5),
            (2, 1024, 3),
            (7, 512, 32),
            (9, 511, 32),
        ],
        "stacked geqrf": [
            (8, 1023, 3),
            (127, 16, 8),
            (128, 17, 8),
            (128, 65, 2),
            (2, 63, 32),
        ],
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
        "one step of CholeskyQR": [(43_691, 3), (2048, 64)],
        "geqrf, a few at a time": [
            (43_690, 3),
            (999, 16, 4),
            (1000, 17, 4),
            (1000, 16, 5),
            (2079, 65),
        ],
    },
    "torch": {
        "NumPy's geqrf and orgqr": [(341, 3)],
        "NumPy's CholeskyQR in threads": [(19_661, 5), (2, 100_000, 2), (4096, 64)],
        "NumPy's column loop": [(1000, 16, 4)],
        "one step of CholeskyQR": [(6143, 16), (1024, 16), (2, 1040, 130), (4096, 65)],
        "geqrf, or TSQR at a small pivot": [(2, 32_767, 2), (1024, 15), (19_660, 5)],
        "geqrf": [(1023, 4), (256, 4), (999, 16, 4), (1000, 16, 5), (1039, 130)],
    },
}
CASES = [
    (library, route, shape)
    for library, routes in EDGES.items()
    for route, shapes in routes.items()
    for shape in shapes
]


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
    # Some thresholds are lower for a complex matrix.
    with by_route(xp, route, force="complex" in dtype):
        check_job(xp, Job("reduced"), shape, dtype, in_double)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "route", "shape", "dtype"),
    [*natural_cases()][:: 1 if RUN_ALL else 3],
    ids=str,
)
@pytest.mark.extended_if("jax", "mlx")
def test_lstsq_at_a_natural_shape(library, route, shape, dtype):
    xp = library_for(library, shape)
    with watching(xp) as ran:
        check_lstsq(xp, shape, dtype)
    assert route in ran


def test_cholesky_qr_in_jax_needs_no_fallback_when_well_conditioned(monkeypatch):
    xp, a = Jax(), random((43_691, 3))
    broken = lambda self, ops, a, _: qd.QR(a * np.nan, a[:3] * np.nan)  # noqa: E731
    monkeypatch.setattr("qr_wy_diff._backends.jax.householder.JaxLapack.thin_qr", broken)
    function = xp.jax.jit(lambda a: qd.qr(a).Q)
    assert np.isfinite(xp.call(function, a)).all()
    assert np.isnan(xp.call(function, a + 100)).all()
    # A row of padding at the top leaves a sign to rounding, which least squares may.
    masked = xp.jax.jit(lambda a, w: qd.lstsq(a, a[:, 0], sample_weight=w, rcond=0).x)
    assert_close(xp.call(masked, a, np.arange(len(a)) != 1), np.eye(3)[0])


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(2100, 64), (4, 1024, 32)], ids=str)
def test_one_step_of_cholesky_qr_needs_no_fallback_when_well_conditioned(
    library, dtype, shape
):
    xp, a = LIBRARIES[library](), random(shape, dtype)
    lapack = library_of(xp).plan(xp.put(a)).route.householder.lapack
    with patch.object(lapack, "thin_qr", wraps=lapack.thin_qr) as fallback:
        assert_close(xp.call(qd.qr, a), np.linalg.qr(a), 50 * eps(dtype))
        assert not fallback.called
        xp.call(qd.qr, a + 1)
        assert fallback.called


@pytest.mark.parametrize(("library", "allowed"), [("numpy", 8), ("torch", 40)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_one_step_of_cholesky_qr_on_entries_of_one_size(library, allowed, dtype):
    """Their squares all round one way. PyTorch's own QR loses about 100 eps here."""
    xp, a = LIBRARIES[library](), 0.3 * np.sign(random((4095, 33), dtype))
    a[:, 0] = 0.7
    with by_route(xp, "one step of CholeskyQR"):
        Q, R = xp.call(qd.qr, a)
    assert (factor_errors(a, Q, R) < allowed * eps(dtype)).all()


@pytest.mark.parametrize(("cond", "again"), [(1e9, False), (1e15, True)])
def test_pytorch_factorises_again_only_where_rounding_may_hide_the_rank(cond, again):
    xp, a = LIBRARIES["torch"](), conditioned((2000, 8), cond)
    with patch.object(
        Tsqr, "reflections", autospec=True, side_effect=Tsqr.reflections
    ) as tsqr:
        xp.call(qd.qr, a)
    assert tsqr.called == again


@pytest.mark.parametrize("library", ["numpy", "dask"])
@pytest.mark.parametrize("shape", [(19_661, 5), (4096, 91)], ids=str)
@pytest.mark.parametrize("cond", [1, 1e12])
def test_cholesky_qr_on_numpy_converges_without_a_fallback(
    monkeypatch, library, shape, cond
):
    xp, a = library_for(library, shape), conditioned(shape, cond)
    monkeypatch.delattr("qr_wy_diff._backends.numpy.sweeps.Sweeps.thin_qr")
    monkeypatch.delattr("qr_wy_diff._backends.engine.chunks.Chunks.thin_qr")
    Q, R = xp.call(qd.qr, a)
    assert_close((Q.T @ Q, Q @ R), (np.eye(shape[1]), a), 2e-14)

"""The NumPy adapter's paths for large, very tall and many small matrices."""

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import (
    DOUBLE,
    DTYPES,
    FORMS,
    adjoint,
    assert_close,
    central_difference,
    conditioned,
    eps,
    pairing,
    parts,
    pull,
    random,
)

LARGE = [
    (300, 90),
    (410, 410),
    (130, 200),
    (700, 300),
    (700, 100),
    (40_000, 5),
    (400, 8, 4),
    (3, 90, 70),
]


@pytest.mark.parametrize("shape", LARGE, ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.slow
def test_large_shapes(shape, dtype, order):
    a, da = (random(shape, dtype, seed).copy(order) for seed in (0, 1))
    assert_close(qd.qr(a), np.linalg.qr(a), 1e-11)
    h, tau = np.linalg.qr(a, mode="raw")
    assert_close(qd.qr_factored(a), qd.from_geqrf(h.mT, tau), 1e-11)
    for name in ["reduced", "wy"] + ["complete"] * (shape[-2] < 1000):
        form = FORMS[name]
        tangent = form.jvp(a, da)[1]
        assert_close(tangent, central_difference(form.value, a, da, 1e-7), 1e-5)
        bars = tuple(random(x.shape, dtype, 2).copy(order) for x in parts(tangent))
        a_bar = pull(form.vjp(a)[1], bars)
        assert pairing(a_bar, da) == pytest.approx(pairing(bars, tangent), rel=1e-9)


@pytest.mark.parametrize(
    "shape", [(300, 300), (700, 300), (40_000, 5), (400, 4, 4)], ids=str
)
def test_large_reduced_input(shape):
    a = np.broadcast_to(np.eye(*shape[-2:]), shape)
    da = random(shape)
    assert_close(qd.qr_jvp(a, da)[1], central_difference(qd.qr, a, da, 1e-8), 1e-6)


def tall_matrices(dtype):
    m, n = 30_000, 6
    groups = np.arange(m) % n
    rare = random((m, n), dtype)
    rare[:, 2] = np.arange(m) == 12_345
    return {
        "ill conditioned": conditioned((m, n), 0.01 / eps(dtype), dtype),
        "Vandermonde": np.vander(np.linspace(0, 1, m), n).astype(dtype),
        "heavy tails": random((m, n), dtype) / random((m, 1), dtype, 1) ** 2,
        "indicators": np.eye(n, dtype=dtype)[groups],
        "rare indicator": rare,
        "rank one": np.ones((m, n), dtype),
        "tiny": random((m, n), dtype) * np.finfo(dtype).smallest_normal * 1e4,
        "huge": random((m, n), dtype) * (np.finfo(dtype).max / 1e4),
    }


@pytest.mark.parametrize("dtype", DTYPES)
def test_very_tall_input_is_as_stable_as_lapack(dtype):
    for name, a in tall_matrices(dtype).items():
        Q, R = (x.astype(complex) for x in qd.qr(a))
        scale = np.abs(a).max(axis=0)
        residual = np.linalg.norm(Q @ (R / scale) - a / scale, axis=0)
        limit = 200 if name in ("rank one", "indicators") else 30
        assert (residual <= limit * eps(dtype) * np.linalg.norm(a / scale, axis=0)).all(), (
            name
        )
        assert np.abs(adjoint(Q) @ Q - np.eye(6)).max() <= limit * eps(dtype), name


@pytest.mark.parametrize("shape", [(700, 100), (40_000, 8)], ids=str)
@pytest.mark.parametrize("cond", [3, 1e4, 1e7, 1e12])
def test_the_cholesky_path_keeps_the_accuracy_of_reflections(shape, cond):
    """A batch of one goes through LAPACK alone, which is itself off by 30 cond eps."""
    a, da = conditioned(shape, cond), random(shape)
    for jvp in qd.qr_jvp, qd.qr_wy_jvp:
        for found, expected in zip(jvp(a, da), jvp(a[None], da), strict=True):
            assert_close(found, tuple(x[0] for x in expected), 100 * cond * eps(float))
    Q, R = qd.qr(a)
    assert_close(Q.T @ Q, np.eye(shape[1]), 30 * eps(float))
    residual, size = (np.linalg.norm(x, axis=0) for x in (Q @ R - a, a))
    assert (residual <= 10 * eps(float) * size).all()


@pytest.mark.parametrize("first", [0.0, -0.0])
def test_very_tall_input_keeps_the_signs_of_zero_pivots(first):
    a = np.eye(5)[np.random.default_rng(0).integers(0, 5, 40_000)]
    a[:5] = np.eye(5)[4]
    a[0, 0] = first
    assert_close(qd.qr(a), np.linalg.qr(a), 1e-11)


@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize("pivoting", [False, True])
@pytest.mark.parametrize("batch", [(9001,), (3, 3001)])
def test_a_batch_that_is_done_in_parts(mode, pivoting, batch):
    a, da = random((2, *batch, 8, 4))
    whole = qd.qr_jvp(a, da, mode, pivoting=pivoting)
    for index in np.s_[..., :3, :, :], np.s_[..., -3:, :, :]:
        few = qd.qr_jvp(a[index], da[index], mode, pivoting=pivoting)
        for found, expected in zip(whole, few, strict=True):
            assert type(found) is type(expected)
            both = found, expected
            for x, y in zip(*both, strict=True) if isinstance(found, tuple) else [both]:
                assert_close(x[index[: x.ndim - len(batch) + 2]], y, 1e-11)


def test_a_fault_in_a_later_part_has_its_own_batch_index():
    a, da = random((2, 9001, 8, 4))
    a[8000, :, 2] = 0
    with pytest.raises(qd.RankDeficientError, match="batch index 8000"):
        qd.qr_jvp(a, da)

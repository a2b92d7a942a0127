"""A tall matrix in Dask gives NumPy's results, in any chunking and at any condition."""

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._backends import NUMPY

from ...support.common import (
    DOUBLE,
    FORMS,
    adjoint,
    assert_close,
    conditioned,
    parts,
    pull,
    random,
)
from ...support.lazy import computed
from ...support.least_squares import of_rank
from ...support.libraries import Dask
from ...support.routes import by_route

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
tasks = pytest.importorskip("qr_wy_diff._backends.dask.tasks")


def check_against_numpy(a, tangent, lazy_a, lazy_tangent, forms=("complete", "wy")):
    for form in (FORMS[name] for name in forms):
        for found, expected in zip(
            form.jvp(lazy_a, lazy_tangent), form.jvp(a, tangent), strict=True
        ):
            assert_close(computed(found), expected)
        bars = [random(x.shape, a.dtype, 2) for x in parts(expected)]
        found = pull(form.vjp(lazy_a)[1], bars)
        assert_close(computed(found), pull(form.vjp(a)[1], bars))


CHUNKS = [((5, 0, 5), 5), (1, 5), (4, 2), (10, 5), ((0, 3, 7, 0), (2, 0, 3)), ((9, 1), 1)]


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_any_chunking(chunks, dtype):
    a, tangent = random((10, 5), dtype), random((10, 5), dtype, 1)
    lazy = da.from_array(a, chunks)
    check_against_numpy(a, tangent, lazy, da.from_array(tangent, ((2, 0, 8), 3)))
    assert_close(computed(qd.omega(lazy, tangent)), qd.omega(a, tangent))


@pytest.mark.parametrize(
    ("rows", "height", "route"),
    [(900, 3, "TSQR, NumPy's QR"), (90_000, 2100, "TSQR, CholeskyQR by blocks")],
)
def test_a_deep_tree(rows, height, route):
    a, tangent = random((rows, 4)), random((rows, 4), seed=1)
    with by_route(Dask(), route):
        check_against_numpy(a, tangent, da.from_array(a, (height, 4)), tangent, ["wy"])


def test_numpy_and_dask_arguments_mix():
    a, tangent = random((30, 4)), random((30, 4), seed=1)
    found = qd.qr_jvp(a, da.from_array(tangent, 7))[1]
    assert_close(computed(found), qd.qr_jvp(a, tangent)[1])


def test_unknown_heights_after_a_filter():
    a, tangent = random((60, 4)), random((60, 4), seed=1)
    keep = (a[:, 0] > 0) & ((np.arange(60) < 10) | (np.arange(60) >= 20))
    lazy, lazy_tangent = (
        da.from_array(x, (10, 4))[da.from_array(keep, 10)] for x in (a, tangent)
    )
    check_against_numpy(a[keep], tangent[keep], lazy, lazy_tangent)
    assert np.isnan(lazy.shape[0])


@pytest.mark.parametrize("height", [1, 3, 7, 40])
@pytest.mark.parametrize("kind", ["first pivot", "negative zero", "indicators"])
def test_zero_pivots_get_the_same_sign_in_every_chunking(height, kind):
    a = random((40, 4))
    a[0, 0] = -0.0 if kind == "negative zero" else 0.0
    if kind == "indicators":
        a = np.eye(4)[np.r_[0, 0, 0, 0, np.random.default_rng(0).integers(0, 4, 36)]]
    check_against_numpy(
        a, random((40, 4), seed=1), da.from_array(a, (height, 4)), random((40, 4), seed=1)
    )


@pytest.mark.parametrize("height", [7, 40])
def test_later_pivots_that_are_signed_zeros(height):
    for seed in range(12):
        groups = np.r_[0, 0, 0, 0, np.random.default_rng(seed).integers(0, 4, 36)]
        a = np.eye(4)[groups] * random((40, 1), seed=seed)
        assert_close(qd.qr(da.from_array(a, (height, 4)), "r").compute(), qd.qr(a, "r"))


@pytest.mark.parametrize("height", [1, 3, 5, 7, 11, 40])
def test_rounding_does_not_choose_the_sign_of_a_later_zero_pivot(height):
    for seed in range(4):
        contrast = np.r_[0, 0, np.random.default_rng(seed).permutation([-1, 1] * 19)]
        a = da.from_array(np.column_stack([np.ones(40), contrast]), (height, 2))
        assert_close(qd.qr(a, "r").compute(), -np.diag(np.sqrt([40, 38])))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize(
    ("shape", "height"), [((2000, 12), 130), ((60_000, 12), 20_000), ((10_000, 100), 5000)]
)
def test_orthogonal_at_condition_1e13(dtype, shape, height):
    a = conditioned(shape, 1e13, dtype)
    Q, R = computed(qd.qr(da.from_array(a, (height, -1))))
    assert np.linalg.norm(adjoint(Q) @ Q - np.eye(shape[1]), 2) < 1e-13
    assert_close(Q @ R, a, 1e-13)


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("whole_rank", ["full", "deficient"])
def test_workers_that_round_differently(monkeypatch, dtype, whole_rank):
    """Each chunk is rank deficient, and its second factorisation differs from its first."""
    a = np.column_stack([np.ones(200), np.arange(200) < 100, random((200, 2), dtype)])
    a[:, 2] += 100  # Too ill conditioned for Q to be formed as A R^-1.
    if whole_rank == "deficient":
        a[:, 3] = a[:, 2] - a[:, 0]
    rng = np.random.default_rng(0)

    exact = np.linalg.qr

    def rounded(x, mode="reduced"):
        return exact(x * (1 + 2e-16 * rng.standard_normal(x.shape)), mode)

    monkeypatch.setattr(np.linalg, "qr", rounded)
    with dask.config.set(scheduler="synchronous"), by_route(Dask(), "TSQR, NumPy's QR"):
        Q, R = computed(qd.qr(da.from_array(a, (25, 4))))
    assert_close(adjoint(Q) @ Q, np.eye(4), 1e-14)
    assert_close(Q @ R, a, 1e-14)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_alignment_is_accurate_for_graded_factors(dtype):
    first = np.linalg.qr(conditioned((6, 6), 1e14, dtype)).R
    second = np.linalg.qr(random((6, 6), dtype)).Q @ first
    W = tasks.align(NUMPY.ops, second, first)
    assert_close((W @ first, adjoint(W) @ W), (second, np.eye(6)), 1e-14)


@pytest.mark.parametrize("chunks", CHUNKS, ids=str)
def test_lstsq_in_any_chunking(chunks):
    (a, tangent), b = of_rank((10, 5), 4, "complex128"), random((10,))
    lazy = da.from_array(a, chunks), da.from_array(b, 3)
    (value, moved), expected = (
        qd.lstsq_jvp(*lazy, tangent, b),
        qd.lstsq_jvp(a, b, tangent, b),
    )
    assert_close(dask.compute(*value, *moved), (*expected[0], *expected[1]))
    assert_close(
        computed(qd.lstsq_vjp(*lazy)[1](moved)), qd.lstsq_vjp(a, b)[1](expected[1])
    )


def test_a_tiny_rss_survives_a_deep_tree():
    a = random((900, 4))
    b = a @ random((4, 2)) + [1e-10, 1] * random((900, 2))
    found = qd.lstsq(da.from_array(a, (3, 4)), b).rss.compute()
    np.testing.assert_allclose(found, np.linalg.lstsq(a, b)[1], 1e-4)


@pytest.mark.parametrize("kind", ["ill conditioned", "rank deficient"])
def test_large_hard_chunks(kind):
    a = conditioned((9000, 6), 1e13)
    if kind == "rank deficient":
        a[:3000, 2], a[:, 4] = 0, a[:, 1]
    with by_route(Dask(), "TSQR, CholeskyQR by blocks"):
        Q, R = computed(qd.qr(da.from_array(a, (3000, 6))))
    assert_close((Q.T @ Q, Q @ R), (np.eye(6), a), 3e-14)

"""Tall NumPy matrices and batches of them, against LAPACK on the same input."""

import gc
import tracemalloc

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._backends import NUMPY

from ..support.common import (
    DTYPES,
    FORMS,
    adjoint,
    assert_close,
    conditioned,
    eps,
    parts,
    pull,
    random,
)
from ..support.libraries import NumPy
from ..support.routes import by_route

NARROW, WIDE, BATCH = (20_011, 7), (4099, 96), (2, 2, 4099, 7)


def is_tall(a):
    return NUMPY.plan(a).route.name.startswith("CholeskyQR")


def by_lapack():
    return by_route(NumPy(), "stacked geqrf", force=True)


def test_the_shapes_here_reach_the_engine():
    assert all(is_tall(np.empty(shape)) for shape in (NARROW, WIDE, BATCH, (4099, 33)))


@pytest.mark.parametrize("form", ["reduced", "r", "factored", "wy"])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        *((NARROW, dtype) for dtype in DTYPES),
        (WIDE, "float64"),
        ((4099, 33), "complex128"),
        (BATCH, "float64"),
        (BATCH, "complex64"),
    ],
    ids=str,
)
@pytest.mark.parametrize("cond", [2, 300])
def test_every_form(form, shape, dtype, cond):
    a, da = conditioned(shape, cond, dtype), random((2, *shape), dtype, 1)
    tolerance, form = 100 * cond * eps(dtype), FORMS[form]
    value, tangent = form.jvp(a, da)
    with by_lapack():
        expected, pullback = form.jvp(a, da), form.vjp(a)[1]
    assert {x.dtype for x in (*parts(value), *parts(tangent))} == {a.dtype}
    assert_close(value, expected[0], tolerance)
    assert_close(tangent, expected[1], tolerance)
    bars = [random(x.shape, dtype, 2) for x in parts(value)]
    assert_close(pull(form.vjp(a)[1], bars), pull(pullback, bars), tolerance)


@pytest.mark.parametrize(
    "options", [{}, {"positive": True, "allow_singular": True}], ids=str
)
@pytest.mark.parametrize("shape", [(600, 90), (2, 300, 20)], ids=str)
def test_the_complete_q_and_omega(options, shape):
    (a, da), n = random((2, *shape)), shape[-1]

    def results():
        value, tangent = qd.qr_jvp(a, da, "complete", **options)
        return *value, *tangent, qd.qr_vjp(a, "complete", **options)[1](tangent)

    with by_lapack():
        Q, _, dQ, *_ = expected = results()
    with by_route(NumPy(), "CholeskyQR in threads", force=True):
        assert_close(results(), expected)
        if not options:
            assert_close(qd.omega(a, da), Q.mT @ dQ)
            assert_close(qd.complement_jvp(Q, dQ[..., :n]), dQ[..., n:])


@pytest.mark.parametrize("given", [np.asarray, qd.qr_wy, qd.qr_factored])
@pytest.mark.parametrize("columns", [(), (3,), (0,), (70,)], ids=str)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_apply_q(given, columns, scale):
    a, da = (random(NARROW, seed=seed) * scale for seed in (0, 1))
    c, dc = (random((NARROW[0], *columns), seed=seed) * scale for seed in (2, 3))
    found = qd.apply_q_jvp(given(a), c, da, dc, adjoint=True)
    found += qd.apply_q_vjp(given(a), c)[1](dc / scale)
    with by_lapack():
        assert_close(found[:2], qd.apply_q_jvp(a, c, da, dc, adjoint=True))
        assert_close(found[2:], qd.apply_q_vjp(a, c)[1](dc / scale))


@pytest.mark.parametrize("given", [np.asarray, qd.qr_wy])
@pytest.mark.parametrize("batch", [(), (2, 1), (3, 1, 1)], ids=str)
def test_operands_broadcast_with_a_batch(given, batch):
    (a, da), (c, dc) = random((2, *BATCH)), random((2, *batch, BATCH[-2], 3), seed=1)

    def results(factors):
        product, pullback = qd.apply_q_vjp(factors, c)
        solution, tangent = qd.lstsq_jvp(a, c, da, dc)
        moved = qd.apply_q_jvp(factors, c, da, dc)[1]
        return (
            product,
            moved,
            *pullback(moved),
            *solution,
            *tangent,
            *qd.lstsq_vjp(a, c)[1](tangent),
        )

    found = results(given(a))
    with by_lapack():
        assert_close(found, results(a))


@pytest.mark.parametrize(
    "odd", ["ill conditioned", "huge", "repeated column", "zero", "NaN"]
)
def test_an_odd_matrix_leaves_its_neighbours_in_a_batch_alone(odd):
    a, da = random((2, *BATCH))
    a[1, 0] = {
        "ill conditioned": conditioned(BATCH[2:], 1e12),
        "huge": 1e200 * a[1, 0],
        "repeated column": a[1, 0][:, [0, 1, 0, 2, 3, 4, 5]],
        "zero": 0,
        "NaN": np.nan,
    }[odd]
    (Q, R), tangent = qd.qr_jvp(a, da, check=False)
    with by_lapack():
        expected = qd.qr_jvp(a[0], da[0])
    assert_close(tuple(x[0] for x in (Q, R, *tangent)), (*expected[0], *expected[1]))
    if odd != "NaN":
        assert_close((Q[1, 0].T @ Q[1, 0], Q[1, 0] @ R[1, 0]), (np.eye(7), a[1, 0]), 1e-14)
    if odd not in ("ill conditioned", "huge"):
        cause = "contains NaN" if odd == "NaN" else "is rank deficient"
        with pytest.raises(ValueError, match=rf"index \(1, 0\) {cause}"):
            qd.qr_jvp(a, da)


LAYOUTS = {
    "Fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, 1)[:, ::2],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned": lambda x: np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [NARROW, WIDE], ids=str)
def test_any_layout_of_an_ill_conditioned_matrix(layout, shape):
    a = conditioned(shape, 1e12)
    Q, R = qd.qr_vjp(LAYOUTS[layout](a))[0]
    assert_close((Q.T @ Q, Q @ R), (np.eye(shape[1]), a), 50 * eps(float))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["zero", "top rows only", "rank two", "repeated rows"])
def test_dependent_columns(dtype, kind):
    a = {
        "zero": np.zeros(NARROW, dtype),
        "top rows only": np.eye(*NARROW, dtype=dtype),
        "rank two": random((NARROW[0], 2), dtype) @ random((2, 7), dtype),
        "repeated rows": np.resize(random((3, 7), dtype), NARROW),
    }[kind]
    Q, R = (x.astype(complex) for x in qd.qr(a))
    assert_close((adjoint(Q) @ Q, Q @ R), (np.eye(7), a), 200 * eps(dtype))
    if kind != "top rows only":
        with pytest.raises(qd.RankDeficientError):
            qd.qr_vjp(a)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("row", [0, 12_345])
def test_input_that_is_not_finite(bad, row):
    a = random(NARROW)
    a[row, 3] = bad
    assert not np.isfinite(qd.qr(a, "r")).all()
    with pytest.raises(ValueError, match="a contains NaN"):
        qd.qr_jvp(a, a)


@pytest.mark.parametrize("given", [np.array, qd.qr_wy])
@pytest.mark.parametrize("shape", [NARROW, BATCH], ids=str)
def test_a_pullback_outlives_its_arguments(given, shape):
    a, c, bar = given(conditioned(shape, 1e3)), random(shape, seed=1), random(shape)
    calls = [(qd.qr_vjp(a)[1], (bar, None)), (qd.qr_wy_vjp(a)[1], (bar, None, None))]
    calls.append((qd.apply_q_vjp(a, c)[1], bar))
    before = [pullback(x) for pullback, x in calls]
    for x in *parts(a), c:
        x[...] = np.nan
    for (pullback, x), expected in zip(calls, before, strict=True):
        assert_close(pullback(x), expected, 0)


def memory_of(call):
    """Return the peak of the call, and what it leaves with the collector off."""
    gc.disable()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[::-1]
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize("cond", [1, 1e10, 1e30, None])
@pytest.mark.slow
def test_nothing_of_m_by_n_is_made_unasked(cond):
    shape = 400_000, 16
    a = conditioned(shape, cond) if cond else np.resize(random((5, 16)), shape)
    singular = {"allow_singular": True}
    assert (
        memory_of(lambda: qd.qr_jvp(a, a, "r", pivoting=True, **singular))[0] < a.nbytes / 2
    )
    assert memory_of(lambda: qd.apply_q_jvp(a, a[:, 0], a, check=False))[0] < a.nbytes / 2
    assert memory_of(lambda: qd.qr_vjp(a, **singular))[1] < a.nbytes / 100

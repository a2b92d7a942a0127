"""Stacks of matrices in Dask arrays, against the same calls on NumPy."""

from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd

from ...support.common import FORMS, assert_close, parts, pull, random

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


def no_computing():
    def refuse(*args, **options):
        raise AssertionError("something was computed during the call")

    return dask.config.set(scheduler=refuse)


def lazy(x, size=2):
    """Return `x` in uneven blocks of its batch axes."""
    return da.from_array(x, (*(size,) * (x.ndim - 2), -1, -1)[-x.ndim :])


def leaves(result):
    return [y for x in result for y in leaves(x)] if isinstance(result, tuple) else [result]


def check(job, *arrays, wrap=lazy):
    """Require the job to stay lazy, and to give what it gives on NumPy."""
    with no_computing():
        found = job(*map(wrap, arrays))
    expected = job(*arrays)
    assert type(found) is type(expected) or not isinstance(expected, tuple)
    found, expected = leaves(found), leaves(expected)
    assert [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in expected]
    for x in filter(np.ndim, found):
        assert x.blocks[(-1,) * x.ndim].compute().shape == x.blocks[(-1,) * x.ndim].shape
    computed = dask.compute(*found, scheduler="synchronous")
    assert_close(tuple(map(np.asarray, computed)), tuple(expected))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("shape", "dtype"), [((6, 3), "complex128"), ((2, 4), "float64")])
def test_every_form(form, shape, dtype):
    value, jvp, vjp = FORMS[form]

    def job(a, tangent):
        result, moved = jvp(a, tangent)
        same, pullback = vjp(a)
        return value(a), result, moved, same, pull(pullback, parts(moved))

    check(job, random((5, 1, *shape), dtype), random((3, 1, 3, *shape), dtype, 1))


@pytest.mark.parametrize("mode", ["reduced", "r"])
def test_options(mode):
    options = {"mode": mode, "pivoting": True, "positive": True, "allow_singular": True}

    def job(a):
        value, pullback = qd.qr_vjp(a, **options)
        bar = 2 * value[-2]
        return qd.qr_jvp(a, a, **options), pullback(bar if mode == "r" else (None, bar))

    check(job, random((5, 6, 3)) * [1, 0, 2])


@pytest.mark.parametrize("given", [qd.qr_wy, qd.qr_factored])
def test_given_factors_and_the_complete_q(given):
    def job(a, tangent):
        (Q, _), (dQ, _) = qd.qr_jvp(given(a), tangent, "complete")
        return qd.omega(given(a), tangent), qd.complement_jvp(Q, dQ[..., :3])

    check(job, random((5, 6, 3)), random((2, 5, 6, 3), seed=1))


def test_from_geqrf():
    h, tau = np.linalg.qr(random((5, 6, 3)), mode="raw")
    check(qd.from_geqrf, h.mT, tau)


@pytest.mark.parametrize(
    ("a_batch", "c_shape"),
    [((5,), (6,)), ((5,), (5, 6, 2)), ((3, 1), (4, 1, 5, 6, 2)), ((), (5, 6, 2))],
    ids=str,
)
@pytest.mark.parametrize("function", ["apply_q", "lstsq"])
def test_broadcast_operands(function, a_batch, c_shape):
    value, jvp, vjp = (getattr(qd, function + end) for end in ("", "_jvp", "_vjp"))

    def job(a, c, a_dot):
        result, pullback = vjp(a, c)
        tangent = jvp(a, c, a_dot, c)[1]
        zero = pullback(None if function == "apply_q" else (None, None))
        return value(a, c), result, tangent, pullback(tangent), zero

    # The tangent has an axis of its own, and so gives the cotangents one.
    rank = max(len(a_batch), len(c_shape) - 2)
    a_dot = random((3, *(1,) * rank, 6, 3), seed=1)
    check(job, random((*a_batch, 6, 3)), random(c_shape, "complex128"), a_dot)


def test_other_chunks_and_other_arrays():
    a, tangent = random((5, 6, 3)), random((5, 6, 3), seed=1)
    check(lambda x: qd.qr_jvp(x, tangent), a, wrap=partial(da.from_array, chunks=2))
    check(lambda x: qd.qr_jvp(a, x), tangent)
    check(lambda x: qd.qr_jvp(x, tangent[0].tolist()), a)
    assert qd.qr_jvp(lazy(a), lazy(tangent, 3))[1].Q.chunks == lazy(a).chunks
    assert qd.qr_jvp(lazy(a.astype("float32")), tangent.tolist())[1].Q.dtype == "float32"


def test_later_writes_do_not_reach_the_pullback():
    a, c = random((6, 3)), random((5, 6, 2))
    expected = qd.apply_q_vjp(a, c)[1](c)
    pullback = qd.apply_q_vjp(a, lazy(c))[1]
    a[:] = 0
    assert_close(dask.compute(*pullback(c)), expected)


def test_an_error_names_the_matrix_within_the_whole_stack():
    a, b = random((5, 4, 6, 3)), random((4, 6, 1))
    a[4, 3, :, 1] = b[2, 0] = 0
    with pytest.raises(qd.RankDeficientError, match=r"index \(4, 3\) .* column 1 "):
        qd.qr_jvp(lazy(a), a)[1].R.compute()
    b[2, 0] = np.nan
    with pytest.raises(ValueError, match="b at batch index 2 contains NaN"):
        qd.lstsq(lazy(a), lazy(b)).x.compute()
    with pytest.raises(qd.RankDeficientError, match=r"index \(4, 3\)"):
        qd.qr_vjp(a)


def test_shapes_and_options_are_refused_by_the_call():
    a = lazy(random((5, 6, 3)))
    for call, message in (
        (lambda: qd.qr_jvp(a, a[..., :2]), r"da has shape \(5, 6, 2\)"),
        (lambda: qd.qr_jvp(a, a[:4]), r"a has \(5,\), da has \(4,\)"),
        (lambda: qd.qr(a, independent=4), "out of range"),
        (lambda: qd.qr_vjp(a)[1]((a[..., :2], None)), r"Q_bar has shape \(5, 6, 2\)"),
        (lambda: qd.qr_vjp(a, "r")[1]((None, a)), "R_bar alone"),
        (lambda: qd.qr_vjp(a)[1](a), r"one tuple, \(Q_bar, R_bar\)"),
    ):
        with no_computing(), pytest.raises((ValueError, TypeError), match=message):
            call()


@pytest.mark.parametrize("how", ["allowed", "parallelized"])
def test_one_qr_for_each_pixel_of_an_xarray(how):
    xarray, a = pytest.importorskip("xarray"), random((6, 3, 4, 5))
    cube = xarray.DataArray(a, dims=("time", "band", "y", "x")).chunk(y=2, x=2)
    with no_computing():
        dQ = xarray.apply_ufunc(
            lambda x, dx: qd.qr_jvp(x, dx)[1].Q,
            cube,
            cube**2,
            input_core_dims=[["time", "band"]] * 2,
            output_core_dims=[["time", "band"]],
            output_dtypes=[float],
            dask=how,
        )
    stack = a.transpose(2, 3, 0, 1)
    assert dQ.chunks == ((2, 2), (2, 2, 1), (6,), (3,))
    assert_close(dQ.values, qd.qr_jvp(stack, stack**2)[1].Q)


@pytest.mark.parametrize("batch", [(), (2,)], ids=str)
def test_right_hand_sides_in_blocks_of_columns_stay_apart(batch):
    a, b = random((*batch, 9, 3)), random((9, 20), seed=1)
    blocks, bars = da.from_array(b, (-1, 7)), (random((4, *batch, 3, 20)), np.ones(20))
    with no_computing():
        value, tangent = qd.lstsq_jvp(a, blocks, a**2, blocks**2)
        pulled = qd.lstsq_vjp(a, blocks)[1](bars)
        found = *qd.lstsq(a, blocks), *value, *tangent, *pulled
    assert {x.chunks[-1] for x in (*value[:2], *tangent, pulled[1])} == {(7, 7, 6)}
    value, tangent = qd.lstsq_jvp(a, b, a**2, b**2)
    expected = *value, *value, *tangent, *qd.lstsq_vjp(a, b)[1](bars)
    assert [x.shape for x in found] == [x.shape for x in expected]
    assert_close(dask.compute(*found), expected)
    with pytest.raises(ValueError, match=r"x_bar has shape \(20, 3\)"):
        qd.lstsq_vjp(a, blocks)[1]((np.ones((20, 3)), None))

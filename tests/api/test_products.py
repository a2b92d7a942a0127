"""Products with Q on every library, against the explicit 70-digit Q."""

import tracemalloc

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import SHAPES, adjoint, assert_close, case, eps, pairing, random


def check_product(xp, shape, dtype, c, **options):
    a, da, value, tangent = case(shape, dtype)
    Q, dQ = value["Q"], tangent["Q"]
    if options.get("adjoint"):
        Q, dQ = adjoint(Q), adjoint(dQ)
    times = (lambda q, x: x @ q) if options.get("side") == "right" else np.matmul
    dc, tolerance = random(c.shape, c.dtype, 4), 40 * eps(dtype)
    expected = times(Q, c)

    found = xp.call(qd.apply_q, a, c, **options)
    assert found.dtype == np.result_type(a, c)
    assert_close(found, expected, tolerance)
    found = xp.call(qd.apply_q_jvp, a, c, da, dc, **options)
    assert_close(found, (expected, times(dQ, c) + times(Q, dc)), tolerance)
    assert_close(xp.call(qd.apply_q_jvp, a, c, da, **options)[1], times(dQ, c), tolerance)

    found, pullback = xp.call(qd.apply_q_vjp, a, c, **options)
    bar = random(found.shape, found.dtype, 5)
    a_bar, c_bar = pullback(bar)
    assert_close(found, expected, tolerance)
    assert (a_bar.shape, a_bar.dtype) == (a.shape, a.dtype)
    assert (c_bar.shape, c_bar.dtype) == (c.shape, c.dtype)
    near = {"abs": 50 * tolerance}
    assert pairing(a_bar, da) == pytest.approx(pairing(bar, times(dQ, c)), **near)
    assert pairing(c_bar, dc) == pytest.approx(pairing(bar, times(Q, dc)), **near)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("columns", [(), (2,)], ids=["vector", "matrix"])
def test_four_products(xp, side, adjoint, columns):
    c = random((7, *columns) if side == "left" else (*columns, 7), "complex128", 3)
    check_product(xp, (7, 3), "complex128", c, side=side, adjoint=adjoint)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    ("dtype", "c_dtype"),
    [("float32", "float32"), ("float64", "complex128"), ("complex128", "float64")],
)
def test_shapes_and_mixed_kinds(xp, shape, dtype, c_dtype):
    check_product(xp, shape, dtype, random((shape[0], 2), c_dtype, 3), adjoint=True)


def test_batch_of_operands_sums_into_one_a_bar(xp):
    check_product(xp, (7, 3), "float64", random((2, 7, 2), seed=3))


@pytest.mark.parametrize("c_shape", [(7,), (7, 2), (3, 7, 2), (1, 1, 7, 2)], ids=str)
def test_cotangents_are_summed_over_broadcast_axes(c_shape):
    a, da = random((2, 1, 7, 3)), random((2, 1, 7, 3), seed=1)
    c, dc = random(c_shape, seed=2), random(c_shape, seed=3)
    _, tangent = qd.apply_q_jvp(a, c, da, dc)
    _, pullback = qd.apply_q_vjp(a, c)
    bar = random(tangent.shape, seed=4)
    a_bar, c_bar = pullback(bar)
    assert (a_bar.shape, c_bar.shape) == (a.shape, c.shape)
    assert pairing((a_bar, c_bar), (da, dc)) == pytest.approx(pairing(bar, tangent))
    stacked = pullback(np.stack([bar, 2 * bar]))
    assert_close(stacked, (np.stack([a_bar, 2 * a_bar]), np.stack([c_bar, 2 * c_bar])))
    assert_close(pullback(None), (0 * a, 0 * c))
    one = bar[0, 0]
    assert_close(pullback(one), pullback(np.broadcast_to(one, bar.shape)))


def test_directions_of_a_vector(xp):
    a, c, da, dc = random((7, 3)), random((7,)), random((2, 7, 3)), random((2, 7))
    expected = [qd.apply_q_jvp(a, c, da[i], dc[i])[1] for i in range(2)]
    value, tangent = xp.call(qd.apply_q_jvp, qd.qr_wy(a), c, da, dc)
    assert_close((value, tangent), (qd.apply_q(a, c), np.stack(expected)))


@pytest.mark.parametrize("scale", [2.0**-600, 2.0**600], ids=["tiny", "huge"])
def test_no_product_of_two_inputs_leaves_the_range(xp, scale):
    a, da, _, tangent = case((7, 3), "float64")
    c = random((7, 2))
    found = xp.call(qd.apply_q_jvp, a * scale, c * scale, da * scale)[1]
    assert_close(found / scale, tangent["Q"] @ c)


@pytest.mark.parametrize(
    ("shape", "c_shape"), [((3, 0), (3, 2)), ((7, 3), (7, 0))], ids=str
)
def test_empty(xp, shape, c_shape):
    a, c = random(shape), random(c_shape)
    assert_close(xp.call(qd.apply_q_jvp, a, c, a, c), (c, c))
    assert_close(xp.call(qd.apply_q_vjp, a, c)[1](c), (0 * a, c))


def test_a_million_rows_in_memory_proportional_to_the_input():
    a, da, y = random((10**6, 3)), random((10**6, 3), seed=1), random((10**6,))
    tracemalloc.start()
    try:
        z, dz = qd.apply_q_jvp(a, y, da, adjoint=True)
        a_bar, _ = qd.apply_q_vjp(a, y, adjoint=True)[1](dz)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 12 * a.nbytes
    plus, minus = (qd.apply_q(a + h * da, y, adjoint=True) for h in (1e-6, -1e-6))
    assert_close(dz[3:], (plus - minus)[3:] / 2e-6, 1e-5)
    assert pairing(a_bar, da) == pytest.approx(dz @ dz)
    assert z[3:] @ z[3:] == pytest.approx(np.linalg.lstsq(a, y)[1][0])


@pytest.mark.parametrize("side", ["left", "right"])
def test_one_matrix_and_a_batch_of_vectors_take_the_memory_of_as_many_columns(side):
    a, c = random((128, 32)), random((300, 128, 1), seed=1)
    joined = c[..., 0].T
    c, joined = (c, joined) if side == "left" else (c.mT, joined.T)
    peaks, bars = [], []
    for operand in c, joined:
        tracemalloc.start()
        bars.append(qd.apply_q_vjp(a, operand, side=side)[1](operand)[0])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_close(*bars)
    assert peaks[0] < 2 * peaks[1]

"""The shapes and types that lstsq takes, and what it refuses."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import (
    assert_close,
    pairing,
    random,
)
from ..support.libraries import Jax, NumPy
from ..support.routes import by_route

# Shapes and types

#: The batch axes of a, b, da and db. None makes b a vector.
BATCHES = [
    ((), (3,), (), ()),
    ((2,), None, (), (3, 1)),
    ((), None, (3,), ()),
    ((2, 1), (4, 1, 3), (2, 1), (3,)),
    ((1,), (3,), (3,), (1, 1)),
    ((), (2, 3), (4, 2, 1), (2, 1)),
]


@pytest.mark.parametrize("batches", BATCHES, ids=str)
@pytest.mark.extended_if("jax")
def test_batch_axes_broadcast(xp, batches):
    tail, x_tail = ((6,), (3,)) if batches[1] is None else ((6, 2), (3, 2))
    batches = [x or () for x in batches]
    tails = (6, 3), tail, (6, 3), tail
    args = [
        random((*x, *t), seed=i)
        for i, (x, t) in enumerate(zip(batches, tails, strict=True))
    ]
    own, common = np.broadcast_shapes(*batches[:2]), np.broadcast_shapes(*batches)
    value, tangent = xp.call(qd.lstsq_jvp, *args)
    assert [x.shape for x in value] == [own + x_tail, own + tail[1:], batches[0]]
    assert [x.shape for x in tangent] == [common + x_tail, common + tail[1:]]
    whole = [np.broadcast_to(x, common + t) for x, t in zip(args, tails, strict=True)]
    for index in np.ndindex(common):
        (x, rss, _), moved = qd.lstsq_jvp(*(y[index] for y in whole))
        found = (
            np.broadcast_to(y, common + z.shape)[index]
            for y, z in zip(value, (x, rss), strict=False)
        )
        assert_close((*found, *(y[index] for y in tangent)), (x, rss, *moved))

    # Each cotangent has one batch axis of its own, and the second one is broadcast.
    a, b, da, db = *args[:2], *(random(x.shape, seed=5) for x in args[:2])
    bars = random((2, *own, *x_tail), seed=6), random((2, *(1,) * len(own), *tail[1:]))
    found, moved = xp.call(qd.lstsq_vjp, a, b)[1](bars), qd.lstsq_jvp(a, b, da, db)[1]
    assert [x.shape for x in found] == [(2, *a.shape), (2, *b.shape)]
    for i in range(2):
        expected = sum((x[i] * dx).sum() for x, dx in zip(bars, moved, strict=True))
        assert pairing(tuple(x[i] for x in found), (da, db)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("a_shape", "b_shape"),
    [
        ((0, 3), (0, 2)),
        ((4, 0), (4, 2)),
        ((4, 3), (4, 0)),
        ((0, 4, 3), (4, 2)),
        ((4, 3), (0, 4, 2)),
    ],
    ids=str,
)
def test_empty_problems(xp, a_shape, b_shape):
    a, b = random(a_shape), random(b_shape)
    x = np.linalg.pinv(a) @ b
    rss = ((b - a @ x) ** 2).sum(-2)
    value, tangent = xp.call(qd.lstsq_jvp, a, b, a, b)
    assert_close(
        (*value, *tangent), (x, rss, np.full(a_shape[:-2], min(a_shape[-2:])), x, 2 * rss)
    )
    found = xp.call(qd.lstsq_vjp, a, b)[1]((x, rss * 0 + 1))
    assert_close(found, (0 * a, 2 * b * bool(rss.size)))


@pytest.mark.parametrize(("s", "route"), [(16, "CholeskyQR in threads"), (17, "geqrt")])
def test_many_right_hand_sides_leave_the_passes(s, route):
    a, b = random((20_000, 5)), random((20_000, s))
    with by_route(NumPy(), route):
        assert_close(qd.lstsq(a, b)[:2], np.linalg.lstsq(a, b)[:2])


@pytest.mark.parametrize(
    ("a_type", "b_type"), [("float32", "complex128"), ("complex64", "float32")]
)
def test_a_cotangent_is_real_if_its_argument_is(xp, a_type, b_type):
    a, b, x_bar = random((6, 3), a_type), random((6,), b_type), random((3,), "complex64")
    value, pullback = xp.call(qd.lstsq_vjp, a, b)
    assert value.x.dtype == np.result_type(a, b)
    bars, directions = pullback((x_bar, 2.0)), (a[::-1].copy(), b[::-1].copy())
    assert [x.dtype.kind for x in bars] == [a.dtype.kind, b.dtype.kind]
    expected = pairing((x_bar, 2.0), qd.lstsq_jvp(a, b, *directions)[1])
    assert pairing(bars, directions) == pytest.approx(expected, 1e-4)


def test_lists_and_integers():
    x, rss, rank = qd.lstsq([[1, 0], [1, 1], [1, 2]], np.array([0, 0, 3]))
    assert_close((x, rss, rank), (np.array([-0.5, 1.5]), np.array(1.5), np.array(2)))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "shape", [(6, 3), (3, 6), (400, 30), (70_000, 3), (300, 6, 3)], ids=str
)
def test_nothing_is_overwritten_or_shared(shape, order):
    a, b = (np.asarray(random(x), order=order) for x in (shape, (*shape[:-1], 2)))
    before = a.copy(), b.copy()
    value, pullback = qd.lstsq_vjp(a, b)
    bars = value.x.copy(), value.rss.copy()
    qd.lstsq_jvp(a, b, a, b)
    first = pullback(bars)
    assert_close((a, b, *bars), (*before, *value[:2]), 0)
    expected = tuple(x.copy() for x in first)
    for x in a, b, *value, *first:
        x[...] = 7
    assert_close(pullback(bars), expected, 0)


# Errors

A, B = random((5, 3)), random((5, 2))


@pytest.mark.parametrize(
    ("kind", "message", "call"),
    [
        (
            ValueError,
            r"a has shape \(5,\), but must be a matrix",
            lambda: qd.lstsq(A[:, 0], B),
        ),
        (
            ValueError,
            r"b has shape \(2, 5\), but a is 5 x 3.*b\[..., None\]",
            lambda: qd.lstsq(A, B.T),
        ),
        (ValueError, r"b has shape \(\), but a is 5 x 3", lambda: qd.lstsq(A, 1.0)),
        (
            ValueError,
            r"do not broadcast: a has \(2,\), b has \(3,\)",
            lambda: qd.lstsq([A] * 2, [B] * 3),
        ),
        (
            ValueError,
            r"da has shape \(5, 2\), but must end in \(5, 3\)",
            lambda: qd.lstsq_jvp(A, B, B),
        ),
        (
            ValueError,
            r"db has shape \(5,\), but must end in \(5, 2\)",
            lambda: qd.lstsq_jvp(A, B, A, B[:, 0]),
        ),
        (
            ValueError,
            r"da has \(2,\), db has \(3,\)",
            lambda: qd.lstsq_jvp(A, B, [A] * 2, [B] * 3),
        ),
        (ValueError, r"rtol is 1. Pass a relative size", lambda: qd.lstsq(A, B, rtol=1)),
        (ValueError, r"rtol is nan", lambda: qd.lstsq_vjp(A, B, rtol=np.nan)),
        (TypeError, r"rtol is a str", lambda: qd.lstsq_jvp(A, B, A, rtol="1e-3")),
        (TypeError, r"a is a CompactWY.*Pass an array", lambda: qd.lstsq(qd.qr_wy(A), B)),
        (TypeError, r"b is a masked array", lambda: qd.lstsq(A, np.ma.array(B))),
        (
            TypeError,
            r"one tuple, \(x_bar, rss_bar\)",
            lambda: qd.lstsq_vjp(A, B)[1](A[:3, :2]),
        ),
        (
            ValueError,
            r"x_bar has shape \(3,\), but must end in \(3, 2\)",
            lambda: qd.lstsq_vjp(A, B)[1]((A[0], None)),
        ),
        (
            ValueError,
            r"rss_bar has shape \(\), but must end in \(2,\)",
            lambda: qd.lstsq_vjp(A, B)[1]((None, 1.0)),
        ),
        (ValueError, r"The solution x overflows", lambda: qd.lstsq(A * 1e-300, B * 1e100)),
    ],
)
def test_bad_input_names_its_cause(kind, message, call):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize(
    ("shape", "bad"), [((9, 3), np.nan), ((9, 3), np.inf), ((3, 5), -np.inf)], ids=str
)
@pytest.mark.parametrize("name", "ab")
def test_input_that_is_not_finite(xp, name, shape, bad):
    given = {"a": random(shape), "b": random((shape[0], 2))}
    given[name][-1, -1] = bad
    with pytest.raises(ValueError, match=f"^{name} contains NaN or infinity"):
        xp.call(qd.lstsq, *given.values())
    x, rss, rank = xp.call(qd.lstsq, *given.values(), check=False)
    assert not np.isfinite([*x[:, 1], rss[1]]).any()
    assert np.isfinite([*x[:, 0], rss[0]]).all() == (name == "b")
    assert rank == (3 if name == "b" else -1)


@pytest.mark.parametrize("m", [400, 70_000])
@pytest.mark.parametrize("name", "ab")
def test_input_that_is_not_finite_on_the_other_routes(name, m):
    given = {"a": random((m, 10)), "b": random((m,))}
    given[name][-1] = np.inf
    for function in qd.lstsq, qd.lstsq_vjp, lambda a, b: qd.lstsq_jvp(a, b, a):
        with pytest.raises(ValueError, match=f"^{name} contains NaN or infinity"):
            function(*given.values())


def test_the_error_names_the_problem_of_a_batch():
    a, b = random((2, 1, 5, 3)), random((3, 5, 2))
    b[2, 0, 1] = np.nan
    with pytest.raises(ValueError, match=r"^b at batch index 2 contains"):
        qd.lstsq(a, b)
    a[1, 0, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"^a at batch index \(1, 0\) contains"):
        qd.lstsq(a, b)
    assert np.isfinite(qd.lstsq(a, b, check=False).x[0, :2]).all()


@pytest.mark.parametrize("shape", [(0, 2, 3), (0, 3, 2), (6, 2, 3)], ids=str)
def test_derivatives_of_a_wide_or_an_empty_stack(xp, shape):
    a, b = random(shape), random((*shape[:2], 1), seed=1)
    value, (dx, _) = xp.call(qd.lstsq_jvp, a, b, a, 3 * b)
    np.testing.assert_allclose(dx, 2 * np.linalg.pinv(a) @ b, 1e-10)
    a_bar, b_bar = xp.call(qd.lstsq_vjp, a, b)[1]((dx, None))
    assert (a_bar.shape, b_bar.shape) == (a.shape, b.shape)
    assert pairing(b_bar, b) == pytest.approx(pairing(dx, value.x))


@pytest.mark.parametrize("m", [2000, 20_000])
def test_nan_in_one_right_hand_side_stays_in_it(xp, m):
    a, da, b, xp.chunk_shape = (
        random((m, 6)),
        random((m, 6), seed=1),
        random((m, 3)),
        (7000, -1),
    )

    def results(b):
        value, tangent = xp.call(qd.lstsq_jvp, a, b, da, check=False)
        pullback = xp.call(qd.lstsq_vjp, a, b, check=False)[1]
        return *value[:2], *tangent, pullback((None, np.ones(3)))[1]

    expected, b[100, 1] = results(b), np.nan
    for found, clean in zip(results(b), expected, strict=True):
        assert np.isnan(found[..., 1]).all()
        assert_close(found[..., ::2], clean[..., ::2], 1e-10)


def test_the_results_for_a_matrix_with_nan_can_be_written_to():
    a = random((20_000, 6))
    a[50, 2] = np.nan
    value, tangent = qd.lstsq_jvp(a, a[:, :2], a, check=False)
    assert all(x.flags.writeable for x in (*value, *tangent))


def test_jax_takes_numpy_arrays_on_either_side():
    xp, a, b = Jax(), random((5, 3)), random((5,), seed=1)
    expected = np.linalg.lstsq(a, b)[0]
    for pair in (xp.put(a), b), (a, xp.put(b)), (xp.put(a), b.astype(">f8")):
        assert_close(xp.get(qd.lstsq(*pair).x), expected)
    gradient = xp.jax.jit(xp.jax.grad(lambda b: qd.lstsq(a, b).rss))(b)
    assert_close(xp.get(gradient), 2 * (b - a @ expected))
    assert_close(xp.get(qd.apply_q(a, xp.put(b))), qd.apply_q(a, b))

"""`rcond`, which is NumPy's rule for the rank, and the derivative under that rule."""

import numpy as np
import pytest
import scipy.interpolate

import qr_wy_diff as qd

from ..support.common import assert_close, central_difference, eps, pairing, random
from ..support.least_squares import of_rank
from ..support.libraries import InJax, InTorch, NumPy
from ..support.routes import by_route

#: The cut of 0.3 lies in a gap, with equal singular values on both sides of it.
SPECTRUM = [2, 2, 1, 0.4, 0.4, 0]


def with_spectrum(shape, dtype="float64"):
    U, V = (np.linalg.qr(random((x, 6), dtype, x)).Q for x in shape)
    return (U * SPECTRUM) @ V.conj().T


def truncated(a, b, rcond=0.3):
    x = np.linalg.lstsq(a, b, rcond)[0]
    return x, (abs(b - a @ x) ** 2).sum(0)


@pytest.mark.parametrize("shape", [(9, 6), (6, 6), (6, 9)], ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
@pytest.mark.pairwise
def test_the_derivative_is_that_of_the_truncated_solution(xp, shape, dtype):
    a, da, b = (
        with_spectrum(shape, dtype),
        random(shape, dtype),
        random((shape[0], 2), dtype),
    )
    value, tangent = xp.call(qd.lstsq_jvp, a, b, da, b, rcond=0.3)
    assert value.rank == 3
    assert_close(value[:2], truncated(a, b))
    expected = central_difference(lambda t: truncated(a + t * da, b + t * b), 0, 1)
    assert_close(tangent, expected, 1e-8)
    bars = random((shape[1], 2), dtype, 1), random((2,))
    pulled = xp.call(qd.lstsq_vjp, a, b, rcond=0.3)[1](bars)
    assert pairing(pulled, (da, b)) == pytest.approx(pairing(bars, tangent), 1e-11)


def test_on_the_route_that_works_in_passes():
    a, da, b = with_spectrum((70_000, 6)), random((70_000, 6)) / 200, random((70_000,))
    with by_route(NumPy(), "CholeskyQR in threads"):
        tangent = qd.lstsq_jvp(a, b, da, rcond=0.3)[1]
        a_bar, _ = qd.lstsq_vjp(a, b, rcond=0.3)[1]((np.ones(6), None))
    assert_close(tangent[0], central_difference(lambda x: truncated(x, b), a, da)[0], 1e-6)
    assert pairing(a_bar, da) == pytest.approx(tangent[0].sum())


@pytest.mark.parametrize("shape", [(9, 6), (6, 9)], ids=str)
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_with_weights_and_a_ridge_it_judges_the_stacked_matrix(shape, ridge):
    root, (m, n) = np.linspace(0, 2, shape[0]), shape
    a, b = with_spectrum(shape) / np.where(root, root, 1)[:, None], random((m,))
    x, rss, rank = qd.lstsq(a, b, sample_weight=root**2, ridge=ridge, rcond=0.3)
    stacked = np.vstack([root[:, None] * a, ridge**0.5 * np.eye(n)])
    expected, _, count, _ = np.linalg.lstsq(stacked, np.r_[root * b, np.zeros(n)], 0.3)
    assert_close((x, rss), (expected, root**2 @ (b - a @ expected) ** 2))
    assert rank == count < min(shape)


def weighted(a, b, w):
    return qd.lstsq(a, b, sample_weight=w, rcond=0.3)[:2]


def arguments(shape, dtype):
    w = np.linspace(0.9, 1.1, shape[0])
    return with_spectrum(shape, dtype) / w[:, None] ** 0.5, random((shape[0], 2), dtype), w


@pytest.mark.parametrize(
    ("shape", "dtype"), [((7, 6), "complex128"), ((6, 7), "float64")], ids=str
)
def test_second_order_in_pytorch(shape, dtype):
    torch = InTorch().xp
    args = [torch.tensor(x, requires_grad=True) for x in arguments(shape, dtype)]
    options = {"fast_mode": True, "check_batched_grad": True}
    for function, given in (
        (weighted, args),
        (lambda a: weighted(a, args[1], None), args[:1]),
    ):
        assert torch.autograd.gradcheck(function, given, check_forward_ad=True, **options)
        assert torch.autograd.gradgradcheck(
            function, given, check_fwd_over_rev=True, **options
        )


def test_second_order_in_jax():
    fw, check_grads = InJax(), pytest.importorskip("jax.test_util").check_grads
    args = fw.inputs(arguments((7, 6), "float64"))
    check_grads(fw.compile(weighted), args, order=2, eps=1e-6, modes=["rev"])


def test_a_batch_may_mix_ranks(fw):
    a = np.stack(
        [with_spectrum((8, 6)), np.eye(8, 6), np.zeros((8, 6)), np.full((8, 6), np.nan)]
    )
    b = random((4, 8, 1))

    def total(a, b):
        x, rss, rank = qd.lstsq(a, b, rcond=0.3, check=False)
        return x.sum() + rss.sum(), rank

    gradient = fw.func.grad(total, has_aux=True)
    for function in gradient, fw.func.vmap(gradient):
        found, rank = fw.call(fw.compile(function), a, b)
        assert rank.tolist() == [3, 6, 0, -1]
        assert np.isnan(found[3]).all()
        for i in range(3):
            pullback = qd.lstsq_vjp(a[i], b[i], rcond=0.3)[1]
            assert_close(found[i], pullback((np.ones((6, 1)), np.ones(1)))[0])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(100, 3), (100, 1000)], ids=str)
@pytest.mark.pairwise
def test_what_centring_leaves_is_dropped(xp, shape, dtype):
    a = np.c_[random((100, 2)), np.full(100, 0.1)] if shape[1] == 3 else 100 + random(shape)
    a, b = a.astype(dtype), random((100,), dtype) + 1
    a -= a.mean(0)
    rcond = 10_000 * eps(dtype)
    x, _, rank = xp.call(qd.lstsq, a, b, rcond=rcond)
    expected, _, count, _ = np.linalg.lstsq(a, b, rcond)
    assert rank == count == min(shape) - 1
    assert_close(x, expected, rcond)


def test_splines_that_barely_touch_the_data_stay_small():
    t, knots = 0.25 * random((500,)), np.linspace(-1.6, 1.6, 17)
    knots = np.r_[[-1.6] * 3, knots, [1.6] * 3]
    a = scipy.interpolate.BSpline.design_matrix(t, knots, 3).toarray()
    b = np.sin(3 * t) + 0.1 * random((500,), seed=1)
    x = qd.lstsq(a, b, rcond=1e-2).x
    assert_close(x, truncated(a, b, 1e-2)[0])
    assert abs(x).max() < 2


def test_where_nothing_is_dropped_the_solution_is_that_of_qr():
    a, b = random((20, 4)) * [1, 1e-5, 1e5, 1], random((20,))
    for rcond in 0, 5e-11:
        assert_close(qd.lstsq(a, b, rcond=rcond), qd.lstsq_vjp(a, b)[0], 0)


def test_an_rcond_of_zero_never_divides_by_zero():
    x, _, rank = qd.lstsq([[1.0, 1, 3], [0, 0, 1], [0, 0, 2]], [1.0, 1, 2], rcond=0)
    assert rank == 2
    assert_close(x, np.array([-1.0, -1, 1]))


@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
@pytest.mark.parametrize("shape", [(9, 6), (6, 9)], ids=str)
def test_at_any_size_in_float32(size, shape):
    a, da, b = with_spectrum(shape), random(shape), random((shape[0],))
    expected = qd.lstsq_jvp(a, b, da, rcond=0.3)
    found = qd.lstsq_jvp(*(np.float32(x) for x in (a * size, b, da * size)), rcond=0.3)
    assert_close(
        (found[0].x * size, found[1][0] * size), (expected[0].x, expected[1][0]), 1e-5
    )


@pytest.mark.parametrize("m", [9, 70_000])
def test_at_a_rank_that_is_exact_it_agrees_with_rtol(m):
    (a, da), b = of_rank((m, 6), 4), random((m,))
    units = np.geomspace(1, 1e-3, 6)
    found, expected = (
        qd.lstsq_jvp(a * units, b, da * units, rcond=x)[1] for x in (1e-10, None)
    )
    assert_close(found, expected, 1e-9)

"""``independent=p`` on every library, against results that use no QR."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import DOUBLE, adjoint, assert_close, eps, pairing, random
from ..support.kalman import Model, exact_derivatives, square_root_deviance
from ..support.libraries import Dask, InJax, NumPy
from ..support.singular import dependent, echelon, rank_keeping, rank_rises

SHAPES = [(7, 4), (4, 4), (4, 6)]


def schur_tangent(a, da, p):
    """Return the tangent of the Schur complement of the first p columns in A^H A."""
    left, right = a[..., :p], a[..., p:]
    X = np.linalg.pinv(left) @ right if p else right[..., :0, :]
    half = adjoint(right - left @ X) @ (da[..., p:] - da[..., :p] @ X)
    return half + adjoint(half)


def check_invariants(xp, a, da, p, mode):
    """Check R_22^H R_22 forward and in reverse, and Q R along a rank-keeping `da`."""
    value, tangent = xp.call(qd.qr_jvp, a, da, mode, independent=p)
    R, dR = (value, tangent) if mode == "r" else (value.R, tangent.R)
    expected = schur_tangent(a, da, p)
    half = adjoint(R[..., p:, p:]) @ dR[..., p:, p:]
    assert np.abs(half + adjoint(half) - expected).max(initial=0) < 1e-11
    assert not np.tril(dR, -1)[..., :p].any()
    if mode != "r":
        assert_close(tangent.Q @ R + value.Q @ dR, da, 1e-11)

    W, R_bar = random(expected.shape, a.dtype, 8), np.zeros_like(R)
    R_bar[..., p:, p:] = R[..., p:, p:] @ (W + adjoint(W))
    pullback = xp.call(qd.qr_vjp, a, mode, independent=p)[1]
    a_bar, other = (
        pullback(R_bar if mode == "r" else (None, R_bar)),
        random(a.shape, a.dtype, 9),
    )
    wanted = pairing(W, schur_tangent(a, other, p))
    assert pairing(a_bar, other) == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_true_statement(shape, dtype, mode):
    for pattern, most in ("none", 4), ("last", 3), ("middle", 2), ("two", 1), ("zero", 0):
        for p in range(most + 1):
            check_invariants(NumPy(), *rank_keeping(shape, dtype, pattern), p, mode)


@pytest.mark.parametrize(("mode", "p"), [("reduced", 1), ("complete", 2), ("r", 0)])
def test_every_library(xp, mode, p):
    cases = [rank_keeping((7, 4), "complex128", x) for x in ("middle", "none", "last")]
    a, da = cases[0] if isinstance(xp, Dask) else map(np.stack, zip(*cases, strict=True))
    check_invariants(xp, a, da, p, mode)


def test_no_independent_column_gives_the_projection_of_the_tangent():
    a, da = random((7, 4)), random((7, 4), seed=1)
    assert_close(qd.qr_jvp(a, da, "r", independent=0)[1], qd.qr(a).Q.T @ da)
    assert_close(qd.qr_jvp(a, da, independent=4)[1], qd.qr_jvp(a, da)[1], 0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_tangent_of_r_is_accurate_at_any_distance_from_singular(dtype):
    for gap in (*np.geomspace(1, eps(dtype) / 100, 20), 0):
        a = dependent((20, 4), "float64", "middle", gap).astype(dtype)
        da = random(a.shape, dtype, 1)
        R, dR = qd.qr_jvp(a, da, "r", independent=2)
        assert_close(R.T @ dR + dR.T @ R, a.T @ da + da.T @ a, 20 * eps(dtype))


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6, 1e12])
def test_a_column_in_other_units(xp, unit):
    plain, units = np.array([[1.0, 2], [1, -1], [1, 3]]), np.array([unit, 1])
    residual = plain[:, 1] - plain[:, 1].mean()
    # R[1, 1]^2 is the squared distance of the second column from the first.
    expected = 2 * np.outer(residual, [-plain[:, 1].mean(), 1])
    R, pullback = xp.call(qd.qr_vjp, np.float32(plain * units), "r", independent=1)
    assert_close(pullback(2 * R * np.float32([[0, 0], [0, 1]])) * units, expected, 1e-6)


def test_a_tall_q_follows_columns_in_any_units():
    units = np.float32([1, 1e-8, 1, 1e-3])
    a, da = (random((7, 4), "float32", seed) * units for seed in (0, 1))
    (Q, R), (dQ, dR) = qd.qr_jvp(a, da, independent=1)
    assert_close((dQ @ R + Q @ dR) / units, da / units, 1e-5)


def test_a_statement_needs_no_allow_singular_and_overrules_it():
    a, da = rank_keeping((7, 4), "float64", "last")
    expected = qd.qr_jvp(a, da, independent=np.int64(1))[1]
    assert_close(qd.qr_jvp(a, da, independent=1, allow_singular=True)[1], expected, 0)
    assert expected.R[2, 1] != 0


def test_the_warnings(xp):
    a = random((7, 4))
    R, pullback = xp.call(qd.qr_vjp, a, "r", independent=2)
    with pytest.warns(RuntimeWarning, match="independent=2 leaves the factors"):
        pullback(np.ones_like(R))
    assert_close(pullback(2 * R), 2 * a)
    with rank_rises():
        xp.call(qd.qr_jvp, dependent((7, 4), "float64", "middle"), a, independent=2)


@pytest.mark.parametrize(
    "function", [qd.qr, qd.qr_vjp, lambda a, **k: qd.qr_jvp(a, a, **k)]
)
def test_an_impossible_statement(function):
    a = random((3, 5))
    for p in -1, 4:
        with pytest.raises(ValueError, match=rf"independent={p} is out of range.* 0 to 3"):
            function(a, independent=p)
    for p in 1.0, True, "1", np.array([1]):
        with pytest.raises(TypeError, match=r"independent is a \w+, not an integer"):
            function(a, independent=p)


def test_a_false_statement(xp):
    a = dependent((7, 4), "float64", "middle")
    for p in 3, 4:
        with pytest.raises(
            qd.RankDeficientError, match=f"independent={p} is false.*column 2"
        ):
            xp.call(qd.qr_jvp, a, a, independent=p)
    a[0, 3] = np.inf
    with pytest.raises(ValueError, match="a contains NaN"):
        xp.call(qd.qr_vjp, a, independent=1)


def test_a_false_statement_under_autodiff(fw):
    batch = np.stack([dependent((6, 4), "float64", x) for x in ("last", "middle")])
    gradient = fw.func.grad(lambda a: (qd.qr(a, "r", independent=3) ** 2).sum())
    with pytest.raises(qd.RankDeficientError, match="is false for a at batch index 1"):
        gradient(fw.put(batch))
    found = fw.get(fw.compile(fw.func.vmap(gradient))(fw.put(batch)))
    assert_close(found[0], 2 * batch[0])
    assert np.isnan(found[1]).all()


@pytest.mark.parametrize(
    ("pattern", "mode", "p"),
    [("none", "reduced", 1), ("middle", "reduced", 2), ("two", "r", 0)],
)
@pytest.mark.filterwarnings("ignore:.*only in directions that keep its rank")
def test_second_derivatives_along_a_curve_of_constant_rank(fw, pattern, mode, p):
    V = echelon(4, "float64", pattern)
    U, dU = (fw.put(random((6, len(V)), seed=seed)) for seed in (0, 1))
    V, dV = fw.put(V), fw.put(random(V.shape, seed=2))

    def through_qr(a):
        found = qd.qr(a, mode, independent=p)
        R = found if mode == "r" else found.R
        return a if mode == "r" else found.Q @ R, R.mT @ R

    def second(parts):
        def loss(t):
            a = (U + t * dU) @ (V + fw.xp.sin(t) * dV)
            return sum(fw.xp.sin(x / 9).sum() for x in parts(a))

        return float(fw.compile(fw.func.hessian(loss))(fw.put(np.zeros(()))))

    assert second(through_qr) == pytest.approx(second(lambda a: (a, a.mT @ a)), rel=1e-10)


def in_scan(jax, model):
    def deviance(theta):
        return square_root_deviance(jax.numpy, jax.lax.scan, model, theta)

    return deviance


@pytest.mark.parametrize("drive", [0, 0.3], ids=["no process noise", "some"])
def test_a_kalman_filter_to_second_order(drive):
    fw, model = InJax(), Model(drive)
    deviance = in_scan(fw.jax, model)
    found = fw.jax.jit(lambda x: (fw.jax.grad(deviance)(x), fw.jax.hessian(deviance)(x)))
    assert_close(fw.call(found, model.theta), exact_derivatives(drive), 1e-11)


@pytest.mark.parametrize("drive", [0, 0.3], ids=["no process noise", "some"])
def test_kalman_filters_in_float32_with_states_1e12_apart(drive):
    fw = InJax()

    def gradient(units):
        model = Model(drive, units, "float32")
        return fw.jax.grad(in_scan(fw.jax, model))(model.theta)

    units = np.float32([[1, 1, 1], [1e-6, 1, 1e6], [1e6, 1e-6, 1], [1, 1e6, 1e-6]])
    for found in fw.call(fw.optimised(fw.jax.vmap(gradient)), units):
        assert found.dtype == "float32"
        assert_close(found, exact_derivatives(drive)[0], 2e-5)


def test_a_kalman_filter_in_pytorch():
    torch = pytest.importorskip("torch")

    def scan(step, state, ys):
        terms = []
        for y in ys:
            state, term = step(state, y)
            terms.append(term)
        return state, torch.stack(terms)

    model = Model(0, np.float32([1e-6, 1, 1e6]), "float32")
    theta = torch.tensor(model.theta, requires_grad=True)
    square_root_deviance(torch, scan, model, theta).backward()
    assert_close(theta.grad.numpy(), exact_derivatives(0)[0], 2e-5)

"""Dependent columns and pivoting under the autodiff of JAX and PyTorch."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.libraries import InJax, InTorch
from ..support.routes import library_of
from ..support.singular import PATTERNS, dependent, echelon, rank_rises

ON = {"allow_singular": True}


def gram_trace(a):
    return (qd.qr(a, "r", **ON) ** 2).sum()


@pytest.mark.parametrize(
    ("shape", "dtype", "pattern", "mode"),
    [
        ((6, 4), "complex128", "first", "reduced"),
        ((6, 4), "float64", "two", "complete"),
        ((6, 4), "float64", "middle", "r"),
        ((4, 5), "complex128", "middle", "reduced"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*only in directions that keep its rank")
def test_second_derivatives_along_a_curve_of_constant_rank(fw, shape, dtype, pattern, mode):
    V = echelon(shape[1], dtype, pattern)
    U, dU = (fw.put(random((shape[0], len(V)), dtype, seed)) for seed in (0, 1))
    V, dV = fw.put(V), fw.put(random(V.shape, dtype, 2))

    def through_qr(a):
        found = qd.qr(a, mode, positive=True, **ON)
        R = found if mode == "r" else found.R
        return a if mode == "r" else found.Q @ R, R.mT.conj() @ R

    def second(parts, outer, inner):
        def loss(t):
            a = (U + t * dU) @ (V + fw.xp.sin(t) * dV)
            return sum(fw.xp.sin(x / 9).real.sum() for x in parts(a))

        return float(fw.compile(outer(inner(loss)))(fw.put(np.zeros(()))))

    forward, reverse = fw.func.jacfwd, fw.func.jacrev
    expected = second(lambda a: (a, a.mT.conj() @ a), forward, forward)
    for order in (forward, forward), (reverse, reverse):
        assert second(through_qr, *order) == pytest.approx(expected, rel=1e-10)


def test_a_square_q_follows_every_direction(fw):
    a = np.stack([dependent((6, 4), "float64", pattern) for pattern in PATTERNS])
    weights = random(a.shape, seed=7)

    def loss(a):
        Q, R = qd.qr(a, "complete", **ON)
        return (Q @ R * fw.put(weights)).sum()

    assert_close(fw.get(fw.compile(fw.func.grad(loss))(fw.put(a))), weights)
    found = fw.compile(fw.func.vmap(fw.func.grad(gram_trace)))(fw.put(a))
    assert_close(fw.get(found), 2 * a)


def test_a_range_finder_with_too_many_columns(fw):
    U, V, S = random((8, 2)), random((2, 6)), random((6, 4))

    def loss(U):
        A = U @ fw.put(V)
        Q = qd.qr(A @ fw.put(S), **ON).Q
        return (Q @ Q.T @ A).sum()

    assert_close(fw.get(fw.func.grad(loss)(fw.put(U))), np.tile(V.sum(1), (8, 1)))


def test_an_ignored_singular_matrix_gets_a_zero_gradient(fw):
    batch = random((3, 5, 3))
    batch[1] = 1

    def gradient(a, step, **options):
        loss = fw.func.grad(lambda a: fw.xp.sin(qd.qr(a, **options).Q[::step]).sum())
        return fw.get(fw.compile(loss)(fw.put(a)))

    found = gradient(batch, 2, **ON)
    assert not found[1].any()
    assert_close(found[::2], gradient(batch[::2], 1))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_only_a_gradient_of_the_gauge_warns(fw, dtype):
    a = fw.put(dependent((6, 4), dtype, "middle"))
    with pytest.warns(RuntimeWarning, match="no true gradient") as caught:
        fw.func.grad(lambda a: qd.qr(a, **ON).R.real.sum())(a)
    assert caught[0].filename == __file__

    def sound(a):
        Q, R = qd.qr(a, **ON)
        return fw.xp.sin(Q @ R).real.sum()

    assert np.isfinite(fw.get(fw.func.grad(sound)(a))).all()


def test_forward_mode_warns_where_the_rank_rises(fw):
    a, ones = fw.put(np.eye(3, 2) * [1, 0]), fw.put(np.ones((3, 2)))

    def tangent(mode, da):
        return fw.func.jvp(lambda a: fw.xp.matmul(*qd.qr(a, mode, **ON)), (a,), (da,))[1]

    with rank_rises():
        tangent("reduced", ones)
    assert_close(fw.get(tangent("reduced", a)), fw.get(a))
    assert_close(fw.get(tangent("complete", ones)), fw.get(ones))


def test_pivoting_is_differentiable(fw):
    a, da = random((3, 6, 4)), random((3, 6, 4), seed=1)

    def factors(a):
        return tuple(qd.qr(a, "complete", pivoting=True, **ON)[:2])

    def both(a, da):
        tangent = fw.func.jvp(fw.func.vmap(factors), (a,), (da,))[1]
        return *tangent, fw.func.vjp(factors, a)[1](tangent)[0]

    tangent = qd.qr_jvp(a, da, "complete", pivoting=True)[1]
    a_bar = qd.qr_vjp(a, "complete", pivoting=True)[1](tangent)
    assert_close(fw.call(fw.compile(both), a, da), (*tangent, a_bar))


def test_input_that_is_not_finite_still_gives_nan(fw):
    batch = random((2, 5, 3))
    batch[1, 2, 1] = np.inf
    found = fw.get(fw.func.vmap(fw.func.grad(gram_trace))(fw.put(batch)))
    assert np.isnan(found[1]).all()
    assert_close(found[0], 2 * batch[0])


def test_torch_compile_reads_no_value():
    torch = pytest.importorskip("torch")

    def loss(a):
        Q, R, _ = qd.qr(a, pivoting=True, **ON)
        return ((Q @ R) ** 2).sum()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for pattern in PATTERNS:
        a = torch.tensor(dependent((6, 4), "float64", pattern), requires_grad=True)
        assert_close(torch.autograd.grad(compiled(a), a)[0].numpy(), 2 * a.detach().numpy())


def test_jax_debug_nans_stays_quiet():
    fw, a = InJax(), dependent((6, 4), "float64", "zero")
    with fw.jax.debug_nans(True):
        found = fw.jax.grad(lambda a: (qd.qr(a, **ON).R ** 2).sum())(a + fw.xp.zeros(()))
    assert not fw.get(found).any()


def test_a_filter_with_exact_observations():
    """The manual has the filter with noisy ones."""
    fw = InJax()
    jax, jnp, ys = fw.jax, fw.xp, random((12,))
    F = np.array([[0.9, 0.5, 0.1], [0.2, 0.7, 0.5], [0, -0.3, 0.8]])

    def square_root(S, F, G, H):
        S = jnp.vstack([S @ F.T, G])
        R = qd.qr(jnp.column_stack([S @ H, S]), "r", **ON)
        return R[1:, 1:], R[0, 0] ** 2, R[0, 1:] / R[0, 0]

    def covariance(P, F, G, H):
        P = F @ P @ F.T + jnp.outer(G, G)
        return P - jnp.outer(P @ H, P @ H) / (H @ P @ H), H @ P @ H, P @ H / (H @ P @ H)

    def deviance(theta, update):
        G, H = jnp.array([0, 0, theta[0]]), jnp.array([theta[1], 0.2, 1])

        def step(state, y):
            x = theta[2] * F @ state[0]
            spread, variance, gain = update(state[1], theta[2] * F, G, H)
            miss = y - H @ x
            return (x + miss * gain, spread), miss**2 / variance + jnp.log(variance)

        return jax.lax.scan(step, (jnp.zeros(3), jnp.zeros((3, 3))), ys)[1].sum()

    theta = jnp.array([0.7, 0.1, 0.9])
    for derivative in jax.grad, jax.hessian:
        found, expected = (
            derivative(deviance)(theta, f) for f in (square_root, covariance)
        )
        assert_close(fw.get(found), fw.get(expected), 1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, **k: qd.qr(a, **k).R,
        lambda a, **k: qd.qr(a, "complete", **k).R,
        lambda a, **k: qd.qr_factored(a, **k).R,
        lambda a, **k: qd.qr_wy(a, **k).R,
        lambda a, **k: qd.apply_q(a, a, **k),
    ],
    ids=["reduced", "complete", "factored", "wy", "apply_q"],
)
def test_check_false_reaches_the_derivative_of_a_plain_function(fw, monkeypatch, function):
    a = fw.put(dependent((6, 4), "float64", "last", gap=1e-15))
    with pytest.raises(qd.RankDeficientError, match="column 3"):
        fw.func.grad(lambda a: function(a).sum())(a)
    monkeypatch.setattr(type(library_of(fw)), "read", None)
    found = fw.func.grad(lambda a: function(a, check=False).sum())(a)
    assert np.isfinite(fw.get(found)).all()


def padded_r(fw, a, **options):
    """The manual's remedy: the R of a square matrix has room for every direction."""
    m, n = a.shape
    return qd.qr(a @ fw.put(np.eye(n, m)), "r", **options)[:, :n]


def squares_of(fw, root):
    """Return 1 + s^2, by way of the R of a matrix whose second column is zero at s = 0."""
    fixed, moving = fw.put(np.diag([1.0, 0, 0])[:, :2]), fw.put(np.eye(3, 2, -1) * [0, 1])
    return lambda s: (root(fixed + s * moving) ** 2).sum()


@pytest.mark.parametrize(
    ("mode", "options"), [("reduced", ON), ("complete", {"independent": 1})], ids=str
)
@pytest.mark.extended_if("jax")
def test_a_second_derivative_at_a_zero_column_warns(fw, mode, options):
    forward, reverse, zero = fw.func.jacfwd, fw.func.grad, fw.put(np.zeros(()))
    total = squares_of(fw, lambda a: qd.qr(a, mode, **options).R)
    for outer, inner in (forward, reverse), (reverse, reverse), (forward, forward):
        with pytest.warns(RuntimeWarning, match="second or higher.*Append zero columns"):
            outer(inner(total))(zero)
    # There is none for a first derivative, without the check, or at full rank.
    assert fw.get(reverse(total)(zero)) == 0
    fw.func.hessian(squares_of(fw, lambda a: qd.qr(a, "r", check=False, **options)))(zero)
    assert fw.get(fw.func.hessian(total)(zero + 1e-3)) == pytest.approx(2)
    padded = squares_of(fw, lambda a: padded_r(fw, a, **options))
    assert fw.get(fw.func.hessian(padded)(zero)) == 2


def test_a_second_backward_pass_at_a_zero_column_warns():
    fw = InTorch()
    s, grad = fw.xp.zeros((), dtype=fw.xp.float64, requires_grad=True), fw.xp.autograd.grad
    total = squares_of(fw, lambda a: qd.qr(a, "r", independent=0))
    (first,) = grad(total(s), s, create_graph=True)
    with pytest.warns(RuntimeWarning, match="second or higher"):
        grad(first, s)


@pytest.mark.parametrize("options", [ON, {"independent": 1}], ids=str)
def test_a_square_r_has_every_derivative_where_the_rank_rises(fw, options):
    a, da = fw.inputs((dependent((6, 4), "float64", "two"), random((6, 4), seed=5)))

    def third(root):
        def loss(t):
            R = root(a + t * da)
            return fw.xp.sin(R.mT @ R / 9).sum()

        return fw.call(fw.compile(fw.func.grad(fw.func.hessian(loss))), np.zeros(()))

    found = third(lambda a: padded_r(fw, a, **options))
    assert found == pytest.approx(third(lambda a: a), rel=1e-9)

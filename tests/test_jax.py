"""The public functions under JAX's own transformations."""

import re
import subprocess
import sys

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import (
    DOUBLE,
    FORMS,
    SHAPES,
    assert_close,
    case,
    central_difference,
    parts,
    random,
    select,
)
from .support.libraries import Jax

jax = Jax().jax
jnp = pytest.importorskip("jax.numpy")
check_grads = pytest.importorskip("jax.test_util").check_grads

FUNCTIONS = {name: FORMS[name].value for name in ("reduced", "positive", "factored", "wy")}
FUNCTIONS["apply_q"] = lambda a: qd.apply_q(a, a[..., ::-1] ** 2, adjoint=True)


def host(result):
    return tuple(np.asarray(x) for x in parts(result))


def loss(a):
    Q, R = qd.qr(a, "complete")
    return jnp.sum(jnp.sin(Q) * jnp.arange(Q.shape[-1])) + jnp.sum(R**2) + qd.qr(a).Q[1, 0]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((2, 4, 2), "complex128"), ((2, 3), "float64")],
    ids=str,
)
def test_check_grads_to_second_order(name, shape, dtype):
    function = jax.jit(FUNCTIONS[name])
    check_grads(function, (jnp.asarray(random(shape, dtype)),), order=2, eps=1e-6)


@pytest.mark.parametrize("form", ["complete", "wy"])
@pytest.mark.parametrize(
    "a", [np.eye(4, 2), np.eye(3, dtype=complex)], ids=["real", "complex"]
)
def test_at_the_identity(form, a):
    function = jax.jit(FORMS[form].value)
    check_grads(function, (jnp.asarray(a),), order=2, eps=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_jvp_matches_the_reference(form):
    a, da, value, tangent = case((7, 3), "complex128")
    found = jax.jvp(FORMS[form].value, (jnp.asarray(a),), (jnp.asarray(da),))[1]
    assert_close(host(found), select(form, tangent, value))


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_agrees_with_the_rule_of_jax(mode, shape, dtype):
    a, da = (jnp.asarray(random(shape, dtype, seed)) for seed in (0, 1))

    def derivatives(qr):
        value, tangent = jax.jvp(lambda x: tuple(qr(x, mode)), (a,), (da,))
        bars = tuple(jnp.asarray(random(x.shape, dtype, 2)) for x in value)
        return (*tangent, *jax.vjp(lambda x: tuple(qr(x, mode)), a)[1](bars))

    ours, theirs = (jax.jit(lambda f=f: derivatives(f))() for f in (qd.qr, jnp.linalg.qr))
    assert_close(host(ours), host(theirs))


def test_hessian_in_every_order():
    a, da = random((4, 2)), random((4, 2), seed=1)
    gradient = jax.jit(jax.grad(loss))
    (expected,) = central_difference(lambda x: np.asarray(gradient(x)), a, da)
    for second in (
        jax.hessian(loss),
        jax.jacfwd(jax.jacfwd(loss)),
        jax.jacrev(jax.jacfwd(loss)),
        jax.jacrev(jax.jacrev(loss)),
    ):
        assert_close(np.tensordot(jax.jit(second)(a), da), expected, 1e-7)


def test_vmap_and_scan():
    batch = jnp.asarray(random((3, 4, 2)))
    expected = np.stack([jax.grad(loss)(a) for a in batch])
    assert_close(host(jax.vmap(jax.grad(loss))(batch)), expected)

    def scanned(batch):
        return jax.lax.scan(lambda total, a: (total + loss(a), None), 0.0, batch)[0]

    assert_close(host(jax.grad(scanned)(batch)), expected)


def test_explicit_derivatives_can_be_jitted_and_differentiated():
    a, da = (jnp.asarray(random((5, 3), seed=seed)) for seed in (0, 1))
    check_grads(jax.jit(lambda a: qd.qr_jvp(a, da, "complete")[1]), (a,), order=1, eps=1e-6)
    check_grads(jax.jit(lambda a: qd.apply_q_vjp(a, da)[1](da)), (a,), order=1, eps=1e-6)
    check_grads(
        jax.jit(lambda a: qd.apply_q(qd.qr_factored(a), da)), (a,), order=1, eps=1e-6
    )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_dependent_columns_raise_or_give_nan(name):
    batch = random((3, 5, 3))
    batch[1, :, 2] = batch[1, :, 0] / 3

    def total(a):
        return sum(jnp.sum(jnp.sin(x)) for x in parts(FUNCTIONS[name](a)))

    batch = jnp.asarray(batch)
    assert np.isfinite(total(batch))
    with pytest.raises(qd.RankDeficientError, match=r"batch index 1.*column 2"):
        jax.grad(total)(batch)
    for gradient in jax.jit(jax.grad(total)), jax.jit(jax.vmap(jax.grad(total))):
        found = np.asarray(gradient(batch))
        assert np.isnan(found[1]).all()
        assert_close(found[::2], np.asarray(jax.grad(total)(batch[::2])))


def test_explicit_derivatives_give_nan_under_jit():
    a = jnp.ones((4, 2))
    value, tangent = jax.jit(qd.qr_jvp)(a, a)
    assert np.isfinite(value.R).all()
    assert np.isnan(tangent.Q).all()
    assert np.isnan(jax.jit(qd.complement_jvp)(jnp.eye(4), a)).all()


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_nested_vmap_makes_no_batched_lapack_call(inner):
    """Two such calls at once deadlock on two cores."""
    jacobians = jax.jit(jax.vmap(inner(lambda a: (qd.qr(a).Q, qd.qr_wy(a).T))))
    batch = jnp.asarray(random((7, 5, 3)))
    if jax.default_backend() == "cpu":
        program = jacobians.lower(batch).as_text()
        assert set(re.findall(r'num_batch_dims = "(\d+)"', program)) == {"0"}
    da = random((5, 3), seed=1)
    found = tuple(np.tensordot(np.asarray(x[2]), da) for x in jacobians(batch))
    a = np.asarray(batch[2])
    assert_close(found, (qd.qr_jvp(a, da)[1].Q, qd.qr_wy_jvp(a, da)[1].T))


def test_float32_batches_return_without_x64():
    code = """
import jax, numpy as np, qr_wy_diff as qd
for shape in (10000, 8, 4), (1000, 32, 8):
    a = np.random.default_rng(0).standard_normal(shape).astype("float32")
    for f in qd.qr, lambda x: qd.qr(x, "complete"), qd.qr_wy:
        def total(x):
            return sum((part**3).sum() for part in f(x))
        for g in lambda x: jax.jvp(f, (x,), (x,))[1][0], jax.vmap(jax.grad(total)):
            g = jax.jit(g)
            for _ in range(3):
                out = np.asarray(g(a))
            assert out.dtype == "float32" and np.isfinite(out).all()
print(qd.qr(jax.numpy.ones((3, 1), int)).Q.dtype)
"""
    out = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=100)
    assert out.strip() == "float32"

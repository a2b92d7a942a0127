"""The public functions under JAX's own transformations."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.linalg

import qr_wy_diff as qd

from ...support.common import (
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
from ...support.libraries import Jax
from ...support.routes import may_be_split

jax = Jax().jax
jnp = pytest.importorskip("jax.numpy")
export = pytest.importorskip("jax.export")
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
@pytest.mark.extended_if("complex128")
def test_check_grads_to_second_order(name, shape, dtype):
    function = jax.jit(FUNCTIONS[name])
    check_grads(function, (jnp.asarray(random(shape, dtype)),), order=2, eps=1e-6)


@pytest.mark.parametrize("form", ["complete", "wy"])
@pytest.mark.parametrize(
    "a", [np.eye(4, 2), np.eye(3, dtype=complex)], ids=["real", "complex"]
)
@pytest.mark.extended_if("wy")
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

    try:
        theirs = jax.jit(lambda: derivatives(jnp.linalg.qr))()
    except NotImplementedError:
        pytest.skip("this release of JAX has no rule to compare with")
    assert_close(host(jax.jit(lambda: derivatives(qd.qr))()), host(theirs))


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
def test_nested_vmap_makes_no_lapack_call_that_jaxlib_would_split(inner):
    """Two such calls at once deadlock on two cores."""
    jacobians = jax.jit(jax.vmap(inner(lambda a: (qd.qr(a).Q, qd.qr_wy(a).T))))
    batch = jnp.asarray(random((37, 17, 9)))
    if jax.default_backend() == "cpu":
        assert not may_be_split(jacobians.lower(batch).as_text())
    da = random((17, 9), seed=1)
    found = tuple(np.tensordot(np.asarray(x[2]), da) for x in jacobians(batch))
    a = np.asarray(batch[2])
    assert_close(found, (qd.qr_jvp(a, da)[1].Q, qd.qr_wy_jvp(a, da)[1].T))


@pytest.mark.extended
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
    one_device = os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    out = subprocess.check_output(
        [sys.executable, "-c", code], text=True, timeout=100, env=one_device
    )
    assert out.strip() == "float32"


def gram_trace(a):
    """Its gradient is 2a."""
    return jnp.sum(qd.qr(a, "r") ** 2)


LOOPS = {
    "scan": lambda f, r: jax.lax.scan(lambda r, _: (f(r), None), r, length=3)[0],
    "fori_loop": lambda f, r: jax.lax.fori_loop(0, 3, lambda _, r: f(r), r),
    "map": lambda f, r: jax.lax.map(lambda r: f(f(f(r))), r[None])[0],
    "cond": lambda f, r: jax.lax.cond(r[0, 0] > 0, jax.checkpoint(f), jnp.sin, r),
}


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.extended_if("map", "fori_loop")
def test_higher_derivatives_through_loops(loop):
    def square(t):
        """Return t^2 plus a constant."""
        update = lambda r: qd.qr(jnp.vstack([r, jnp.ones((1, 1))]), "r")  # noqa: E731
        return LOOPS[loop](update, t.reshape(1, 1))[0, 0] ** 2

    t = jnp.asarray(0.7)
    for second in jax.hessian(square), jax.grad(jax.grad(square)):
        assert second(t) == pytest.approx(2)
    assert jax.grad(jax.jacfwd(jax.grad(lambda t: square(t) ** 2)))(t) == pytest.approx(
        24 * t
    )


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_a_sharded_batch(kind):
    batch, types = random((4, 5, 3)), (getattr(jax.sharding.AxisType, kind),)

    def total(a):
        return sum(jnp.sum(jnp.sin(x)) for f in FUNCTIONS.values() for x in parts(f(a)))

    expected = jax.jit(jax.grad(total))(batch)
    set_mesh = getattr(jax, "set_mesh", None) or jax.sharding.use_mesh
    with set_mesh(jax.make_mesh((2,), ("x",), axis_types=types)):
        spread = jax.device_put(batch, jax.sharding.PartitionSpec("x"))
        if kind == "Explicit" and jax.__version_info__ < (0, 10):
            with pytest.raises(TypeError, match=r"explicit mesh axis.*JAX 0\.10"):
                qd.qr(spread)
            return
        found = jax.jit(jax.grad(total))(spread)
        assert found.sharding.is_equivalent_to(spread.sharding, 3)
        assert_close(host(jax.grad(gram_trace)(spread)), 2 * batch)
    assert_close(host(found), host(expected))


@pytest.mark.parametrize("shape", ["b, 5, 3", "2, b + 3, 3"])
def test_export_with_symbolic_lengths(shape):
    def function(a):
        results = [f(a) for f in FUNCTIONS.values() if shape[0] == "b"]
        return results, jax.grad(gram_trace)(a)

    batch = jnp.asarray(random((2, 5, 3)))
    like = jax.ShapeDtypeStruct(export.symbolic_shape(shape), batch.dtype)
    stored = export.export(jax.jit(function))(like).serialize()
    results, gradient = export.deserialize(stored).call(batch)
    assert_close(host(gradient), 2 * np.asarray(batch))
    for found, f in zip(results, FUNCTIONS.values(), strict=shape[0] == "b"):
        assert_close(host(found), f(np.asarray(batch)))


def test_export_with_pivoting():
    batch = random((2, 5, 3))
    like = jax.ShapeDtypeStruct(export.symbolic_shape("b, 5, 3"), batch.dtype)
    stored = export.export(jax.jit(lambda a: qd.qr(a, pivoting=True)))(like).serialize()
    found = host(export.deserialize(stored).call(batch))
    for i, a in enumerate(batch):
        expected = scipy.linalg.qr(a, mode="economic", pivoting=True)
        assert_close(tuple(x[i] for x in found), expected)


def test_strict_settings_on_a_batch():
    batch = jnp.asarray(random((2, 5, 3), "float32"))
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.checking_leaks(),
    ):
        for f in FUNCTIONS.values():
            assert np.isfinite(jax.jit(jax.jacfwd(f))(batch)[0]).all()
        for gradient in jax.grad(gram_trace), jax.vmap(jax.grad(gram_trace)):
            assert_close(host(gradient(batch)), 2 * np.asarray(batch), 1e-5)
        with jax.disable_jit():
            assert_close(host(jax.grad(gram_trace)(batch)), 2 * np.asarray(batch), 1e-5)


@pytest.mark.parametrize(
    ("count", "dots"), [(None, False), (999, True), (1000, False)], ids=str
)
def test_tiny_products_are_spelt_out_once_vmap_has_had_its_say(count, dots):
    a, bar = random((2, *([count] if count else []), 6, 3), "complex128")

    def gradient(a, bar):
        return jax.vjp(lambda a: qd.qr(a).Q, a)[1](bar.conj())[0].conj()

    compiled = jax.jit(jax.vmap(gradient) if count else gradient)
    if jax.default_backend() == "cpu":
        assert ("dot_general" in compiled.lower(a, bar).as_text()) == dots
    assert_close(np.asarray(compiled(a, bar)), qd.qr_vjp(a)[1]((bar, None)))

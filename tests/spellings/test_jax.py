"""``qr_wy_diff.jax.qr`` beside JAX's own function, and in its place."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg

import qr_wy_diff as qd

from ..support.common import DTYPES, assert_close, case, eps, parts, random
from ..support.libraries import Jax
from ..support.routes import by_route, library_of
from ..support.spellings import (
    SHAPES,
    kernel_trace,
    kernel_trace_derivative,
    reduced_columns,
)

xp = Jax()
jax, jnp = xp.jax, xp.jax.numpy
theirs, ours = jnp.linalg.qr, pytest.importorskip("qr_wy_diff.jax").qr
MODES = ["reduced", "complete", "r", "raw", "full"]


def assert_same(found, expected):
    assert type(found) is type(expected)
    for x, y in zip(parts(found), parts(expected), strict=True):
        assert jax.typeof(x) == jax.typeof(y)
        assert_close(np.asarray(x), np.asarray(y), 100 * eps(y.dtype))


def compare(a, modes=MODES):
    both = jax.jit(lambda a: [(ours(a, mode), theirs(a, mode)) for mode in modes])
    for found, expected in both(a):
        assert_same(found, expected)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", DTYPES)
def test_values_and_types(shape, dtype):
    compare(random(shape, dtype))


@pytest.mark.parametrize("route", [x.name for x in library_of(xp).routes])
@pytest.mark.parametrize(
    ("shape", "dtype"), [((6, 4), "float64"), ((4, 4), "complex64")], ids=str
)
def test_reduced_columns_keep_their_signs(route, shape, dtype):
    batch = reduced_columns(shape, dtype)
    if route == "one step of CholeskyQR":
        batch = reduced_columns((6, 4), dtype)[3]
    with by_route(xp, route, force=True):
        compare(batch, ["reduced", "complete"])


def test_raw_reflects_a_reduced_column():
    h, tau = ours(np.eye(3, 2), "raw")
    assert (h.tolist(), tau.tolist()) == ([[-1, 0, 0], [0, -1, 0]], [2, 2])


@pytest.mark.parametrize("check", [False, True])
def test_other_input_is_converted_as_jax_converts_it(check):
    whole = np.array([[1, 0], [1, 1], [0, 1]])
    for a in whole / 3, whole, whole > 0, whole.astype("int8"), jnp.full((2, 1), 1.5):
        assert_same(ours(a=a, mode="complete", check=check), theirs(a, "complete"))
    jax.config.update("jax_enable_x64", False)
    try:
        assert_same(ours(whole / 3, check=check), theirs(whole / 3))
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("check", [False, True])
@pytest.mark.parametrize(
    "args",
    [
        (np.ones(3),),
        (1.0,),
        ([[1.0], [2.0]],),
        ("a",),
        (None,),
        (np.ones((2, 2), "float16"),),
        (np.ma.masked_array(np.ones((2, 2)), np.eye(2)),),
        (np.ones((2, 2)), "economic"),
        (np.ones((2, 2)), None),
    ],
    ids=lambda args: " ".join(type(x).__name__ for x in args),
)
def test_the_errors_are_those_of_jax(args, check):
    with pytest.raises(
        (TypeError, ValueError, NotImplementedError, IndexError)
    ) as expected:
        theirs(*args)
    with pytest.raises(expected.type) as found:
        ours(*args, check=check)
    assert str(found.value)[:20] == str(expected.value)[:20]


def test_our_options():
    a = random((5, 3))
    Q, R, P = ours(a, pivoting=True)
    expected = jax.scipy.linalg.qr(a, mode="economic", pivoting=True)
    assert_same((Q, R, P.astype(float)), (*expected[:2], expected[2].astype(float)))
    assert P.dtype == expected[2].dtype == ours(a, "r", pivoting=True)[1].dtype
    assert_close(np.asarray(ours(a, "r", positive=True)), scipy.linalg.cholesky(a.T @ a))

    def gradient(**options):
        return jax.grad(lambda a: (ours(a, "r", **options) ** 2).sum())(np.ones((5, 3)))

    for options in {"independent": 1}, {"allow_singular": True, "rtol": 1e-8}:
        assert_close(np.asarray(gradient(**options)), np.full((5, 3), 2.0))
        with pytest.raises(ValueError, match='mode="raw" gives the reflections'):
            ours(a, "raw", **options)
    with pytest.raises(qd.RankDeficientError, match="independent=2 is false"):
        gradient(independent=2, check=True)
    for p in True, jnp.array(1):
        with pytest.raises(TypeError, match="not an integer"):
            gradient(independent=p)


@pytest.mark.parametrize("mode", ["reduced", "complete", "raw"])
def test_nan_flows_on(mode):
    batch = random((3, 4, 2))
    batch[1, 2, 0], batch[2] = np.nan, 0
    found = jax.grad(lambda a: sum(jnp.sin(x).sum() for x in ours(a, mode)))(batch)
    assert jnp.isnan(found).any((1, 2)).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("shape", "dtype"), [((7, 3), "complex128"), ((3, 5), "float64")], ids=str
)
def test_the_derivative_of_raw(shape, dtype):
    a, da, _, exact = case(shape, dtype)
    dh = np.zeros_like(a)
    dh[:, :3] += exact["Y"]
    dh[:3] += exact["R"]
    found = jax.jvp(partial(ours, mode="raw"), (a,), (da,))[1]
    assert_close(xp.outputs(found), (dh.T, exact["tau"]))


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_the_derivative_where_lapack_skips(mode):
    """Nearby matrices have the other signs, so compare with those of `positive`."""
    a, da = np.eye(4, 2) + np.eye(4, 2, 1), random((4, 2))
    found = jax.jvp(partial(ours, mode=mode), (a,), (da,))
    for x, expected in zip(found, qd.qr_jvp(a, da, mode, positive=True), strict=True):
        assert_close(xp.outputs(x), expected)


def test_a_branch_beside_that_of_jax():
    a = random((5, 3))
    assert_same(jax.lax.cond(True, ours, theirs, a), theirs(a))


def test_a_range_finder_in_float32():
    gradient = xp.optimised(jax.grad(partial(kernel_trace, jnp, ours)))
    assert gradient(jnp.float32(1)) == pytest.approx(kernel_trace_derivative(), rel=1e-5)


@pytest.mark.parametrize("shape", [(6, 3), (3, 5)], ids=str)
def test_inside_the_solver_of_lineax(monkeypatch, shape):
    lineax, calls = pytest.importorskip("lineax"), []
    monkeypatch.setattr(jnp.linalg, "qr", lambda *x, **k: calls.append(k) or ours(*x, **k))
    batch, b = np.stack([random(shape), np.eye(*shape)]), random(shape[:1])

    def solve(a):
        return lineax.linear_solve(lineax.MatrixLinearOperator(a), b, lineax.QR()).value

    def normal_equations(a):
        if shape[0] > shape[1]:
            return jnp.linalg.solve(a.T @ a, a.T @ b)
        return a.T @ jnp.linalg.solve(a @ a.T, b)

    def run(f):
        loss = jax.value_and_grad(lambda a: jnp.sin(f(a)).sum())
        return xp.call(jax.jit(lambda x: jax.lax.map(loss, x)), batch)

    assert_close(run(solve), run(normal_equations))
    assert {"mode": "raw"} in calls


@pytest.mark.parametrize("shape", [(5, 3), (64, 8, 4), (1000, 6, 3)], ids=str)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_column_that_is_not_finite_spares_the_earlier_ones(shape, bad):
    a = random(shape)
    a[..., -1, 1] = bad
    found, expected = (xp.call(f, a, "complete") for f in (ours, theirs))
    assert_close(*((Q[..., 0], R[..., 0]) for Q, R in (found, expected)))
    assert not np.isfinite(found.Q[..., 1:]).all(-2).any()


def test_scipy_s_name_for_a_mode_is_translated():
    with pytest.raises(ValueError, match=r'Pass mode="reduced".*"full", is "complete"'):
        ours(np.eye(2), mode="economic")

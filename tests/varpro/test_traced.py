"""A batch as one program of JAX. Each takes seconds to compile, so it is asked a lot."""

import dataclasses
import pickle
from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff import FitStatus
from qr_wy_diff._varpro import blocks

from ..support.common import assert_close, random
from ..support.libraries import InJax
from ..support.random_fits import count_traced_outcomes

pytestmark = pytest.mark.slow

T = np.linspace(0, 4, 32)
RNG = np.random.default_rng(0)
RATES = RNG.uniform([0.3, 2.5], [1, 6], (60, 2))
Y = RNG.normal((RNG.uniform(1, 5, (60, 2, 1)) * np.exp(-RATES[..., None] * T)).sum(1), 0.02)


@pytest.fixture
def jax():
    return InJax().jax


def decays(xp, x, t=T):
    return [xp.exp(-rate * t) for rate in x]


def assert_as_in_numpy(fits, expected, share=0.01):
    """Compare each field. The estimates may differ by that share of an error."""
    fits = {
        field.name: np.asarray(getattr(fits, field.name))
        for field in dataclasses.fields(fits)
    }
    for name in "status", "dof", "active_x", "active_coef":
        np.testing.assert_array_equal(fits[name], getattr(expected, name), name)
    good = expected.success
    for name in "x", "coef":
        error = getattr(expected, f"stderr_{name}")[good]
        assert (
            abs(fits[name] - getattr(expected, name))[good] <= share * error + 1e-15
        ).all()
        np.testing.assert_allclose(fits[f"stderr_{name}"][good], error, share)
    np.testing.assert_allclose(fits["rss"][good], expected.rss[good], share / 10)


def test_float32_from_a_poor_start_under_scan_and_in_blocks(jax, monkeypatch):
    """With 64 bits at hand, the program still has none, so it suits any device."""
    monkeypatch.setattr(blocks, "_COMPILED_BLOCK", 32 * 4 * 7)
    units = np.array([1e-15, 1, 1e15]).repeat(20)[:, None]
    y, t = np.float32(Y * units).reshape(2, 3, 10, 32), np.float32(1e-9 * T)
    basis = partial(decays, jax.numpy, t=t)

    @jax.jit
    def fit_frames(y):
        def fit(start, frame):
            fits = qd.varpro_batch(basis, frame, start)
            return start, (fits, fits.cov, fits.predict(basis))

        return jax.lax.scan(fit, np.float32([5e9, 20e9]), y)[1]

    traced = fit_frames.trace(y)
    on_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    for word in "f64", "custom_call", "stablehlo.case":
        assert word not in on_gpu
    fits, cov, curves = fit_frames(y)
    assert fits.x.dtype == cov.dtype == curves[1].dtype == np.float32
    assert fits.success.all()
    in_numpy = partial(decays, np, t=t.astype(float))
    expected = qd.varpro_batch(in_numpy, y.astype(float), np.asarray(fits.x))
    assert_as_in_numpy(fits, expected, 0.05)
    assert (abs(np.sort(fits.x.reshape(60, 2)) / 1e9 / RATES - 1) < 0.3).all()
    np.testing.assert_allclose(cov[..., :2, :2], fits.cov_x, 1e-4)
    for found, wanted in zip(curves, expected.predict(in_numpy), strict=True):
        np.testing.assert_allclose(found, wanted, 0.02)


@pytest.mark.extended
def test_every_option_at_once_with_traced_bounds(jax):
    y, weights = Y + 0.3 * T + 2 * (random(Y.shape) > 2), 1 + abs(random(Y.shape, seed=1))
    y[random(Y.shape, seed=2) > 1.5] = y[7] = np.nan
    weights[8, 0], t = -1, T * np.linspace(1, 1.05, 60)[:, None]

    def fit(xp, y, weights, t, most):
        return qd.varpro_batch(
            lambda x, t: decays(xp, x, t),
            y,
            [0.5, 3],
            args=(t,),
            offset=lambda x, t: 0.3 * t,
            weights=weights,
            nan_policy="omit",
            bounds=([0, 2], [most, None]),
            coef_bounds=(0, [most * 5, 9]),
            loss="huber",
            f_scale=0.05,
        )

    given = y, weights, t, 0.8
    fits, expected = jax.jit(partial(fit, jax.numpy))(*given), fit(np, *given)
    assert expected.success.sum() == 58
    assert expected.active_x.any()
    assert expected.active_coef.any()
    assert_as_in_numpy(fits, expected, 0.02)
    with pytest.raises(ValueError, match="offset is missing"):
        jax.eval_shape(lambda fits: fits.predict(partial(decays, jax.numpy)), fits)


@pytest.mark.extended
def test_concrete_counts_with_a_tied_start_and_a_sum_over_the_points(jax):
    counts = RNG.poisson(300 * abs(Y))

    def basis(xp, x, **axis):
        return [column / column.sum(**axis) for column in decays(xp, x)]

    fits = qd.varpro_batch(
        partial(basis, jax.numpy), jax.numpy.asarray(counts), [1, 1], loss="poisson"
    )
    in_numpy = partial(basis, np, axis=-1, keepdims=True)
    assert fits.success.all()
    assert_as_in_numpy(
        fits, qd.varpro_batch(in_numpy, counts, np.asarray(fits.x), loss="poisson")
    )
    assert repr(pickle.loads(pickle.dumps(fits))).endswith("CONVERGED                 60")


@pytest.mark.extended
def test_traced_starts_find_a_frequency_in_complex_data_that_numpy_holds(jax):
    frequencies = np.linspace(2, 20, 9)[:, None]
    y = (1 + 2j) * np.exp(1j * frequencies * T) + 0.1 * random((9, 32), complex)
    y = np.ma.masked_where(y.real > 2, y)

    @jax.jit
    def fit(t):
        starts = jax.numpy.arange(1, 46) / 2
        return qd.varpro_batch(
            lambda x: jax.numpy.exp(1j * x[0] * t), y, [1], starts=starts
        )

    expected = qd.varpro_batch(lambda x: np.exp(1j * x[0] * T), y, frequencies)
    assert_as_in_numpy(fit(T), expected)


@pytest.mark.extended
def test_a_model_with_no_forward_mode_has_differences_and_a_gradient(jax):
    @jax.custom_vjp
    def exp(x):
        return jax.numpy.exp(x)

    exp.defvjp(lambda x: (jax.numpy.exp(x),) * 2, lambda y, bar: (y * bar,))

    def rate(exp, t, y, varpro):
        return varpro(lambda x: [exp(-x[0] * t), 1], y, [1], differentiable=True).x.sum()

    found = jax.jit(jax.grad(partial(rate, exp, y=Y[0], varpro=qd.varpro_batch)))(T)
    ahead, back = (rate(np.exp, T + h * T**2, Y[0], qd.varpro) for h in (1e-4, -1e-4))
    assert found @ T**2 == pytest.approx((ahead - back) / 2e-4, 1e-3)


@pytest.mark.extended
def test_a_stretched_exponential_from_t_0_where_autodiff_gives_nan(jax):
    def basis(xp, x):
        return xp.exp(-((T / x[0]) ** x[1]))

    fits = qd.varpro_batch(partial(basis, jax.numpy), jax.numpy.asarray(Y), [0.6, 0.7])
    assert fits.success.all()
    assert_as_in_numpy(fits, qd.varpro_batch(partial(basis, np), Y, [0.6, 0.7]))


def test_a_float32_column_that_has_vanished_among_float64_data(jax):
    a = np.float32(np.stack([np.exp(-T), 1e-30 * T, T**0], 1))
    fits = qd.varpro_batch(lambda x: a, jax.numpy.asarray(Y), [])
    assert (fits.status == FitStatus.LOST_TERM).all()
    assert_close(np.asarray(fits.coef)[:, ::2], np.linalg.lstsq(a[:, ::2], Y.T)[0].T, 1e-6)


def test_it_runs_under_shard_map(jax):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "i"), jax.sharding.PartitionSpec("i")
    a = np.stack(decays(np, [0.5, 4]), 1)

    def fit(y):
        return qd.varpro_batch(lambda x: a, y, [], coef_bounds=(0, None)).coef

    found = jax.jit(jax.shard_map(fit, mesh=mesh, in_specs=rows, out_specs=rows))(Y)
    assert_close(np.asarray(found), fit(Y))


@pytest.mark.extended
def test_a_given_derivative_is_used_and_verified(jax):
    def basis_jac(x, factor):
        return {(0, 0): -factor * T * jax.numpy.exp(-x[0] * T)}

    fits = qd.varpro_batch(
        lambda x, _: [jax.numpy.exp(-x[0] * T), 1],
        jax.numpy.asarray(Y[:2]),
        [1],
        args=(np.array([1, 1.2]),),
        basis_jac=basis_jac,
    )
    assert fits.status.tolist() == [FitStatus.CONVERGED, FitStatus.WRONG_DERIVATIVE]


@pytest.mark.extended
def test_singular_minima_are_found_too(jax):
    eager, traced = count_traced_outcomes("a line with no added width", 8).values()
    assert not traced["false success"]
    assert traced["best"] >= eager["best"] - 2


@pytest.mark.extended
def test_nor_does_float32_stop_a_rate_on_its_way_to_infinity_with_one(jax):
    traced = count_traced_outcomes("one decay taken for two", 35, np.float32)["jit"]
    assert not traced["false success"]
    assert traced["best"] > 80


def test_only_the_columns_that_a_parameter_moves_are_differentiated(jax):
    from qr_wy_diff._varpro.in_jax.model import _parameters_of_results

    def basis(x):
        first, _, last = x
        return [first * T, x[1] + x[-1], x[:2].sum(0), last, x.sum(0), x[:, 0][0], T]

    program = jax.make_jaxpr(basis)(np.ones((3, 1, 1))).jaxpr
    first, second, both, last, *everything, none = _parameters_of_results(program)
    assert (first, both, last, none) == ({0}, {0, 1}, {2}, set())
    assert second >= {1, 2}
    assert everything == [{0, 1, 2}] * 2


def fit_with(jax, **given):
    t, given = given.pop("t", T), {"y": jax.numpy.asarray(Y), "x0": [1.0]} | given
    return qd.varpro_batch(lambda x: jax.numpy.exp(-x[0] * t), **given).x.sum()


@pytest.mark.parametrize(
    ("name", "value"),
    [("t", T), ("y", Y), ("weights", 1 + T), ("bounds", np.array([0.0, 5]))],
)
def test_without_the_keyword_a_derivative_is_refused_even_through_jit(jax, name, value):
    fit = jax.jit(lambda value: fit_with(jax, **{name: value}))
    what = {"t": r"basis\(x\)", "bounds": r"bounds\[0\]"}.get(name, name)
    with pytest.raises(TypeError, match=f"{what} is being traced.*differentiable=True"):
        jax.eval_shape(jax.grad(fit), value)


def test_the_start_has_a_derivative_of_zero_and_a_batch_may_be_empty(jax):
    def fit(x0):
        return fit_with(jax, y=jax.numpy.zeros((0, 32)), x0=[x0], differentiable=True)

    assert jax.jit(jax.grad(fit))(1.0) == 0


@pytest.mark.parametrize("name", ["f_scale", "max_nfev"])
def test_what_must_be_constant_is_refused_by_name(jax, name):
    with pytest.raises(
        TypeError, match=f"{name} is being traced, but it must be a constant"
    ):
        jax.jit(lambda value: fit_with(jax, **{name: value}))(5)


def test_so_are_a_progress_bar_and_a_branch_on_a_value(jax):
    with pytest.raises(TypeError, match="progress=True cannot follow"):
        fit_with(jax, progress=True)
    with pytest.raises(TypeError, match="cannot be traced"):
        qd.varpro_batch(lambda x: T if x[0, 0, 0] > 0 else -T, jax.numpy.asarray(Y), [1])


@pytest.mark.parametrize("transform", ["jit", "vmap"])
def test_varpro_points_to_the_batch(jax, transform):
    def fit(y):
        return qd.varpro(partial(decays, jax.numpy), y, [0.5, 3], differentiable=True).x

    with pytest.raises(TypeError, match=r"y is being traced.*Use varpro_batch"):
        getattr(jax, transform)(fit)(Y if transform == "vmap" else Y[0])


def test_the_traced_factorisations_of_few_and_many_columns(jax):
    from qr_wy_diff._varpro.adapters import lockstep_for

    for n in 1, 5, 18:
        M = random((20, n, 3)) * np.geomspace(1e-200, 1e200, n)[:, None]
        ops, unit = lockstep_for(jax.numpy.asarray(M)), M / abs(M).max(0)
        R, (U, singular, V_T) = jax.jit(
            lambda M, X, ops=ops: (ops.r_factor(M), ops.svd(X))
        )(M, unit)
        identity = jax.jit(ops.solve)(*[R / abs(M).max(0)] * 2)
        for i in range(3):
            assert_close(
                abs(R / abs(M).max(0))[..., i], abs(np.linalg.qr(unit[..., i], "r"))
            )
            assert_close(np.sort(singular[:, i])[::-1], np.linalg.svdvals(unit[..., i]))
            assert_close((U[..., i] * singular[:, i]) @ V_T[..., i], unit[..., i])
            assert_close(identity[..., i], np.eye(n))

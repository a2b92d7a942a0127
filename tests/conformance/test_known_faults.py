"""Inputs that plain LAPACK handles and a fast route can get wrong, at their own shapes."""

import tracemalloc

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import FORMS, adjoint, assert_close, eps, parts, random
from ..support.libraries import LIBRARIES, Jax, Torch
from ..support.singular import rank_rises


def orthogonality(Q):
    """Return the largest entry of Q^H Q - I, in units of eps."""
    exact = Q.astype(np.clongdouble)
    return float(np.abs(adjoint(exact) @ exact - np.eye(Q.shape[-1])).max()) / eps(Q.dtype)


def optimised(function, *args):
    xp = Jax()
    return xp.call(xp.optimised(function), *args)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("gap", [0, 1e-4])
@pytest.mark.parametrize("count", [64, 1000])
def test_jax_keeps_a_batch_with_a_dependent_column_orthogonal(count, gap, dtype):
    a = random((count, 8, 4), dtype)
    a[..., 2] = a[..., 0] + a[..., 1] + gap * a[..., 2]
    Q, R = optimised(qd.qr, a)
    assert orthogonality(Q) < 10
    assert_close(Q @ R, a, 10 * eps(dtype))


@pytest.mark.parametrize("n", [1, 3])
def test_jax_keeps_the_remainder_of_a_cancellation_orthogonal(n):
    """XLA may compute the argument anew in each fusion, and round it differently."""
    for shape in (1000, 8, n), (140_000, n):
        x, y = random(shape, "float32"), random(shape, "float32", 1)
        Q, _ = optimised(lambda x, y, z: qd.qr(x * y - z), x, y, x * y)
        assert orthogonality(Q) < 10


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("decades", [0, 3])
def test_jax_keeps_a_tall_matrix_orthogonal(decades, dtype):
    weights = 10 ** np.random.default_rng(0).uniform(-decades, decades, (100_000, 1))
    a = (random((100_000, 3)) * weights).astype(dtype)
    assert orthogonality(optimised(qd.qr, a).Q) < 4


@pytest.mark.parametrize(
    "shape", [(64, 2, 2), (1000, 2, 2), (1000, 9, 6), (44_000, 3), (5, 3)], ids=str
)
def test_jax_takes_complex_input_under_strict_promotion(shape):
    xp, a = Jax(), random(shape, "complex64")

    def derivatives(a):
        options = {"positive": True, "pivoting": True, "allow_singular": True}
        functions = lambda x: qd.qr(x, **options)[:2], FORMS["wy"].value
        return tuple(x for f in functions for x in parts(xp.jax.jvp(f, (a,), (a,))[1]))

    with xp.jax.numpy_dtype_promotion("strict"):
        dQ, dR, dY, dT, _ = xp.call(xp.jax.jit(derivatives), a)
    # Scaling a matrix moves R alone.
    assert max(np.abs(x).max() for x in (dQ, dY, dT)) < 1e-3
    assert_close(dR, qd.qr(a, "r", positive=True, pivoting=True)[0], 1e-4)


@pytest.mark.parametrize("library", ["strict", "mlx"])
def test_a_small_pivot_of_a_large_float32_matrix_keeps_its_sign(library):
    a = np.random.default_rng(5).standard_normal((200, 200)).astype("float32")
    R = LIBRARIES[library]().call(qd.qr, a, "r")
    assert_close(R, np.linalg.qr(a, "r"), 1e-4)


def wide_and_singular():
    a = random((3, 100_000))
    a[:, 1] = 2 * a[:, 0]
    return a


@pytest.mark.parametrize("pivoting", [False, True])
def test_a_wide_singular_matrix_takes_linear_memory(pivoting):
    a, options = wide_and_singular(), {"allow_singular": True, "pivoting": pivoting}
    tracemalloc.start()
    try:
        (Q, R, *_), (dQ, dR) = qd.qr_jvp(a, a[::-1], **options)
        a_bar = qd.qr_vjp(a, **options)[1]((0 * Q, 2 * R))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20 * a.nbytes
    order = qd.qr(a, pivoting=True).P if pivoting else slice(None)
    assert_close((dQ @ R + Q @ dR, a_bar), (a[::-1, order], 2 * a), 1e-10)


def test_a_wide_singular_matrix_takes_linear_memory_under_jit():
    xp, a = Jax(), wide_and_singular()
    gradient = xp.jax.grad(lambda a: (qd.qr(a, allow_singular=True).R ** 2).sum())
    program = xp.jax.jit(gradient).lower(a).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20 * a.nbytes
    assert_close(xp.call(program, a), 2 * a, 1e-10)


def banded_reflections():
    """Return 43 x 40 orthonormal columns whose Y_nn has a condition number of 1e4."""
    Q = np.eye(43)
    for j in range(40):
        y = np.zeros(43)
        y[j : j + 4] = 1, -0.5, -0.5, -0.5
        Q -= np.outer(Q @ y, y) * 2 / (y @ y)
    return Q[:, :40].astype("float32")


@pytest.mark.parametrize("library", [Jax, Torch])
def test_allow_singular_leaves_the_complete_q_as_it_is(library):
    xp, a = library(), banded_reflections()
    Q, R = xp.call(qd.qr, a, "complete", allow_singular=True)
    assert orthogonality(Q) < 20
    assert_close((Q, R), xp.call(qd.qr, a, "complete"), 0)


@pytest.mark.parametrize("library", [Jax, Torch])
@pytest.mark.parametrize("allow_singular", [False, True])
def test_the_condition_of_y_spares_the_first_columns_of_a_complete_q(
    library, allow_singular
):
    xp, a, da = library(), banded_reflections(), random((43, 40), "float32")
    jvp = xp.jax.jvp if library is Jax else xp.xp.func.jvp

    def first_columns(a):
        return qd.qr(a, "complete", allow_singular=allow_singular).Q[:, :40]

    dQ = xp.call(lambda a, da: jvp(first_columns, (a,), (da,))[1], a, da)
    assert_close(dQ, qd.qr_jvp(a.astype(float), da)[1].Q, 30 * eps("float32"))


def test_complement_jvp_says_when_the_thin_q_cannot_determine_the_rest():
    a = banded_reflections()
    with pytest.raises(ValueError, match="do not determine the rest"):
        qd.complement_jvp(qd.qr(a, "complete").Q, a)


def in_few_chunks(library):
    """Return a library, which if it is Dask makes chunks of a size that users would."""
    xp = LIBRARIES[library]()
    xp.chunk_shape = 300_000, -1
    return xp


def dependent_constants():
    groups = np.random.default_rng(0).integers(0, 3, 50_000)
    yield np.c_[np.ones(50_000), np.eye(3)[groups]]
    yield np.c_[np.ones(50_000), np.eye(3)[np.sort(groups)]]
    for m in 1000, 2000, 4000, 100_000:
        yield np.ones((m, 2)) * [1, 0.3]
        yield np.ones((2, m, 2)) * [1, 0.3]


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
def test_a_dependence_among_constant_columns_is_found(library, dtype):
    xp = in_few_chunks(library)
    for a in dependent_constants():
        with pytest.raises(qd.RankDeficientError, match=f"column {a.shape[-1] - 1} "):
            xp.call(qd.qr_vjp, a.astype(dtype), "r")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pytorch_finds_that_dependence_in_its_backward_pass(dtype):
    xp = Torch()
    for a in dependent_constants():
        a = xp.put(a.astype(dtype)).requires_grad_()
        with pytest.raises(qd.RankDeficientError):
            qd.qr(a).Q.sum().backward()
        gradient = xp.xp.func.vmap(xp.xp.func.grad(lambda a: qd.qr(a).Q.sum()))(a[None])
        assert gradient.isnan().all()


@pytest.mark.parametrize("given", [qd.qr_wy, qd.qr_factored])
def test_given_factors_are_judged_in_their_own_precision(given):
    a, da = random((30, 4), "float32"), random((30, 4), seed=1)
    a[:, 2] = a[:, 0]
    factors = given(a)
    for call in (
        *(lambda x, f=form: f.jvp(x, da) for form in FORMS.values()),
        lambda x: qd.qr_jvp(x, da, pivoting=True),
        lambda x: qd.omega(x, da),
        lambda x: qd.apply_q_vjp(x, da),
        lambda x: qd.qr_vjp(x._replace(Y=x.Y.astype(float))),
    ):
        with pytest.raises(qd.RankDeficientError):
            call(factors)
    kept = da.copy()
    kept[:, 2] = kept[:, 0]
    for rtol in None, 0:
        (Q, R), (dQ, dR) = qd.qr_jvp(factors, kept, allow_singular=True, rtol=rtol)
        assert_close(dQ @ R + Q @ dR, kept, 1e-5)
        with rank_rises():
            dQ = qd.qr_jvp(factors, da, allow_singular=True, rtol=rtol)[1].Q
        assert np.abs(dQ).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("allow_singular", [False, True])
def test_a_regression_on_years_has_its_derivative_in_float32(library, allow_singular):
    m, xp = 1_000_000, in_few_chunks(library)
    years = np.random.default_rng(0).integers(2020, 2023, m)
    a = np.c_[np.ones(m), years, random((m,))].astype("float32")
    da = random((m, 3), "float32", 1)
    options = {"positive": True, "allow_singular": allow_singular}
    dQ = xp.call(qd.qr_jvp, a, da, **options)[1].Q

    def exact(step):
        Q, R = np.linalg.qr(a.astype(float) + step * da.astype(float))
        return Q * np.sign(R.diagonal())

    # The years have a mean of 2,500 deviations, so an error of one eps in them is 3e-4.
    assert_close(dQ, (exact(1e-7) - exact(-1e-7)) / 2e-7, 1e-2)


@pytest.mark.parametrize("library", ["numpy", "dask", "torch"])
@pytest.mark.parametrize(
    "scales",
    [
        (1e-35, 1e-290, 1),
        (1e30, 1e290, 1),
        (1e-35, 1e260, 1e-20),
        (1e35, 1e-260, 1e20),
        (1e-200, 1e-200, 1e200),
        (1e200, 1e200, 1e-200),
        (np.geomspace(1e-200, 1, 5),) * 2 + (1e-200,),
    ],
    ids=range(7),
)
def test_each_argument_may_have_a_scale_of_its_own(library, scales):
    """The derivative is linear in `da` and in `c`, and only R follows the scale of `a`."""
    xp, shape = in_few_chunks(library), (20_000, 5)
    xp.chunk_shape = 7000, -1
    plain = [random(shape, seed=seed) for seed in range(3)]
    a, da, c = (x * scale for x, scale in zip(plain, scales, strict=True))
    ratio = np.mean(scales[1] / scales[0])
    for form in FORMS["reduced"], FORMS["wy"]:
        *rest, dR = xp.call(form.jvp, a, da)[1]
        found = *(x / ratio for x in rest), dR / scales[1]
        assert_close(found, tuple(x[0] for x in form.jvp(plain[0][None], plain[1])[1]))
        nothing = (None,) * len(rest)
        a_bar = xp.call(form.vjp, a)[1]((plain[1] * np.min(scales[1]), *nothing))
        expected = form.vjp(plain[0][None])[1]((plain[1], *nothing))[0]
        assert_close(a_bar / (np.min(scales[1]) / scales[0]), expected)
    tangent = xp.call(qd.apply_q_jvp, a, c, da)[1]
    expected = qd.apply_q_jvp(plain[0][None], plain[2], plain[1])[1][0]
    assert_close(tangent / (ratio * scales[2]), expected)


@pytest.mark.parametrize("m", [10, 3000, 70_000])
def test_a_difference_of_two_times_is_a_dependent_column(xp, m):
    """No pivot is below the root of eps and at the level of rounding too."""
    rng, xp.chunk_shape = np.random.default_rng(m), (25_000, -1)
    for longest in 100, 1e4, 5e4:
        start, duration = np.round(
            [[1e8], [longest]] * rng.random((2, m)) + [[1.7e12], [0]]
        )
        a = np.c_[start, start + duration, duration]
        with pytest.raises(qd.RankDeficientError, match="column 2"):
            xp.call(qd.qr_jvp, a, a)
        assert xp.call(qd.lstsq, a, duration).rank == 2
    a[:, 2] = rng.permutation(duration)
    assert_close(
        xp.call(qd.qr_jvp, a, a, "r")[1] / a.max(0), qd.qr(a, "r") / a.max(0), 1e-6
    )


def test_a_chain_of_differences_is_a_dependent_column():
    large, medium, small = np.round(random((3, 50)) * [[1e15], [1e10], [1e5]] / 4)
    a = np.c_[large, large + medium, medium + small, small]
    with pytest.raises(qd.RankDeficientError, match="column 3"):
        qd.qr_jvp(a, a)
    assert qd.lstsq(a, small).rank == 3

"""Derivatives in the weights and the ridge, by the autodiff of the frameworks."""

from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, central_difference, error, pairing, random
from ..support.least_squares import of_rank
from ..support.libraries import InJax, InTorch, Mlx
from ..support.ridge import Ridge, direction, exact, examples, solve

SHAPES = [(7, 4), (4, 7)]
EVERY = 0, 1, 2, 3


def loss(xp, *problem):
    x, rss = solve(*problem)
    return xp.real(x).sum() + rss.sum()


def exact_loss(problem, *tangents):
    return sum(x.real.sum() for x in exact(problem, *tangents))


def assert_gradient(found, problem, *outer):
    """Check the gradient of `loss` in each argument by itself."""
    for name, bar in zip(Ridge._fields, found, strict=True):
        tangent = direction(problem, [name])
        expected = exact_loss(problem, tangent, *outer)
        assert pairing(bar, getattr(tangent, name)) == pytest.approx(expected, 1e-9), name


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("each", [False, True])
@pytest.mark.extended_if("jax-False")
def test_first_and_second_order(fw, shape, each):
    gradient = fw.func.grad(partial(loss, fw.xp), EVERY)

    @fw.compile
    def derivatives(problem, tangent):
        forward = fw.func.jvp(gradient, problem, tangent)
        return *forward, fw.func.vjp(gradient, *problem)[1](tangent)

    for problem in examples(shape, "float64").values():
        if problem.ridge.ndim == each:
            tangent = direction(problem, seed=9)
            first, *second = fw.call(derivatives, tuple(problem), tuple(tangent))
            assert_gradient(first, problem)
            assert_gradient(second[0], problem, tangent)
            assert_close(*second, 1e-10)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", ["padding", "free intercept"])
def test_third_order_of_a_complex_problem(shape, name):
    fw, problem = InTorch(), examples(shape, "complex128")[name]
    tangents, function = (
        [direction(problem, seed=x) for x in (1, 5, 9)],
        partial(loss, fw.xp),
    )
    for tangent in tangents[1:]:
        function = partial(
            lambda f, dx, *x: fw.func.jvp(f, x, dx)[1], function, fw.inputs(tuple(tangent))
        )
    found = fw.call(fw.func.grad(function, EVERY), *problem)
    assert pairing(found, tangents[0]) == pytest.approx(
        exact_loss(problem, *tangents), 1e-9
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_padding_of_nan_counts_as_zeros(fw, shape):
    problem = examples(shape, "float64")["padding"]
    problem.a[1] = problem.b[1] = 0
    tangent, padded = direction(problem), Ridge(*map(np.copy, problem))
    padded.a[1] = padded.b[1] = tangent.a[1] = tangent.b[1] = np.nan
    gradient = fw.func.grad(partial(loss, fw.xp), EVERY)
    found = fw.call(
        fw.compile(partial(fw.func.jvp, gradient)), tuple(padded), tuple(tangent)
    )
    assert_gradient(found[0], problem)
    assert all(np.isfinite(x).all() for x in found[1])


def test_a_softmax_that_underflows_and_a_mask_in_float32(fw):
    a, b, mask = random((9, 3), "float32"), random((9,), "float32"), np.arange(9) < 7
    logits = np.float32([0, 1, -200, 0.5, -90, -1, 0, 0, 0])
    a, b, mask, xp = *fw.inputs((a, b, mask)), fw.xp

    def total(by_lstsq, logits, ridge):
        w = xp.exp(logits) / xp.exp(logits).sum() * mask
        if by_lstsq:
            return qd.lstsq(a, b, sample_weight=w, ridge=ridge).x.sum()
        return xp.linalg.solve(
            a.T * w @ a + ridge * xp.eye(3, dtype=a.dtype), a.T * w @ b
        ).sum()

    args = logits, np.zeros((), "float32")
    found, expected = (
        fw.call(fw.compile(fw.func.grad(partial(total, x), (0, 1))), *args)
        for x in (True, False)
    )
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_ridge_of_zero_at_a_low_rank(fw, shape):
    """x is the limit of small ridges. Its other derivatives are those at constant rank."""
    (a, da), b, w = of_rank(shape, 2), random((shape[0], 2)), np.linspace(1, 2, shape[0])
    gradient = fw.compile(fw.func.grad(partial(loss, fw.xp), EVERY))
    a_bar, _, w_bar, ridge_bar = fw.call(gradient, a, b, w, np.zeros(()))
    near = Ridge(a, b, w, np.array(1e-25))
    for found, tangent in (w_bar @ w**2, (0, 0, w**2, 0)), (ridge_bar, (0, 0, 0, 1)):
        assert found == pytest.approx(exact_loss(near, Ridge(*tangent)), 1e-9)
    moved = qd.lstsq_jvp(a, b, da, sample_weight=w)[1]
    assert pairing(a_bar, da) == pytest.approx(sum(x.sum() for x in moved), 1e-9)


@pytest.mark.parametrize("blur", [0, 1e-8])
def test_second_order_in_the_weights_at_a_low_rank(blur):
    """With a blur, the norm is that in the scaled columns, whose sizes the weights move."""
    torch = InTorch().xp

    def function(U, V, b, w):
        a = U @ V
        return qd.lstsq(a + blur * a * a, b, sample_weight=w.exp(), rtol=1e-5)[:2]

    args = *(random(x, "complex128") for x in ((4, 2), (2, 3), (4, 2))), random((4,))
    args = [torch.tensor(x, requires_grad=True) for x in args]
    assert torch.autograd.gradcheck(function, args, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(
        function, args, check_fwd_over_rev=True, fast_mode=True
    )


@pytest.mark.parametrize("ridge", [10, 1e-3, 1e-9])
@pytest.mark.extended_if("jax-10", "jax-0.001")
def test_the_gradient_of_a_wide_head_in_float32(fw, ridge):
    """The features share a large mean, which Cholesky on their Gram matrix would square."""
    a, b = random((5, 40), "float32") + 30, random((5, 2), "float32")
    problem = Ridge(a, b, np.float32([1, 1, 0, 1, 1]), np.array(ridge, "float32"))
    total = lambda *args: (solve(*args)[0] ** 2).sum()  # noqa: E731
    found = fw.call(fw.compile(fw.func.grad(total, (0, 3))), *problem)
    for name, bar in zip(["a", "ridge"], found, strict=True):
        tangent = direction(problem, [name])
        expected = 2 * pairing(exact(problem)[0], exact(problem, tangent)[0])
        assert pairing(bar, getattr(tangent, name)) == pytest.approx(expected, 5e-4)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("mapped", EVERY)
@pytest.mark.extended_if("(4, 7)")
def test_vmap_over_each_argument(fw, shape, mapped):
    problem = examples(shape, "float64")["padding"]
    args = [np.stack([x, 2 * x], -1) if i == mapped else x for i, x in enumerate(problem)]
    axes = tuple(x.ndim if i == mapped else None for i, x in enumerate(problem))
    total = partial(loss, fw.xp)
    found = fw.call(fw.compile(fw.func.vmap(fw.func.grad(total, EVERY), axes)), *args)
    assert_gradient([x[0] for x in found], problem)
    outer = fw.func.grad(lambda *x: fw.func.vmap(total, axes)(*x)[0], mapped)
    assert_close(fw.call(fw.compile(outer), *args)[..., 0], found[mapped][0], 1e-10)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_where_values_cannot_be_read_a_bad_entry_gives_nan(fw, shape):
    a, b, w, _ = fw.inputs(tuple(examples(shape, "float64")["padding"]))
    scales = np.array([[1, 1], [-1, 1], [1, -1], [np.inf, 1], [1, np.inf], [1, np.nan]])
    function = fw.func.vmap(lambda x: qd.lstsq(a, b, sample_weight=x[0] * w, ridge=x[1]))
    x, rss, rank = fw.call(fw.compile(function), scales)
    assert rank.tolist() == [shape[1]] + [-1] * 5
    assert np.isfinite(x[0]).all()
    assert np.isnan(x[1:]).all()
    assert np.isnan(rss[1:]).all()


def test_a_wide_matrix_that_needs_another_method_gives_nan_where_that_cannot_be_read(fw):
    a, b = random((2, 3, 8), "float32"), random((2, 3), "float32")
    a[1, :, 0] *= 1e9
    function = fw.compile(
        fw.func.vmap(lambda a, b, x: qd.lstsq(a, b, ridge=x).x, (0, 0, None))
    )
    each, expected = np.ones(8, "float32"), qd.lstsq(a, b[..., None], ridge=1.0).x[..., 0]
    assert_close(fw.call(function, a, b, each), expected, 1e-5)
    found = fw.call(function, a, b, each[:1])
    assert error(found[0], expected[0]) < 1e-5
    assert np.isnan(found[1]).all()
    each[:4] = 0
    assert np.isnan(fw.call(function, a, b, each)).all()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.extended_if("jax-(4, 7)")
def test_the_explicit_derivatives_can_be_differentiated_in_the_weights(fw, shape):
    problem = examples(shape, "float64")["free intercept"]
    tangent = direction(problem, "ab")
    da, db = fw.inputs(tangent[:2])

    def moved(a, b, w, ridge):
        value, pullback = qd.lstsq_vjp(a, b, sample_weight=w, ridge=ridge)
        a_bar, b_bar = pullback((fw.xp.ones_like(value.x), None))
        drss = qd.lstsq_jvp(a, b, da, db, sample_weight=w, ridge=ridge)[1][1]
        return (a_bar * da).sum() + (b_bar * db).sum() + drss.sum()

    assert_gradient(
        fw.call(fw.compile(fw.func.grad(moved, EVERY)), *problem), problem, tangent
    )


def test_a_very_tall_problem_with_learned_weights(fw):
    a, b, w = random((70_000, 4)) + 1, random((70_000, 1)), random((70_000,)) ** 2
    gradient = fw.compile(fw.func.grad(lambda w, *x: loss(fw.xp, *x, w, 3.0)))
    (expected,) = central_difference(lambda x: loss(np, a, b, x, 3.0), w, w * b[:, 0] ** 2)
    assert pairing(fw.call(gradient, w, a, b), w * b[:, 0] ** 2) == pytest.approx(
        expected, 1e-7
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_mlx(shape):
    mlx, problem = Mlx(), examples(shape, "float64")["padding"]
    with mlx.xp.stream(mlx.xp.cpu):
        found = mlx.call(mlx.xp.grad(partial(loss, mlx.xp), EVERY), *problem)
    assert_gradient(found, problem)


# JAX alone


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_jax_transposes_in_b(shape):
    fw, (a, b, w, ridge) = InJax(), examples(shape, "float64")["padding"]
    x_bar = random((shape[1], 2))

    def transposed(a, w, ridge):
        return fw.jax.linear_transpose(lambda b: solve(a, b, w, ridge)[0], b)(x_bar)[0]

    expected = qd.lstsq_vjp(a, b, sample_weight=w, ridge=ridge)[1]((x_bar, None))[1]
    assert_close(fw.call(fw.compile(transposed), a, w, ridge), expected)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.extended_if("(4, 7)")
def test_jax_with_its_strictest_settings(shape):
    fw, problem = InJax(), examples(shape, "complex128")["free intercept"]
    jax, tangent = fw.jax, direction(problem)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.checking_leaks(),
    ):
        found = fw.call(jax.grad(partial(loss, fw.xp), EVERY), *problem)
    found = tuple(x.conj() for x in found)
    assert pairing(found, tangent) == pytest.approx(exact_loss(problem, tangent))


@pytest.mark.parametrize("kind", ["Explicit", "shard_map"])
@pytest.mark.parametrize(("shape", "spread"), [((7, 4), 2), ((4, 7), 0)], ids=str)
@pytest.mark.extended_if("(4, 7)")
def test_jax_shards_the_batch_of_the_weights_or_the_matrix(kind, shape, spread):
    fw, problem = InJax(), examples(shape, "float64")["free intercept"]
    jax, P = fw.jax, fw.jax.sharding.PartitionSpec
    if kind == "Explicit" and jax.__version_info__ < (0, 10):
        pytest.skip("explicit mesh axes need JAX 0.10")
    args = [np.stack([x, x]) if i == spread else x for i, x in enumerate(problem)]
    specs = tuple(P("x") if i == spread else P() for i in EVERY)
    axis = getattr(jax.sharding.AxisType, "Auto" if kind == "shard_map" else kind)
    mesh, function = jax.make_mesh((2,), ("x",), axis_types=(axis,)), solve
    if kind == "shard_map":
        function = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=P("x"))
    total = lambda *x: sum(y.sum() for y in function(*x)) / 2  # noqa: E731
    with (getattr(jax, "set_mesh", None) or jax.sharding.use_mesh)(mesh):
        found = fw.outputs(
            jax.jit(jax.grad(total, EVERY))(*map(jax.device_put, args, specs))
        )
    assert_gradient([x.sum(0) if i == spread else x for i, x in enumerate(found)], problem)


def test_jax_exports_with_the_number_of_rows_free():
    fw, export = InJax(), pytest.importorskip("jax.export")
    problem, (m,) = examples((7, 4), "float64")["padding"], export.symbolic_shape("m + 4")
    like = [fw.jax.ShapeDtypeStruct(x, float) for x in ((m, 4), (m, 2), (m,), ())]
    program = export.export(fw.compile(fw.func.grad(partial(loss, fw.xp), EVERY)))(*like)
    assert_gradient(fw.call(program.call, *problem), problem)


# PyTorch alone


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("learned", [(0, 1), (2,), (3,)], ids=str)
def test_pytorch_backward_in_some_arguments(shape, learned):
    fw, problem = InTorch(), examples(shape, "float64")["free intercept"]
    args = [fw.put(x).requires_grad_(i in learned) for i, x in enumerate(problem)]
    loss(fw.xp, *args).backward()
    expected = fw.call(fw.func.grad(partial(loss, fw.xp), EVERY), *problem)
    assert_close(
        *(
            tuple(x[i] for i in learned)
            for x in (
                [y.grad if y.grad is None else y.grad.numpy() for y in args],
                expected,
            )
        )
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("tool", ["compile", "export"])
def test_pytorch_traces_it_whole(shape, tool):
    fw, problem = InTorch(), examples(shape, "float64")["free intercept"]
    torch = fw.xp

    class Head(torch.nn.Module):
        def forward(self, a, b, w, ridge):
            return loss(torch, a, b, w, ridge)

    torch.compiler.reset()
    if tool == "compile":
        program = torch.compile(Head(), backend="aot_eager", fullgraph=True)
    else:
        example = tuple(torch.ones_like(x) for x in fw.inputs(tuple(problem)))
        program = torch.export.export(Head(), example).module()
    args = [fw.put(x).requires_grad_() for x in problem]
    assert_gradient(fw.outputs(torch.autograd.grad(program(*args), args)), problem)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_pytorch_learns_weights_of_half_precision_under_autocast(shape):
    fw, problem = InTorch(), examples(shape, "float32")["padding"]
    torch, (a, b, w, ridge) = fw.xp, fw.inputs(tuple(problem))
    half = w.bfloat16().requires_grad_()
    with torch.autocast("cpu"):
        total = loss(torch, a, b, half, ridge)
    (found,) = torch.autograd.grad(total, half)
    expected = fw.func.grad(partial(loss, torch), 2)(a, b, half.detach().float(), ridge)
    assert_close(found.float().numpy(), expected.numpy(), 1e-2)

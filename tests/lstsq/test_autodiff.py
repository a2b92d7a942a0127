"""Least squares under the autodiff and the other transformations of JAX and PyTorch."""

import subprocess
import sys
from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, central_difference, pairing, random
from ..support.least_squares import of_rank, reference
from ..support.libraries import InJax, InTorch
from ..support.routes import by_route, may_be_split


def total(xp, a, b):
    x, rss, _ = qd.lstsq(a, b)
    return xp.sin(x).sum() + xp.sin(rss).sum()


def expected_gradient(a, b):
    (x, rss, _), pullback = qd.lstsq_vjp(a, b)
    return pullback((np.cos(x), np.cos(rss)))


def gradient(fw):
    return fw.func.grad(lambda a, b: total(fw.xp, a, b), (0, 1))


#: Rows, columns, the rank and the type.
KINDS = [(5, 3, 3, "complex128"), (4, 3, 2, "complex128"), (2, 4, 2, "float64")]


def of_factors(U, V, b):
    """Return x and rss as a function of arguments of which no change alters the rank."""
    return qd.lstsq(U @ V, b)[:2]


def factors(m, n, rank, dtype):
    return random((m, rank), dtype), random((rank, n), dtype, 1), random((m, 2), dtype, 2)


def of_blurred_factors(U, V, b):
    """Do the same where more than rounding is dropped, so the norm is the scaled one."""
    a = U @ V
    return qd.lstsq(a + 1e-8 * a * a, b, rtol=1e-5)[:2]


CASES = [*((of_factors, kind) for kind in KINDS), (of_blurred_factors, KINDS[1])]


@pytest.mark.parametrize(("function", "kind"), CASES)
@pytest.mark.extended_if("kind0", "kind1", "kind3")
def test_second_order_in_jax(function, kind):
    fw, check_grads = InJax(), pytest.importorskip("jax.test_util").check_grads
    check_grads(fw.compile(function), fw.inputs(factors(*kind)), order=2, eps=1e-6)


@pytest.mark.parametrize(("function", "kind"), [*CASES, (of_factors, (3, 3, 3, "float64"))])
def test_second_order_in_pytorch(function, kind):
    torch = InTorch().xp
    args = [torch.tensor(x, requires_grad=True) for x in factors(*kind)]
    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(
        function, args, check_forward_ad=True, check_batched_forward_grad=True, **options
    )
    assert torch.autograd.gradgradcheck(function, args, check_fwd_over_rev=True, **options)


def test_a_third_derivative_at_a_low_rank(fw):
    # The first column has no share in the null space, until t moves.
    U, _, b = fw.inputs(factors(4, 3, 2, "float64"))
    V = fw.put(np.array([[1.0, 0, 0], [0.5, 1, 2]]))

    def along(t):
        return total(fw.xp, (U + t * fw.xp.sin(U)) @ (V + t * fw.xp.cos(V * V)), b + t)

    second = fw.func.jacfwd(fw.func.grad(along))
    compiled = fw.compile(second)
    expected = central_difference(lambda t: fw.call(compiled, np.array(t)), 0.0, 1.0)
    found = fw.call(fw.compile(fw.func.jacrev(second)), np.array(0.0))
    assert found == pytest.approx(expected[0], 1e-6)


def test_orthonormal_columns_have_a_gradient(fw):
    a, b = np.eye(4, 2), np.array([1.0, 2, 3, 4])
    found = fw.call(fw.func.grad(lambda a, b: qd.lstsq(a, b).x.sum(), (0, 1)), a, b)
    expected = np.array([[-1.0, -2], [-1, -2], [3, 3], [4, 4]]), np.array([1.0, 1, 0, 0])
    assert_close(found, expected)


@pytest.mark.parametrize("count", [1, 16])
def test_a_batch_may_mix_ranks(fw, count):
    pairs = [of_rank((6, 3), rank) for rank in (3, 0, 2, 1)]
    a, da = (np.stack(x * count) for x in zip(*pairs, strict=True))
    b, db = random((2, 4 * count, 6, 1))
    ranks = fw.call(fw.compile(fw.func.vmap(qd.lstsq)), a, b).rank
    assert ranks.tolist() == [3, 0, 2, 1] * count
    for function in gradient(fw), fw.func.vmap(gradient(fw)):
        found = fw.call(fw.compile(function), a, b)
        for i in range(4):
            x, rss, *moved = reference(a[i], b[i], da[i], db[i], int(ranks[i]))
            expected = pairing((np.cos(x), np.cos(rss)), tuple(moved))
            assert pairing((found[0][i], found[1][i]), (da[i], db[i])) == pytest.approx(
                expected, 1e-10
            )


@pytest.mark.parametrize("axes", [(None, 1), (2, None), (0, 2)], ids=str)
def test_vmap_over_either_argument(fw, axes):
    a, b = random((3, 5, 2)), random((3, 5, 2), seed=1)
    given = [
        x[0] if i is None else np.moveaxis(x, 0, i).copy()
        for x, i in zip((a, b), axes, strict=True)
    ]
    a, b = (x[[0, 0, 0]] if i is None else x for x, i in zip((a, b), axes, strict=True))
    both = fw.func.vmap(lambda a, b: (qd.lstsq(a, b), gradient(fw)(a, b)), axes)
    value, found = fw.call(fw.compile(both), *given)
    assert_close((*value, *found), (*qd.lstsq(a, b), *expected_gradient(a, b)))


def test_vmap_over_b_factorises_a_single_matrix():
    fw, a, b = InJax(), random((8, 4)), random((64, 8))
    with by_route(fw, "geqrf, a few at a time"):
        found = fw.call(fw.func.vmap(qd.lstsq, (None, 0)), a, b).x
    assert_close(found, np.linalg.lstsq(a, b.T)[0].T)


@pytest.mark.parametrize("argument", [0, 1])
def test_a_derivative_in_one_argument_of_a_broadcast_problem(fw, argument):
    args = random((2, 1, 5, 3)), random((3, 5, 2))
    expected = expected_gradient(*args)[argument]
    for mode in fw.func.jacfwd, fw.func.jacrev:
        derivative = mode(lambda a, b: total(fw.xp, a, b), argument)
        assert_close(fw.call(fw.compile(derivative), *args), expected)


def test_the_explicit_derivatives_can_be_differentiated(fw):
    a, da, b = random((5, 3)), random((5, 3), seed=1), random((5,))

    def size(a, da, b):
        value, pullback = qd.lstsq_vjp(a, b)
        return (pullback(value[:2])[0] * da).sum() + qd.lstsq_jvp(a, b, da)[1][0].sum()

    found = fw.call(fw.compile(fw.func.grad(size)), a, da, b)
    (expected,) = central_difference(lambda x: size(x, da, b), a, da)
    assert pairing(found, da) == pytest.approx(expected, 1e-7)


@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (0, 4, 3)], ids=str)
def test_the_gradient_of_an_empty_problem(fw, shape):
    a, b = random(shape), random((shape[-2], 2))
    assert_close(fw.call(gradient(fw), a, b), expected_gradient(a, b))


def test_where_values_cannot_be_read_a_fault_gives_nan_to_its_own_problem(fw):
    a, b = random((3, 5, 2)), random((3, 5))
    a[1, 0, 0] = b[2, 0] = np.inf
    both = fw.compile(fw.func.vmap(lambda a, b: (qd.lstsq(a, b), gradient(fw)(a, b))))
    (x, _, rank), found = fw.call(both, a, b)
    assert rank.tolist() == [2, -1, 2]
    assert not any(np.isfinite(y[1:]).any() for y in (x, *found))
    assert_close(tuple(y[0] for y in found), expected_gradient(a[0], b[0]))
    with pytest.raises(ValueError, match=r"^a contains NaN"):
        fw.call(gradient(fw), a[1], b[1])


@pytest.mark.parametrize("rank", [50, 49])
def test_the_gradient_of_a_tall_problem_needs_no_square(fw, rank):
    (a, da), b = of_rank((100_000, 50), rank), random((100_000,))

    def backward(a, b):
        args = a.requires_grad_(), b.requires_grad_()
        return fw.xp.autograd.grad(total(fw.xp, *args), args)

    function = backward if isinstance(fw, InTorch) else fw.compile(gradient(fw))
    (x, rss, _), tangent = qd.lstsq_jvp(a, b, da, b)
    expected = pairing((np.cos(x), np.cos(rss)), tangent)
    assert pairing(fw.call(function, a, b), (da, b)) == pytest.approx(expected, 1e-6)


# JAX alone


def test_jax_makes_no_lapack_call_that_jaxlib_would_split():
    fw = InJax()
    jacobians = fw.compile(fw.func.vmap(fw.func.jacrev(lambda a, b: qd.lstsq(a, b).x)))
    if fw.jax.default_backend() == "cpu":
        program = jacobians.lower(random((700, 17, 9)), random((700, 17))).as_text()
        assert not may_be_split(program)


@pytest.mark.parametrize("shape", ["b, 5, 3", "2, b + 3, 3"])
def test_jax_exports_with_symbolic_lengths(shape):
    fw, export = InJax(), pytest.importorskip("jax.export")
    a, b = of_rank((2, 5, 3), 2)[0], random((2, 5, 3))
    like = fw.jax.ShapeDtypeStruct(export.symbolic_shape(shape), a.dtype)
    both = fw.compile(lambda a, b: (qd.lstsq(a, b), gradient(fw)(a, b)))
    value, found = fw.call(
        export.deserialize(export.export(both)(like, like).serialize()).call, a, b
    )
    assert type(value) is qd.LeastSquares
    assert_close((*value, *found), (*qd.lstsq(a, b), *expected_gradient(a, b)))


@pytest.mark.parametrize("spread", [(True, False), (False, True), (True, True)], ids=str)
@pytest.mark.parametrize("kind", ["Explicit", "shard_map"])
def test_jax_shards_the_batch_of_either_argument(kind, spread):
    fw = InJax()
    jax, P = fw.jax, fw.jax.sharding.PartitionSpec
    if kind == "Explicit" and jax.__version_info__ < (0, 10):
        pytest.skip("explicit mesh axes need JAX 0.10")
    args = [random((4,) * x + (5, 3), seed=i) for i, x in enumerate(spread)]
    specs = tuple(P("x") if x else P() for x in spread)
    axis = (
        jax.sharding.AxisType.Explicit if kind == "Explicit" else jax.sharding.AxisType.Auto
    )
    mesh, solve = (
        jax.make_mesh((2,), ("x",), axis_types=(axis,)),
        lambda *x: qd.lstsq(*x)[:2],
    )
    if kind == "shard_map":
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=P("x"))
    loss = lambda *x: sum(fw.xp.sin(y).sum() for y in solve(*x))  # noqa: E731
    with (getattr(jax, "set_mesh", None) or jax.sharding.use_mesh)(mesh):
        found = jax.jit(jax.grad(loss, (0, 1)))(*map(jax.device_put, args, specs))
    assert_close(fw.outputs(found), expected_gradient(*args))


def test_jax_with_its_strictest_settings():
    fw, (a, _), b = InJax(), of_rank((2, 5, 3), 2, "float32"), random((5,), "float32")
    jax = fw.jax
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.checking_leaks(),
        jax.disable_jit(),
    ):
        assert_close(fw.call(gradient(fw), a, b), expected_gradient(a, b), 1e-4)


# PyTorch alone


def test_pytorch_saves_only_the_arguments_of_a_very_tall_problem():
    fw, a, b = InTorch(), random((70_000, 3)), random((70_000,))
    torch, saved = fw.xp, []
    args = [torch.tensor(x, requires_grad=True) for x in (a, b)]
    keep = torch.autograd.graph.saved_tensors_hooks(
        lambda x: saved.append(x) or x, lambda x: x
    )
    with by_route(fw, "NumPy's CholeskyQR in threads"), keep:
        loss = total(torch, *args)
    assert {x.data_ptr() for x in saved if x.numel() > 9} == {x.data_ptr() for x in args}

    for create_graph in False, True:
        found = torch.autograd.grad(
            loss, args, retain_graph=True, create_graph=create_graph
        )
        assert_close(fw.outputs(found), expected_gradient(a, b))
    da = random(a.shape, seed=1)
    second = torch.autograd.grad(found[0], args, fw.put(da), retain_graph=True)
    expected = central_difference(lambda x: expected_gradient(x, b), a, da)
    assert_close(fw.outputs(second), expected, 1e-5)
    loss = total(torch, *args)
    args[0].detach().zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_pytorch_compiles_with_changing_shapes():
    fw = InTorch()
    compiled = fw.xp.compile(gradient(fw), backend="aot_eager", fullgraph=True)
    for a, b in ((5, 3), (5,)), ((7, 3), (7,)), ((3, 4), (2, 3, 2)):
        a, b = of_rank(a, 2)[0], random(b)
        assert_close(fw.call(compiled, a, b), expected_gradient(a, b))


@pytest.mark.parametrize("strict", [False, True])
def test_pytorch_exports_with_the_number_of_rows_free(tmp_path, strict):
    fw = InTorch()
    torch = fw.xp

    class Head(torch.nn.Module):
        def forward(self, a, b):
            return qd.lstsq(a, b, rtol=1e-9)

    rows = {0: torch.export.Dim("rows", min=5)}
    example = fw.inputs((random((9, 3)), random((9,))))
    program = torch.export.export(
        Head(), example, dynamic_shapes=(rows, rows), strict=strict
    )
    for m in 6, 70_000:
        a, b = of_rank((m, 3), 2)[0], random((m,))
        assert_close(fw.call(program.module(), a, b), qd.lstsq(a, b))
    torch.export.save(program, tmp_path / "program.pt2")
    code = """
import torch, qr_wy_diff.torch
b = torch.randn(6, dtype=torch.float64, requires_grad=True)
torch.export.load("program.pt2").module()(torch.ones(6, 3).double(), b).rss.backward()
torch.testing.assert_close(b.grad, 2 * (b - b.mean()))
"""
    if strict:
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_pytorch_on_the_meta_device_and_under_autocast():
    torch = InTorch().xp
    a = torch.empty(2, 5, 3, dtype=torch.complex64, device="meta", requires_grad=True)
    x, rss, rank = qd.lstsq(a, a[0, :, 0])
    assert [(y.shape, y.dtype) for y in (x, rss, rank)] == [
        ((2, 3), torch.complex64),
        ((2,), torch.float32),
        ((2,), torch.int32),
    ]
    assert torch.autograd.grad(rss.sum() + x.abs().sum(), a)[0].is_meta
    a, b = (torch.tensor(random(x, "float32")).bfloat16() for x in ((300, 5), (300,)))
    with torch.autocast("cpu"):
        x = qd.lstsq(a, b).x
    assert torch.equal(x, qd.lstsq(a.float(), b.float()).x)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_jax_transposes_the_solve_in_b(kind):
    fw, (U, V, b) = InJax(), factors(*kind)
    a, x_bar = U @ V, random((kind[1], 2), kind[3], 3)

    def transposed(a, x_bar):
        return fw.jax.linear_transpose(lambda b: qd.lstsq(a, b).x, b)(x_bar)[0]

    assert_close(fw.call(fw.compile(transposed), a, x_bar), np.linalg.pinv(a).T @ x_bar)
    with pytest.raises(TypeError, match="only the x of lstsq"):
        fw.jax.linear_transpose(lambda b: qd.lstsq(a, b).rss, b)(np.ones(2))


def test_jax_solves_for_a_tangent_in_an_implicit_derivative():
    fw, M = InJax(), np.eye(3) + 0.2 * random((3, 3))
    jax, jnp = fw.jax, fw.xp

    def by_custom_root(lstsq, p):
        def tangent_solve(g, y):
            return lstsq(jax.jacobian(g)(y), y)[0]

        solve = lambda *_: jnp.cbrt(jnp.linalg.solve(M, p))  # noqa: E731
        return jax.lax.custom_root(lambda x: M @ x**3 - p, p, solve, tangent_solve)

    def by_custom_jvp(lstsq, p):
        root = jax.custom_jvp(lambda p: jnp.cbrt(jnp.linalg.solve(M, p)))
        root.defjvps(lambda dp, x, p: lstsq(M * 3 * x**2, dp)[0])
        return root(p)

    def hessian(f):
        return fw.call(jax.jit(jax.jacrev(jax.grad(lambda p: f(p).sum()))), np.full(3, 2.0))

    expected = hessian(lambda p: jnp.cbrt(jnp.linalg.solve(M, p)))
    for root in by_custom_root, by_custom_jvp:
        assert_close(hessian(partial(root, qd.lstsq)), expected, 1e-10)

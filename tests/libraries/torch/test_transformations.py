"""The public functions under PyTorch's autograd and torch.func, on any kind of tensor."""

import itertools
from unittest.mock import patch

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._backends.standard import Standard
from qr_wy_diff._core.checks import rank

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
from ...support.tensors import FUNCTIONS, host, loss, tensor

torch = pytest.importorskip("torch")
func = torch.func


def check_gradients(function, a):
    a = a.requires_grad_()
    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(
        function, a, check_forward_ad=True, check_batched_forward_grad=True, **options
    )
    assert torch.autograd.gradgradcheck(function, a, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("shape", [*SHAPES, (2, 4, 2)], ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_gradcheck_and_gradgradcheck(name, shape, dtype):
    torch.manual_seed(0)
    check_gradients(FUNCTIONS[name], tensor(shape, dtype))


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    "a", [np.eye(4, 2), np.eye(3, dtype=complex)], ids=["real", "complex"]
)
def test_at_the_identity(name, a):
    torch.manual_seed(0)
    check_gradients(FUNCTIONS[name], torch.tensor(a))


@pytest.mark.parametrize("form", FORMS)
def test_jvp_matches_the_reference(form):
    a, da, value, tangent = case((7, 3), "complex128")
    found = func.jvp(FORMS[form].value, (torch.tensor(a),), (torch.tensor(da),))[1]
    assert_close(host(found), select(form, tangent, value))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_agrees_with_the_rule_of_pytorch(shape, dtype):
    a, da = tensor(shape, dtype), tensor(shape, dtype, 1)

    def derivatives(qr):
        value, tangent = func.jvp(lambda x: tuple(qr(x)), (a,), (da,))
        Q_bar, R_bar = (tensor(x.shape, dtype, 2) for x in value)
        return host(
            (*tangent, *func.vjp(lambda x: tuple(qr(x)), a)[1]((Q_bar, R_bar.triu())))
        )

    assert_close(derivatives(qd.qr), derivatives(torch.linalg.qr))


@pytest.mark.parametrize("order", [2, 3])
def test_forward_and_reverse_nested_in_every_order(order):
    a, da = tensor((4, 2)), random((4, 2), seed=1)
    lower = func.grad(loss) if order == 2 else func.hessian(loss)
    (expected,) = central_difference(
        lambda x: lower(torch.tensor(x)).numpy(), a.numpy(), da
    )
    for transforms in itertools.product([func.jacfwd, func.jacrev], repeat=order):
        derivative = loss
        for transform in transforms:
            derivative = transform(derivative)
        assert_close(np.tensordot(derivative(a).numpy(), da), expected, 1e-7)


def test_vmap_inside_and_outside():
    batch = tensor((3, 4, 2))
    expected = np.stack([func.grad(loss)(a) for a in batch])
    assert_close(host(func.vmap(func.grad(loss))(batch)), expected)
    assert_close(
        host(func.vmap(func.jacfwd(loss), in_dims=2)(batch.movedim(0, 2))), expected
    )
    assert_close(host(func.grad(lambda x: func.vmap(loss)(x).sum())(batch)), expected)
    assert_close(host(func.jacfwd(lambda x: func.vmap(loss)(x).sum())(batch)), expected)
    hessians = np.stack([func.hessian(loss)(a) for a in batch])
    assert_close(host(func.vmap(func.hessian(loss))(batch)), hessians)


def test_explicit_derivatives_can_be_differentiated():
    da = tensor((5, 3), seed=1)
    check_gradients(lambda a: qd.qr_jvp(a, da, "complete")[1], tensor((5, 3)))
    check_gradients(lambda a: qd.apply_q_vjp(a, da)[1](da), tensor((5, 3)))
    check_gradients(lambda a: qd.apply_q(qd.qr_factored(a), da), tensor((5, 3)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_dependent_columns_raise_or_give_nan(name):
    batch = tensor((3, 5, 3))
    batch[1, :, 2] = batch[1, :, 0] / 3

    def total(a):
        return sum(x.sin().sum() for x in parts(FUNCTIONS[name](a)))

    value = total(batch.clone().requires_grad_())
    assert value.isfinite()
    for derivative in value.backward, lambda: func.jvp(total, (batch,), (batch,)):
        with pytest.raises(qd.RankDeficientError, match=r"batch index 1.*column 2"):
            derivative()
    found = func.vmap(func.grad(total))(batch)
    assert found[1].isnan().all()
    assert_close(host(found[::2]), host(func.grad(total)(batch[::2])))


def test_no_value_is_read_on_the_meta_device():
    factors = qd.CompactWY(*(x.to("meta") for x in qd.qr_wy(tensor((7, 3)))))
    x = torch.empty(7, 3, dtype=torch.float64, device="meta")
    for form in FORMS.values():
        assert all(part.is_meta for part in parts(form.jvp(factors, x, check=False)[1]))
    assert qd.apply_q_vjp(factors, x)[1](x)[0].is_meta
    with pytest.raises(TypeError, match="da is a torch array on cpu"):
        qd.qr_jvp(factors, tensor((7, 3)))


def test_sparse_tensors_are_refused():
    with pytest.raises(TypeError, match="Pass dense ones"):
        qd.qr(tensor((7, 3)).to_sparse())


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("shape", "device"),
    [((2, 5, 3), "meta"), ((3, 5), "meta"), ((0, 5, 3), "cpu"), ((5, 0), "cpu")],
    ids=str,
)
def test_shapes_without_values(name, shape, device):
    a = torch.empty(shape, device=device, requires_grad=True)
    found, expected = (parts(FUNCTIONS[name](x)) for x in (a, tensor(shape)))
    assert [x.shape for x in found] == [x.shape for x in expected]
    sum(x.sum() for x in found).backward()
    assert (a.grad.shape, a.grad.device) == (a.shape, a.device)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_a_device_without_geqrf(monkeypatch, form, shape, dtype):
    monkeypatch.setattr("qr_wy_diff._backends.torch.Torch.routes", Standard.routes)
    monkeypatch.delattr("qr_wy_diff._backends.torch.householder.torch_geqrf")
    a, da, value, tangent = case(shape, dtype)
    found = func.jvp(FORMS[form].value, (torch.tensor(a),), (torch.tensor(da),))
    assert_close(host(found[0]), select(form, value, value))
    assert_close(host(found[1]), select(form, tangent, value))


def test_inference_mode():
    a = tensor((5, 3))
    with torch.inference_mode():
        assert_close(host(qd.qr(a.clone())), host(torch.linalg.qr(a)))


def test_second_derivatives_of_complement_jvp():
    a, da, dq = (tensor((5, 2), seed=seed) for seed in range(3))

    def total(t):
        return qd.complement_jvp(qd.qr(a + t * da, "complete").Q, dq * (1 + t)).sin().sum()

    first, t = func.grad(total), torch.zeros((), dtype=torch.float64)
    expected = (first(t + 1e-6) - first(t - 1e-6)).item() / 2e-6
    assert func.hessian(total)(t).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("shape", [(5, 3), (40, 40), (50_000, 8)], ids=str)
@pytest.mark.parametrize("pivoting", [False, True])
def test_the_memory_of_an_argument_can_still_be_resized(shape, pivoting):
    """Sharded training frees its parameters that way."""
    a, Q_bar = tensor(shape).requires_grad_(), tensor(shape, seed=1)
    qd.qr(a, pivoting=pivoting).Q.backward(Q_bar)
    for x in a, Q_bar:
        assert x.untyped_storage().resize_(0).size() == 0


def test_a_cotangent_of_zeros_that_has_no_memory():
    a = tensor((5, 3)).requires_grad_()
    Q, R = qd.qr(a)
    zeros = torch._efficientzerotensor(5, 3, dtype=a.dtype)
    assert_close(host(torch.autograd.grad((Q, R), a, (zeros, R))), host(a))


def test_results_may_be_written_to_and_are_then_refused():
    Q, _ = qd.qr(tensor((9, 4)).requires_grad_())
    Q.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        Q.sum().backward()


@pytest.mark.parametrize(("n", "in_numpy"), [(99, True), (100, False)])
def test_a_large_test_of_rank_does_not_wake_the_threads_of_numpy(n, in_numpy):
    a = tensor((2 * n, n))
    a[:, -1] = a[:, 0] + a[:, 1]
    with (
        patch.object(rank, "_rank_faults", wraps=rank._rank_faults) as test,
        pytest.raises(np.linalg.LinAlgError, match=f"olumn {n - 1} "),
    ):
        qd.qr(a.requires_grad_()).Q.sum().backward()
    assert {isinstance(x.args[1], np.ndarray) for x in test.call_args_list} == {in_numpy}

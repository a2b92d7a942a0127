"""``qr_wy_diff.torch`` beside PyTorch's own functions, and in their place."""

import warnings
from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import DOUBLE, DTYPES, assert_close, eps, random
from ..support.libraries import Torch
from ..support.routes import by_route, library_of, watching
from ..support.spellings import (
    SHAPES,
    kernel_trace,
    kernel_trace_derivative,
    reduced_columns,
)
from ..support.tensors import tensor

xp = Torch()
torch, spelling = xp.xp, pytest.importorskip("qr_wy_diff.torch")
qr, geqrf = spelling.qr, spelling.geqrf
PAIRS = {
    **{
        mode: (partial(qr, mode=mode), partial(torch.linalg.qr, mode=mode))
        for mode in ("reduced", "complete", "r")
    },
    "geqrf": (geqrf, torch.geqrf),
}


@pytest.fixture(autouse=True)
def _our_own_routes(request, monkeypatch):
    """Keep the small matrices of these tests from PyTorch's QR, but for tests of that."""
    if "hand" not in request.node.name:
        monkeypatch.setattr("qr_wy_diff._api.spellings.torch._is_quicker", lambda *_: True)


def assert_same(found, expected):
    assert type(found) is type(expected)
    for x, y in zip(found, expected, strict=True):
        assert (type(x), x.dtype, x.device, x.shape) == (
            type(y),
            y.dtype,
            y.device,
            y.shape,
        )
        assert x.stride() == y.stride()
        x, y = x.numpy(force=True), y.numpy(force=True)
        assert_close(x, y, 100 * eps(y.dtype))


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", DTYPES)
def test_values_types_and_strides(name, shape, dtype):
    ours, theirs = PAIRS[name]
    a = tensor(shape, dtype)
    for x in a, a.mT.contiguous().mT.conj():
        assert_same(ours(x), theirs(x))


@pytest.mark.parametrize("route", [x.name for x in library_of(xp).routes])
@pytest.mark.parametrize("shape", [(6, 4), (4, 4), (4, 5)], ids=str)
@pytest.mark.parametrize("dtype", DOUBLE)
def test_reduced_columns_keep_their_signs(route, shape, dtype):
    (row,) = (x for x in library_of(xp).routes if x.name == route)
    if not row.takes(library_of(xp).shape(torch.ones(shape))) and "loop" not in route:
        shape = 12, shape[1]
    batch = torch.tensor(reduced_columns(shape, dtype))
    with by_route(xp, route, force=True):
        for a in [batch] if "loop" in route else batch:
            for ours, theirs in map(PAIRS.get, ["reduced", "complete", "r"]):
                assert_same(ours(a), theirs(a))


@pytest.mark.parametrize(
    ("shape", "options", "is_ours"),
    [
        *((shape, {}, False) for shape in [(16, 8), (8, 16), (1000, 16, 8), (4096, 32)]),
        *((shape, {}, True) for shape in [(33_280, 65), (32_768, 64), (2000, 8, 4)]),
        *((shape, {}, False) for shape in [(33_279, 65), (32_767, 64), (1999, 8, 4)]),
        ((3, 3), {"mode": "complete"}, False),
        ((4, 3), {"mode": "complete"}, True),
        ((4, 3), {"check": True}, True),
        ((4, 3), {"independent": 0}, True),
    ],
    ids=str,
)
def test_a_call_is_handed_over_where_we_add_nothing(shape, options, is_ours):
    a = tensor(shape, "float32")
    with watching(xp) as ran:
        found = qr(a, **options)
    assert bool(ran) == is_ours
    assert_same(found, torch.linalg.qr(a, options.get("mode", "reduced")))


def test_a_reduced_precision_of_products_stops_the_handing_over():
    a = tensor((4, 3), "float32")
    with torch.autocast("cpu"), watching(xp) as under_autocast:
        qr(a)
    torch.set_float32_matmul_precision("medium")
    try:
        with watching(xp) as at_medium:
            qr(a)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert under_autocast
    assert at_medium


def test_r_alone_keeps_its_derivatives_when_handed_over():
    a, square = tensor((5, 3)), lambda a: qr(a, "r").R.square().sum()
    assert_same(qr(a, "r"), torch.linalg.qr(a, "r"))
    torch.testing.assert_close(torch.func.jacfwd(square)(a), 2 * a)
    assert_same(qr(a.requires_grad_(), "r"), torch.linalg.qr(a, "r"))
    torch.testing.assert_close(*torch.autograd.grad(square(a), a), 2 * a)


def test_a_range_finder_in_float32_when_handed_over():
    found = torch.func.grad(partial(kernel_trace, torch, qr))(torch.tensor(1.0))
    assert found.item() == pytest.approx(kernel_trace_derivative(), rel=1e-5)


def test_geqrf_reflects_a_reduced_column():
    a, out = torch.eye(3, 2), (torch.empty(0), torch.empty(0))
    for h, tau in geqrf(a), geqrf(a, out=out), out:
        assert (h.tolist(), tau.tolist()) == ((-a).tolist(), [2, 2])


@pytest.mark.parametrize("shape", [(5, 2), (40, 40), (50_000, 8)], ids=str)
def test_the_results_own_their_memory(shape):
    a = tensor(shape)
    Q, R = qr(A=a)
    assert Q.T.view(-1).shape == (a.numel(),)
    for x in Q, R, *geqrf(input=a):
        assert x._base is None
        assert x.resize_(2 * x.numel()).untyped_storage().size() >= 8 * x.numel()


@pytest.mark.parametrize("name", PAIRS)
def test_out(name):
    (ours, theirs), a = PAIRS[name], tensor((5, 3))
    out = a.new_empty(0), a.new_empty(0)
    found = ours(a, out=out)
    assert_same(found, theirs(a, out=(a.new_empty(0), a.new_empty(0))))
    assert all(x is y for x, y in zip(found, out, strict=True))


def test_our_options():
    a, out = tensor((5, 3)), (torch.empty(0).double(), torch.empty(0).double())
    cholesky = torch.linalg.cholesky(a.T @ a).T
    for R in qr(a, positive=True).R, qr(a, "r", positive=True, out=out).R, out[1]:
        torch.testing.assert_close(R, cholesky)
    Q, R, P = qr(a, pivoting=True)
    assert_same((Q, R), tuple(torch.linalg.qr(a[:, P])))
    assert qr(a, "r", pivoting=True).P.tolist() == P.tolist()
    with pytest.raises(ValueError, match="out has no place for the P"):
        qr(a, pivoting=True, out=out)

    def gradient(**options):
        return torch.func.grad(lambda a: (qr(a, "r", **options).R ** 2).sum())(a * 0 + 1)

    for options in {"independent": 1}, {"allow_singular": True, "rtol": 1e-8}:
        torch.testing.assert_close(gradient(**options), a * 0 + 2)
    with pytest.raises(qd.RankDeficientError, match="independent=2 is false"):
        gradient(independent=2, check=True)


ONES = torch.ones(3, 2)
BAD = {
    "a vector": (torch.ones(3), {}),
    "integers": (ONES.long(), {}),
    "booleans": (ONES.bool(), {}),
    "half precision": (ONES.half(), {}),
    "sparse": (ONES.to_sparse(), {}),
    "NumPy": (ONES.numpy(), {}),
    "a list": (ONES.tolist(), {}),
    "one out": (ONES, {"out": torch.empty(0)}),
    "out of integers": (ONES, {"out": (torch.empty(0).long(),) * 2}),
    "out with a gradient": (
        ONES.clone().requires_grad_(),
        {"out": (torch.empty(0), torch.empty(0))},
    ),
    "an unknown mode": (ONES, {"mode": "raw"}),
    "no mode": (ONES, {"mode": None}),
}


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        (x, y)
        for x in ("reduced", "geqrf")
        for y in BAD
        if x == "reduced" or "mode" not in y
    ],
)
def test_the_errors_are_those_of_pytorch(name, kind):
    (ours, theirs), (a, options) = PAIRS[name], BAD[kind]
    with pytest.raises((TypeError, RuntimeError)) as expected:
        theirs(a, **options)
    with pytest.raises(expected.type) as found:
        ours(a, **options)
    assert str(found.value) == str(expected.value)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("shape", [(4, 2), (40, 30), (50_000, 8)], ids=str)
def test_nan_flows_on(name, shape):
    a = tensor(shape if name != "complete" else (shape[0] % 997, shape[1]))
    for value in np.nan, np.inf:
        a.data[1, 0] = value
        total = sum(x.sum() for x in PAIRS[name][0](a.requires_grad_()))
        assert total.isnan()
        assert torch.autograd.grad(total, a)[0].isnan().any()


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(
    ("shape", "dtype"), [((2, 4, 2), "complex128"), ((3, 4), "float64")], ids=str
)
def test_derivatives(name, shape, dtype):
    torch.manual_seed(0)
    a, options = tensor(shape, dtype).requires_grad_(), {"fast_mode": True}

    def results(a):
        return tuple(PAIRS[name][0](a))[name == "r" :]

    assert torch.autograd.gradcheck(results, a, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(results, a, **options)


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_the_derivative_where_lapack_skips(mode):
    """Nearby matrices have the other signs, so compare with those of `positive`."""
    a, da = np.eye(4, 2) + np.eye(4, 2, 1), random((4, 2))
    found = torch.func.jvp(partial(qr, mode=mode), (xp.put(a),), (xp.put(da),))
    for x, expected in zip(found, qd.qr_jvp(a, da, mode, positive=True), strict=True):
        assert_close(xp.outputs(tuple(x)), expected)


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, a):
        return self.function(a)


TRANSFORMS = {
    "vmap": lambda f, a: torch.vmap(f)(a),
    "compile": lambda f, a: torch.compile(f, backend="aot_eager", fullgraph=True)(a),
    "export": lambda f, a: torch.export.export(Module(f), (a,)).module()(a),
    "autocast": lambda f, a: torch.autocast("cpu")(f)(a.bfloat16()),
    "inference_mode": lambda f, a: torch.inference_mode()(f)(a),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_under_transformations(transform):
    # Under vmap, the empty Q of PyTorch's mode "r" lacks the batch axis.
    names = [x for x in PAIRS if (x, transform) != ("r", "vmap")]
    a, run = tensor((2, 4, 3), "float32"), TRANSFORMS[transform]
    found = run(lambda a: [PAIRS[name][0](a) for name in names], a)
    expected = run(lambda a: [PAIRS[name][1](a) for name in names], a)
    for pair in zip(found, expected, strict=True):
        assert_same(*pair)


def test_a_range_finder_in_float32():
    found = torch.func.grad(partial(kernel_trace, torch, qr))(torch.tensor(1.0))
    assert found.item() == pytest.approx(kernel_trace_derivative(), rel=1e-5)


@pytest.fixture
def with_either(monkeypatch):
    """Return the function that runs a job with our QR in PyTorch, and then with its own."""

    def run(job):
        calls, results = [], []
        for function in lambda a: calls.append(a) or qr(a), torch.linalg.qr:
            monkeypatch.setattr(torch.linalg, "qr", function)
            torch.manual_seed(0)
            results.append(job())
        assert calls
        return results

    return run


@pytest.mark.parametrize("shape", [(5, 3), (3, 4, 2), (64, 64), (8, 50_000)], ids=str)
def test_inside_the_orthogonal_initialisation(with_either, shape):
    assert_same(*with_either(lambda: [torch.nn.init.orthogonal_(torch.empty(shape))]))


def test_inside_svd_lowrank(with_either):
    def job():
        a = tensor((2, 60, 40)).requires_grad_()
        U, S, V = torch.svd_lowrank(a, q=5)
        approximation = U * S[:, None] @ V.mT
        return [approximation, *torch.autograd.grad(approximation.sin().sum(), a)]

    torch.testing.assert_close(*with_either(job), rtol=1e-9, atol=1e-11)


def test_the_gradient_scaler_skips_a_batch_that_overflows(with_either):
    def job():
        layer, scaler = torch.nn.Linear(4, 3), torch.amp.GradScaler("cpu", init_scale=16)
        optimiser, weights, scales = torch.optim.SGD(layer.parameters(), lr=0.1), [], []
        for size in 1, 1e6, 1:
            optimiser.zero_grad()
            with torch.autocast("cpu", torch.float16):
                loss = torch.linalg.qr(layer(size * torch.randn(8, 4))).Q[0].sum()
            scaler.scale(loss).backward()
            scaler.step(optimiser)
            scaler.update()
            weights.append(layer.weight.detach().clone())
            scales.append(scaler.get_scale())
        assert scales == [16, 8, 8]
        assert [x.equal(weights[1]) for x in weights] == [True, True, False]
        return weights

    torch.testing.assert_close(*with_either(job), rtol=0, atol=1e-4)


def first_factor(a):
    return qr(a)[0]


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="TorchScript is gone")
def test_torchscript_is_refused():
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(TypeError, match=r"torch\.jit\.script cannot compile"):
            torch.jit.script(first_factor)
        a = tensor((5, 3))
        torch.testing.assert_close(torch.jit.trace(first_factor, a + 1)(a), first_factor(a))


def test_symbolic_trace_is_refused_unless_our_function_is_a_leaf():
    for function in first_factor, lambda a: geqrf(a), lambda a: qd.qr(a):
        with pytest.raises(TypeError, match=r"proxy of torch\.fx.*torch\.fx\.wrap"):
            torch.fx.symbolic_trace(function)
    tracer, a = torch.fx.Tracer(autowrap_functions=(qr,)), tensor((5, 3))
    traced = torch.fx.GraphModule({}, tracer.trace(first_factor))
    torch.testing.assert_close(traced(a), first_factor(a))


def test_a_dtensor_is_refused():
    distributed = pytest.importorskip("torch.distributed.tensor")
    fake = pytest.importorskip("torch.testing._internal.distributed.fake_pg")
    torch.distributed.init_process_group(
        "fake", store=fake.FakeStore(), rank=0, world_size=1
    )
    try:
        mesh, local = distributed.DeviceMesh("cpu", [0]), tensor((5, 3))
        a = distributed.DTensor.from_local(local, mesh, [distributed.Replicate()])
        for function in qr, geqrf, qd.qr:
            with pytest.raises(TypeError, match=r"a is a DTensor.*a\.full_tensor\(\)"):
                function(a)
        assert_same(qr(a.full_tensor()), torch.linalg.qr(local))
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize(
    ("shape", "mode"),
    [((5, 3), "complete"), ((1000, 6, 3), "complete"), ((20_000, 6), "reduced")],
    ids=str,
)
def test_nan_in_a_column_spares_the_earlier_ones(shape, mode):
    a = torch.tensor(random(shape))
    a[..., -1, 1] = torch.nan
    found, expected = qr(a, mode), torch.linalg.qr(a, mode)
    torch.testing.assert_close(*([x[..., 0] for x in pair] for pair in (found, expected)))
    assert found.Q[..., 1:].isnan().any(-2).all()

"""What can be counted of a GPU without one: JAX's program for CUDA, and PyTorch's calls."""

import re
from collections import Counter
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
import scipy.linalg

import qr_wy_diff as qd

from ..support.common import assert_close, parts, random
from ..support.devices import torch_as_on, torch_operations
from ..support.least_squares import of_rank
from ..support.libraries import InJax, InTorch
from ..support.routes import by_route, library_of

pytestmark = pytest.mark.filterwarnings("ignore:.*Profiler clears events")


def total(result):
    return sum((x * x).sum() for x in parts(result)[:2])


def test_the_compiled_gradient_of_a_batch_is_small():
    fw, a = InJax(), random((500, 9, 4))
    if fw.jax.default_backend() != "cpu":
        pytest.skip("this is the program for a CPU")

    def lines(qr):
        gradient = fw.optimised(fw.func.grad(lambda a: total(qr(a))))
        return gradient.lower(a).compile().as_text().count("\n")

    assert lines(qd.qr) < 6 * lines(fw.xp.linalg.qr)


def for_cuda(function, *shape, platform="cuda"):
    fw = InJax()
    traced = fw.compile(function).trace(fw.jax.ShapeDtypeStruct(shape, "float32"))
    return traced.lower(lowering_platforms=(platform,)).as_text()


SVD_DRIVERS = [
    ((9, 3), "gesvd"),
    ((8, 9, 3), "gesvd"),
    ((9, 40, 33), "gesvd"),
    ((9, 40, 32), "gesvdj"),
]
CALLS = {
    "pivoting": lambda a, **check: qd.qr(a, pivoting=True, **check),
    "allow_singular": lambda a, **check: qd.qr(a, allow_singular=True, **check),
    "independent": lambda a, **check: qd.qr(a, independent=1, **check),
    "complete": lambda a, **check: qd.qr(a, "complete", allow_singular=True, **check),
    "wy": qd.qr_wy,
    "lstsq": lambda a, **check: qd.lstsq(a, a[:, 0] ** 2, **check),
}


@pytest.mark.parametrize("call", ["pivoting", "lstsq"])
def test_the_program_for_cuda_does_not_grow_with_the_columns(call):
    few, many = (for_cuda(CALLS[call], 2000, n).count("\n") for n in (20, 100))
    assert many < 1.1 * few


#: The calls that may need an SVD. The host waits to learn whether it can be spared.
MAY_TAKE_SVD = "allow_singular", "independent", "complete", "lstsq"


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("check", [False, True])
def test_the_program_for_cuda_waits_for_the_host_only_to_spare_an_svd(call, check):
    """A hybrid routine runs on the host."""
    gradient = InJax().func.grad(lambda a: total(CALLS[call](a, check=check)))
    # A loop with a flag in its state is a branch too.
    branch = r"stablehlo\.(?:case|if)\b|stablehlo\.while\(.*tensor<i1>"
    waits = re.findall(f"{branch}|hybrid", for_cuda(gradient, 9, 3))
    assert len(waits) == (call in MAY_TAKE_SVD)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("call", ["independent", "lstsq"])
def test_jax_reads_once_outside_jit(call, monkeypatch):
    fw, a, reads = InJax(), random((9, 3)), []
    kind = type(library_of(fw))
    forward = lambda a: fw.func.jvp(lambda a: total(CALLS[call](a)), (a,), (a**2,))[1]  # noqa: E731
    expected, read = fw.call(forward, a), kind.read
    monkeypatch.setattr(fw.jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(
        kind, "read", lambda self, x: reads.append(read(self, x)) or reads[-1]
    )
    assert_close(fw.call(forward, a), expected)
    assert len([x for x in reads if x is not None]) == 1


def test_jax_avoids_orgqr_on_very_tall_input():
    assert "orgqr" in for_cuda(qd.qr, 2**22 - 1, 2)
    assert "orgqr" not in for_cuda(qd.qr, 2**22, 2)
    tall_calls = re.findall(rf"orgqr.*{2**22}", for_cuda(CALLS["lstsq"], 2, 2**22))
    assert not tall_calls


def test_jax_avoids_orgqr_on_a_batch():
    assert "orgqr" in for_cuda(qd.qr, 8, 200, 3)
    for call in qd.qr, lambda a: qd.lstsq(a, a):
        assert "orgqr" not in for_cuda(call, 9, 200, 3)


@pytest.mark.parametrize(("shape", "driver"), SVD_DRIVERS, ids=str)
def test_the_svd_of_jax_on_cuda(shape, driver):
    program = for_cuda(lambda a: qd.lstsq(a, a), *shape)
    assert {*re.findall(r"cusolver_(gesvd\w?)_ffi", program)} == {driver}


def test_jax_leaves_the_svd_of_a_tpu_to_it():
    assert "gesvd" not in for_cuda(lambda a: qd.lstsq(a, a), 9, 3, platform="tpu")


@pytest.mark.parametrize("call", [qd.qr, qd.qr_wy, lambda a: qd.lstsq(a, a[:, 0])])
def test_jax_refuses_what_cusolver_cannot_index(call):
    with pytest.raises(ValueError, match=r"4000000 x 600 matrix, .* integers of cuSOLVER"):
        for_cuda(call, 4_000_000, 600)
    assert "geqrf" in for_cuda(call, 4_000_000, 500)


@contextmanager
def as_on_cuda():
    """Send CPU tensors down PyTorch's branch for CUDA, and yield a list of the reads."""
    reads = []

    def counted(convert):
        return lambda x: reads.append(x) or convert(x.numpy(force=True))

    counters = {"__int__": counted(int), "__bool__": counted(bool)}
    with patch.multiple(InTorch().xp.Tensor, **counters), torch_as_on("cuda"):
        yield reads


def dispatched(call):
    """Return the result, and how often PyTorch dispatched each operation for it."""
    torch = InTorch().xp
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU]
    ) as profile:
        result = call()

    def is_outermost(event):
        return event.cpu_parent is None or not event.cpu_parent.name.startswith("aten::")

    events = (x for x in profile.events() if x.name.startswith("aten::"))
    return result, Counter(x.name for x in events if is_outermost(x))


@pytest.mark.parametrize(("batch", "most"), [((), 12), ((2,), 60)], ids=str)
def test_pytorch_pivots_in_a_few_operations_for_each_column(batch, most):
    fw, a = InTorch(), random((*batch, 400, 200), "complex128" if batch else "float64")
    with as_on_cuda(), by_route(fw, "geqrf and orgqr on CUDA"):
        (_, P), counts = dispatched(partial(qd.qr, fw.put(a), "r", pivoting=True))
    assert np.array_equal(
        P[(0,) * len(batch)], scipy.linalg.qr(a[(0,) * len(batch)], pivoting=True)[2]
    )
    assert counts.total() < most * 200 + 150


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("check", [False, True])
def test_pytorch_reads_for_the_check_and_to_spare_an_svd(call, check):
    fw, a = InTorch(), random((9, 3))
    gradient = fw.func.grad(lambda a: total(CALLS[call](a, check=check)))
    x, expected = fw.put(a).requires_grad_(), fw.call(gradient, a)
    with as_on_cuda() as reads:
        total(CALLS[call](x, check=check)).backward()
    # For `lstsq`, one read serves both.
    assert len(reads) == (1 if call == "lstsq" else check + (call in MAY_TAKE_SVD))
    assert_close(fw.get(x.grad), expected)


def test_pytorch_avoids_orgqr_on_very_tall_input(monkeypatch):
    fw, a = InTorch(), random((2**22, 1))
    monkeypatch.delattr(fw.xp.linalg, "householder_product")
    with as_on_cuda(), by_route(fw, "geqrf on CUDA"):
        assert_close(fw.call(qd.qr, a), np.linalg.qr(a))


def gradients(function, *arrays):
    """Return the results of a function of tensors, and the gradients of their squares."""
    fw = InTorch()
    tensors = [fw.put(x).requires_grad_() for x in arrays]
    found = parts(function(*tensors))
    return fw.outputs((*found, *fw.xp.autograd.grad(total(found), tensors)))


BATCHED = {
    "thin": qd.qr,
    "r": partial(qd.qr, mode="r"),
    "lstsq": lambda a: qd.lstsq(a, a[..., :1] ** 2),
    "low rank": lambda a: qd.lstsq(a[..., [0, 1, 0]], a[..., 2:]),
    "wide": lambda a: qd.lstsq(a.mT, a.mT[..., :1] ** 2),
}


@pytest.mark.parametrize("call", BATCHED)
def test_pytorch_avoids_orgqr_on_a_batch(call):
    a = random((9, 6, 3))
    with torch_as_on("cuda"), torch_operations() as operations:
        found = gradients(BATCHED[call], a)
    names = {x.name for x in operations}
    assert "geqrf" in names
    assert not names & {"linalg_householder_product", "linalg_qr", "ormqr"}
    assert_close(found, gradients(BATCHED[call], a), 1e-10)


LONG = 524_281


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (qd.lstsq, [(2, 4, 2), (2, 4, LONG)]),
        (qd.lstsq, [(4, 2), (1024, 513, 4, 1)]),
        (qd.qr, [(2, LONG, 2)]),
        (qd.qr_wy, [(LONG, 2)]),
    ],
    ids=["a batch", "one matrix", "thin", "wy"],
)
def test_pytorch_gives_no_triangular_solve_more_columns_than_cuda_takes(function, shapes):
    arrays = [*map(random, shapes)]
    with torch_as_on("cuda"), torch_operations() as operations:
        found = gradients(function, *arrays)
    sizes = [max(x.shapes[1]) for x in operations if x.name == "linalg_solve_triangular"]
    assert max(sizes) < LONG
    assert len(sizes) < 20
    # The gradient of the squares of Q is a sum that cancels.
    assert_close(found, gradients(function, *arrays), 1e-9)


@pytest.mark.parametrize(("shape", "driver"), SVD_DRIVERS, ids=str)
def test_the_svd_of_pytorch_on_cuda(shape, driver):
    a, b = of_rank(shape, 2)[0], random(shape)
    with torch_as_on("cuda") as drivers:
        assert_close(InTorch().call(qd.lstsq, a, b), qd.lstsq(a, b))
    assert {*drivers} == {driver}


def test_pytorch_refuses_what_cusolver_cannot_index():
    huge = InTorch().xp.ones(1).expand(4_000_000, 600)
    for call in qd.qr, qd.qr_wy, lambda a: qd.lstsq(a, a[:, 0]):
        message = r"4000000 x 600 matrix, .* integers of cuSOLVER"
        with torch_as_on("cuda"), pytest.raises(ValueError, match=message):
            call(huge)


def test_inductor_keeps_our_operators_out_of_cuda_graphs():
    torch = InTorch().xp
    qd.qr(torch.ones(2, 1))
    for name in "rule", "solver", "weighted_solver":
        tags = getattr(torch.ops.qr_wy_diff, name).default.tags
        assert torch.Tag.cudagraph_unsafe in tags


@pytest.mark.parametrize("shape", [(20, 3), (600, 3), (3, 20)], ids=str)
@pytest.mark.parametrize("dependent", [False, True])
def test_the_qr_of_mps_is_never_called(shape, dependent):
    """It is missing, or it takes a column of 1e-6 for zero."""
    a = random(shape) * 10.0 ** -(6 * (np.arange(shape[1]) == 1))
    a, b = np.float32(a[:, [0, 1, 0]] if dependent else a), random(shape[:1], "float32")
    with torch_as_on("mps"), torch_operations() as operations:
        x, _, rank = InTorch().call(qd.lstsq, a, b)
    assert not {x.name for x in operations} & {"linalg_qr", "geqrf", "ormqr"}
    expected = qd.lstsq(a.astype(float), b, rtol=1e-6)
    assert rank == expected.rank
    np.testing.assert_allclose(x, expected.x, 1e-3)


def test_a_batch_of_fits_on_mps_is_refused():
    y = InTorch().xp.ones(3, 5)
    with torch_as_on("mps"), pytest.raises(TypeError, match=r"y is on MPS, .* to the CPU"):
        qd.varpro_batch(lambda x: [x[0] * y[0]], y, [1.0])


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_pytorch_compiles_the_code_for_a_device(kind):
    def layer(a):
        return qd.qr(a, "complete").Q, qd.lstsq(a, a[..., :1] ** 2).x

    a = random((9, 4, 2))
    compiled = InTorch().xp.compile(layer, backend="aot_eager", fullgraph=True)
    with torch_as_on(kind):
        found = gradients(compiled, a)
    assert_close(found, gradients(layer, a), 1e-10)

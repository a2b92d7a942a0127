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
from ..support.libraries import InJax, InTorch
from ..support.routes import by_route, library_of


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


def for_cuda(function, *shape):
    fw = InJax()
    traced = fw.compile(function).trace(fw.jax.ShapeDtypeStruct(shape, "float32"))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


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


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("check", [False, True])
def test_the_program_for_cuda_does_not_wait_for_the_host(call, check):
    """The one branch spares `lstsq` its SVD. A hybrid routine runs on the host."""
    gradient = InJax().func.grad(lambda a: total(CALLS[call](a, check=check)))
    # A loop with a flag in its state is a branch too.
    branch = r"stablehlo\.(?:case|if)\b|stablehlo\.while\(.*tensor<i1>"
    waits = re.findall(f"{branch}|hybrid", for_cuda(gradient, 9, 3))
    assert len(waits) == (check and call == "lstsq")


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


@contextmanager
def as_on_cuda():
    """Send CPU tensors down PyTorch's branch for CUDA, and yield a list of the reads."""
    fw, reads = InTorch(), []
    kind = type(library_of(fw))
    start = kind.__init__

    def on_cuda(self, x):
        start(self, x)
        self.device_kind, self.cheap_reads = "cuda", False

    def counted(convert):
        return lambda x: reads.append(x) or convert(x.numpy(force=True))

    with (
        patch.object(kind, "__init__", on_cuda),
        patch.multiple(fw.xp.Tensor, __int__=counted(int), __bool__=counted(bool)),
        patch("qr_wy_diff._backends.torch.host.view", lambda x: None),
    ):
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


@pytest.mark.filterwarnings("ignore:.*Profiler clears events")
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
def test_pytorch_reads_once_with_the_check_and_else_never(call, check):
    fw, a = InTorch(), random((9, 3))
    gradient = fw.func.grad(lambda a: total(CALLS[call](a, check=check)))
    x, expected = fw.put(a).requires_grad_(), fw.call(gradient, a)
    with as_on_cuda() as reads:
        total(CALLS[call](x, check=check)).backward()
    assert len(reads) == check
    assert_close(fw.get(x.grad), expected)


def test_pytorch_avoids_orgqr_on_very_tall_input(monkeypatch):
    fw, a = InTorch(), random((2**22, 1))
    monkeypatch.delattr(fw.xp.linalg, "householder_product")
    with as_on_cuda(), by_route(fw, "geqrf on CUDA"):
        assert_close(fw.call(qd.qr, a), np.linalg.qr(a))

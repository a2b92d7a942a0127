"""The public functions under torch.compile, torch.export and torch.jit.trace."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

import qr_wy_diff as qd

from ...support.common import (
    assert_close,
)
from ...support.tensors import FUNCTIONS, host, loss, tensor

torch = pytest.importorskip("torch")
func = torch.func


def skip_unless_pytorch_compiles(backend):
    try:
        torch.compile(lambda x: x.sin() + 1, backend=backend)(torch.ones(3))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        pytest.skip(f"torch.compile needs a working C++ compiler: {reason}")


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.extended_if("inductor")
def test_compile(backend):
    a = tensor((4, 2)).requires_grad_()
    compiled = torch.compile(loss, backend=backend, fullgraph=True)
    try:
        compiled(a)
    except Exception:
        skip_unless_pytorch_compiles(backend)
        raise
    found, expected = ((f(a), *torch.autograd.grad(f(a), a)) for f in (compiled, loss))
    assert_close(host(found), host(expected))
    ones = a.new_ones(4, 2, requires_grad=True)
    assert torch.autograd.grad(compiled(ones), ones)[0].isnan().all()


@pytest.mark.extended
def test_compile_with_changing_shapes():
    def total(a):
        return sum(x.sin().sum().real for x in qd.qr_factored(a))

    compiled = torch.compile(func.grad(total), backend="aot_eager", fullgraph=True)
    for shape in (5, 3), (7, 3), (2, 3, 4):
        a = tensor(shape, "complex128")
        assert_close(host(compiled(a)), host(func.grad(total)(a)))


def gram_trace(a):
    """Its gradient is 2a."""
    return (qd.qr(a, "r") ** 2).sum()


class Everything(torch.nn.Module):
    def forward(self, a):
        return gram_trace(a), [f(a) for f in FUNCTIONS.values()]


def test_an_exported_program_loads_and_differentiates_in_a_new_process(tmp_path):
    shapes = {"a": {0: torch.export.Dim("batch")}}
    program = torch.export.export(Everything(), (tensor((4, 5, 3)),), dynamic_shapes=shapes)
    torch.export.save(program, tmp_path / "program.pt2")
    a = tensor((3, 5, 3)).requires_grad_()
    for module in program.module(), program.run_decompositions({}).module():
        trace, results = module(a)
        assert_close(host(torch.autograd.grad(trace, a)), host(2 * a))
        for found, f in zip(results, FUNCTIONS.values(), strict=True):
            assert_close(host(found), host(f(a)))
    code = """
import torch, qr_wy_diff.torch
a = torch.randn(2, 5, 3, dtype=torch.float64, requires_grad=True)
torch.export.load("program.pt2").module()(a)[0].backward()
torch.testing.assert_close(a.grad, 2 * a)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="TorchScript is gone")
def test_the_tracer_of_torchscript():
    a = tensor((5, 3))
    with warnings.catch_warnings(action="ignore"):
        traced = torch.jit.trace(loss, a + 1)
    found, expected = (
        torch.autograd.grad(f(a.requires_grad_()), a) for f in (traced, loss)
    )
    assert_close(host(found), host(expected))


@pytest.mark.parametrize("strict", [False, True])
def test_export_leaves_the_number_of_rows_free(strict):
    """The choice of route must not bind a program to one side of a threshold."""

    class Derivative(torch.nn.Module):
        def forward(self, a):
            return qd.qr(a).R, qd.qr_jvp(a, a, "r")[1]

    shapes = {"a": {0: torch.export.Dim("rows", min=5)}}
    program = torch.export.export(
        Derivative(), (tensor((9, 3)),), dynamic_shapes=shapes, strict=strict
    )
    for a in tensor((6, 3)), tensor((40_000, 3)):
        # Scaling a matrix scales its R.
        assert_close(host(program.module()(a)), (np.linalg.qr(a.numpy(), "r"),) * 2)
    assert program.module()(torch.ones(40_000, 3).double())[1].isnan().all()

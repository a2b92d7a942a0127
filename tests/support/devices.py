"""The code that we have for GPUs, run on the CPU, and what it asks of PyTorch."""

from contextlib import ExitStack, contextmanager, nullcontext
from typing import NamedTuple
from unittest.mock import patch

from qr_wy_diff._api import decisions

from .common import random


def _svd_on_cuda(torch, drivers):
    """Return `torch.linalg.svd` with the drivers that only CUDA has."""
    svd = torch.linalg.svd

    def by_driver(a, full_matrices=True, *, driver=None):
        drivers.append(driver)
        if driver != "gesvd":
            # Jacobi's method stops with up to eps ||A|| off the diagonal, and drops that.
            rest = torch.tensor(random(a.shape[-2:])).to(a.dtype)
            size = torch.linalg.matrix_norm(a, keepdim=True) / rest.norm()
            a = a + torch.finfo(a.dtype).eps * size * rest
        return svd(a, full_matrices)

    return by_driver


@contextmanager
def torch_as_on(kind):
    """Treat CPU tensors as those of a kind of device, and yield the drivers of the SVDs."""
    import torch

    from qr_wy_diff._backends.torch import Torch, host

    drivers, start = [], Torch.__init__
    with ExitStack() as stack:
        # A decision that is kept holds the algebra of its call.
        decisions.KEPT.clear()
        stack.callback(decisions.KEPT.clear)
        stack.enter_context(
            patch.object(Torch, "__init__", lambda self, x: start(self, x, kind))
        )
        stack.enter_context(patch.object(host, "view", lambda x: None))
        if kind == "cuda":
            svd = _svd_on_cuda(torch, drivers)
            stack.enter_context(patch.object(torch.linalg, "svd", svd))
        yield drivers


@contextmanager
def jax_as_on_gpu():
    """Compile for the CPU the program that a GPU would get."""
    import jax

    from qr_wy_diff._backends.jax import Jax

    start = Jax.__init__

    def on_gpu(self, x=None, platform=None, few_products=False):
        start(self, x, "gpu", few_products)

    jax.clear_caches()
    try:
        with patch.object(Jax, "__init__", on_gpu):
            yield
    finally:
        jax.clear_caches()


def as_on_the_device_of(library, route):
    """Return the context in which a route of a framework has the algebra of its device."""
    if library == "jax" and route in ("geqrf and orgqr", "batched geqrf"):
        return jax_as_on_gpu()
    if library == "torch" and route.endswith("CUDA"):
        return torch_as_on("cuda")
    if library == "torch" and route in ("TSQR on the column loop", "column loop"):
        return torch_as_on("mps")
    return nullcontext()


@contextmanager
def torch_with_tf32():
    """Turn TF32 on, as a program that trains a network does."""
    import torch

    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


class Operation(NamedTuple):
    name: str
    shapes: list
    dtypes: list


@contextmanager
def torch_operations():
    """Yield a list that then gets each operation of the block, those of autograd too."""
    import torch

    found, cpu = [], torch.profiler.ProfilerActivity.CPU
    with torch.profiler.profile(activities=[cpu], record_shapes=True) as profile:
        yield found
    for event in profile.profiler.kineto_results.events():
        found.append(
            Operation(event.name().removeprefix("aten::"), event.shapes(), event.dtypes())
        )

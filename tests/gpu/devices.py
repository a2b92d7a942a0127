"""Each library on its GPU, or in a rehearsal on the CPU with the code for a GPU."""

import os
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from ..support import fake_cupy
from ..support.devices import jax_as_on_gpu, torch_as_on, torch_with_tf32
from ..support.libraries import CuPy, Jax, Torch

# It stays open for as long as the process lives.
_REHEARSAL = ExitStack()


class Device:
    """What the checks and the timings need besides ``put`` and ``get``."""

    def __init__(self, options):
        self.on_cpu, self.small = options.on_cpu, options.small

    def size(self, full, small):
        return small if self.small else full

    def compile(self, function):
        return function

    def require(self, is_found):
        if not (is_found or self.on_cpu):
            raise RuntimeError("no GPU was found, so nothing was checked")


class CuPyDevice(Device, CuPy):
    has_autodiff = False

    def __init__(self, options):
        Device.__init__(self, options)
        if self.on_cpu:
            fake_cupy.install()
        import cupy

        try:
            self.require(self.on_cpu or cupy.cuda.runtime.getDeviceCount())
        except cupy.cuda.runtime.CUDARuntimeError as error:
            raise RuntimeError(f"no GPU was found: {error}") from error
        CuPy.__init__(self, device=0)

    def __str__(self):
        if self.on_cpu:
            return "a stand-in on the CPU"
        cuda = self.xp.cuda.runtime.runtimeGetVersion()
        return f"CuPy {self.xp.__version__}, CUDA {cuda // 1000}.{cuda % 1000 // 10}"

    def wait(self, result):
        if not self.on_cpu:
            self.xp.cuda.Device().synchronize()

    def _read_setting_again(self):
        for dtype in () if self.on_cpu else "fF":
            self.xp._core.set_compute_type(dtype, 0)

    @contextmanager
    def tf32(self):
        try:
            with patch.dict(os.environ, CUPY_TF32="1"):
                self._read_setting_again()
                yield
        finally:
            self._read_setting_again()


class JaxDevice(Device, Jax):
    has_autodiff = True

    def __init__(self, options):
        Device.__init__(self, options)
        if self.on_cpu:
            os.environ["JAX_PLATFORMS"] = "cpu"
            _REHEARSAL.enter_context(jax_as_on_gpu())
        Jax.__init__(self)
        self.xp, self.compile = self.jax.numpy, self.jax.jit
        self.jax.config.update("jax_disable_most_optimizations", False)
        self.require(self.jax.default_backend() == "gpu")

    def __str__(self):
        return f"JAX {self.jax.__version__}, on {self.jax.devices()[0].device_kind}"

    def optimised(self, function):
        return self.jax.jit(function)

    def wait(self, result):
        self.jax.block_until_ready(result)

    def tf32(self):
        return self.jax.default_matmul_precision("tensorfloat32")

    def gradient(self, loss):
        """Return the function from a tuple of arguments to the loss and its gradients."""
        return self.jax.value_and_grad(lambda args: loss(*args))


class TorchDevice(Device, Torch):
    has_autodiff, tf32 = True, staticmethod(torch_with_tf32)

    def __init__(self, options):
        Device.__init__(self, options)
        Torch.__init__(self)
        self.require(self.on_cpu or self.xp.cuda.is_available())
        self.device = "cpu" if self.on_cpu else "cuda"
        if self.on_cpu:
            _REHEARSAL.enter_context(torch_as_on("cuda"))

    def __str__(self):
        name = "cpu" if self.on_cpu else self.xp.cuda.get_device_name()
        return f"PyTorch {self.xp.__version__}, on {name}"

    def put(self, x):
        return self.xp.tensor(x, device=self.device)

    def get(self, x):
        assert x.device.type == self.device
        return x.numpy(force=True)

    def wait(self, result):
        if not self.on_cpu:
            self.xp.cuda.synchronize()

    def gradient(self, loss):
        def run(args):
            args = [x.detach().requires_grad_() for x in args]
            value = loss(*args)
            return value, self.xp.autograd.grad(value, args)

        return run


DEVICES = {"cupy": CuPyDevice, "jax": JaxDevice, "torch": TorchDevice}

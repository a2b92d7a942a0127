"""The array libraries behind the ``xp`` fixture."""

import importlib.metadata
import importlib.util
import subprocess
import sys
from functools import cache

import numpy as np
import pytest

from . import fake_cupy
from .common import DTYPES


@cache
def has_gpu():
    if "cupy" not in sys.modules and importlib.util.find_spec("cupy") is None:
        return False
    probe = [sys.executable, "-c", "import cupy; cupy.ones(1).sum().item()"]
    return subprocess.run(probe, capture_output=True, check=False).returncode == 0


class Library:
    """Moves NumPy arrays in and out, and checks the type and device on the way out."""

    dtypes = DTYPES

    def put(self, x):
        raise NotImplementedError

    def get(self, x):
        raise NotImplementedError

    def inputs(self, x):
        if isinstance(x, tuple):
            return getattr(x, "_make", tuple)(map(self.inputs, x))
        return self.put(x) if isinstance(x, np.ndarray) else x

    def outputs(self, x):
        if isinstance(x, tuple):
            return getattr(x, "_make", tuple)(map(self.outputs, x))
        if callable(x):
            return lambda cotangents: self.call(x, cotangents)
        return self.get(x)

    def call(self, function, *args, **options):
        """Call a function on this library's arrays, with NumPy arrays on both sides."""
        return self.outputs(function(*self.inputs(args), **options))


class NumPy(Library):
    def put(self, x):
        x = x.copy()
        x.flags.writeable = False
        return x

    def get(self, x):
        assert type(x) is np.ndarray
        return x


class Strict(Library):
    def __init__(self):
        self.xp = pytest.importorskip("array_api_strict")
        self.device = self.xp.Device("device1")

    def put(self, x):
        return self.xp.asarray(x, device=self.device)

    def get(self, x):
        assert x.device == self.device
        return np.from_dlpack(x.to_device(self.xp.Device("CPU_DEVICE")))


class Dpnp(Library):
    def __init__(self):
        self.xp = pytest.importorskip("dpnp")

    def put(self, x):
        return self.xp.asarray(x)

    def get(self, x):
        assert type(x) is self.xp.ndarray
        return self.xp.asnumpy(x)


class CuPy(Library):
    """The real CuPy where there is a GPU, or else the stand-in, on the last device."""

    def __init__(self, device=None):
        import cupy

        self.xp = cupy
        count = 2 if cupy is fake_cupy.cupy else cupy.cuda.runtime.getDeviceCount()
        self.device = count - 1 if device is None else device

    def put(self, x):
        with self.xp.cuda.Device(self.device):
            return self.xp.asarray(x)

    def get(self, x):
        assert type(x) is self.xp.ndarray
        assert x.device.id == self.device
        return self.xp.asnumpy(x)


class Dask(Library):
    chunk_shape = 4, 2

    def __init__(self, chunks=None):
        self.xp = pytest.importorskip("dask.array")
        self.chunks = chunks or NumPy()

    def put(self, x):
        chunks = (*(-(-n // 2) or 1 for n in x.shape[:-2]), *self.chunk_shape)[-x.ndim :]
        return self.xp.from_array(self.chunks.put(x), chunks, asarray=False, name=False)

    def get(self, x):
        assert isinstance(x, self.xp.Array)
        computed = self.chunks.get(x.compute(scheduler="synchronous"))
        assert (computed.shape, computed.dtype) == (x.shape, x.dtype)
        return computed


def has_old_emitters():
    """Return whether XLA is known to have the flag for them. An unknown flag is fatal."""
    try:
        return importlib.metadata.version("jaxlib").startswith("0.10.")
    except importlib.metadata.PackageNotFoundError:
        return False


class Jax(Library):
    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.jax.config.update("jax_enable_x64", True)
        # The tests spend their time compiling.
        self.jax.config.update("jax_disable_most_optimizations", True)

    def optimised(self, function):
        """Return `function` as JAX compiles it for a user, which changes the rounding."""
        options = {
            "xla_backend_optimization_level": 3,
            "xla_llvm_disable_expensive_passes": False,
        }
        if has_old_emitters():
            options["xla_cpu_use_fusion_emitters"] = True
        return self.jax.jit(function, compiler_options=options)

    def put(self, x):
        return self.jax.numpy.asarray(x)

    def get(self, x):
        assert isinstance(x, self.jax.Array)
        return np.asarray(x)


class Torch(Library):
    def __init__(self):
        self.xp = pytest.importorskip("torch")

    def put(self, x):
        return self.xp.tensor(x)

    def get(self, x):
        assert type(x) is self.xp.Tensor
        return x.numpy()


class Mlx(Library):
    dtypes = DTYPES[:2]

    def __init__(self):
        self.xp = pytest.importorskip("mlx.core")

    def put(self, x):
        if x.dtype.kind == "c":
            pytest.skip("MLX's QR takes real matrices only")
        dtype = getattr(self.xp, x.dtype.name.replace("bool", "bool_"))
        return self.xp.array(np.array(x, order="C"), dtype=dtype)

    def get(self, x):
        assert type(x) is self.xp.array
        return np.array(x)


class InJax(Jax):
    """JAX, with the names under which a test can reach either framework."""

    def __init__(self):
        super().__init__()
        self.xp, self.func, self.compile = self.jax.numpy, self.jax, self.jax.jit


class InTorch(Torch):
    def __init__(self):
        super().__init__()
        self.func, self.compile = self.xp.func, lambda f: f

    def get(self, x):
        return x.numpy(force=True)


LIBRARIES = {
    "numpy": NumPy,
    "strict": Strict,
    "cupy": CuPy,
    "dask": Dask,
    "dask-cupy": lambda: Dask(CuPy(device=0)),
    "jax": Jax,
    "torch": Torch,
    "mlx": Mlx,
}
# It needs a runtime of its own, so only ``nox -s dpnp`` installs it.
if importlib.util.find_spec("dpnp"):
    LIBRARIES["dpnp"] = Dpnp

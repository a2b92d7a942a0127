"""The libraries on a real GPU. ``nox -s gpu`` names one in QR_WY_DIFF_GPU."""

import os
import sys

from .libraries import CuPy, Jax, Torch, has_gpu


class JaxOnGpu(Jax):
    """JAX puts its arrays on a GPU wherever it has one."""

    routes = "batched geqrf and orgqr", "batched geqrf"

    def is_found(self):
        return self.jax.default_backend() == "gpu"

    def optimised(self, function):
        self.jax.config.update("jax_disable_most_optimizations", False)
        return self.jax.jit(function)


class TorchOnGpu(Torch):
    device, routes = "cuda", ("geqrf and orgqr on CUDA", "geqrf on CUDA")

    def is_found(self):
        return self.xp.cuda.is_available()

    def put(self, x):
        return super().put(x).to(self.device)

    def get(self, x):
        assert x.device.type == self.device
        return super().get(x.cpu())


ON_GPU = {"cupy": CuPy, "jax": JaxOnGpu, "torch": TorchOnGpu}
CHOSEN = os.environ.get("QR_WY_DIFF_GPU")


def finds_gpu(library):
    return has_gpu() if library == "cupy" else ON_GPU[library]().is_found()


if __name__ == "__main__":
    print(finds_gpu(sys.argv[1]))

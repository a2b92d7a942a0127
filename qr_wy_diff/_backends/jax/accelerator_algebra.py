"""The algebra of JAX's routes off the CPU."""

from typing import Any

import jax
from jax.lax.linalg import SvdAlgorithm

from ..._core.formulas.factors import factorise_thin
from ..._core.types import Array
from .. import cuda
from .algebra import JaxAlgebra
from .householder import JaxGeqrfAlone


class AcceleratorAlgebra(JaxAlgebra):
    """Whole batches, within the limits of cuSOLVER if the platform is a GPU."""

    @property
    def on_gpu(self) -> bool:
        return bool(self._library.device_kind == "gpu")

    def qr(self, a: Array) -> Any:
        return factorise_thin(self, JaxGeqrfAlone(), a)

    def svd(self, a: Array) -> Any:
        if not self.on_gpu or cuda.suits_batched_svd(a):
            return super().svd(a)
        return jax.lax.linalg.svd(a, full_matrices=False, algorithm=SvdAlgorithm.QR)

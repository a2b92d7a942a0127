"""The algebras of PyTorch's devices other than the CPU."""

from functools import partial
from typing import Any

import torch

from ..._core.formulas.factors import factorise_thin
from ..._core.protocol.algebra import Algebra
from ..._core.protocol.householder import ColumnLoop
from ..._core.protocol.matrices import Tall, Triangular
from ..._core.types import Array
from .. import cuda
from .algebra import TorchAlgebra
from .householder import TorchGeqrfAlone

#: With more right-hand sides, PyTorch for CUDA up to 13.1 solves two or three at a time,
#: and wrongly for a batch.
_MOST_COLUMNS = 524_280


class CudaAlgebra(TorchAlgebra):
    """Tensors on CUDA, where the setting for TF32 reaches the solvers of cuBLAS too."""

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        solve = partial(torch.linalg.solve_triangular, upper=not t.lower)
        return self.in_full_precision(solve, t.matrix, b)

    def substitute(self, t: Triangular, b: Array) -> Array:
        parts = [self.solve(t, part) for part in b.split(_MOST_COLUMNS, -1)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        # The derivative of a solve would take the rows of x as right-hand sides.
        return Algebra.solve_right(self, x, t)

    def solve_general(self, a: Array, b: Array) -> Array:
        return self.in_full_precision(super().solve_general, a, b)

    def qr(self, a: Array) -> Any:
        return factorise_thin(self, TorchGeqrfAlone(), a)

    def svd(self, a: Array) -> Any:
        driver = "gesvdj" if cuda.suits_batched_svd(a) else "gesvd"
        return torch.linalg.svd(a, full_matrices=False, driver=driver)


class OtherDeviceAlgebra(TorchAlgebra):
    """Tensors on any other device, whose own QR is never called.

    MPS has none in some releases. In others it forms the whole m x m Q, and skips the
    reflection of a column whose norm is below m eps, whatever the units.
    """

    def qr(self, a: Array) -> Any:
        return factorise_thin(self, ColumnLoop(), a)

"""The joint covariances of a batch, from the factors that it keeps."""

import math
from typing import Any

import numpy as np

from ..._backends import library_for
from ..._core.types import Array
from ..adapters import lockstep_for
from ..blockwise import Blockwise, Rows
from ..layer.changes import in_precision
from ..lazy_blocks import run

# The entries of the factors in one block.
_BLOCK = 2**19


class _Covariance(Blockwise):
    """F F^H, with infinity between the parameters whose errors are infinite."""

    def __init__(self, inputs: tuple[Array, Array, Array]) -> None:
        super().__init__(lockstep_for(inputs[0]), inputs[0].shape[:-2])
        self._factor, *self._errors = inputs

    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        return {"cov": (tuple(self._factor.shape[-2:]), self._factor.dtype)}

    def _size(self) -> int:
        return _BLOCK // math.prod(self._factor.shape[-2:])

    def _block(self, rows: Rows) -> dict[str, Array]:
        ops, xp = self.ops, self.ops.xp
        factor = rows(self._factor)
        factor = ops.keep(~xp.isinf(factor), factor)
        unknown = xp.isinf(xp.concat([*map(rows, self._errors)], axis=1))
        cov = ops.library.matmul(factor, ops.library.ops.adjoint(factor))
        both = unknown[:, :, None] & unknown[:, None, :]
        return {"cov": ops.batch_last(xp.where(both, xp.full_like(cov, math.inf), cov))}


def covariance_of_batch(factor: Array, stderr_x: Array, stderr_coef: Array) -> Array:
    """Return the joint covariance of each fit."""
    library, lead = library_for(factor), tuple(factor.shape[:-2])
    with library.context(), np.errstate(all="ignore"):
        cov = run(_Covariance, (factor, stderr_x, stderr_coef), lead, library)["cov"]
    return (
        in_precision(library.xp.finfo(stderr_x.dtype).bits, cov)
        if library.has_autodiff
        else cov
    )

"""The NumPy adapter, in three variants chosen by the shape of the matrix."""

import math

from ..._types import Array
from ..base import Backend
from .interleaved import InterleavedBackend
from .lapack import LapackBackend
from .stacked import StackedBackend

STACKED = StackedBackend()
_LAPACK = LapackBackend()
_INTERLEAVED = InterleavedBackend()


class _Chooser(StackedBackend):
    def plan(self, a: Array) -> Backend:
        if a.ndim == 2:
            return _LAPACK
        *batch, m, n = a.shape
        return _INTERLEAVED if m * n * n <= 1024 and math.prod(batch) >= 256 else STACKED


NUMPY = _Chooser()

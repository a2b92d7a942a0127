"""The NumPy adapter, in four variants chosen by the shape of the matrix."""

import math

from ..._protocol.library import Backend
from ..._types import Array
from .algebra import StackedBackend
from .batch_last import InterleavedBackend
from .blas_algebra import LapackBackend
from .in_memory import TallBackend, is_tall

_STACKED = StackedBackend()
_LAPACK = LapackBackend()
_INTERLEAVED = InterleavedBackend()


class _Chooser(StackedBackend):
    def plan(self, a: Array) -> Backend:
        if a.ndim == 2:
            return TallBackend(a) if is_tall(a) else _LAPACK
        *batch, m, n = a.shape
        return _INTERLEAVED if m * n * n <= 1024 and math.prod(batch) >= 256 else _STACKED


NUMPY = _Chooser()


def backend(x: Array) -> Backend:
    """Return the adapter. It chooses its variant once it is shown the matrix."""
    return NUMPY

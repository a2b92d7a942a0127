"""The NumPy adapter, in three variants chosen by the shape of the matrix."""

import math

import numpy as np

from ..._protocol.backend import Backend
from ..._types import Array
from .interleaved import InterleavedBackend
from .lapack import LapackBackend
from .stacked import StackedBackend

# glibc hands freed memory back to the system once it exceeds twice the largest block freed
# so far. Our few work arrays of equal size always would, and faulting them in again on each
# call takes as long as the arithmetic. Freeing one larger block, never touched, stops that.
np.empty(31 * 2**20, np.uint8)

_STACKED = StackedBackend()
_LAPACK = LapackBackend()
_INTERLEAVED = InterleavedBackend()


class _Chooser(StackedBackend):
    def plan(self, a: Array) -> Backend:
        if a.ndim == 2:
            return _LAPACK
        *batch, m, n = a.shape
        return _INTERLEAVED if m * n * n <= 1024 and math.prod(batch) >= 256 else _STACKED


NUMPY = _Chooser()


def backend(x: Array) -> Backend:
    """Return the adapter. It chooses its variant once it is shown the matrix."""
    return NUMPY

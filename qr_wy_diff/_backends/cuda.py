"""The limits of cuSOLVER, through which CuPy, JAX and PyTorch all factorise on a GPU."""

import math

from .._core.protocol.routes import Shape
from .._core.types import Array

#: Its sizes and offsets are 32-bit integers.
MAX_ENTRIES = 2**31 - 1
#: Up to this many calls, one for each matrix, cost less than the kernels that replace them.
_FEW_MATRICES = 8
#: ``orgqr`` is reported to overflow its workspace at four times as many rows.
_ORGQR_ROWS = 2**22
#: The largest side for which there is an SVD of a whole batch.
_BATCHED_SVD = 32


def require_size(a: Array) -> None:
    """Refuse a matrix that ``geqrf`` cannot index."""
    m, n = a.shape[-2:]
    if isinstance(m, int) and isinstance(n, int) and m * n > MAX_ENTRIES:
        raise ValueError(
            f"a needs the QR factorisation of a {m} x {n} matrix, too large for the 32-bit "
            f"integers of cuSOLVER (at most {MAX_ENTRIES} entries). Pass a Dask array of "
            "CuPy chunks, or move the arguments to the CPU."
        )


def suits_orgqr(s: Shape) -> bool:
    """Return whether ``orgqr``, which takes one matrix at a time, should form Q."""
    if not all(isinstance(x, int) for x in (*s.batch, s.m, s.n)):
        return False
    return s.matrices <= _FEW_MATRICES and s.m < _ORGQR_ROWS and s.m * s.n <= MAX_ENTRIES


def suits_batched_svd(a: Array) -> bool:
    """Return whether to take Jacobi's SVD of the whole batch, and not ``gesvd`` of each.

    Jacobi's is the less accurate at a high condition number and with many columns.
    """
    if not all(isinstance(x, int) for x in a.shape):
        return False
    return math.prod(a.shape[:-2]) > _FEW_MATRICES and max(a.shape[-2:]) <= _BATCHED_SVD

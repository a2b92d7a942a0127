"""An orthonormal basis of a very tall matrix, in one sweep of cache-sized row blocks.

Householder QR runs far below the speed of a matrix product when there are few columns.
Instead, let R0 be the triangular factor of a sample of the rows. If the sample is
representative then U = A R0^-1 is well conditioned, however ill conditioned A is, and
the Cholesky factor R1 of U^H U completes A = (U R1^-1) (R1 R0).

The backward error of each column is of order eps cond(U), and the loss of orthogonality
of order eps cond(U)^2. So cond(U) is measured, and the result is used only if it is
small. Otherwise the caller factorises by reflections.
"""

import numpy as np
from scipy.linalg import cholesky, eigvalsh

from ..._types import Array
from ..base import Backend, upper
from . import blas

_SAMPLE_ROWS_PER_COLUMN = 24
_LARGEST_CONDITION = 4.0
_BLOCK_BYTES = 2**19


def is_very_tall(a: Array) -> bool:
    """Return whether `a` is tall enough for the sample to be a small part of it."""
    m, n = a.shape
    return bool(m >= 8 * _SAMPLE_ROWS_PER_COLUMN * n and m * n >= 2**17)


def _sample(a: Array) -> Array:
    """Return rows spread evenly but without a period, which data could share."""
    steps = np.arange(_SAMPLE_ROWS_PER_COLUMN * a.shape[1]) * (5**0.5 - 1) / 2
    return a[(np.sort(steps % 1) * len(a)).astype(np.intp)]


def orthogonalise_by_sample(
    ops: Backend, a: Array, skip: int = 0
) -> tuple[Array, Array, Array] | None:
    """Return (U, W, R) with ``a[skip:] = (U[skip:] @ W) @ R``, or None.

    W and R are upper triangular, and the first `skip` rows of U are zero.
    """
    m, n = a.shape
    R0 = ops.householder(_sample(a[skip:])).R
    if not (np.isfinite(R0).all() and R0.diagonal().all()):
        return None
    U = np.empty((m, n), a.dtype)
    U[:skip] = 0
    gram = np.zeros((n, n), np.promote_types(a.dtype, np.float64))
    step = max(4 * n, _BLOCK_BYTES // (n * a.itemsize))
    for start in range(skip, m, step):
        block = U[start : start + step]
        block[...] = a[start : start + step]
        gram += blas.upper_gram(blas.triangular("trsm", block, upper(R0)))
    if not np.isfinite(gram).all():
        return None
    spectrum = eigvalsh(gram, lower=False, check_finite=False)
    if not 0 < spectrum[-1] <= _LARGEST_CONDITION**2 * spectrum[0]:
        return None
    R1 = upper(cholesky(gram, check_finite=False).astype(a.dtype))
    return U, ops.invert(R1).matrix, ops.mul(R1, upper(R0))

"""An orthonormal basis of a tall matrix, at the speed of matrix products.

Householder QR runs far below that speed when there are few columns. Instead, take a cheap
estimate R0 of the triangular factor. If it is any good then U = A R0^-1 is well
conditioned, however ill conditioned A is, and the Cholesky factor R1 of U^H U completes
A = (U R1^-1) (R1 R0). Where A is well conditioned already, U is A itself.

With the columns of U scaled to unit length, the backward error of each column of A is of
order eps cond(U), and the loss of orthogonality of order eps cond(U)^2. So the result is
used only after a proof that cond(U) <= 4. Otherwise the caller factorises by reflections.
"""

import numpy as np

from ..._protocol.backend import Backend
from ..._protocol.matrices import upper
from ..._types import Array
from . import blas

_SAMPLE_ROWS_PER_COLUMN = 24


def _cholesky(gram: Array) -> Array | None:
    R, info = blas.routine("potrf", gram)(gram)
    return R if info == 0 and np.isfinite(R.diagonal()).all() else None


def _is_well_conditioned(gram: Array) -> bool:
    """Return whether the eigenvalues lie in (1/4, 4) once the diagonal is scaled to one."""
    squares, limits = gram.diagonal().real, np.finfo(gram.dtype)
    if not squares.min() > limits.smallest_normal / limits.eps**2:
        return False
    D = np.diag(squares)
    return _cholesky(gram - D / 4) is not None and _cholesky(4 * D - gram) is not None


def _sample(a: Array, rows: int) -> Array:
    """Return rows spread evenly but without a period, which the data could share."""
    steps = np.arange(rows) * (5**0.5 - 1) / 2
    return a[(np.sort(steps % 1) * len(a)).astype(np.intp)]


def orthogonalise(
    ops: Backend, a: Array, skip: int = 0
) -> tuple[Array, Array, Array] | None:
    """Return (U, W, R) with ``a[skip:] = (U[skip:] @ W) @ R``, or None.

    W and R are upper triangular, and U may be `a` itself. None is also the answer for a
    shape where reflections are as quick.
    """
    m, n = a.shape
    rows, R0 = _SAMPLE_ROWS_PER_COLUMN * n, None
    if m >= 8 * rows and m * n >= 2**17:
        R0 = ops.householder(_sample(a[skip:], rows)).R
    elif m < 5 * n or n < 96:
        return None

    if R0 is None or _is_well_conditioned(ops.inner(R0, R0)):
        lower_rows = a[skip:]
        gram = ops.inner(lower_rows, lower_rows)
        # As an estimate, this is good up to a condition number of about eps^(-1/2).
        R0 = _cholesky(gram)
        if R0 is not None and _is_well_conditioned(gram):
            return a, ops.invert(upper(R0)).matrix, R0
    if R0 is None or not (np.isfinite(R0).all() and R0.diagonal().all()):
        return None

    U = blas.column_order(a)
    U[:skip] = 0
    blas.triangular("trsm", U, upper(R0))
    gram = ops.inner(U, U)
    R1 = _cholesky(gram)
    if R1 is None or not _is_well_conditioned(gram):
        return None
    return U, ops.invert(upper(R1)).matrix, ops.mul(upper(R1), upper(R0))

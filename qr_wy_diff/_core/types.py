"""The result types and the exception, shared by every layer."""

from typing import Any, NamedTuple, TypeAlias

from numpy.linalg import LinAlgError

# The Array API standard has no static type that all the supported libraries satisfy.
Array: TypeAlias = Any


class QR(NamedTuple):
    """The factors of ``A = Q @ R``, or their tangents.

    Attributes
    ----------
    Q : array, shape (..., m, k), or (..., m, m) in complete mode
        Orthonormal columns.
    R : array, shape (..., k, n), or (..., m, n) in complete mode
        Upper triangular, with a real diagonal.
    """

    Q: Array
    R: Array


class PivotedQR(NamedTuple):
    """The factors of ``A[:, P] = Q @ R``, from column pivoting.

    Attributes
    ----------
    Q, R : array
        As in `QR`. The diagonal of R falls in magnitude.
    P : array of integers, shape (..., n)
        The order of the columns.
    """

    Q: Array
    R: Array
    P: Array


class Factored(NamedTuple):
    """The factored form ``Q = H_1 ... H_k``, ``H_j = I - tau_j y_j y_j^H``.

    Attributes
    ----------
    Y : array, shape (..., m, k)
        The Householder vectors, with the unit diagonal and the zeros written out.
    tau : array, shape (..., k)
        The coefficient of each reflection.
    R : array, shape (..., k, n)
        Upper triangular, with a real diagonal.
    """

    Y: Array
    tau: Array
    R: Array


class CompactWY(NamedTuple):
    """The compact WY form ``Q = I - Y T Y^H``.

    Attributes
    ----------
    Y : array, shape (..., m, k)
        The Householder vectors, with the unit diagonal and the zeros written out.
    T : array, shape (..., k, k)
        Upper triangular, with ``tau`` on its diagonal.
    R : array, shape (..., k, n)
        Upper triangular, with a real diagonal.
    """

    Y: Array
    T: Array
    R: Array


class LeastSquares(NamedTuple):
    """The result of `lstsq`. If b is a vector, the axis of length s is absent.

    Attributes
    ----------
    x : array, shape (..., n, s)
        The least-squares solution of least norm.
    rss : real array, shape (..., s)
        The residual sum of squares of each right-hand side, at any shape and rank. It has
        the weights, and leaves out the ridge term.
    rank : array of int32, with the batch axes of the matrix, the weights and the ridge
        The numerical rank of the weighted rows together with those that the ridge adds. It
        is -1 where any of the three is faulty, if that raised no error.
    """

    x: Array
    rss: Array
    rank: Array


class RankDeficientError(LinAlgError):
    """The first ``min(m, n)`` columns are dependent, so no derivative exists.

    The message names the first dependent column and, in a batch, the matrix. `qr` and
    its derivatives take ``independent=p`` or ``allow_singular=True`` for such input.
    """

"""The kinds of matrix that formulas work with.

Formulas see three kinds of matrix, all with leading batch axes that broadcast:

small
    No axis longer than the matrix is wide. A plain array of the namespace ``xp``.
tall
    m rows. An opaque value that comes from `Transfer.load` or from another verb. It
    supports ``.shape``, ``X + W`` and ``X * row_vector``; all else goes through verbs.
    When m <= n it is a plain array.
square
    m x m, or the last m - k columns of that. Held as the caller's own array type.

A verb that takes ``reuse=True`` may overwrite its first argument.
"""

from typing import Any, NamedTuple, TypeAlias

from .._types import Array

Tall: TypeAlias = Any


class Triangular(NamedTuple):
    """A square matrix known to be triangular. Its zeros are written out."""

    matrix: Array
    lower: bool


def upper(matrix: Array) -> Triangular:
    """Mark a matrix as upper triangular."""
    return Triangular(matrix, False)


def lower(matrix: Array) -> Triangular:
    """Mark a matrix as lower triangular."""
    return Triangular(matrix, True)


def dense(x: Array | Triangular) -> Array:
    """Drop the mark, if there is one."""
    return x.matrix if isinstance(x, Triangular) else x

"""The kinds of matrix that formulas work with.

Formulas see three kinds of matrix, all with leading batch axes that broadcast:

small
    No axis longer than the matrix is wide. A plain array of the namespace ``xp``.
tall
    m rows. An opaque value that comes from `Algebra.load` or another operation. It
    supports ``.shape``, ``X + W`` and ``X * row_vector``; all else goes through `Algebra`.
    When m <= n it is a plain array.
square
    m x m, or the last m - k columns of that. A `Square` until it is evaluated, and then
    an array of the caller's type.

An operation that takes ``reuse=True`` may overwrite its first argument.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from ..types import Array

Tall: TypeAlias = Any


class Triangular(NamedTuple):
    """A square matrix known to be triangular. Its zeros are written out."""

    matrix: Array
    lower: bool


class Square(NamedTuple):
    """The last m - k columns of ``sum(X @ W^H for X, W in pairs)``."""

    pairs: Sequence[tuple[Tall, Tall]]
    k: int
    #: The columns that go in front, if any.
    left: Tall | None = None
    #: Whether the identity is added to the sum.
    identity: bool = False


def upper(matrix: Array) -> Triangular:
    """Mark a matrix as upper triangular."""
    return Triangular(matrix, False)


def lower(matrix: Array) -> Triangular:
    """Mark a matrix as lower triangular."""
    return Triangular(matrix, True)


def dense(x: Array | Triangular) -> Array:
    """Drop the mark, if there is one."""
    return x.matrix if isinstance(x, Triangular) else x

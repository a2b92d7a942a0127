"""The factorisation that each route owes, and two that need nothing but the standard."""

from abc import ABC, abstractmethod

from ..rounding import block_rows
from ..types import QR, Array, LeastSquares
from .algebra import Algebra
from .columns import by_columns
from .matrices import Tall
from .pivoting import column_order
from .signs import Reflections


class Householder(ABC):
    """A way to factorise a matrix that is not empty, with the `ops` of its route."""

    @abstractmethod
    def reflections(self, ops: Algebra, a: Tall) -> Reflections:
        """Return Y, tau and R, with the signs that `signs` describes."""

    def thin_qr(self, ops: Algebra, a: Tall, lapack_signs: bool) -> QR | Reflections:
        """Return the thin factors if there is a quicker way to them than by Y and T.

        `lapack_signs` applies to those factors, and never to reflections.
        """
        return self.reflections(ops, a)

    def for_any_signs(self) -> "Householder":
        """Return the method for thin factors whose signs do not matter."""
        return self

    def least_squares(self, a: Array, b: Array) -> LeastSquares | None:
        """Return the result of `lstsq` with no options, if there is a driver that can."""
        return None

    def tau_and_r(self, ops: Algebra, a: Array) -> tuple[Array, Array]:
        """Return these two alone. Where a column is reduced, they may be LAPACK's own."""
        return self.reflections(ops, a)[1:3]

    def pivots(self, ops: Algebra, a: Tall) -> Array:
        """Return the order of the columns under pivoting. R alone decides it."""
        m, n = a.shape[-2:]
        return column_order(ops, self.reflections(ops, a).R if m > n else a)


class ColumnLoop(Householder):
    """A loop over the columns, in which each step acts on the whole batch."""

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        return by_columns(ops, a)


class Tsqr(Householder):
    """TSQR with Householder reconstruction, whose rounding does not grow with m.

    An orthogonal change of the rows below the n-th leaves T and R as they are and acts on
    the same rows of Y. So the algebra's thin QR reduces those rows, in `blocks` blocks or
    more, and `last` finds the reflections of the short matrix that is left.
    """

    def __init__(self, last: Householder, blocks: int = 2) -> None:
        self._last, self._blocks = last, blocks

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        xp, (*batch, m, n) = ops.xp, a.shape
        if m <= n:
            return self._last.reflections(ops, a)
        count = max(-((n - m) // block_rows(n)), self._blocks)
        height = -((n - m) // count)
        lower = ops.stack_rows(a[..., n:, :], ops.zeros((count * height - m + n, n), a))
        U, R = ops.qr(xp.reshape(lower, (*batch, count, height, n)))
        short = ops.stack_rows(a[..., :n, :], xp.reshape(R, (*batch, -1, n)))
        rest = self if short.shape[-2] - n > block_rows(n) else self._last
        found = rest.reflections(ops, short)
        Y = ops.matmul(U, xp.reshape(found.Y[..., n:, :], R.shape))
        Y = xp.reshape(Y, (*batch, count * height, n))[..., : m - n, :]
        Y_short = found.Y if found.Y_short is None else found.Y_short
        return found._replace(Y=ops.stack_rows(found.Y[..., :n, :], Y), Y_short=Y_short)

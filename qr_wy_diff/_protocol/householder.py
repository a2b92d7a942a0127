"""The factorisation of a matrix that is not empty."""

from collections.abc import Callable

from .._tolerances import block_rows, block_sums
from .._types import QR, Array
from .algebra import Algebra
from .columns import by_columns, column_order
from .matrices import Tall
from .signs import Reflections


def tsqr(
    ops: Algebra,
    a: Array,
    thin_qr: Callable[[Array], tuple[Array, Array]],
    reflections: Callable[[Array], Reflections],
) -> Reflections:
    """Factorise by blocks of rows, so that the rounding does not grow with their number.

    An orthogonal change of the rows below the n-th leaves T and R as they are and acts on
    the same rows of Y. So `thin_qr` reduces each block of those rows to at most n, and the
    `reflections` are reconstructed from a matrix of 2n rows.
    """
    xp, (*batch, m, n) = ops.xp, a.shape
    if m <= n:
        return reflections(a)
    count = -(-(m - n) // block_rows(n))
    height = -(-(m - n) // count)
    lower = ops.stack_rows(a[..., n:, :], ops.zeros((count * height - (m - n), n), a))
    U, R_blocks = thin_qr(xp.reshape(lower, (*batch, count, height, n)))
    short = ops.stack_rows(a[..., :n, :], xp.reshape(R_blocks, (*batch, -1, n)))
    found = reflections(short) if count == 1 else tsqr(ops, short, thin_qr, reflections)
    Y = ops.mul(U, xp.reshape(found.Y[..., n:, :], R_blocks.shape))
    Y = xp.reshape(Y, (*batch, count * height, n))[..., : m - n, :]
    return found._replace(Y=ops.stack_rows(found.Y[..., :n, :], Y))


class Factorising(Algebra):
    """The verbs that factorise, by default through the standard's ``linalg.qr``."""

    #: The rounding level of the R of an m x n matrix.
    rounding_level = staticmethod(block_sums)

    def householder(self, a: Tall) -> Reflections:
        """Factorise `a`, with the signs that `signs` describes."""
        return tsqr(self, a, self.xp.linalg.qr, lambda x: by_columns(self, x))

    def thin_qr(self, a: Tall) -> QR | Reflections:
        """Return the thin factors if there is a quicker way to them than by Y and T."""
        return self.householder(a)

    def pivots(self, a: Tall) -> Array:
        """Return the order of the columns under pivoting. R alone decides it."""
        m, n = a.shape[-2:]
        return column_order(self, self.householder(a).R if m > n else a)

    def svd(self, a: Array) -> tuple[Array, Array, Array]:
        """Return U, the singular values and V^H of a finite small matrix."""
        U, s, V_H = self.xp.linalg.svd(a, full_matrices=False)
        return U, s, V_H

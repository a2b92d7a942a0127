"""The factorisation of a matrix that is not empty."""

from .._types import QR, Array
from .algebra import Algebra
from .columns import by_columns, column_order
from .matrices import Tall
from .signs import Reflections


class Factorising(Algebra):
    """The verbs that factorise, by default through the standard's ``linalg.qr``."""

    def householder(self, a: Tall) -> Reflections:
        """Factorise `a`, with the signs that `reflections` describes.

        An orthogonal change of the rows below the n-th leaves T and R as they are and
        acts on the same rows of Y. So the library's thin QR reduces those rows to at
        most n, and the reflections are reconstructed from a matrix of 2n rows.
        """
        m, n = a.shape[-2:]
        if m <= n:
            return by_columns(self, a)
        U, R_low = self.xp.linalg.qr(a[..., n:, :])
        Y, tau, R, _ = by_columns(self, self.stack_rows(a[..., :n, :], R_low))
        return Reflections(
            self.stack_rows(Y[..., :n, :], self.mul(U, Y[..., n:, :])), tau, R
        )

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

"""One step of CholeskyQR, for the thin factors of a well-conditioned tall matrix.

The rows below the n-th must hold most of each column, and be well conditioned once the
columns are scaled. Their Cholesky factor then stands for them, as in `Tsqr`, so the
reflections of a matrix of 2n rows give R with its signs, and Q is A R^-1. No reflection of
such a matrix is skipped. Any other matrix goes to LAPACK.
"""

from collections.abc import Iterator

from ..tolerances import GRAM_SPREAD
from ..types import QR, Array
from .algebra import Algebra
from .columns import noisy_pivots
from .householder import Householder
from .matrices import upper
from .signs import Reflections


def must_be_definite(ops: Algebra, gram: Array) -> Iterator[Array]:
    """Yield the two matrices whose Cholesky factors prove the columns well conditioned.

    The eigenvalues of the Gram matrix, scaled to a unit diagonal, are then close to 1.
    """
    D = ops.diagonal_matrix(ops.diagonal(gram))
    yield gram - D / GRAM_SPREAD
    yield GRAM_SPREAD * D - gram


def proofs(ops: Algebra, top: Array, gram: Array) -> Iterator[Array]:
    """Yield what must be true of the `top` rows and of the Gram matrix of the others."""
    xp, diagonal = ops.xp, ops.diagonal(gram)
    for shifted in must_be_definite(ops, gram):
        yield ops.cholesky(shifted)[1]
    squares, limit = xp.abs(diagonal), float(xp.finfo(gram.dtype).max) ** 0.5
    yield (ops.column_squares(top) + 1 / limit < squares) & (squares < limit)


class CholeskyQR(Householder):
    """The method for a library whose values can be read. `lapack` does all else."""

    def __init__(self, lapack: Householder, any_signs: bool = False) -> None:
        self.lapack, self._any_signs = lapack, any_signs

    def for_any_signs(self) -> Householder:
        # A zero among the top rows, such as one of padding, leaves a sign to rounding.
        return type(self)(self.lapack, any_signs=True)

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        return self.lapack.reflections(ops, a)

    def pivots(self, ops: Algebra, a: Array) -> Array:
        return self.lapack.pivots(ops, a)

    def signed_r(self, ops: Algebra, top: Array, gram: Array) -> tuple[Array, Array]:
        """Return R, and which of its signs are not left to rounding, or may be."""
        tau, R = self.lapack.tau_and_r(ops, ops.stack_rows(top, ops.cholesky(gram)[0]))
        return R, ~noisy_pivots(ops, tau, R) | self._any_signs

    def quotient(self, ops: Algebra, a: Array, R: Array) -> QR:
        """Return the factors."""
        return QR(ops.matmul(a, ops.invert(upper(R))), R)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR | Reflections:
        n = a.shape[-1]
        top, rest = a[..., :n, :], a[..., n:, :]
        # Test a quarter of the columns first, to fail early.
        some = rest[..., : n // 4]
        if n < 64 or next(proofs(ops, top, ops.inner(some, some))).all():
            gram = ops.gram(rest)
            if all(x.all() for x in proofs(ops, top, gram)):
                R, sure = self.signed_r(ops, top, gram)
                if sure.all():
                    return self.quotient(ops, a, R)
        return self.lapack.thin_qr(ops, a, lapack_signs)

"""One step of CholeskyQR, for the thin factors of a well-conditioned tall matrix.

The rows below the n-th must hold most of each column, and be well conditioned once the
columns are scaled. Their Cholesky factor then stands for them, as in `Tsqr`, so the
reflections of a matrix of 2n rows give R with its signs, and Q is A R^-1. No reflection of
such a matrix is skipped. Any other matrix goes to LAPACK, unless a triangular solve with
the Cholesky factor makes it such a one, as it does where the columns have a common mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ..tolerances import GRAM_SPREAD, PRECONDITIONED
from ..types import QR, Array
from .algebra import Algebra
from .columns import noisy_pivots
from .householder import Householder
from .matrices import upper
from .signs import Reflections


def must_be_definite(
    ops: Algebra, gram: Array, spread: float = GRAM_SPREAD
) -> Iterator[Array]:
    """Yield the two matrices whose Cholesky factors prove the columns well conditioned.

    The eigenvalues of the Gram matrix, scaled to a unit diagonal, are then close to 1.
    """
    D = ops.diagonal_matrix(ops.diagonal(gram))
    yield gram - D / spread
    yield spread * D - gram


def _is_spread_out(ops: Algebra, top: Array, gram: Array) -> Array:
    """Return which columns are in range, and lie mostly below the `top` rows."""
    xp = ops.xp
    squares, limit = xp.abs(ops.diagonal(gram)), float(xp.finfo(gram.dtype).max) ** 0.5
    return (ops.column_squares(top) + 1 / limit < squares) & (squares < limit)


def proofs(ops: Algebra, top: Array, gram: Array) -> Iterator[Array]:
    """Yield what must be true of the `top` rows and of the Gram matrix of the others."""
    for shifted in must_be_definite(ops, gram):
        yield ops.cholesky(shifted)[1]
    yield _is_spread_out(ops, top, gram)


def _is_within_reach(ops: Algebra, gram: Array, spread: float) -> bool:
    """Return whether no eigenvalue of the scaled Gram matrix is below 1 / `spread`."""
    return bool(ops.cholesky(next(must_be_definite(ops, gram, spread)))[1].all())


@dataclass(frozen=True)
class CholeskyQR(Householder):
    """The method for a library whose values can be read. `lapack` does all else."""

    lapack: Householder
    #: Whether a matrix that fails the proofs, but not by far, gets a step before that one.
    preconditions: bool = False
    any_signs: bool = False

    def for_any_signs(self) -> Householder:
        return replace(self, any_signs=True)

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        return self.lapack.reflections(ops, a)

    def pivots(self, ops: Algebra, a: Array) -> Array:
        return self.lapack.pivots(ops, a)

    def signed_r(self, ops: Algebra, top: Array, gram: Array) -> tuple[Array, Array]:
        """Return R, and which of its signs are not left to rounding, or may be."""
        if self.any_signs:
            return ops.cholesky(gram + ops.inner(top, top))
        tau, R = self.lapack.tau_and_r(ops, ops.stack_rows(top, ops.cholesky(gram)[0]))
        return R, ~noisy_pivots(ops, tau, R)

    def quotient(self, ops: Algebra, a: Array, R: Array) -> QR:
        """Return the factors."""
        return QR(ops.matmul(a, ops.invert(upper(R))), R)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR | Reflections:
        n, eps = a.shape[-1], float(ops.xp.finfo(a.dtype).eps)
        top, rest = a[..., :n, :], a[..., n:, :]
        reach = eps**-PRECONDITIONED if self.preconditions else GRAM_SPREAD
        # Test a quarter of the columns first, to fail early.
        some = rest[..., : n // 4]
        if n < 64 or _is_within_reach(ops, ops.inner(some, some), reach):
            gram = ops.gram(rest)
            if all(x.all() for x in proofs(ops, top, gram)):
                R, sure = self.signed_r(ops, top, gram)
                if sure.all():
                    return self.quotient(ops, a, R)
            elif (
                self.preconditions
                and _is_within_reach(ops, gram, reach)
                and _is_spread_out(ops, top, gram).all()
            ):
                # Its diagonal is positive, so the quotient has the reflections of a.
                first = upper(ops.cholesky(gram)[0])
                once = replace(self, preconditions=False)
                found = once.thin_qr(ops, ops.solve_right(a, first), lapack_signs)
                return found._replace(R=ops.triu(ops.matmul(found.R, first)))
        return self.lapack.thin_qr(ops, a, lapack_signs)

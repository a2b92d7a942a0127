"""The tangents of the thin factors where columns are dependent. This is beyond the paper.

Let the first p columns be independent, and divide R there into R_11, R_12 and R_22. The
first p columns of Q move as in `thin`, with V = [R_11^-1, 0; 0, 0] in place of R^-1. The
others follow without rotating among themselves, and R_22 takes up the rest of dA, which
leaves it full. With N = I - V R, F = Q^H dA, and Psi from E = F V by (11),

    dR = Psi R + F N,        dQ = dA V - Q Psi + (dA - Q F) N G.

The last term turns a tall Q after the range of A. G is any matrix with R_22 G R_22 = R_22.
With p = k, N is zero, or picks the last columns of a wide matrix, and this is (12).
N is n x n, so it is never formed: F N is F - E R, from column p on.

p differs within a batch and may be unknown while tracing, so masks stand in for slices.
R_22 counts as full throughout, since a higher derivative moves it off the triangle.
"""

from typing import NamedTuple

from .._protocol.algebra import Algebra
from .._protocol.matrices import Tall, upper
from .._types import QR, Array
from .thin import psi, psi_vjp


class Split(NamedTuple):
    """Thin factors, divided after p independent columns."""

    Q: Tall
    R: Array
    #: A row of n booleans, true from column p on.
    trailing: Array


def trailing_block(ops: Algebra, split: Split) -> Array:
    """Return the mask of R_22 within R."""
    k = split.R.shape[-2]
    return ops.xp.matrix_transpose(split.trailing[..., :k]) & split.trailing


def free_entries(ops: Algebra, split: Split, X: Array) -> Array:
    """Return `X`, shaped like R, with zeros where R is zero all along."""
    return ops.xp.where(trailing_block(ops, split), X, ops.triu(X))


def _leading_inverse(ops: Algebra, split: Split) -> Array:
    """Return V, without the rows of zeros that a wide matrix adds."""
    k = split.R.shape[-2]
    R_kk, past = split.R[..., :k], split.trailing[..., :k]
    inverse = ops.invert(upper(ops.xp.where(past, ops.identity(R_kk), R_kk))).matrix
    return ops.xp.where(past, ops.zeros((1, 1), R_kk), inverse)


def _from_p_on(ops: Algebra, split: Split, X: Array) -> Array:
    return ops.xp.where(split.trailing, X, ops.zeros((1, 1), X))


def _v_plus_ng(ops: Algebra, split: Split, V: Array, G: Array | None) -> Array:
    """Return what multiplies dA in dQ. The first p rows of G are zero."""
    return V if G is None else V + G - ops.matmul(V, ops.matmul(split.R, G))


def null_projector(ops: Algebra, split: Split, G: Array) -> Array:
    """Return N (I - G R), which projects onto the null space of a tall A."""
    inverse = _v_plus_ng(ops, split, _leading_inverse(ops, split), G)
    return _from_p_on(ops, split, ops.identity(split.R) - ops.matmul(inverse, split.R))


def singular_jvp(
    ops: Algebra, split: Split, G: Array | None, dA: Tall, *, with_q: bool = True
) -> QR:
    """Return the tangents. G is None for zero, and dQ is None unless asked for."""
    Q, R, _ = split
    k, n = R.shape[-2:]
    V, F = _leading_inverse(ops, split), ops.inner(Q, dA)
    E = ops.matmul(F[..., :k], V)
    Psi, FN = psi(ops, E), _from_p_on(ops, split, F - ops.matmul(E, R))
    dR = free_entries(ops, split, ops.matmul(Psi, R) + FN)
    if not with_q:
        return QR(None, dR)
    if G is not None:
        Psi = Psi + ops.matmul(FN, G)
    direct = ops.matmul(dA[..., :k] if n > k else dA, _v_plus_ng(ops, split, V, G))
    return QR(ops.add_product(direct, Q, -Psi, reuse=True), dR)


def singular_vjp(ops: Algebra, split: Split, G: Array | None, cotangents: QR) -> Tall:
    """Return the cotangent of A. Either cotangent may be None, and G is None for zero."""
    (Q, R, _), (Q_bar, R_bar) = split, cotangents
    k, n = R.shape[-2:]
    V, R_H = _leading_inverse(ops, split), ops.adjoint(R)
    FN_bar = ops.zeros((k, n), R) if R_bar is None else free_entries(ops, split, R_bar)
    Psi_bar, direct = ops.matmul(FN_bar, R_H), None

    def widen(X: Array) -> Array:
        return ops.stack_columns(X, ops.zeros((k, n - k), R)) if n > k else X

    if Q_bar is not None:
        M = ops.inner(Q, Q_bar)
        Psi_bar = Psi_bar - M
        if G is not None:
            FN_bar = FN_bar - ops.matmul(M, ops.adjoint(G))
        direct = widen(ops.matmul(Q_bar, ops.adjoint(_v_plus_ng(ops, split, V, G))))
    FN_bar = _from_p_on(ops, split, FN_bar)
    E_bar = psi_vjp(ops, Psi_bar) - ops.matmul(FN_bar, R_H)
    F_bar = FN_bar + widen(ops.matmul(E_bar, ops.adjoint(V)))
    return ops.add_product(direct, Q, F_bar, reuse=True)

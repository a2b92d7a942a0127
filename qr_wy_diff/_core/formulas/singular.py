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
V is zero beyond its first w rows and columns, where w is p if that was stated, and else k.
So only w columns of E are formed, and w rows of Psi.
R_22 counts as full throughout, since a higher derivative moves it off the triangle.
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, upper
from ..types import QR, Array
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


def _leading_inverse(ops: Algebra, split: Split, p: int | None) -> Array:
    """Return the first w rows and columns of V."""
    if p is not None:
        return ops.invert(upper(split.R[..., :p, :p])).matrix
    k = split.R.shape[-2]
    R_kk, past = split.R[..., :k], split.trailing[..., :k]
    inverse = ops.invert(upper(ops.xp.where(past, ops.identity(R_kk), R_kk))).matrix
    return ops.xp.where(past, ops.zeros((1, 1), R_kk), inverse)


def _padded(ops: Algebra, X: Array, rows: int, columns: int) -> Array:
    """Return `X` with zeros below and to the right."""
    if X.shape[-1] < columns:
        X = ops.stack_columns(X, ops.zeros((X.shape[-2], columns - X.shape[-1]), X))
    below = rows - X.shape[-2]
    return ops.stack_rows(X, ops.zeros((below, columns), X)) if below else X


def _from_p_on(ops: Algebra, split: Split, X: Array) -> Array:
    return ops.xp.where(split.trailing, X, ops.zeros((1, 1), X))


def _v_plus_ng(ops: Algebra, split: Split, V: Array, G: Array | None) -> Array:
    """Return what multiplies dA in dQ. The first p rows of G are zero."""
    k = split.R.shape[-2]
    V = _padded(ops, V, k, k)
    return V if G is None else V + G - ops.matmul(V, ops.matmul(split.R, G))


def null_projector(ops: Algebra, split: Split, G: Array) -> Array:
    """Return N (I - G R), which projects onto the null space of a tall A."""
    inverse = _v_plus_ng(ops, split, _leading_inverse(ops, split, None), G)
    return _from_p_on(ops, split, ops.identity(split.R) - ops.matmul(inverse, split.R))


def singular_jvp(
    ops: Algebra,
    split: Split,
    p: int | None,
    G: Array | None,
    dA: Tall,
    *,
    with_q: bool = True,
) -> QR:
    """Return the tangents, with None for dQ unless it is asked for.

    p is None unless it was stated, and G is None for zero.
    """
    Q, R = split.Q, split.R
    V, F = _leading_inverse(ops, split, p), ops.inner(Q, dA)
    (k, n), w = R.shape[-2:], V.shape[-1]
    E = ops.matmul(F[..., :w], V)
    Psi = psi(ops, E[..., :w, :])
    if w < k:
        Psi = ops.stack_columns(Psi, ops.adjoint(E[..., w:, :]))
    FN = _from_p_on(ops, split, F - ops.matmul(E, R[..., :w, :]))
    dR = free_entries(ops, split, _padded(ops, ops.matmul(Psi, R), k, n) + FN)
    if not with_q:
        return QR(None, dR)
    Psi = _padded(ops, Psi, k, k)
    if G is not None:
        Psi = Psi + ops.matmul(FN, G)
    direct = ops.matmul(dA[..., :k] if n > k else dA, _v_plus_ng(ops, split, V, G))
    return QR(ops.add_product(direct, Q, -Psi, reuse=True), dR)


def singular_vjp(
    ops: Algebra, split: Split, p: int | None, G: Array | None, cotangents: QR
) -> Tall:
    """Return the cotangent of A. Either cotangent may be None, and G is None for zero."""
    Q, R, (Q_bar, R_bar) = split.Q, split.R, cotangents
    V, R_H = _leading_inverse(ops, split, p), ops.adjoint(R)
    (k, n), w = R.shape[-2:], V.shape[-1]
    FN_bar = ops.zeros((k, n), R) if R_bar is None else free_entries(ops, split, R_bar)
    Psi_bar, direct = ops.matmul(FN_bar[..., :w, :], R_H), None
    if Q_bar is not None:
        M = ops.inner(Q, Q_bar)
        Psi_bar = Psi_bar - M[..., :w, :]
        if G is not None:
            FN_bar = FN_bar - ops.matmul(M, ops.adjoint(G))
        direct = ops.matmul(Q_bar, ops.adjoint(_v_plus_ng(ops, split, V, G)))
        direct = _padded(ops, direct, k, n) if n > k else direct
    FN_bar = _from_p_on(ops, split, FN_bar)
    E_bar = psi_vjp(ops, Psi_bar[..., :w])
    if w < k:
        E_bar = ops.stack_rows(E_bar, ops.adjoint(Psi_bar[..., w:]))
    E_bar = E_bar - ops.matmul(FN_bar, R_H[..., :w])
    F_bar = FN_bar + _padded(ops, ops.matmul(E_bar, ops.adjoint(V)), k, n)
    return ops.add_product(direct, Q, F_bar, reuse=True)

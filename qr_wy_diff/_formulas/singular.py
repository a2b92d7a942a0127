"""The tangents of the thin factors where columns are dependent. This is beyond the paper.

Let column p be the first dependent one, and divide R there into R_11, R_12 and R_22. The
first p columns of Q move as in `thin`, with V = [R_11^-1, 0; 0, 0] in place of R^-1. The
others follow without turning among themselves, and R_22 takes up the rest of dA, which
leaves it full. With N = I - V R, F = Q^H dA, and Psi from E = F V by (11),

    dR = Psi R + F N,        dQ = dA V - Q Psi + (dA - Q F) N G.

The last term turns a tall Q after the range of A. G is any matrix with R_22 G R_22 = R_22.
At full rank N is zero, or picks the last columns of a wide matrix, and this is (12).

p differs within a batch and may be unknown while tracing, so masks stand in for slices.
R_22 counts as full throughout, since a higher derivative moves it off the triangle.
"""

from typing import NamedTuple

from .._protocol.algebra import Algebra
from .._protocol.matrices import Tall, upper
from .._types import QR, Array
from .thin import psi, psi_vjp


class Split(NamedTuple):
    """Thin factors, divided at the first dependent column."""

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


def _v_and_n(ops: Algebra, split: Split) -> tuple[Array, Array]:
    xp, (_, R, trailing) = ops.xp, split
    k, n = R.shape[-2:]
    R_kk, past = R[..., :k], trailing[..., :k]
    inverse = ops.invert(upper(xp.where(past, ops.identity(R_kk), R_kk))).matrix
    V = xp.where(past, ops.zeros((1, 1), R), inverse)
    if n > k:
        V = ops.embed(V, n)
    return V, xp.where(trailing, ops.identity(R) - ops.mul(V, R), ops.zeros((1, 1), R))


def singular_jvp(
    ops: Algebra, split: Split, G: Array | None, dA: Tall, *, with_q: bool = True
) -> QR:
    """Return the tangents. G is None for zero, and dQ is None unless asked for."""
    Q, R, _ = split
    V, N = _v_and_n(ops, split)
    F = ops.inner(Q, dA)
    Psi, FN = psi(ops, ops.mul(F, V)), ops.mul(F, N)
    dR = free_entries(ops, split, ops.mul(Psi, R) + FN)
    if not with_q:
        return QR(None, dR)
    if G is not None:
        V, Psi = V + ops.mul(N, G), Psi + ops.mul(FN, G)
    return QR(ops.add_product(ops.mul(dA, V), Q, -Psi, reuse=True), dR)


def singular_vjp(ops: Algebra, split: Split, G: Array | None, cotangents: QR) -> Tall:
    """Return the cotangent of A. Either cotangent may be None, and G is None for zero."""
    (Q, R, _), (Q_bar, R_bar) = split, cotangents
    V, N = _v_and_n(ops, split)
    FN_bar = (
        ops.zeros(R.shape[-2:], R) if R_bar is None else free_entries(ops, split, R_bar)
    )
    Psi_bar, direct = ops.mul(FN_bar, ops.adjoint(R)), None
    if Q_bar is not None:
        M, C = ops.inner(Q, Q_bar), V
        Psi_bar = Psi_bar - M
        if G is not None:
            FN_bar, C = FN_bar - ops.mul(M, ops.adjoint(G)), V + ops.mul(N, G)
        direct = ops.mul(Q_bar, ops.adjoint(C))
    F_bar = ops.mul(psi_vjp(ops, Psi_bar), ops.adjoint(V)) + ops.mul(FN_bar, ops.adjoint(N))
    return ops.add_product(direct, Q, F_bar, reuse=True)

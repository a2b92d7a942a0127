"""The derivatives of the compact WY and the factored form, equations (26) to (28).

Q_mn = I_mn + Y S with S = -T Y_nn^H, so the first block row is an LU factorisation of
Q_nn - I. Differentiating it and substituting (12b) leaves one small matrix,

    C = Y_nn^-1 (B_nn - Psi) S^-1        (the paper's C*),

whose strictly lower part L moves Y_nn and whose upper part U moves S. Q is never formed.

The last reflection of a real matrix with m <= n has tau = 0, which makes S singular.
Nothing but the last column of dT depends on that entry of S, and that column is zero. So
any non-zero value may stand in for the entry, with the column cleared afterwards.
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, lower, upper
from ..protocol.signs import skips_last
from ..types import Array, CompactWY, Factored
from .factors import s_factor
from .thin import RTangent, r_jvp, r_vjp


class _Blocks(NamedTuple):
    Y_nn: Array
    S: Array
    S_invertible: Array
    live: Array | None  # A row of ones, with a zero for a skipped last reflection.


def _blocks(ops: Algebra, Y: Tall, T: Array) -> _Blocks:
    Y_nn, S, tau = ops.top(Y, T.shape[-1]), s_factor(ops, Y, T), ops.diagonal(T)
    if not skips_last(ops, Y.shape[-2], tau):
        return _Blocks(Y_nn, S, S, None)
    live = ops.xp.astype(tau != 0, T.dtype)
    return _Blocks(Y_nn, S, S + ops.diagonal_matrix(1 - live), live[..., None, :])


def r_jvp_from_wy(ops: Algebra, Y: Tall, S: Array, R: Array, dA: Tall) -> RTangent:
    """Return the tangent of R, with Q_mn = I_mn + Y S."""
    k, S_H = S.shape[-1], lower(ops.adjoint(S))
    square = Y.shape[-2] == k

    def project(X: Tall) -> Array:
        YX = ops.matmul(upper(ops.adjoint(Y)), X) if square else ops.inner(Y, X)
        return ops.top(X, k) + ops.matmul(S_H, YX)

    return r_jvp(ops, R, dA, project)


def _y_jvp(
    ops: Algebra, Y: Tall, R: Array, blocks: _Blocks, dA: Tall
) -> tuple[Tall, Array, Array, Array, Array]:
    """Return dY, dR, and the terms L, U and Psi that give dT and dtau."""
    k = R.shape[-2]
    Y_nn, S = lower(blocks.Y_nn), upper(blocks.S_invertible)
    B, E, Psi, dR = r_jvp_from_wy(ops, Y, blocks.S, R, dA)
    del E
    C = ops.solve(Y_nn, ops.solve_right(ops.top(B, k) - Psi, S, reuse=True))  # (26)
    L, U = ops.tril(C, -1), ops.triu(C)
    del C
    dY = ops.matmul(Y_nn, lower(L))  # (27a)
    if Y.shape[-2] > k:
        BS = ops.solve_right(B, S, reuse=True)
        dY_pn = ops.add_product(BS, Y, upper(-U), reuse=True)  # (27b)
        dY = ops.with_top(dY_pn, dY, reuse=True)
    return dY, dR, L, U, Psi


def wy_jvp(ops: Algebra, factors: CompactWY, dA: Tall) -> CompactWY:
    """Return the tangents of Y, T and R."""
    Y, T, R = factors
    blocks = _blocks(ops, Y, T)
    dY, dR, L, U, Psi = _y_jvp(ops, Y, R, blocks, dA)
    S_Psi = ops.matmul(upper(blocks.S), upper(Psi))
    dT = (  # (27c)
        ops.matmul(upper(U), upper(T))
        - ops.matmul(upper(T), upper(ops.adjoint(L)))
        + ops.solve_right(S_Psi, upper(ops.adjoint(blocks.Y_nn)), reuse=True)
    )
    return CompactWY(dY, dT if blocks.live is None else dT * blocks.live, dR)


def factored_jvp(ops: Algebra, factors: CompactWY, dA: Tall) -> Factored:
    """Return the tangents of Y, tau and R."""
    Y, T, R = factors
    dY, dR, _, U, Psi = _y_jvp(ops, Y, R, _blocks(ops, Y, T), dA)
    dtau = (ops.diagonal(U) - ops.diagonal(Psi)) * ops.diagonal(T)  # (28)
    return Factored(dY, dtau, dR)


def wy_vjp(ops: Algebra, factors: CompactWY, cotangents: CompactWY) -> Tall:
    """Return the cotangent of A. Any cotangent may be None."""
    Y, T, R = factors
    Y_bar, T_bar, R_bar = cotangents
    m, k = Y.shape[-2:]
    Y_nn, S, S_invertible, live = _blocks(ops, Y, T)
    Y_nn_H, S_H = upper(ops.adjoint(Y_nn)), lower(ops.adjoint(S_invertible))
    zero = ops.zeros((k, k), T)

    T_bar = zero if T_bar is None else ops.triu(T_bar)
    if live is not None:
        T_bar = T_bar * live
    U_bar = ops.matmul(upper(T_bar), lower(ops.adjoint(T)))  # (27c)
    L_bar = -ops.matmul(lower(ops.adjoint(T_bar)), upper(T))
    Psi_bar = ops.solve_right(ops.matmul(lower(ops.adjoint(S)), upper(T_bar)), lower(Y_nn))

    if Y_bar is not None:
        L_bar = L_bar + ops.matmul(Y_nn_H, lower(ops.tril(ops.top(Y_bar, k), -1)))  # (27a)
    if Y_bar is not None and m > k:
        Y_pn_bar = ops.with_top(Y_bar, zero)
        U_bar = U_bar - ops.inner(Y, Y_pn_bar)  # (27b)
        B_bar = ops.solve_right(Y_pn_bar, S_H, reuse=True)
    else:
        B_bar = ops.embed(zero, m)

    C_bar = ops.tril(L_bar, -1) + ops.triu(U_bar)
    B_nn_bar = ops.solve_right(ops.solve(Y_nn_H, C_bar), S_H, reuse=True)  # (26)
    B_bar = ops.with_top(B_bar, B_nn_bar, reuse=True)

    def lift(X: Tall | None, M: Array) -> Tall:
        X = ops.add_product(X, Y, ops.matmul(upper(S), M), reuse=True)
        return ops.add_top(X, M, reuse=True)

    return r_vjp(ops, R, B_bar, Psi_bar - B_nn_bar, R_bar, lift)

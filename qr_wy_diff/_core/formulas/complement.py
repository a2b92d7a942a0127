"""The derivative of the complement Q_mp, equations (30) to (34).

For a product of n reflections, dQ_mp follows from dQ_mn:

    dQ_mp = dQ_mn Z_pn^H - K W_pn^H,        W_pn = dQ_pn - Z_pn dQ_nn,

with Z_pn = Y_pn Y_nn^-1 and K = Y T S^-H = Q_mn + Q_mp Z_pn. Both terms have rank n, so
the cost is O(m^2 n). A matrix with the suffix _pn is held here with all m rows: Z is
[I; Z_pn], and W is [0; W_pn].
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Square, Tall, lower
from ..types import Array, CompactWY
from .apply import apply
from .factors import s_factor
from .thin import omega_nn, psi
from .wy import r_jvp_from_wy


class Complement(NamedTuple):
    """The two m x n matrices that tie dQ_mp to dQ_mn."""

    Z: Tall
    K: Tall


def z_factor(ops: Algebra, Y: Tall) -> Tall:
    """Return [I; Z_pn]."""
    return ops.solve_right(Y, lower(ops.top(Y, Y.shape[-1])))  # (30)


def complement_from_wy(ops: Algebra, Y: Tall, T: Array) -> Complement:
    """Return Z and K from the compact WY form."""
    S_H = lower(ops.adjoint(s_factor(ops, Y, T)))
    return Complement(z_factor(ops, Y), ops.matmul(Y, ops.solve_right(T, S_H)))  # (31)


def complement_from_q(ops: Algebra, Q_mn: Tall) -> Complement:
    """Return Z and K from Q_mn.

    With D = Q_mn - I_mn = Y S, the left side of (31) is -D D_nn^-H. D_nn has the square of
    the condition number of Y_nn, so this is for callers who have no Y.
    """
    identity = ops.identity(Q_mn)
    D = ops.add_top(Q_mn, -identity)
    inverse = ops.solve_general(ops.top(D, Q_mn.shape[-1]), identity)
    return Complement(
        ops.matmul(D, inverse), ops.matmul(D, -ops.adjoint(inverse))
    )  # (33), (31)


def rebuild_complement(ops: Algebra, Q_mn: Tall, complement: Complement) -> Square:
    """Return the Q_mp of the n reflections that give Q_mn."""
    D = ops.add_top(Q_mn, -ops.identity(Q_mn))
    return Square([(D, complement.Z)], Q_mn.shape[-1], identity=True)


def complement_jvp(
    ops: Algebra, complement: Complement, dQ_mn: Tall, left: Tall | None = None
) -> Square:
    """Return dQ_mp, with the columns `left` in front."""
    Z, K = complement
    n = Z.shape[-1]
    minus_W = ops.add_product(dQ_mn * -1, Z, ops.top(dQ_mn, n), reuse=True)
    return Square([(dQ_mn, Z), (K, minus_W)], n, left=left)  # (32)


def complement_vjp(ops: Algebra, complement: Complement, Q_mp_bar: Array) -> Tall:
    """Return the cotangent of Q_mn that has the same effect as `Q_mp_bar`."""
    Z, K = complement
    direct = ops.apply_complement(Q_mp_bar, Z)
    W_bar = ops.apply_complement(Q_mp_bar, K * -1, adjoint=True)  # (32)
    return ops.add_top(direct + W_bar, -ops.inner(Z, W_bar), reuse=True)


def omega(ops: Algebra, factors: CompactWY, dA: Tall) -> Array:
    """Return Omega = Q^H dQ, as X - X^H so that it is exactly skew."""
    Y, T, R = factors
    m, k = Y.shape[-2:]
    B, E, Psi, _ = r_jvp_from_wy(ops, Y, s_factor(ops, Y, T), R, dA)
    X = half_Omega_nn = omega_nn(E, Psi) / 2
    if m > k:
        Omega_pn = apply(ops, factors, B, adjoint=True)  # (15)
        Z = z_factor(ops, Y)
        F = _omega_pp_factor(ops, Omega_pn, Z, half_Omega_nn)
        (X,) = ops.evaluate([Square([(F, Z)], k, ops.with_top(Omega_pn, half_Omega_nn))])
    return X - ops.adjoint(X)


def omega_pp_times(ops: Algebra, Y: Tall, QB: Tall, X: Tall) -> Tall:
    """Return Omega_pp X_p in the last p rows, given Q^H B and X = [0; X_p]."""
    E, Z = ops.top(QB, Y.shape[-1]), z_factor(ops, Y)
    F = _omega_pp_factor(ops, QB, Z, omega_nn(E, psi(ops, E)) / 2)
    return ops.add_product(ops.matmul(F, ops.inner(Z, X)), Z, -ops.inner(F, X), reuse=True)


def _omega_pp_factor(ops: Algebra, Omega_pn: Tall, Z: Tall, half_Omega_nn: Array) -> Tall:
    """Return [0; F_pn], for which Omega_pp = F_pn Z_pn^H - Z_pn F_pn^H."""
    F = ops.add_product(Omega_pn, Z, -half_Omega_nn)  # (34)
    return ops.with_top(F, ops.zeros(half_Omega_nn.shape[-2:], F), reuse=True)

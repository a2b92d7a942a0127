"""The derivative of R and of the thin Q, equations (9) to (12) and (14).

Differentiating A = Q R and dividing by R gives

    B = dA R^-1 = dQ + Q Psi,        E = Q^H B = Omega_nn + Psi,

where Psi = dR R^-1 is upper triangular with a real diagonal and Omega_nn = Q^H dQ is
skew. So E + E^H = Psi + Psi^H, which determines Psi.

A wide matrix is [A_nn, A_rest] with R_rest = Q^H A_rest, and therefore
dR_rest = Q^H dA_rest - Omega_nn R_rest.

Q enters the derivative of R only through products, which the caller supplies. That lets
the WY rules use the same code without forming Q. Each reverse rule is its forward rule
read backwards, with the adjoint of every linear step.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, lower, upper
from ..types import QR, Array


class RTangent(NamedTuple):
    """dR, and the intermediate terms that the other derivatives need."""

    B: Tall
    E: Array
    Psi: Array
    dR: Array


def omega_nn(E: Array, Psi: Array) -> Array:
    """Return the skew matrix Q_mn^H dQ_mn."""
    return E - Psi  # (10), (14)


def psi(ops: Algebra, E: Array) -> Array:
    """Return dR R^-1."""
    return ops.half_triu(E + ops.adjoint(E))  # (11)


def r_jvp(ops: Algebra, R: Array, dA: Tall, project: Callable[[Tall], Array]) -> RTangent:
    """Return the tangent of R, where ``project(X)`` is Q_mn^H X."""
    k, n = R.shape[-2:]
    R_nn = upper(R[..., :k])
    B = ops.solve_right(dA[..., :k] if n > k else dA, R_nn)  # (9)
    E = project(B)  # (10)
    Psi = psi(ops, E)
    dR = ops.matmul(upper(Psi), R_nn)  # (12a)
    if n > k:
        rest = project(dA[..., k:])
        dR_rest = ops.add_product(rest, -omega_nn(E, Psi), R[..., k:], reuse=True)
        dR = ops.stack_columns(dR, dR_rest)
    return RTangent(B, E, Psi, dR)


def r_vjp(
    ops: Algebra,
    R: Array,
    B_bar: Tall | None,
    Psi_bar: Array,
    R_bar: Array | None,
    lift: Callable[[Tall | None, Array], Tall],
) -> Tall:
    """Return the cotangent of A, where ``lift(X, M)`` is a new matrix X + Q_mn M."""
    k, n = R.shape[-2:]
    R_nn_H = lower(ops.adjoint(R[..., :k]))
    R_bar = None if R_bar is None else ops.triu(R_bar)
    if R_bar is not None:
        R_nn_bar = upper(R_bar[..., :k] if n > k else R_bar)
        Psi_bar = Psi_bar + ops.matmul(R_nn_bar, R_nn_H)  # (12a)
        del R_nn_bar
    if n > k:
        R_rest_bar = ops.zeros((k, n - k), R) if R_bar is None else R_bar[..., k:]
        Omega_bar = -ops.matmul(R_rest_bar, ops.adjoint(R[..., k:]))
        E_bar = Omega_bar + psi_vjp(ops, Psi_bar - Omega_bar)  # (14)
    else:
        E_bar = psi_vjp(ops, Psi_bar)
    del Psi_bar, R_bar  # In a batch they are as large as what follows.
    A_bar = ops.solve_right(lift(B_bar, E_bar), R_nn_H, reuse=True)  # (10), (9)
    return ops.stack_columns(A_bar, lift(None, R_rest_bar)) if n > k else A_bar


def psi_vjp(ops: Algebra, Psi_bar: Array) -> Array:
    """Return the cotangent of E."""
    half = ops.half_triu(Psi_bar)
    return half + ops.adjoint(half)  # (11)


def thin_jvp(ops: Algebra, factors: QR, dA: Tall) -> QR:
    """Return the tangents of the thin factors."""
    Q, R = factors
    B, E, Psi, dR = r_jvp(ops, R, dA, lambda X: ops.inner(Q, X))
    del E
    return QR(ops.add_product(B, Q, upper(-Psi), reuse=True), dR)  # (12b)


def dr_alone(ops: Algebra, factors: QR, dA: Tall) -> Array:
    """Return the tangent of R."""
    return r_jvp(ops, factors.R, dA, lambda X: ops.inner(factors.Q, X)).dR


def thin_vjp(ops: Algebra, factors: QR, cotangents: QR) -> Tall:
    """Return the cotangent of A. Either cotangent may be None."""
    Q, R = factors
    Q_bar, R_bar = cotangents
    k = R.shape[-2]
    return r_vjp(
        ops,
        R,
        Q_bar,
        ops.zeros((k, k), R) if Q_bar is None else -ops.inner(Q, Q_bar),  # (12b)
        R_bar,
        lambda X, M: ops.add_product(X, Q, M),
    )

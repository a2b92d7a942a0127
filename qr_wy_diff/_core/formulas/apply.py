"""Products with Q = I - Y T Y^H and their derivatives, by the product rule (29).

With P = Y^H C and W = T P, the product is Q C = C - Y W. The product with Q^H is the
same with T^H for T. Nothing here is larger than C or Y.
"""

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, Triangular, lower, upper
from ..types import Array, CompactWY
from .wy import wy_jvp, wy_vjp


def _middle(ops: Algebra, T: Array, adjoint: bool) -> Triangular:
    return lower(ops.adjoint(T)) if adjoint else upper(T)


def _reflect(
    ops: Algebra, factors: CompactWY, C: Tall, adjoint: bool
) -> tuple[Tall, Array, Array]:
    """Return the product, P and W."""
    P = ops.inner(factors.Y, C)
    W = ops.matmul(_middle(ops, factors.T, adjoint), P)
    return ops.add_product(C, factors.Y, -W), P, W  # (7)


def apply(ops: Algebra, factors: CompactWY, C: Tall, adjoint: bool) -> Tall:
    """Return Q C, or Q^H C."""
    return _reflect(ops, factors, C, adjoint)[0]


def apply_jvp(
    ops: Algebra, factors: CompactWY, C: Tall, dA: Tall, dC: Tall | None, adjoint: bool
) -> tuple[Tall, Tall]:
    """Return Q C or Q^H C, and its tangent."""
    Y, T, _ = factors
    out, P, W = _reflect(ops, factors, C, adjoint)
    dY, dT, _ = wy_jvp(ops, factors, dA)
    dP = ops.inner(dY, C)
    if dC is not None:
        dP = dP + ops.inner(Y, dC)
    dW = ops.matmul(_middle(ops, dT, adjoint), P) + ops.matmul(_middle(ops, T, adjoint), dP)
    return out, ops.add_product(ops.add_product(dC, dY, -W), Y, -dW, reuse=True)  # (29)


def apply_vjp(
    ops: Algebra, factors: CompactWY, C: Tall, out_bar: Tall, adjoint: bool
) -> tuple[Tall, Tall]:
    """Return the cotangents of A and C, with the batch axes of the whole product."""
    C_bar, P_bar, W_bar = _reflect(ops, factors, out_bar, not adjoint)
    P = ops.inner(factors.Y, C)
    W = ops.matmul(_middle(ops, factors.T, adjoint), P)
    Y_bar = ops.matmul(out_bar, -ops.adjoint(W))
    Y_bar = ops.add_product(Y_bar, C, -ops.adjoint(W_bar), reuse=True)  # (29)
    T_bar = -ops.matmul(P_bar, ops.adjoint(P))
    if adjoint:
        T_bar = ops.adjoint(T_bar)
    return wy_vjp(ops, factors, CompactWY(Y_bar, T_bar, None)), C_bar

"""The test that given factors are those of a Householder QR."""

import math

from ..protocol.library import Plan
from ..protocol.matrices import lower, upper
from ..protocol.signs import skipped
from ..tolerances import (
    FEW_ROUNDINGS,
    HALF_THE_DIGITS,
)
from ..types import Array, CompactWY
from .faults import Fault, anywhere, flag


def factor_faults(plan: Plan, factors: CompactWY) -> Array | None:
    """Find factors that are not those of a Householder QR, in O(mk) operations."""
    if 0 in factors.T.shape:
        return None
    ops, xp = plan.ops, plan.ops.xp
    Y, T, R = (plan.library.constant(x) for x in factors)
    (m, k), eps = Y.shape[-2:], plan.rounding(T).eps
    identity = ops.identity(T)

    # Q is unitary when T^H Y^H Y T = T + T^H. Try that on one irregular vector.
    index = xp.astype(xp.arange(k, device=ops.device), T.dtype)
    probe = (2 + xp.cos(index * index))[:, None]
    T_H = ops.adjoint(T)
    left = ops.matmul(lower(T_H), ops.inner(Y, ops.matmul(Y, ops.matmul(upper(T), probe))))
    error = xp.abs(left - ops.matmul(T + T_H, probe))
    scale = xp.sum(xp.abs(T) + xp.abs(T_H), axis=-1, keepdims=True)
    tolerance = max(eps**HALF_THE_DIGITS, FEW_ROUNDINGS * 4 * math.sqrt(m) * eps)

    pivots = ops.diagonal(R)[..., None]
    imaginary = xp.abs(pivots - ops.adjoint(pivots[..., None])[..., 0])
    faults = None
    for found, fault in (
        (~xp.isfinite(T), Fault.NOT_UNITARY),
        (ops.triu(ops.top(Y, k)) != identity, Fault.Y_LAYOUT),
        (ops.tril(T, -1) != 0, Fault.T_LAYOUT),
        (ops.tril(R, -1) != 0, Fault.R_LAYOUT),
        (imaginary > FEW_ROUNDINGS * eps * xp.abs(pivots), Fault.R_LAYOUT),
        (skipped(ops, m, ops.diagonal(T))[..., None], Fault.ZERO_TAU),
        (~(error <= tolerance * scale), Fault.NOT_UNITARY),
    ):
        faults = flag(ops, anywhere(ops, found), fault, faults)
    return faults

"""The factors for the solution of least norm, where the columns are in any units.

Rounding leaves eps of a large column that depends on other large ones, and if that is as
much as a small column, it takes the small one's place in the solution. So what pivoted QR
leaves of a dependent column is set to zero before the sizes of the columns are put back.
"""

import math

from ..protocol.library import Plan
from ..rules.factorisations import Pivots
from ..tolerances import PIVOT_NOISE
from ..types import Array


def graded_factors(plan: Plan, H: Array, norms: Array, least: Array) -> tuple[Array, ...]:
    """Return a unitary Z, an orthonormal V and an upper L, with H * norms = Z L^H V^H.

    H has columns of norm one, and `least` is its least singular value that is not zero.
    Its zero rows, which come last, stay last in L^H. A fourth result is a row that says how
    much was cleared of each column.
    """
    ops, xp, library, (k, n) = plan.ops, plan.ops.xp, plan.library.local, H.shape[-2:]
    noise = PIVOT_NOISE * plan.rounding(H).eps
    # Clearing n columns must not bring down a singular value.
    level = xp.minimum(
        least / (2 * (1.0 * n) ** 0.5), 0 * least + noise * (1.0 * k) ** 0.25
    )
    logs = xp.log(norms)
    logs = logs - xp.max(logs, axis=-1, keepdims=True)
    # Above 1, the smallest column is down among the rounding errors of the largest.
    excess, first = xp.min(logs, axis=-1, keepdims=True) / math.log(noise), None
    errors = xp.zeros_like(norms)
    if not (library.cheap_reads and library.all_true(excess <= 1)):
        # The noise of a large column would be taken for a pivot before a small column.
        # A round with the sizes drawn together leaves exact zeros in its place.
        weights = xp.exp(logs / xp.where(excess > 1, excess, 1.0))
        first, R, order, errors = _cleared_qr(plan, H, weights, level)
        H = ops.take_columns(R, ops.inverse_order(order))
    Z, R, order, more = _cleared_qr(plan, H, norms, level)
    X = ops.adjoint(R * ops.take_columns(norms, order))
    V, L = ops.qr(X)
    V = ops.adjoint(ops.take_columns(ops.adjoint(V), ops.inverse_order(order)))
    return Z if first is None else ops.matmul(first, Z), V, L, errors + more


def _cleared_qr(plan: Plan, H: Array, weights: Array, level: Array) -> tuple[Array, ...]:
    """Return Q, R and the order for H, with the pivots of ``H * weights``.

    What remains of a column is cleared once it is down to `level`. Its size comes last.
    """
    ops, xp = plan.ops, plan.ops.xp
    (order,) = plan.library.local.plan(H).apply(Pivots(), H * weights)
    Q, R = ops.qr(ops.take_columns(H, order))
    squares = xp.abs(R) ** 2
    remainders = ops.matmul(ops.triu(xp.ones_like(squares[..., : R.shape[-2]])), squares)
    kept = remainders > level * level
    cleared = xp.sqrt(xp.max(xp.where(kept, 0.0, remainders), axis=-2, keepdims=True))
    cleared = ops.take_columns(cleared, ops.inverse_order(order))
    return Q, xp.where(kept, R, xp.zeros_like(R)), order, cleared

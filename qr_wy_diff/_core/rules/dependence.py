"""What the formula for dependent columns is given: the split of R, and G.

``independent`` states where the split is. With ``allow_singular`` it is None, and the
split is found from R and `rtol`.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..checks import (
    Fault,
    first_fault,
    negligible,
    rank_faults,
    report,
    require_independent,
)
from ..formulas.singular import Split, trailing_block
from ..protocol.algebra import Algebra
from ..protocol.library import Plan
from ..protocol.rule import Inverse
from ..tolerances import negligible_size
from ..types import QR, Array


class Dependence(NamedTuple):
    """How the columns of a matrix may depend on each other."""

    rtol: float
    independent: int | None


def _from_first_dependent(ops: Algebra, faults: Array, R: Array) -> Array:
    xp, (k, n) = ops.xp, R.shape[-2:]
    p = xp.where(faults >= int(Fault.DEPENDENT), faults - int(Fault.DEPENDENT), k)
    return xp.arange(n, dtype=p.dtype, device=ops.device) >= p[..., None, None]


def trailing_columns(plan: Plan, R: Array, dependence: Dependence) -> Array | None:
    """Return, as a row, which columns come from p on, or None if p is known to be k."""
    ops, (k, n), p = plan.ops, R.shape[-2:], dependence.independent
    if p is None:
        faults = rank_faults(plan, R, dependence.rtol)
        return None if faults is None else _from_first_dependent(ops, faults, R)
    if p == k or 0 in R.shape:
        return None
    return ops.xp.arange(n, device=ops.device)[None, :] >= p


def split_factors(
    plan: Plan,
    factors: QR,
    dependence: Dependence,
    check: bool,
    earlier: Array | None = None,
) -> QR | Split:
    """Return the factors, split unless p is known to be k.

    With `check`, raise for the `earlier` faults, for input that is not finite, and for a
    false ``independent``.
    """
    library, ops, (Q, R) = plan.library, plan.ops, factors
    if dependence.independent is not None:
        if check:
            R = require_independent(plan, R, dependence.independent, earlier)
        if R is not factors.R:
            # NaN now marks a faulty matrix, but part of the derivative sees Q alone.
            Q = Q * (1 + 0 * library.constant(R)[..., :1, :1])
        trailing = trailing_columns(plan, R, dependence)
        return QR(Q, R) if trailing is None else Split(Q, R, trailing)
    faults = first_fault(ops, earlier, rank_faults(plan, R, dependence.rtol))
    # A lazy library waits for each pass anyway. Any other reads once, in `report`.
    may_read = library.local.cheap_reads or (check and library.local is not library)
    if faults is None or (may_read and library.local.all_true(faults == 0)):
        return factors
    if check:
        fatal = ops.xp.where(faults < int(Fault.DEPENDENT), faults, 0)
        R = report(plan, "a", fatal, 0, R)
    return Split(Q, R, _from_first_dependent(ops, faults, R))


def column_units(plan: Plan, R: Array, dependence: Dependence) -> Array:
    """Return the norms of the columns as a row, with zero for those that count as zero."""
    ops, fixed = plan.ops, plan.library.constant(R)
    stated = dependence.independent is not None
    size = negligible_size(plan.rounding(R).eps, dependence.rtol, stated=stated)
    norms = ops.column_norms(fixed)
    return ops.xp.where(negligible(ops, fixed, size)[..., None, :], 0.0, norms)


@dataclass(frozen=True)
class PseudoInverse(Inverse):
    """A generalised inverse that drops the singular values up to one.

    With the singular vectors U and V of the rest held fixed, V (U^H A V)^-1 U^H remains a
    generalised inverse while the rank is kept, and has the derivative of any inverse.
    """

    def value(self, plan: Plan, A: Array) -> tuple[Array]:
        ops, xp, zero = plan.ops, plan.ops.xp, plan.ops.xp.zeros_like(A)

        def invert() -> Array:
            U, s, V_H = ops.svd(ops.finite(A))
            weights = xp.astype(s > 1, s.dtype) / xp.where(s > 1, s, 1.0)
            return ops.adjoint(
                ops.matmul(U * xp.astype(weights, A.dtype)[..., None, :], V_H)
            )

        # The SVD would make the host wait too, and for longer.
        is_small = ops.column_squares(A) * A.shape[-1] <= 1
        G = plan.library.unless_all(is_small, invert, may_wait=True)
        return (zero if G is None else G,)


def trailing_inverse(plan: Plan, split: Split, dependence: Dependence) -> Array | None:
    """Return the G of the formula, or None for a square Q, which needs none."""
    ops, xp, Q, R = plan.ops, plan.ops.xp, split.Q, split.R
    m, k = Q.shape[-2:]
    if m == k:
        return None
    # Each column in units of its own threshold, so that its scale does not matter.
    units = column_units(plan, R, dependence)
    weights = xp.astype(units > 0, units.dtype) / xp.where(units > 0, units, 1.0)
    weights = xp.astype(weights, R.dtype)
    threshold = dependence.rtol + plan.rounding(R).noise
    block, zero = trailing_block(ops, split), ops.zeros((1, 1), R)
    (G,) = plan.apply(PseudoInverse(), xp.where(block, R * weights, zero) / threshold)
    return xp.where(block, G / threshold * xp.matrix_transpose(weights), zero)

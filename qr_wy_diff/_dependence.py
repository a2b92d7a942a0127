"""What ``allow_singular`` needs besides its formula: the split, G and the warning."""

import warnings
from dataclasses import dataclass

from ._checks import Fault, first_fault, negligible, rank_faults, report
from ._formulas.singular import Split, free_entries, trailing_block
from ._protocol.algebra import Algebra
from ._protocol.columns import column_norms
from ._protocol.library import Plan
from ._protocol.rule import Inverse
from ._tolerances import GAUGE_DEPENDENCE
from ._types import QR, Array


def trailing_columns(ops: Algebra, faults: Array, R: Array) -> Array:
    """Return, as a row, which columns are at or after the first dependent one."""
    xp, (k, n) = ops.xp, R.shape[-2:]
    p = xp.where(faults >= int(Fault.DEPENDENT), faults - int(Fault.DEPENDENT), k)
    return xp.arange(n, dtype=p.dtype, device=ops.device) >= p[..., None, None]


def split_factors(
    plan: Plan, factors: QR, rtol: float, check: bool, earlier: Array | None = None
) -> QR | Split:
    """Return the factors, split unless they are known to have full rank.

    With `check`, raise for input that is not finite, and for the `earlier` faults.
    """
    library, ops, (Q, R) = plan.library, plan.ops, factors
    faults = first_fault(ops, earlier, rank_faults(plan, R, rtol))
    if faults is None or ((check or library.cheap_reads) and library.all_true(faults == 0)):
        return factors
    if check:
        fatal = ops.xp.where(faults < int(Fault.DEPENDENT), faults, 0)
        R = report(plan, "a", fatal, 0, R)
    return Split(Q, R, trailing_columns(ops, faults, R))


@dataclass(frozen=True)
class PseudoInverse(Inverse):
    """A generalised inverse that drops the singular values up to one.

    With the singular vectors U and V of the rest held fixed, V (U^H A V)^-1 U^H remains a
    generalised inverse while the rank is kept, and has the derivative of any inverse.
    """

    def value(self, plan: Plan, A: Array) -> tuple[Array]:
        ops, xp, zero = plan.ops, plan.ops.xp, plan.ops.xp.zeros_like(A)

        def invert() -> Array:
            U, s, V_H = ops.svd(xp.where(xp.isfinite(A), A, zero))
            weights = xp.astype(s > 1, s.dtype) / xp.where(s > 1, s, 1.0)
            return ops.adjoint(
                ops.matmul(U * xp.astype(weights, A.dtype)[..., None, :], V_H)
            )

        G = plan.library.unless_all(ops.column_squares(A) * A.shape[-1] <= 1, invert)
        return (zero if G is None else G,)


def trailing_inverse(plan: Plan, split: Split, rtol: float) -> Array | None:
    """Return the G of the formula, or None for a square Q, which needs none."""
    ops, xp, (Q, R, _) = plan.ops, plan.ops.xp, split
    m, k = Q.shape[-2:]
    if m == k:
        return None
    # Each column in units of its own threshold, so that its scale does not matter.
    fixed, rounding = plan.library.constant(R), plan.rounding(R)
    counts = ~negligible(ops, fixed, rounding.eps, rtol)[..., None, :]
    norms = xp.where(counts, column_norms(ops, fixed), 1.0)
    weights = xp.astype(xp.astype(counts, norms.dtype) / norms, R.dtype)
    threshold = rtol + rounding.noise
    block, zero = trailing_block(ops, split), ops.zeros((1, 1), R)
    (G,) = plan.apply(PseudoInverse(), xp.where(block, R * weights, zero) / threshold)
    return xp.where(block, G / threshold * xp.matrix_transpose(weights), zero)


def warn_if_gauge_dependent(
    plan: Plan, split: Split, G: Array | None, cotangents: QR
) -> None:
    """Warn if the cotangents pair with a change of gauge, which leaves A as it is.

    There are two kinds. The last columns of Q can rotate among themselves, and those
    that no row of R uses can leave the range of a tall Q.
    """
    ops, xp, (Q, R, _), k = plan.ops, plan.ops.xp, split, split.R.shape[-2]
    Q_bar, R_bar = (None if x is None else plan.library.constant(x) for x in cotangents)
    zero = ops.zeros((1, 1), R)

    def size(x: Array) -> Array:
        return xp.sum(xp.abs(x), axis=(-2, -1))

    rotation, scale = zero, size(zero)
    if R_bar is not None:
        R_bar = free_entries(ops, split, R_bar)
        rotation = -ops.matmul(R_bar, ops.adjoint(R))
        scale = size(column_norms(ops, R_bar) * column_norms(ops, R))
    if Q_bar is not None:
        M, gram = ops.inner(Q, Q_bar), ops.inner(Q_bar, Q_bar)
        rotation, scale = rotation + M, scale + xp.sqrt(size(ops.diagonal(gram)[..., None]))
    block = trailing_block(ops, split)[..., :k]
    largest = xp.max(
        xp.abs(xp.where(block, rotation - ops.adjoint(rotation), zero)), axis=(-2, -1)
    )
    if Q_bar is not None and G is not None:
        unused = xp.where(block, ops.identity(R) - ops.matmul(R, G), zero)
        outside = ops.inner(unused, ops.matmul(gram - ops.inner(M, M), unused))
        largest = largest + xp.sqrt(xp.max(xp.abs(outside), axis=(-2, -1)))
    if plan.library.read(
        xp.any(largest > plan.rounding(R).eps ** GAUGE_DEPENDENCE * scale)
    ):
        warnings.warn(
            "a has dependent columns, and the cotangent depends on the part of Q and R "
            "that they leave arbitrary, so there is no true gradient. Use the factors "
            "from the first dependent column on only through products such as Q @ R or "
            "R.T @ R, or lower rtol if that column is not meant to count as dependent.",
            RuntimeWarning,
            stacklevel=2,
        )

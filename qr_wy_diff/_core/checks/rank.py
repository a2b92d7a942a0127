"""The test that a matrix is finite and has independent columns, from its R alone."""

import math

from ..protocol.algebra import Algebra
from ..protocol.library import Plan
from ..protocol.matrices import upper
from ..rounding import Rounding
from ..tolerances import CANCELLATION, negligible_size
from ..types import Array
from .faults import NOT_INDEPENDENT, Fault, anywhere, first_fault, flag, report


def rank_faults(plan: Plan, R: Array, rtol: float | None = None) -> Array | None:
    """Find matrices that are not finite or have a dependent column, or return None.

    NaN and infinity in a matrix reach its R, so R alone is examined. Column j counts as
    dependent if ``|r_jj| / ||a_j||`` is within the noise of the route that made R. That
    misses the small difference of two large columns, which inherits their rounding errors.
    So a column is also compared with the size of the terms in its best approximation by
    the earlier columns, if ``|r_jj| <= sqrt(eps) ||a_j||`` or if the cancellations in all
    the columns together are deep enough. Scaling a column changes neither test.

    With `rtol`, a column also counts if it is `negligible`, or if its column of R^-1 has
    a norm of ``1 / rtol`` or more, once the columns of R have norm one. That holds where
    ``|r_jj| <= rtol ||a_j||``, but also in a singular matrix with no small pivot.
    """
    if 0 in R.shape:
        return None
    library, rounding = plan.library, plan.rounding(R)
    if rtol is None and library.has_large_pivots(R, rounding):
        return None
    # Without `rtol` the kind of fault serves a message alone, which needs a value.
    flag_only = rtol is None and not library.can_read(R)
    return library.run_check(plan, _rank_faults, R, rounding, rtol, flag_only)


def negligible(ops: Algebra, R: Array, share: float) -> Array:
    """Return which columns may be mere rounding errors of the largest, or underflow."""
    xp = ops.xp
    size = xp.max(xp.abs(R), axis=-2)
    level = share * xp.max(size, axis=-1, keepdims=True)
    return size <= level + float(xp.finfo(R.dtype).smallest_normal)


def _rank_faults(
    plan: Plan, R: Array, rounding: Rounding, rtol: float | None, flag_only: bool
) -> Array | None:
    ops, xp, eps = plan.ops, plan.ops.xp, rounding.eps
    k, n = R.shape[-2:]
    unit = (R[..., :k] if n > k else R) * (1 / ops.diagonal(R))[..., None, :]
    # ||a_j||^2 / |r_jj|^2, which is NaN or overflows only for a column that fails.
    excess = ops.column_squares(unit)
    noise = rounding.noise
    depth = xp.where(excess > CANCELLATION**2, excess / CANCELLATION**2, 1.0)
    shallow = xp.prod(depth, axis=-1, keepdims=True) * rounding.cancellation_limit < 1
    clear = shallow & (excess < 1 / (eps + noise * noise + (rtol or 0) ** 2))
    if rtol is not None:
        counts = ~negligible(ops, R, negligible_size(eps, rtol))[..., :k]
        # With columns of norm one, ||R^-1||^2 <= e / det(R)^2.
        bounded = xp.prod(excess, axis=-1, keepdims=True) * (math.e * rtol**2) < 1
        clear = clear & counts & bounded
    if n > k:
        clear = clear & xp.all(xp.isfinite(R), axis=-1)

    def diagnose() -> Array:
        passes = excess * (noise * noise) < 1
        if rtol is not None:
            passes = passes & (excess * rtol**2 < 1) & counts
        norms = xp.astype(xp.sqrt(excess), R.dtype)[..., None, :]
        regular = xp.where(passes[..., None, :], unit / norms, ops.identity(unit))
        inverse = ops.invert(upper(regular)).matrix
        terms = xp.sum(xp.abs(inverse), axis=-2)
        # The errors of the terms are independent, so they add to the root of the level.
        cancelled = (~shallow | (excess >= 1 / eps)) & (terms * terms * (noise * eps) >= 1)
        dependent = ~passes | cancelled
        if rtol:
            dependent = dependent | ~(ops.column_squares(inverse * rtol) < 1)
        if flag_only:
            broken = dependent | ~xp.all(xp.isfinite(R), axis=-1) if n > k else dependent
            return flag(ops, xp.any(broken, axis=-1), Fault.DEPENDENT)
        column = xp.astype(xp.argmax(xp.astype(dependent, xp.int32), axis=-1), xp.int32)
        found = xp.astype(xp.any(dependent, axis=-1), xp.int32)
        faults = flag(ops, anywhere(ops, ~xp.isfinite(R)), Fault.NOT_FINITE)
        if rtol is None:
            size = xp.max(xp.abs(R[..., :k]), axis=-2)
            tiny = (
                dependent & (size > 0) & (size < float(xp.finfo(R.dtype).smallest_normal))
            )
            faults = flag(ops, xp.any(tiny, axis=-1), Fault.TOO_SMALL, faults)
        return first_fault(ops, faults, found * (column + int(Fault.DEPENDENT)))

    # In a compiled program, a branch costs more than the diagnosis of one tiny matrix.
    if flag_only and R.ndim == 2 and isinstance(k, int) and k <= 16:
        return diagnose()
    return plan.library.unless_all(clear, diagnose)


def require_full_rank(plan: Plan, R: Array, faults: Array | None = None) -> Array:
    """Return the R that derivatives may use, or raise. `faults` are reported first."""
    faults = first_fault(plan.ops, faults, rank_faults(plan, R))
    return report(plan, "a", faults, R.shape[-2], R)


def require_independent(plan: Plan, R: Array, p: int, faults: Array | None) -> Array:
    """Do as `require_full_rank` does, but test the rank of the first p columns alone."""
    if 0 in R.shape:
        return R
    ops = plan.ops
    faults = flag(ops, anywhere(ops, ~ops.xp.isfinite(R)), Fault.NOT_FINITE, faults)
    faults = first_fault(ops, faults, rank_faults(plan, R[..., :p, :p]))
    return report(plan, "a", faults, p, R, NOT_INDEPENDENT)

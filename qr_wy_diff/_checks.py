"""The tests that read values: finite input, full rank and valid factors.

Each test gives an integer per matrix, zero where all is well. `report` reads all of them
as a single number, so a call synchronises with its device once at the most.
"""

import math
from contextvars import ContextVar
from enum import IntEnum

import numpy as np

from ._protocol.algebra import Algebra
from ._protocol.library import Plan
from ._protocol.matrices import lower, upper
from ._protocol.signs import skipped
from ._reads import act_on
from ._tolerances import (
    FEW_ROUNDINGS,
    HALF_THE_DIGITS,
    Rounding,
    negligible_size,
)
from ._types import Array, CompactWY, RankDeficientError


class Fault(IntEnum):
    """What is wrong with a matrix. ``DEPENDENT + j`` stands for column j."""

    NOT_FINITE = 1
    Y_LAYOUT = 2
    T_LAYOUT = 3
    R_LAYOUT = 4
    ZERO_TAU = 5
    NOT_UNITARY = 6
    NOT_REFLECTIONS = 7
    TOO_SMALL = 8
    OVERFLOW = 9
    DEPENDENT = 10


_REMEDY = "Make them with qr_wy or qr_factored, or from LAPACK's layout with from_geqrf."
_MESSAGES = {
    Fault.NOT_FINITE: (
        "{name} contains NaN or infinity, or has a column whose norm overflows. Replace "
        "those entries, or scale the matrix down."
    ),
    Fault.TOO_SMALL: (
        "{name} has a column so close to underflow that dividing by it overflows. Scale "
        "the matrix up."
    ),
    Fault.OVERFLOW: (
        "The solution {name} overflows, since a has a column that is tiny beside b or "
        "close to underflow. Scale that column up."
    ),
    Fault.Y_LAYOUT: "{name} has invalid factors: Y is not unit lower triangular. "
    + _REMEDY,
    Fault.T_LAYOUT: "{name} has invalid factors: T is not upper triangular. " + _REMEDY,
    Fault.R_LAYOUT: (
        "{name} has invalid factors: R is not upper triangular with a real diagonal. "
        + _REMEDY
    ),
    Fault.ZERO_TAU: (
        "{name} has invalid factors: a reflection has tau = 0, where the factors have no "
        "derivative. Pass them through from_geqrf, which takes the limit tau = 2."
    ),
    Fault.NOT_UNITARY: (
        "{name} has invalid factors: Y and tau or T do not give an orthogonal Q, or are "
        "not finite. Pass the factors of one matrix, unchanged. The h of "
        "numpy.linalg.qr(mode='raw') must be transposed first."
    ),
    Fault.NOT_REFLECTIONS: (
        "{name} is not a product of n Householder reflections, where n is the number of "
        "columns of dq_thin, so its complement has some other derivative. Pass the Q of "
        "qr(a, mode='complete'), without positive=True. If it is that Q, its first n "
        "columns do not determine the rest in this precision: call qr_jvp in that mode."
    ),
}
_DEPENDENT = (
    "column {j} is zero or, to working precision, a combination of the columns before it"
)
_RANK_DEFICIENT = (
    "{name} is rank deficient: " + _DEPENDENT + ", so the factors have no derivative. "
    "Remove that column, regularise the matrix, or use a higher precision. If your result "
    "uses the factors from that column on only through R.T @ R, or through Q @ R with "
    "mode='complete', it does have a derivative: pass independent={j} or "
    "allow_singular=True to qr, qr_jvp or qr_vjp."
)
_NOT_INDEPENDENT = (
    "independent={p} is false for {name}: " + _DEPENDENT + ". Pass independent={j} or "
    "less, or put columns that are independent first."
)


#: In one block of a stack, the batch index at which each argument's part starts. The
#: entry for "" serves any other name.
BLOCK_ORIGINS: ContextVar[dict[str, tuple[int, ...]]] = ContextVar("origins")


def flag(ops: Algebra, found: Array, fault: Fault, earlier: Array | None = None) -> Array:
    """Return `fault` for each matrix where `found`, unless it has an earlier one."""
    codes = ops.xp.astype(found, ops.xp.int32) * int(fault)
    return first_fault(ops, earlier, codes)


def first_fault(ops: Algebra, earlier: Array | None, later: Array | None) -> Array | None:
    """Combine the faults from two tests."""
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return ops.xp.where(earlier != 0, earlier, later)


def rank_faults(plan: Plan, R: Array, rtol: float | None = None) -> Array | None:
    """Find matrices that are not finite or have a dependent column, or return None.

    NaN and infinity in a matrix reach its R, so R alone is examined. Column j counts as
    dependent if ``|r_jj| / ||a_j||`` is within the noise of the route that made R. That
    misses the small difference of two large columns, which inherits their rounding errors.
    So a column with ``|r_jj| <= sqrt(eps) ||a_j||`` is also compared with the size of the
    terms in its best approximation by the earlier columns. Scaling a column changes
    neither test.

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
    brief = rtol is None and not library.can_read(R)
    return library.examine(plan, _rank_faults, R, rounding, rtol, brief)


def negligible(ops: Algebra, R: Array, share: float) -> Array:
    """Return which columns may be mere rounding errors of the largest, or underflow."""
    xp = ops.xp
    size = xp.max(xp.abs(R), axis=-2)
    level = share * xp.max(size, axis=-1, keepdims=True)
    return size <= level + float(xp.finfo(R.dtype).smallest_normal)


def _rank_faults(
    plan: Plan, R: Array, rounding: Rounding, rtol: float | None, brief: bool
) -> Array | None:
    ops, xp, eps = plan.ops, plan.ops.xp, rounding.eps
    k, n = R.shape[-2:]
    unit = (R[..., :k] if n > k else R) * (1 / ops.diagonal(R))[..., None, :]
    # ||a_j||^2 / |r_jj|^2, which is NaN or overflows only for a column that fails.
    excess = ops.column_squares(unit)
    noise = rounding.noise
    clear = excess < 1 / (eps + noise * noise + (rtol or 0) ** 2)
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
        sound = xp.where(passes[..., None, :], unit / norms, ops.identity(unit))
        inverse = ops.invert(upper(sound)).matrix
        terms = xp.sum(xp.abs(inverse), axis=-2)
        # The errors of the terms are independent, so they add to the root of the level.
        cancelled = (excess >= 1 / eps) & (terms * terms * (noise * eps) >= 1)
        dependent = ~passes | cancelled
        if rtol:
            dependent = dependent | ~(ops.column_squares(inverse * rtol) < 1)
        if brief:
            broken = dependent | ~xp.all(xp.isfinite(R), axis=-1) if n > k else dependent
            return flag(ops, xp.any(broken, axis=-1), Fault.DEPENDENT)
        column = xp.astype(xp.argmax(xp.astype(dependent, xp.int32), axis=-1), xp.int32)
        found = xp.astype(xp.any(dependent, axis=-1), xp.int32)
        faults = flag(ops, _anywhere(ops, ~xp.isfinite(R)), Fault.NOT_FINITE)
        if rtol is None:
            size = xp.max(xp.abs(R[..., :k]), axis=-2)
            tiny = (
                dependent & (size > 0) & (size < float(xp.finfo(R.dtype).smallest_normal))
            )
            faults = flag(ops, xp.any(tiny, axis=-1), Fault.TOO_SMALL, faults)
        return first_fault(ops, faults, found * (column + int(Fault.DEPENDENT)))

    # In a compiled program, a branch costs more than the diagnosis of one tiny matrix.
    if brief and R.ndim == 2 and isinstance(k, int) and k <= 16:
        return diagnose()
    return plan.library.unless_all(clear, diagnose)


def _anywhere(ops: Algebra, found: Array) -> Array:
    return ops.xp.any(ops.xp.any(found, axis=-1), axis=-1)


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
        faults = flag(ops, _anywhere(ops, found), fault, faults)
    return faults


def report(
    plan: Plan,
    name: str,
    faults: Array | None,
    columns: int,
    x: Array,
    dependent: str = _RANK_DEFICIENT,
) -> Array:
    """Raise for the first fault, and otherwise return the matrix `x`.

    Where values cannot be read, `x` comes back with NaN for each faulty matrix.
    `dependent` is the message for a fault among the first `columns`.
    """
    if faults is None or 0 in faults.shape:
        return x
    library, ops, xp = plan.library, plan.ops, plan.ops.xp
    if library.cheap_reads and library.all_true(faults == 0):
        return x
    flat = xp.reshape(faults, (-1,))
    position = xp.argmax(xp.astype(flat != 0, xp.int32))
    code = xp.sum(
        xp.where(xp.arange(flat.shape[0], device=ops.device) == position, flat, 0)
    )
    stride = int(Fault.DEPENDENT) + columns

    def refuse(packed: int) -> None:
        (index, fault), where = divmod(packed, stride), name
        if faults.ndim:
            origins = BLOCK_ORIGINS.get({"": (0,) * faults.ndim})
            local = np.unravel_index(index, tuple(faults.shape))
            place = tuple(np.add(local, origins.get(name, origins[""])).tolist())
            where = f"{name} at batch index {place[0] if len(place) == 1 else place}"
        if fault < Fault.DEPENDENT:
            raise ValueError(_MESSAGES[Fault(fault)].format(name=where))
        j = fault - Fault.DEPENDENT
        raise RankDeficientError(dependent.format(name=where, j=j, p=columns))

    if act_on(plan, position * stride + xp.astype(code, position.dtype), refuse):
        return x
    # 0 / 0 for the faulty matrices. A constant NaN would set off jax_debug_nans.
    sound = xp.astype(faults[..., None, None] == 0, x.dtype)
    return x * (sound / sound)


def require_full_rank(plan: Plan, R: Array, faults: Array | None = None) -> Array:
    """Return the R that derivatives may use, or raise. `faults` are reported first."""
    faults = first_fault(plan.ops, faults, rank_faults(plan, R))
    return report(plan, "a", faults, R.shape[-2], R)


def require_independent(plan: Plan, R: Array, p: int, faults: Array | None) -> Array:
    """Do as `require_full_rank` does, but test the rank of the first p columns alone."""
    if 0 in R.shape:
        return R
    ops = plan.ops
    faults = flag(ops, _anywhere(ops, ~ops.xp.isfinite(R)), Fault.NOT_FINITE, faults)
    faults = first_fault(ops, faults, rank_faults(plan, R[..., :p, :p]))
    return report(plan, "a", faults, p, R, _NOT_INDEPENDENT)

"""What can be wrong with a matrix, and the error that says so."""

from contextvars import ContextVar
from enum import IntEnum

import numpy as np

from ..protocol.algebra import Algebra
from ..protocol.library import Plan
from ..types import Array, RankDeficientError
from .reads import act_on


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
    NEGATIVE = 10
    DEPENDENT = 11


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
    Fault.NEGATIVE: (
        "{name} has an entry that is negative, NaN or infinite. Pass finite numbers that "
        "are zero or more. For a learned one, take the exponential of a free parameter."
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
RANK_DEFICIENT = (
    "{name} is rank deficient: " + _DEPENDENT + ", so the factors have no derivative. "
    "Remove that column, regularise the matrix, or use a higher precision. If your result "
    "uses the factors from that column on only through R.T @ R, or through Q @ R with "
    "mode='complete', it does have a derivative: pass independent={j} or "
    "allow_singular=True to qr, qr_jvp or qr_vjp."
)
NOT_INDEPENDENT = (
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


def anywhere(ops: Algebra, found: Array) -> Array:
    """Return for each matrix whether any entry is true."""
    return ops.xp.any(ops.xp.any(found, axis=-1), axis=-1)


def report(
    plan: Plan,
    name: str,
    faults: Array | None,
    columns: int,
    x: Array,
    dependent: str = RANK_DEFICIENT,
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
    return x * ops.one_or_nan(faults[..., None, None] == 0, x)

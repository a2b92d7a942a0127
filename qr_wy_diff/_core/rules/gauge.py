"""The warnings that a derivative at dependent columns is not a true one."""

from dataclasses import dataclass
from typing import Any

from ..checks.reads import act_on
from ..formulas.singular import Split, free_entries, null_projector, trailing_block
from ..protocol.algebra import Algebra
from ..protocol.library import Plan
from ..protocol.matrices import Tall
from ..protocol.rule import Output, Rule
from ..tolerances import DEPENDENT_COLUMN, GAUGE_DEPENDENCE, SOUND_COTANGENT
from ..types import QR, Array
from ..warnings import warn
from .dependence import Dependence, column_units

_INVARIANTS = (
    "Use the factors from that column on only through R.T @ R, or through Q @ R with "
    "mode='complete'"
)
_RANK_RISES = (
    "The direction raises the rank of a, which a thin Q cannot follow, so dQ @ R + Q @ dR "
    "is not the tangent of a. Use mode='complete', whose Q can, or mode='r' if R is all "
    "that you need."
)
_HIGHER_ORDER = (
    "a is tall and has a dependent column, so this second or higher derivative is true "
    "only in directions that keep its rank. A noise level or a weight that is exactly zero "
    "is not one. Append zero columns to make a square, and keep every row of its R. Or "
    "pass check=False if the rank stays as it is."
)


def _norm(ops: Algebra, x: Array) -> Array:
    """Return the Frobenius norm, with two axes of length one."""
    return ops.column_norms(ops.adjoint(ops.column_norms(x)))


def _roots(ops: Algebra, gram: Array) -> Array:
    """Return as a row the norms of the columns that have this Gram matrix."""
    return ops.xp.sqrt(ops.xp.abs(ops.diagonal(gram)))[..., None, :]


def _outside(ops: Algebra, gram: Array, inside: Array, Z: Array) -> Array:
    """Return the column norms of (I - Q Q^H) X Z, from X^H X and Q^H X."""
    return _roots(ops, ops.inner(Z, ops.matmul(gram - ops.inner(inside, inside), Z)))


def _warning_code(ops: Algebra, found: Array) -> Array:
    return ops.xp.astype(ops.xp.any(found), ops.xp.int32)


def warn_if_gauge_dependent(
    plan: Plan, split: Split, dependence: Dependence, G: Array | None, cotangents: QR
) -> None:
    """Warn if the cotangents pair with a change of gauge, which leaves A as it is.

    There are two kinds. The last columns of Q can rotate among themselves, and those
    that no row of R uses can leave the range of a tall Q. No measure here depends on the
    units of the columns, and none grows with their number faster than its bound.
    """
    ops, xp, constant = plan.ops, plan.ops.xp, plan.library.constant
    Q, R, k = constant(split.Q), constant(split.R), split.R.shape[-2]
    Q_bar, R_bar = (None if x is None else constant(x) for x in cotangents)
    block, zero = trailing_block(ops, split), ops.zeros((1, 1), R)
    # The size of all the cotangents, and of those parts that a change of gauge touches.
    rotation, whole = zero, xp.abs(zero)
    touched = found = whole

    if R_bar is not None:
        R_bar = free_entries(ops, split, R_bar)
        R_22, R_22_bar = xp.where(block, R, zero), xp.where(block, R_bar, zero)
        rotation = -ops.matmul(R_22_bar, ops.adjoint(R_22))
        whole = _norm(ops, ops.column_norms(R_bar) * ops.column_norms(R))
        touched = _norm(ops, ops.column_norms(R_22_bar) * ops.column_norms(R_22))
    if Q_bar is not None:
        M, gram = ops.inner(Q, Q_bar), ops.inner(Q_bar, Q_bar)
        rotation, norms = rotation + M, _roots(ops, gram)
        whole = whole + _norm(ops, norms)
        touched = touched + _norm(ops, xp.where(split.trailing[..., :k], norms, 0.0))
        if G is not None:
            unused = xp.where(block, ops.identity(R) - ops.matmul(R, constant(G)), zero)
            found = _norm(ops, _outside(ops, gram, M, unused))
    skew = xp.where(block[..., :k], rotation - ops.adjoint(rotation), zero)
    eps = plan.rounding(R).eps
    bound = eps**GAUGE_DEPENDENCE * touched + eps**SOUND_COTANGENT * whole
    dependent = found + _norm(ops, skew) > bound
    code = _warning_code(ops, dependent)
    if dependence.independent is None:
        tiny = ops.column_norms(R) > column_units(plan, R, dependence)
        code = code + _warning_code(ops, dependent & split.trailing & tiny)
    act_on(plan, code, lambda code: warn(_gauge_message(dependence, is_tiny=code > 1)))


def _gauge_message(dependence: Dependence, is_tiny: bool) -> str:
    if (p := dependence.independent) is not None:
        return (
            f"independent={p} leaves the factors from column {p} on free to rotate, but "
            "the cotangent depends on that gauge, so this is no true gradient. "
            f"{_INVARIANTS}, or raise independent."
        )
    if is_tiny:
        return (
            "a has a column so much smaller than the others that allow_singular takes it "
            "for the rounding error of a zero, and the cotangent depends on the gauge that "
            "this leaves free, so this is no true gradient. If the column is merely in "
            "smaller units, pass independent=p, the number of leading columns that are "
            f"independent, or rescale it. Otherwise: {_INVARIANTS}."
        )
    return (
        "a has a dependent column, and the cotangent depends on the gauge that it leaves "
        f"free, so there is no true gradient. {_INVARIANTS}. If no column is meant to "
        "count as dependent, lower rtol."
    )


def warn_if_rank_rises(
    plan: Plan, split: Split, dependence: Dependence, G: Array, dA: Tall
) -> None:
    """Warn if dQ R + Q dR misses a part of dA, as it must where dA raises the rank.

    That part is what dA makes of the null space of A, outside the range of a tall Q.
    """
    ops, xp, constant = plan.ops, plan.ops.xp, plan.library.constant
    fixed = Split(constant(split.Q), constant(split.R), split.trailing)
    units = column_units(plan, fixed.R, dependence)
    largest = xp.max(units, axis=-1, keepdims=True)
    units = xp.where(units > 0, units, xp.where(largest > 0, largest, 1.0))
    units = xp.astype(units, fixed.R.dtype)
    Z = xp.matrix_transpose(units) * null_projector(ops, fixed, constant(G)) / units
    sizes, tolerance = ops.column_norms(Z), plan.rounding(fixed.R).eps ** GAUGE_DEPENDENCE
    has_null_space, local = xp.any(sizes > tolerance), plan.library.local
    if local.cheap_reads and not local.read(has_null_space):
        return
    X = constant(dA) * (1 / units)
    gram = ops.inner(X, X)
    bound = tolerance * xp.max(_roots(ops, gram), axis=-1, keepdims=True) * (1 + sizes)
    missed = _outside(ops, gram, ops.inner(fixed.Q, X), Z) > bound
    act_on(plan, _warning_code(ops, missed & has_null_space), lambda _: warn(_RANK_RISES))


@dataclass(frozen=True)
class Tripwire(Rule):
    """The identity on R, which warns when it is differentiated at a singular R."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((m, n)),)

    def value(self, plan: Plan, A: Array) -> tuple[Array]:
        return (plan.ops.copy(A),)

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> Any:
        ops, (R,) = plan.ops, results
        pivots = ops.xp.abs(ops.diagonal(R))[..., None, :]
        small = pivots <= plan.rounding(R).eps ** DEPENDENT_COLUMN * ops.column_norms(R)
        act_on(plan, _warning_code(ops, small), lambda _: warn(_HIGHER_ORDER))

    def jvp(self, plan: Plan, point: Any, dA: Array) -> tuple[Array]:
        return (dA,)

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Array:
        return plan.ops.copy(cotangents[0])


def warn_if_differentiated(plan: Plan, split: Split) -> Split:
    """Return the point of a first derivative, set to warn of a second one through it.

    A square R has no room for the part of a direction that leaves the range of a tall Q.
    That part reaches R^H R at the second order. Which direction is taken cannot be seen.
    """
    library, (m, k) = plan.library, split.Q.shape[-2:]
    if m == k or not library.has_autodiff:
        return split
    (R,) = library.plan(split.R).apply(Tripwire(), split.R)
    return split._replace(Q=split.Q * (1 + 0 * R[..., :1, :1]))

"""The Jacobians of many fits, from the derivative of each model at fixed coef.

Kaufman's comes from the R factor of [A F r], for the basis A, that derivative F and the
residual::

    top     = [R  W  inside]
    bottom  = [0 -K  r     ]
"""

from typing import NamedTuple

from ..._types import Array
from ..algebra import Lockstep, Number
from ..algebra.factorisations import back_substitute
from ..data.block import Curves
from ..linear.coefficients import Coefficients
from ..linear.gram_schmidt import Orthogonal, Solution
from .block_derivatives import BlockDerivative


class BlockLinearisation(NamedTuple):
    """See `solver.objective.Linearisation`."""

    K: Array
    r: Array
    error: Array
    rounding: Number
    moves: Array
    #: The rows of the factor for the columns ``A * scale``. Without bounds on the
    #: coefficients, no other elimination is needed and the bottom is not kept.
    top: Array
    bottom: Array | None
    scale: Array
    #: The rows that Golub and Pereyra's Jacobian has below K.
    more_rows: Array


def linearisation(
    ops: Lockstep,
    curves: Curves,
    solution: Solution,
    coef: Array,
    coefficients: Coefficients,
    derivative: BlockDerivative,
) -> BlockLinearisation:
    """Linearise at a `solution`. `coef` has the fixed coefficients as well."""
    xp, (entries, steps, errors, noise, is_forward) = ops.xp, derivative
    F: list[Array] = [None] * steps.shape[0]
    for i, j, change in entries:
        term = change * (coef[j, :] / steps[i, :])[:, None]
        F[i] = term if F[i] is None else F[i] + term
    F = [xp.zeros_like(curves.z) if x is None else curves.weigh(ops, x) for x in F]
    top, bottom = _factor(ops, solution, F)

    n, is_bounded = top.shape[0], coefficients.box is not None
    sizes = xp.hypot(ops.norms(top[:, n:-1, :]), ops.norms(bottom[:, :-1, :]))
    terms = ops.norm(xp.abs(solution.coef) * solution.column_norms)
    # The data has about the norm one in its unit, and so has an offset that fits it.
    rounding = noise * (ops.maximum(terms, 1.0) if len(coefficients.fixed) else terms)
    errors = errors * sizes
    if is_forward:
        errors = errors + ops.keep(sizes > 0, rounding / xp.abs(steps))

    R, rest, residual = top, bottom, solution.outside
    if is_bounded:
        R, rest = without(ops, top, bottom, solution.active)
        residual = solution.basis.join(solution.inside, residual)
    products = _adjoint_times(ops, curves, derivative, coefficients.free.tolist(), residual)
    return BlockLinearisation(
        K=-rest[:, :-1, :],
        r=rest[:, -1, :],
        error=ops.diagonal_matrix(errors),
        rounding=rounding,
        moves=_moves(ops, curves, coef, derivative),
        top=top,
        bottom=bottom if is_bounded else None,
        scale=solution.scale,
        more_rows=_golub_pereyra_rows(
            ops, R[:, :n, :], products * solution.scale[:, None, :]
        ),
    )


def _moves(
    ops: Lockstep, curves: Curves, coef: Array, derivative: BlockDerivative
) -> Array:
    """Return whether parameter i moves column j, if any term is zero."""
    never = ops.full(curves.unit, False)
    moves = [[never] * coef.shape[0] for _ in range(derivative.steps.shape[0])]
    for i, j, change in derivative.entries if ops.some(coef == 0) else ():
        moves[i][j] = ops.xp.any(curves.weigh(ops, change) != 0, axis=1)
    return ops.stack([ops.stack(row, never) for row in moves], coef != coef)


def _adjoint_times(
    ops: Lockstep, curves: Curves, derivative: BlockDerivative, free: list[int], r: Array
) -> Array:
    """Return dA^H r for the `free` columns, with a column for each parameter."""
    xp, steps, zero = ops.xp, derivative.steps, ops.xp.zeros_like(r[:, 0])
    r = r if curves.weights is None else r * curves.weights
    r = r if curves.kept is None else ops.keep(curves.kept, r)
    products = {j: [zero] * steps.shape[0] for j in free}
    for i, j, change in derivative.entries:
        if j in products:
            change = change if curves.kept is None else ops.keep(curves.kept, change)
            products[j][i] = xp.vecdot(xp.broadcast_to(change, r.shape), r) / steps[i, :]
    rows = [ops.stack(row, zero) for row in products.values()]
    return ops.stack(rows, xp.astype(steps, r.dtype))


def _factor(ops: Lockstep, solution: Solution, F: list[Array]) -> tuple[Array, Array]:
    """Return the top of the factor, and its bottom without the zeros."""
    xp, parts = ops.xp, [solution.basis.split(column) for column in F]
    beside = xp.stack([*(inside for inside, _ in parts), solution.inside], axis=1)
    outside = [*(outside for _, outside in parts), solution.outside]
    if solution.outside.dtype != xp.float64:
        outside = [xp.concat([xp.real(v), xp.imag(v)], axis=1) for v in outside]
    rest = Orthogonal(ops, outside[:-1], outside[-1])
    bottom = xp.concat([rest.R, rest.coordinates(outside[-1])[:, None, :]], axis=1)
    return xp.concat([solution.basis.R, beside], axis=1), bottom


def _golub_pereyra_rows(ops: Lockstep, R: Array, products: Array) -> Array:
    """Return -R^-H dA^H r as real rows, from the `products` dA^H r by each parameter."""
    xp, n = ops.xp, R.shape[0]
    # R^H is upper triangular too, once its rows and its columns are reversed.
    flipped = xp.flip(xp.conj(ops.transpose(R)), axis=(0, 1)) if n else R
    rows = -back_substitute(ops, flipped, xp.flip(products, axis=0))
    if rows.dtype == xp.float64:
        return rows
    return xp.concat([xp.real(rows), xp.imag(rows)], axis=0)


def without(ops: Lockstep, top: Array, bottom: Array, active: Array) -> tuple[Array, Array]:
    """Return the factor for a basis that lacks the `active` columns."""
    xp, n, k = ops.xp, top.shape[0], bottom.shape[0]
    top = xp.concat([ops.keep(~active, top[:, :n, :]), top[:, n:, :]], axis=1)
    bottom = xp.concat([ops.zeros((k, n, top.shape[2]), top), bottom], axis=1)
    R = ops.r_factor(xp.concat([top, bottom], axis=0))
    return R[:n, ...], R[n : n + k, n:, :]

"""The three Jacobians of the projected residual.

With basis = Q R, the best coefficients are c = R^-1 Q_mn^H z and the residual has the
coordinates r = Q_mp^H z. Let F be the derivative of the model at fixed c. Then:

kaufman
    -Q_mp^H F.
exact
    The derivative of Q_mp^H z, which is Kaufman's minus Omega_pp r.
golub-pereyra
    The derivative of Q_mp r, the residual itself. In the basis Q it is Kaufman's, with
    n more rows -Omega_pn^H r.

All three give the same gradient, and differ in the curvature that they imply. A column
whose coefficient is held is no part of Q, but it does count in F.
"""

import math
from typing import NamedTuple

from ..._core.formulas.apply import apply
from ..._core.formulas.complement import omega_pp_times
from ..._core.rules.factorisations import WY
from ..._core.types import Array, CompactWY
from ..algebra import Number, Ops
from .coefficients import Projection, replace_held, with_offset, with_rows, without_held
from .derivative import Derivative
from .problem import Accuracy, SeparableProblem


class Linearisation(NamedTuple):
    """The residual r and Kaufman's Jacobian K, as real arrays of few rows.

    The shapes do not depend on which derivatives are zero.
    """

    K: Array
    r: Array
    #: The error of K p is about the norm of ``error @ p``. None is negligible.
    error: Array | None
    #: The norm of the rounding error in the terms of the model.
    rounding: Number
    #: Whether parameter i moves column j. It is filled in only if a term is zero.
    moves: Array
    #: For each system of c curves: the basis, with no column held, and in the same rows
    #: the c k columns of -F and the c of the residual. Then the n x c k matrix dA^H r.
    A: Array
    X: Array
    products: Array
    #: The size of the terms of the model's derivative by each parameter, with `error`.
    sizes: Array
    accuracy: Accuracy
    #: What it came from, with the reduced rows of that. Only a single fit keeps them.
    source: tuple[Derivative, Array] | None


def by_parameter(ops: Ops, C: Array, shares: Array) -> Array:
    """Return the q x c k matrix of the products of C's columns with those of `shares`."""
    if C.shape[1] == 1:
        return C * shares
    (q, c, *fits), k = C.shape, shares.shape[1]
    return ops.xp.reshape(C[:, :, None, ...] * shares[:, None, ...], (q, c * k, *fits))


def shares_of(fit: SeparableProblem, derivative: Derivative) -> Array:
    """Return the share of each derivative column in the derivative by each parameter."""
    layout, amounts = derivative.layout, derivative.amounts
    if amounts is None:
        return fit.data.systems.ops.constant(layout.to_direction)
    return fit.data.systems.to_each(fit.ops.rows(amounts, layout.directions))


def _real_rows(fit: SeparableProblem, M: Array, width: int) -> Array:
    """Return a real matrix of that width, with the rows for all the curves of a fit."""
    ops, xp, (rows, columns, *fits) = fit.ops, fit.ops.xp, M.shape
    if columns != width:
        M = xp.reshape(M, (rows * columns // width, width, *fits))
    M = fit.data.systems.rows(M)
    return xp.concat([xp.real(M), xp.imag(M)], axis=0) if ops.is_complex(M) else M


def _terms(fit: SeparableProblem, at: Projection, M: Array, q: int) -> tuple[Array, ...]:
    """Return the derivative columns, the coefficients and the residual, in M's rows."""
    ops, width, coef = fit.data.systems.ops, fit.model.width, with_offset(fit, at)
    r = M[:, width + q :, ...] - ops.matmul(M[:, :width, ...], coef)
    if r.shape[1] > width + r.shape[0]:
        # Curves enter only through sums over them, so many can be rotated into few.
        few = ops.adjoint(ops.r_factor(ops.adjoint(ops.xp.concat([coef, r], axis=0))))
        coef, r = few[:width, ...], few[width:, ...]
    return M[:, width : width + q, ...], coef, r


def linearise_at(
    fit: SeparableProblem,
    at: Projection,
    derivative: Derivative,
    M: Array,
    accuracy: Accuracy,
    with_error: bool = True,
) -> Linearisation:
    """Return the linearisation, from the reduced rows M of `derivative` and the data."""
    ops, xp, systems, each = fit.ops, fit.ops.xp, fit.data.systems, fit.data.systems.ops
    n, width, k, layout = fit.model.n, fit.model.width, fit.parameters.k, derivative.layout
    q, held, shares = len(layout.columns), at.solution.held, shares_of(fit, derivative)
    dA, coef, r = _terms(fit, at, M, q)

    amounts = each.rows(coef, layout.columns)
    A = M[:, :n, ...]
    X = xp.concat([each.matmul(dA, by_parameter(each, -amounts, shares)), r], axis=1)
    if r.shape[1] == 1 and X.shape[0] != n + k:
        below = each.r_factor(X[n:, ...]) if X.shape[0] > n + k else X[n:, ...]
        X = with_rows(each, xp.concat([X[:n, ...], below], axis=0), n + k)
        A = with_rows(each, A, n + k)
    # The first n rows of r hold rounding errors alone, unless a coefficient is held.
    products = each.matmul(each.adjoint(dA[n:, ...]), r[n:, ...])
    if each.some(holds := each.any(held)):
        more = each.matmul(each.adjoint(dA[:n, ...]), r[:n, ...])
        products = each.select(holds, products + more, products)
    to_column = each.constant(layout.to_column[:, :n].T)
    products = each.matmul(to_column, by_parameter(each, products, shares))

    norms, magnitudes = each.norms(M[:, : width + q, ...]), each.norms(each.transpose(coef))
    rounding = ops.norm(derivative.noise * systems.norm(norms[:width, ...] * magnitudes))
    error = sizes = None
    if with_error:
        changes = systems.norm(norms[width:, ...] * each.rows(magnitudes, layout.columns))
        sizes = ops.norms(ops.constant(layout.to_direction) * changes[:, None, ...])
        error, sizes = _error(ops, derivative, sizes, rounding), sizes[:k, ...]
    moves = ops.zeros((k, width), at.vanished)
    if ops.some(ops.smallest(systems.norm(magnitudes), 1.0) == 0):
        is_moved = xp.astype(systems.norm(norms[width:, ...]) > 0, ops.real)
        by_column = ops.constant(layout.to_column) * is_moved[:, None, ...]
        moves = ops.matmul(ops.constant(layout.to_direction[:, :k].T), by_column) > 0

    source = None if fit.slice_size else (derivative, M)
    K, r = kaufman(fit, A, X, held)
    return Linearisation(
        K, r, error, rounding, moves, A, X, products, sizes, accuracy, source
    )


def _error(ops: Ops, derivative: Derivative, sizes: Array, rounding: Number) -> Array:
    errors = sizes * derivative.errors
    if derivative.guessed_steps is not None:
        errors = errors + ops.keep(sizes > 0, rounding / abs(derivative.guessed_steps))
    if derivative.amounts is None:
        return ops.diagonal_matrix(errors)
    return ops.r_factor(errors[:, None, ...] * derivative.amounts)


def kaufman(fit: SeparableProblem, A: Array, X: Array, held: Array) -> tuple[Array, Array]:
    """Return K and r from those fields of a `Linearisation`, with some columns held."""
    n, k = A.shape[1], fit.parameters.k
    X = without_held(fit, A, X, held)[1][n:, ...]
    c = X.shape[1] // (k + 1)
    r = _real_rows(fit, X[:, c * k :, ...], 1)[:, 0, ...]
    return _real_rows(fit, X[:, : c * k, ...], k) if k else r[:, None, ...][:, :0, ...], r


def inverse(ops: Ops, R: Array, held: Array) -> Array:
    """Return the inverse of the triangle of `without_held`, with zeros for what is held."""
    n = held.shape[0]
    return ops.solve(R[:n, ...], ops.diagonal_matrix(ops.xp.astype(~held, R.dtype)))


def golub_pereyra(
    fit: SeparableProblem, at: Projection, linear: Linearisation
) -> tuple[Array, Array]:
    """Return that Jacobian, and the residual in the same rows."""
    ops, xp, held = fit.data.systems.ops, fit.ops.xp, at.solution.held
    R = linear.A[: fit.model.n, ...]
    R = without_held(fit, R, R[:, :0, ...], held)[0]
    rows = -ops.matmul(ops.adjoint(inverse(ops, R, held)), linear.products)
    rows = _real_rows(fit, rows, fit.parameters.k)
    zeros = xp.zeros_like(rows[:, 0, ...])
    return xp.concat([linear.K, rows], axis=0), xp.concat([linear.r, zeros], axis=0)


def exact(
    fit: SeparableProblem, at: Projection, linear: Linearisation
) -> tuple[Array, Array]:
    """Return that Jacobian of a single fit, and the residual in the same rows.

    Q_mp depends on the first n rows of the basis themselves, so those are not reduced.
    """
    assert linear.source is not None
    derivative = linear.source[0]
    ops, xp, n, k = fit.data.systems.ops, fit.ops.xp, fit.model.n, fit.parameters.k
    layout, held, shares = derivative.layout, at.solution.held, shares_of(fit, derivative)
    M, q = fit.data.reduce(derivative.matrix, None, n).M, len(layout.columns)
    dA, coef, r = _terms(fit, at, M, q)
    M = ops.batch_first(replace_held(ops, M[:, :n, ...], xp.concat([dA, r], axis=1), held))
    plan = ops.library.plan(M[..., :n])
    factors = CompactWY(*plan.apply(WY(check=False), plan.load(M[..., :n])))
    rotated = apply(plan.ops, factors, plan.load(M[..., n:]), adjoint=True)
    dA, r = (ops.batch_last(x) for x in (rotated[..., :q], rotated[..., q:]))

    # Q^H dA R^-1 for each parameter, with those along a first axis.
    to_column = ops.constant(layout.to_column[:, :n])
    rows = ops.matmul(to_column, inverse(ops, ops.batch_last(factors.R), held))
    QB = ops.batch_first(ops.matmul(dA, by_parameter(ops, rows, shares)))
    QB = xp.moveaxis(xp.reshape(QB, (*QB.shape[:-1], n, k)), -1, 0)
    turn = xp.moveaxis(omega_pp_times(plan.ops, factors.Y, QB, rotated[..., q:]), 0, -1)
    turn = ops.batch_last(xp.reshape(turn, (*turn.shape[:-2], math.prod(turn.shape[-2:]))))

    J = ops.matmul(dA, by_parameter(ops, -ops.rows(coef, layout.columns), shares)) - turn
    return _real_rows(fit, J[n:, ...], k), _real_rows(fit, r[n:, ...], 1)[:, 0]

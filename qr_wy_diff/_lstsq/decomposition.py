"""The rank of an R factor, and its complete orthogonal decomposition R = P T V^H.

The rank is that of S, which is R with columns of norm one, so the units of the columns do
not reach it. Most matrices are proved to have full rank by the norm of T^-1. There T is R,
or if R is wide, it comes from the QR factorisation of R^H. The others take an SVD of S.

The solution of least norm does depend on the units. Rounding leaves eps of a large column
that depends on other large ones, and if that is as much as a small column, it takes the
small one's place in the solution. So what pivoted QR leaves of a dependent column is set
to zero before the sizes of the columns are put back.
"""

import math
from typing import NamedTuple

from .._formulas.factors import factorise_thin
from .._protocol.algebra import Algebra
from .._protocol.columns import column_norms
from .._protocol.library import Plan
from .._protocol.matrices import lower
from .._rules import Pivots, Thin
from .._tolerances import COLUMN_SPREAD, PIVOT_NOISE
from .._types import Array


class Decomposition(NamedTuple):
    """R = P T V^H and K = T^-1 P^H, with T upper triangular.

    P and V have k orthonormal or zero columns, and None is the identity.
    """

    #: An int32 for each matrix, of shape (..., 1, 1). It is -1 if R is not finite.
    rank: Array
    T: Array
    K: Array
    V: Array | None = None
    P: Array | None = None


def _left_inverse(ops: Algebra, T: Array) -> Array:
    """Return the K with a small K T - I, for which K c is as accurate as a solve."""
    return ops.adjoint(ops.invert(lower(ops.adjoint(T))).matrix)


def _everywhere(ops: Algebra, found: Array) -> Array:
    return ops.xp.all(found, axis=(-2, -1), keepdims=True)


def decompose(
    plan: Plan, R: Array, rtol: float | None, may_read: bool, hopeful: bool
) -> Decomposition:
    """Return the decomposition, without the directions in which S is below `rtol`.

    With `may_read`, a value is read to avoid the SVD, even where that is not cheap. If
    `hopeful`, there is no SVD, and the rank is -1 unless it is proved to be full.
    """
    ops, xp, library, (k, n) = plan.ops, plan.ops.xp, plan.library.local, R.shape[-2:]
    rank = xp.full((*R.shape[:-2], 1, 1), k, dtype=xp.int32, device=ops.device)
    if 0 in R.shape:
        return Decomposition(rank, R[..., :k], -R[..., :k], -ops.adjoint(R))
    norms, noise = column_norms(ops, R), plan.rounding(R).noise
    if k == n:
        regular = Decomposition(rank, R, _left_inverse(ops, R))
        bound = regular.K * ops.adjoint(norms)
    else:
        V, L, more = _tall_qr(plan, ops.adjoint(R))
        regular = _from_lower(ops, rank, ops.adjoint(L), V, ops.identity(L))
        largest, noise = xp.max(norms, axis=-1, keepdims=True), noise + more
        bound = regular.K * largest
    cutoff = noise if rtol is None else max(rtol, plan.rounding(R).eps)
    # The singular values of S lie between 1 / ||bound||_F and sqrt(n).
    squares = xp.sum(ops.column_squares(bound), axis=-1)[..., None, None]
    clear = squares * (n * cutoff**2) < 1
    if k < n:
        # The error of each column of R is that of the largest.
        clear = clear & _everywhere(ops, norms * COLUMN_SPREAD > largest)
    if hopeful:
        return Decomposition(xp.where(clear, rank, -1), *regular[1:])
    found = library.unless_all(clear, lambda: _by_svd(plan, R, norms, cutoff), may_read)
    if found is None:
        return regular

    # A matrix gets the same factors whatever else is in its batch.
    plain = clear | (found.rank == n)
    own = (ops.identity(R) if x is None else x for x in regular)
    return Decomposition(*(xp.where(plain, x, w) for x, w in zip(own, found, strict=True)))


def _tall_qr(plan: Plan, X: Array) -> tuple[Array, Array, float]:
    """Return the thin factors and their noise, by a route whose long sums have a level."""
    tall = plan.library.local.plan(X)
    Q, R = tall.ops.evaluate(tall.apply(Thin(check=False), tall.load(X)))
    return Q, R, tall.rounding(R).noise


def _from_lower(ops: Algebra, rank: Array, L: Array, V: Array, P: Array) -> Decomposition:
    """Return the decomposition P L V^H, in the reversed order in which L is upper."""
    xp = ops.xp
    # The products are copies, where a reversed view would not suit every library.
    T, V, P = xp.flip(L, axis=(-2, -1)), xp.flip(V, axis=-1) * 1, xp.flip(P, axis=-1) * 1
    return Decomposition(rank, T, ops.matmul(_left_inverse(ops, T), ops.adjoint(P)), V, P)


def _by_svd(plan: Plan, R: Array, norms: Array, cutoff: float) -> Decomposition:
    """Return the decomposition at any rank. `cutoff` is the `rtol` in force."""
    ops, xp, (k, n) = plan.ops, plan.ops.xp, R.shape[-2:]
    finite = _everywhere(ops, xp.isfinite(norms))
    norms = xp.where(finite & (norms > 0), norms, 1.0)
    S = xp.where(finite, R, xp.zeros_like(R)) / norms
    U, sigma, _ = ops.svd(S if k == n else ops.adjoint(_tall_qr(plan, ops.adjoint(S))[1]))
    sigma = sigma[..., None, :]
    kept = sigma > cutoff * sigma[..., :1]
    if k == n:
        # A zero pivot lowers the rank, even if the SVD leaves more than a very small rtol.
        regular = _everywhere(ops, ops.diagonal(S)[..., None] != 0)
        kept = kept & (regular | (xp.arange(k, device=ops.device) < k - 1))
    mask = xp.astype(kept, R.dtype)

    # Clearing n columns must not bring down a singular value that is kept.
    least = xp.min(xp.where(kept, sigma, 1.0), axis=-1, keepdims=True)
    level = xp.minimum(least / (2 * (1.0 * n) ** 0.5), 0 * least + plan.rounding(R).noise)
    Z, V, L = _graded_factors(plan, ops.inner(U * mask, S), norms, level)

    # 0 / 0 where R is not finite. A constant NaN would set off jax_debug_nans.
    sound = xp.astype(finite, R.dtype)
    P = ops.matmul(U, Z) * mask * (sound / sound)
    rank = xp.astype(xp.sum(xp.astype(kept, xp.int32), axis=-1, keepdims=True), xp.int32)
    rank = rank - xp.astype(~finite, xp.int32)
    padded = ops.adjoint(L) + ops.identity(L) * (1 - mask)
    return _from_lower(ops, rank, padded, V * mask, P)


def _graded_factors(
    plan: Plan, H: Array, norms: Array, level: Array
) -> tuple[Array, Array, Array]:
    """Return a unitary Z, an orthonormal V and an upper L, with H * norms = Z L^H V^H.

    Each column has an error that is small beside its own norm. What remains of a column
    of H counts as zero once it is down to `level`. The zero rows of H, which come last,
    stay last in L^H.
    """
    ops, xp, library = plan.ops, plan.ops.xp, plan.library.local
    logs = xp.log(norms)
    logs = logs - xp.max(logs, axis=-1, keepdims=True)
    # Above 1, the smallest column is down among the rounding errors of the largest.
    log_noise = math.log(PIVOT_NOISE * plan.rounding(H).eps)
    excess, first = xp.min(logs, axis=-1, keepdims=True) / log_noise, None
    if not (library.cheap_reads and library.all_true(excess <= 1)):
        # The noise of a large column would be taken for a pivot before a small column.
        # A round with the sizes drawn together leaves exact zeros in its place.
        weights = xp.exp(logs / xp.where(excess > 1, excess, 1.0))
        first, R, order = _cleared_qr(plan, H, weights, level)
        H = ops.take_columns(R, ops.inverse_order(order))
    Z, R, order = _cleared_qr(plan, H, norms, level)
    X = ops.adjoint(R * ops.take_columns(norms, order))
    householder = library.plan(X).route.householder
    V, L = ops.qr(X) if householder.trusts_orgqr else factorise_thin(ops, householder, X)
    V = ops.adjoint(ops.take_columns(ops.adjoint(V), ops.inverse_order(order)))
    return Z if first is None else ops.matmul(first, Z), V, L


def _cleared_qr(plan: Plan, H: Array, weights: Array, level: Array) -> tuple[Array, ...]:
    """Return Q, R and the order for H, with the pivots of ``H * weights``."""
    ops, xp = plan.ops, plan.ops.xp
    (order,) = plan.library.local.plan(H).apply(Pivots(), H * weights)
    Q, R = ops.qr(ops.take_columns(H, order))
    squares = xp.abs(R) ** 2
    remainders = ops.matmul(ops.triu(xp.ones_like(squares[..., : R.shape[-2]])), squares)
    return Q, xp.where(remainders > level * level, R, xp.zeros_like(R)), order

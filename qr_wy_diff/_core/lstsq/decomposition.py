"""The rank of a matrix, and its complete orthogonal decomposition.

The rank is that of S, which is A with columns of norm one, so the units of the columns do
not reach it. One QR factorisation proves most matrices to have full rank. It cannot tell
a small singular value from the rounding of its own long sums, though. So any other matrix
is turned onto the singular vectors that R suggests, and factorised again. The error of
each column is relative to its norm, and the doubtful directions are now short columns.

With `rcond` the rank is that of A as it is, for which the SVD of R is enough.
"""

from typing import NamedTuple

from ..formulas.factors import factorise_thin
from ..formulas.least_squares import InverseFactors
from ..formulas.truncation import Spectrum
from ..protocol.algebra import Algebra
from ..protocol.library import Plan
from ..protocol.matrices import Tall, Triangular, lower, upper
from ..rules.factorisations import Thin
from ..tolerances import COLUMN_SPREAD, FEW_ROUNDINGS, HARMLESS_MISFIT, rank_cut
from ..types import Array
from .least_norm import graded_factors


class Decomposition(NamedTuple):
    """A D = Q P T V^H, where `inverse` holds the rest."""

    #: An int32 for each matrix, of shape (..., 1, 1). It is -1 if A is not finite.
    rank: Array
    T: Triangular
    inverse: InverseFactors
    #: Only `truncated` gives one.
    spectrum: Spectrum | None = None


def _left_inverse(ops: Algebra, T: Triangular) -> Array:
    """Return the K with a small K T - I, for which K c is as accurate as a solve.

    The columns of T must be of like size, or the ratio of two might underflow.
    """
    return ops.adjoint(ops.invert(Triangular(ops.adjoint(T.matrix), not T.lower)).matrix)


def _scaled_inverse(ops: Algebra, T: Triangular) -> Array:
    """Do as `_left_inverse` does, for columns of any sizes."""
    sizes = ops.column_sizes(T.matrix)
    return _left_inverse(ops, Triangular(T.matrix / sizes, T.lower)) / ops.adjoint(sizes)


def _everywhere(ops: Algebra, found: Array) -> Array:
    return ops.xp.all(found, axis=(-2, -1), keepdims=True)


def _rank(ops: Algebra, kept: Array, finite: Array) -> Array:
    """Count the singular values that are kept. Where A is not finite, none is."""
    xp = ops.xp
    count = xp.sum(xp.astype(kept, xp.int32), axis=-1, keepdims=True)
    return xp.astype(count, xp.int32) - xp.astype(~finite, xp.int32)


def _tall_qr(plan: Plan, X: Array) -> tuple[Array, Array, float]:
    """Return the thin factors and their noise, by a route whose long sums have a level."""
    tall = plan.library.local.plan(X)
    Q, R = tall.ops.evaluate(tall.apply(Thin(check=False), tall.load(X)))
    return Q, R, tall.rounding(R).noise


def _from_lower(ops: Algebra, P: Array, L: Array, V: Array) -> tuple[Array, ...]:
    """Return T, K, V and P for P L V^H, in the reversed order in which L is upper."""
    xp = ops.xp
    # The products are copies, where a reversed view would not suit every library.
    T, V, P = xp.flip(L, axis=(-2, -1)), xp.flip(V, axis=-1) * 1, xp.flip(P, axis=-1) * 1
    return T, ops.matmul(_scaled_inverse(ops, upper(T)), ops.adjoint(P)), V, P


def _suits_rows(ops: Algebra, squares: Array, largest: Array, size: Array, m: int) -> Array:
    """Return where a wide matrix, with these squares of its columns, may go by rows.

    The error of each column is then that of the `largest`. So the small ones must have
    little share in the row space, for a pseudo-inverse whose squared norm is `size`. Nor
    may a tiny one be among the first m, where the reflections would add to its coefficient.
    """
    xp, least = ops.xp, largest / COLUMN_SPREAD**2
    small = xp.sum(xp.where(squares > least, 0.0, squares), axis=-1, keepdims=True)
    leads = _everywhere(ops, squares[..., :m] * COLUMN_SPREAD**2 > least)
    return (small * size < 0.5) & leads


def at_full_rank(plan: Plan, A: Tall, rtol: float | None) -> tuple[Decomposition, Array]:
    """Return the decomposition that holds at full rank, and where that rank is clear."""
    ops, xp, (*batch, m, n) = plan.ops, plan.ops.xp, A.shape
    rank = xp.full((*batch, 1, 1), min(m, n), dtype=xp.int32, device=ops.device)
    if 0 in A.shape:
        Q, R = factorise_thin(ops, plan.route.householder, A)
        R_nn = R[..., : min(m, n)]
        inverse = InverseFactors(Q, -R_nn, -ops.adjoint(R))
        return Decomposition(rank, upper(R_nn), inverse), rank >= 0

    def squared_norm(x: Array) -> Array:
        return xp.sum(ops.column_squares(x), axis=-1)[..., None, None]

    def is_clear(size: Array, noise: float) -> Array:
        """The squared singular values of S lie between 1 / `size` and n."""
        return size * (n * (rank_cut(plan.rounding(R).eps, rtol) + noise) ** 2) < 1

    if m >= n:
        Q, R = factorise_thin(ops, plan.route.householder.for_any_signs(), A)
        norms = ops.column_norms(R)
        K = _left_inverse(ops, upper(R / norms))
        found = Decomposition(rank, upper(R), InverseFactors(Q, K / ops.adjoint(norms)))
        return found, is_clear(squared_norm(K), plan.rounding(R).noise)
    V, R, noise = _tall_qr(plan, ops.adjoint(A))
    T, Q = lower(ops.adjoint(R)), ops.identity(R) + ops.zeros(R.shape, R)
    K = _scaled_inverse(ops, T)
    # Squares that leave the range make the rank unclear.
    squares, size = ops.column_squares(A)[..., None, :], squared_norm(K)
    largest = xp.max(squares, axis=-1, keepdims=True)
    clear = is_clear(size * largest, noise) & _suits_rows(ops, squares, largest, size, m)
    return Decomposition(rank, T, InverseFactors(Q, K, V)), clear


def _right_vectors(ops: Algebra, x: Array) -> Array:
    return ops.adjoint(ops.svd(ops.finite(x))[2])


def _factorise_again(plan: Plan, A: Tall, R: Array, scale: Array) -> tuple[Array, ...]:
    """Return an orthonormal Q and V and a square C, with S = Q C V^H, and then Q^H S."""
    ops, (m, n) = plan.ops, A.shape[-2:]
    if m >= n:
        V = _right_vectors(ops, R * scale)
        turned = ops.renew(ops.matmul(A * scale, V))
        Q, C = factorise_thin(ops, plan.route.householder, turned)
        return Q, C, V, ops.matmul(C, ops.adjoint(V))
    X = ops.adjoint(A * scale)
    Q = _right_vectors(ops, _tall_qr(plan, X)[1])
    turned = ops.matmul(X, Q)
    V, C_H, _ = _tall_qr(plan, turned)
    return Q, ops.adjoint(C_H), V, ops.adjoint(turned)


def _keeps_the_fit(
    ops: Algebra, X: Array, errors: Array, sigma: Array, kept: Array, eps: float
) -> Array:
    """Return where the solutions X, for the left singular vectors of S, fit them well.

    Each column of S is off by its entry of `errors`, by what was dropped and by rounding,
    and X multiplies that. The solutions in the scaled columns have the sizes 1 / `sigma`.
    """
    xp, largest = ops.xp, sigma[..., :1]
    dropped = xp.max(xp.where(kept, 0.0, sigma), axis=-1, keepdims=True)
    errors = xp.maximum(errors, dropped / xp.where(largest > 0, largest, 1.0))
    misfit = xp.sqrt(ops.column_squares(ops.adjoint(errors + eps) * X))[..., None, :]
    harmless = (misfit <= eps**HARMLESS_MISFIT) | (misfit * sigma <= FEW_ROUNDINGS * eps)
    return _everywhere(ops, harmless)


def at_any_rank(plan: Plan, A: Tall, R: Array, rtol: float | None) -> Decomposition:
    """Return the decomposition without the directions in which S is below the cut.

    R is the T of `at_full_rank`. The solution is that of least norm in the given units
    if it fits as well as that of least norm in the scaled columns, and else the latter.
    """
    ops, xp, (m, n) = plan.ops, plan.ops.xp, A.shape[-2:]
    eps, tiny = plan.rounding(R).eps, float(xp.finfo(R.dtype).smallest_normal)
    norms = ops.column_norms(R if m >= n else A)
    finite, used = _everywhere(ops, xp.isfinite(norms)), norms > 0
    norms = xp.where(finite & used, norms, 1.0)
    # On CuPy, clip would index by masks, which makes the host wait.
    norms = xp.where(norms < tiny, tiny, xp.where(norms > 1 / tiny, 1 / tiny, norms))
    Q, C, V, S = _factorise_again(plan, A, R, 1 / norms)
    C, V, S = (xp.where(finite, x, xp.zeros_like(x)) for x in (C, V, S))

    _, sigma, Z_H = ops.svd(C)
    sigma, Z = sigma[..., None, :], ops.adjoint(Z_H)
    kept = sigma > rank_cut(eps, rtol) * sigma[..., :1]
    rank, mask = _rank(ops, kept, finite), xp.astype(kept, R.dtype)
    padding = ops.identity(C) * (1 - mask)

    # The SVD only chooses the directions. Its errors would be those of the largest.
    P, T = ops.qr(ops.matmul(C, Z))
    P, T = P * mask, T * mask + padding
    V = ops.matmul(V, Z) * mask * xp.astype(ops.adjoint(used), R.dtype)
    scaled = T, ops.matmul(_left_inverse(ops, upper(T)), ops.adjoint(P)), V, P

    least = xp.min(xp.where(kept, sigma, 1.0), axis=-1, keepdims=True)
    Z, V, L, errors = graded_factors(plan, ops.inner(P, S), norms, least)
    given = _from_lower(ops, ops.matmul(P, Z) * mask, ops.adjoint(L) + padding, V * mask)

    # The solution in the given units, with each left singular vector as b.
    X = ops.matmul(given[2], ops.matmul(given[1], P)) * ops.adjoint(norms)
    fits = _keeps_the_fit(ops, X, errors, sigma, kept, eps) & (rank < n)

    T, K, V, P = (xp.where(fits, *pair) for pair in zip(given, scaled, strict=True))
    mark = ops.one_or_nan(finite, R)
    K, P = K * mark, P * mark
    inverse = InverseFactors(Q, K, V, P, xp.where(fits, 0.0, 1 / norms))
    return Decomposition(rank, upper(T), inverse)


def is_above_rcond(ops: Algebra, full: Decomposition, rcond: float) -> Array:
    """Return where no singular value can be below `rcond` times the largest."""
    xp = ops.xp
    size = xp.max(ops.column_sizes(full.T.matrix), axis=-1, keepdims=True)
    most, inverse_least = (
        xp.sum(ops.column_squares(x), axis=-1)[..., None, None]
        for x in (full.T.matrix / size, full.inverse.K * size)
    )
    return xp.sqrt(most * inverse_least) * rcond < 1


def truncated(ops: Algebra, full: Decomposition, rcond: float) -> Decomposition:
    """Return the decomposition without the singular values below `rcond` times the largest.

    `full` is that of `at_full_rank`, and it stays where none is dropped.
    """
    xp, T, (Q, K, V, _, _) = ops.xp, full.T.matrix, full.inverse
    identity, finite = ops.identity(T), _everywhere(ops, xp.isfinite(T))
    V, P = identity if V is None else V, identity
    U, sigma, Z_H = ops.svd(ops.finite(T))
    sigma, Z = sigma[..., None, :], ops.matmul(V, ops.adjoint(Z_H))
    # At a pivot of zero the last singular value is rounding, however small `rcond` is.
    is_last = ops.indices(T.shape[-1], T) == T.shape[-1] - 1
    regular = _everywhere(ops, ops.diagonal(T)[..., None, :] != 0)
    kept = (sigma >= rcond * sigma[..., :1]) & (sigma > 0) & (regular | ~is_last) & finite

    pivots = xp.where(kept, sigma, 1.0)
    mask = xp.astype(kept, T.dtype) * ops.one_or_nan(finite, T)
    cut = identity * pivots, ops.adjoint(U * mask / pivots), Z * mask, U * mask
    whole = _everywhere(ops, kept)
    T, K, V, P = (xp.where(whole, *pair) for pair in zip((T, K, V, P), cut, strict=True))
    rank = _rank(ops, kept, finite)
    inverse, spectrum = InverseFactors(Q, K, V, P), Spectrum(U, sigma, Z)
    return Decomposition(rank, Triangular(T, full.T.lower), inverse, spectrum)

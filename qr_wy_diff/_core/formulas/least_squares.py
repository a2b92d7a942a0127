"""The least-squares solution of least norm, and its derivative at constant rank.

With r = B - A x, W = dB - dA x and the projector N = I - A^+ A onto the null space,

    dx = A^+ (W + A^+^H dA^H r) + N dA^H A^+^H x,
    dr = W - A A^+ (W + A^+^H dA^H r),
    d rss = 2 Re r^H W, for each column.

The pseudo-inverse is held as its `InverseFactors`, so for s right-hand sides
all this costs O(mns). The factors have tangents too, which only a second derivative
needs. They turn neither basis within its own span:

    dQ = (I - A A^+) dA V K,        dK = -K Q^H dA V K,        dV = N dA^H Q K^H.

Where the norm is taken in the scaled columns, the same holds for A D and D^-1 x. The norms
of the columns then grow at the rates G = -D^-1 dD, which adds -2 N G x to dx, V^H G V K
to dK and -N G V to dV.

Each reverse rule is its forward rule read backwards. None stands for a tangent or a
cotangent that is zero.
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, upper
from ..types import Array


class InverseFactors(NamedTuple):
    """(A D)^+ = V K Q^H, where Q P and V are orthonormal bases of its two ranges.

    Both are padded to k columns with zeros. None stands for an identity.
    """

    Q: Tall
    K: Array
    V: Array | None = None
    P: Array | None = None
    #: As a row, the reciprocal norms of the columns if D holds them, and zeros if D is I.
    scale: Array | None = None

    def units(self, ops: Algebra) -> Array | None:
        """Return the diagonal of D as a column."""
        scale = self.scale
        return None if scale is None else ops.adjoint(ops.xp.where(scale > 0, scale, 1.0))


class Solution(NamedTuple):
    """The solution, the residual, and as a row the sums of its squares."""

    x: Array
    r: Tall
    rss: Array


class Scalings(NamedTuple):
    """Constants that change no exact result, but keep the computed ones accurate."""

    #: The sizes of the columns of r and of D^-1 x, and the size of K. Without them dA^H r
    #: or A^+^H x might leave the range of the type.
    r_size: Array
    x_size: Array | None = None
    K_size: Array | None = None
    #: As a column, 0 for each coordinate that has no share in the null space, and else 1.
    free: Array | None = None
    #: The value of V in the rows that are not free, and zero in the others.
    V_fixed: Array | None = None


class LstsqPoint(NamedTuple):
    """Where a derivative is taken. A is needed only beside a `scale`, for dA."""

    A: Tall | None
    inverse: InverseFactors
    solution: Solution
    scalings: Scalings


def _times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.matmul(M, z)


def _adjoint_times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.inner(M, z)


def _scaled(D: Array | None, z: Array) -> Array:
    return z if D is None else D * z


def _plus(x: Array | None, w: Array) -> Array:
    return w if x is None else x + w


def _in_range(ops: Algebra, P: Array | None, c: Array) -> Array:
    """Return the part of c for which Q c lies in the range of A."""
    return _times(ops, P, _adjoint_times(ops, P, c))


def _in_null_space(ops: Algebra, V: Array, scalings: Scalings, z: Array) -> Array:
    """Return N z, where the entries of z may be as far apart as the columns of A.

    What rounding leaves of a large entry would swamp the result. So a vector in the range
    of V first takes out those that are not free, exactly. The others take two rounds.
    """
    z = z * scalings.free - ops.matmul(V - scalings.V_fixed, ops.inner(scalings.V_fixed, z))
    for _ in range(2):
        z = z - ops.matmul(V, ops.inner(V, z))
    return z


def _multipliers(ops: Algebra, point: LstsqPoint, D: Array | None) -> tuple[Array, Tall]:
    """Return D^-1 x over its size, and the y for which that is (A D)^H y K_size."""
    (Q, K, V, *_), x, scalings = point.inverse, point.solution.x, point.scalings
    x = (x if D is None else x / D) / scalings.x_size
    return x, ops.matmul(Q, ops.inner(K / scalings.K_size, ops.inner(V, x)))


def _growth(ops: Algebra, point: LstsqPoint, dA: Tall) -> Array:
    """Return the diagonal of G as a column."""
    scale: Array = point.inverse.scale
    return ops.adjoint(ops.real_dots(point.A * scale, dA) * scale)


def _growth_vjp(ops: Algebra, point: LstsqPoint, G_bar: Array) -> Tall:
    """Return the cotangent of A from that of the diagonal of G, as a row."""
    scale: Array = point.inverse.scale
    return (point.A * scale) * (G_bar * scale)


def _row_dots(ops: Algebra, x: Array, w: Array) -> Array:
    return ops.real_dots(ops.adjoint(x), ops.adjoint(w))


def solve(ops: Algebra, inverse: InverseFactors, T: Array, B: Tall) -> tuple[Array, Tall]:
    """Return x and r, where A D = Q P T V^H with an upper triangular T.

    A product with K = T^-1 P^H would not be backward stable, as substitution is.
    """
    Q, _, V, P, _ = inverse
    c = _adjoint_times(ops, P, ops.inner_by_blocks(Q, B))
    T, c = ops.same_batch([T, c])
    x = _scaled(inverse.units(ops), _times(ops, V, ops.substitute(upper(T), c)))
    return x, ops.add_product(B, Q, -_times(ops, P, c))


def solution_jvp(
    ops: Algebra, point: LstsqPoint, dA: Tall | None, dB: Tall | None
) -> Solution:
    """Return the tangents of the solution. One of dA and dB may be None."""
    _, (Q, K, V, P, _), (x, r, _), scalings = point
    D = point.inverse.units(ops)
    W = dB if dA is None else ops.add_product(dB, dA, -x)
    c, null_part = ops.inner_by_blocks(Q, W), None
    if dA is not None:
        z = _scaled(D, ops.adjoint(ops.inner_by_blocks(r * (1 / scalings.r_size), dA)))
        c = c + ops.inner(K, _adjoint_times(ops, V, z)) * scalings.r_size
        if V is not None:
            unit_x, y = _multipliers(ops, point, D)
            z = ops.adjoint(ops.inner_by_blocks(y, dA))
            if D is not None:
                z = D * z - 2 * _growth(ops, point, dA) * unit_x / scalings.K_size
            null_part = (
                _in_null_space(ops, V, scalings, z) * scalings.K_size * scalings.x_size
            )
    dx = _scaled(D, _plus(null_part, _times(ops, V, ops.matmul(K, c))))
    dr = ops.add_product(W, Q, -_in_range(ops, P, c))
    return Solution(dx, dr, 2 * ops.real_dots(r, W))


def solution_vjp(
    ops: Algebra, point: LstsqPoint, cotangents: Solution, with_a: bool = True
) -> tuple[Tall | None, Tall]:
    """Return the cotangent of A, if that is wanted, and the cotangent of B."""
    _, (Q, K, V, P, _), (x, r, _), scalings = point
    D, (x_bar, r_bar, rss_bar) = point.inverse.units(ops), cotangents
    W_bar = r_bar if rss_bar is None else _plus(r_bar, r * (2 * rss_bar))
    c_bar = None if r_bar is None else -_in_range(ops, P, ops.inner_by_blocks(Q, r_bar))
    if x_bar is not None:
        x_bar = _scaled(D, x_bar)
        c_bar = _plus(c_bar, ops.inner(K, _adjoint_times(ops, V, x_bar)))
    if c_bar is not None:
        W_bar = ops.add_product(W_bar, Q, c_bar)
    if not with_a:
        return None, W_bar

    # The cotangent of A is the sum of X Z^H over these pairs, each of rank s.
    pairs, by_norms = [(W_bar, -x)], None
    if c_bar is not None:
        Z = _scaled(D, _times(ops, V, ops.matmul(K, c_bar * scalings.r_size)))
        pairs.append((r * (1 / scalings.r_size), Z))
    if V is not None and x_bar is not None:
        unit_x, y = _multipliers(ops, point, D)
        Z = _in_null_space(ops, V, scalings, x_bar) * scalings.x_size
        pairs.append((y, _scaled(D, Z * scalings.K_size)))
        if D is not None:
            by_norms = _growth_vjp(ops, point, -2 * _row_dots(ops, unit_x, Z))
    return _plus(by_norms, ops.sum_of_products(pairs)), W_bar


def factors_jvp(ops: Algebra, point: LstsqPoint, dA: Tall) -> InverseFactors:
    """Return the tangents of the factors of the pseudo-inverse. P is constant."""
    (Q, K, V, P, scale), D = point.inverse, point.inverse.units(ops)
    VK = _times(ops, V, K)
    moved = ops.matmul(dA, _scaled(D, VK))
    F = ops.inner_by_blocks(Q, moved)
    dQ, dK = ops.add_product(moved, Q, -_in_range(ops, P, F)), -ops.matmul(K, F)
    if V is None:
        return InverseFactors(dQ, dK)
    Z, d_scale = ops.adjoint(ops.matmul(K, ops.inner_by_blocks(Q, dA))), None
    if scale is not None:
        G = _growth(ops, point, dA)
        Z, dK, d_scale = D * Z - G * V, dK + ops.inner(V, G * VK), -scale * ops.adjoint(G)
    return InverseFactors(dQ, dK, _in_null_space(ops, V, point.scalings, Z), None, d_scale)


def factors_vjp(ops: Algebra, point: LstsqPoint, cotangents: InverseFactors) -> Tall | None:
    """Return the cotangent of A from those of the factors of the pseudo-inverse."""
    (Q, K, V, P, scale), (Q_bar, K_bar, V_bar, _, scale_bar) = point.inverse, cotangents
    D, VK = point.inverse.units(ops), _times(ops, V, K)
    pairs, G_bar = [], None
    F_bar = None if K_bar is None else -ops.inner(K, K_bar)
    if Q_bar is not None:
        F_bar = _plus(F_bar, -_in_range(ops, P, ops.inner_by_blocks(Q, Q_bar)))
    if F_bar is not None:
        pairs.append((ops.add_product(Q_bar, Q, F_bar), _scaled(D, VK)))
    if V is not None and V_bar is not None:
        Z = _in_null_space(ops, V, point.scalings, V_bar)
        pairs.append((Q, ops.matmul(_scaled(D, Z), K)))
        G_bar = None if D is None else -_row_dots(ops, V, Z)
    A_bar = ops.sum_of_products(pairs) if pairs else None
    if D is not None and K_bar is not None:
        G_bar = _plus(G_bar, _row_dots(ops, VK, ops.matmul(V, K_bar)))
    if scale is not None and scale_bar is not None:
        G_bar = _plus(G_bar, -scale * scale_bar)
    return A_bar if G_bar is None else _plus(A_bar, _growth_vjp(ops, point, G_bar))

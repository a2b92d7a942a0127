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

With weights w on the rows, all this holds for the matrix sqrt(w) A, but the root has no
derivative at zero. So Q and r stand for w U and w e, where U = A V K and e = B - A x. The
formulas keep their form, with w W for W in dr and w dA for dA in dQ. A tangent dw adds

    A^H dw e to dA^H r,        dw e to dr,        dw U to dQ,
    dw |e|^2 to d rss,        U^H dw U / 2 to Q^H dA V K.

Each reverse rule is its forward rule read backwards. None stands for a tangent or a
cotangent that is zero.
"""

from typing import NamedTuple

from ..protocol.algebra import Algebra
from ..protocol.matrices import Tall, Triangular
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
    """Where a derivative is taken. Without weights, A is needed only beside a `scale`."""

    A: Tall | None
    inverse: InverseFactors
    solution: Solution
    scalings: Scalings
    #: The weights as a column, and the B that goes with A. Both are plain arrays.
    w: Array | None = None
    B: Array | None = None


class Tangents(NamedTuple):
    """The tangents of the arguments, or their cotangents."""

    A: Tall | None
    B: Tall | None = None
    w: Array | None = None

    def plus(self, other: "Tangents") -> "Tangents":
        return Tangents(*map(_plus, self, other))


def _times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.matmul(M, z)


def _adjoint_times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.inner(M, z)


def scaled(D: Array | None, z: Array) -> Array:
    """Return `z` times the column D, where None is one."""
    return z if D is None else D * z


def _plus(x: Array | None, y: Array | None) -> Array:
    return y if x is None else x if y is None else x + y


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


def row_dots(ops: Algebra, x: Array, y: Array) -> Array:
    """Return the real part of the inner product of each pair of rows, as a row."""
    return ops.real_dots(ops.adjoint(x), ops.adjoint(y))


def _unweighted_residual(ops: Algebra, point: LstsqPoint) -> Array:
    return ops.add_product(point.B, point.A, -point.solution.x)


def _growth(ops: Algebra, point: LstsqPoint, dA: Tall | None, dw: Array | None) -> Array:
    """Return the diagonal of G as a column."""
    scale: Array = point.inverse.scale
    unit, G = point.A * scale, None
    if dA is not None:
        G = ops.real_dots(scaled(point.w, unit), dA) * scale
    if dw is not None:
        G = _plus(G, ops.real_dots(unit, dw * unit) / 2)
    return ops.adjoint(G)


def _growth_vjp(ops: Algebra, point: LstsqPoint, G_bar: Array, with_w: bool) -> Tangents:
    """Return the cotangents of A and w from that of the diagonal of G, as a row."""
    scale: Array = point.inverse.scale
    unit = point.A * scale
    w_bar = ops.adjoint(row_dots(ops, unit, unit * G_bar)) / 2 if with_w else None
    return Tangents(scaled(point.w, unit) * (G_bar * scale), None, w_bar)


def solve(
    ops: Algebra, inverse: InverseFactors, T: Triangular, B: Tall
) -> tuple[Array, Tall]:
    """Return x and r, where A D = Q P T V^H.

    A product with K = T^-1 P^H would not be backward stable, as substitution is.
    """
    Q, _, V, P, _ = inverse
    c = _adjoint_times(ops, P, ops.inner_by_blocks(Q, B))
    matrix, c = ops.same_batch([T.matrix, c])
    z = ops.substitute(Triangular(matrix, T.lower), c)
    x = scaled(inverse.units(ops), _times(ops, V, z))
    return x, ops.add_product(B, Q, -_times(ops, P, c))


def solution_jvp(ops: Algebra, point: LstsqPoint, tangents: Tangents) -> Solution:
    """Return the tangents of the solution. Not all of the `tangents` may be None."""
    (Q, K, V, P, _), (x, r, _), scalings = point.inverse, point.solution, point.scalings
    (dA, dB, dw), D = tangents, point.inverse.units(ops)
    W = dB if dA is None else ops.add_product(dB, dA, -x)
    c = dr = drss = z = None
    if W is not None:
        c, dr = ops.inner_by_blocks(Q, W), scaled(point.w, W)
        drss = 2 * ops.real_dots(r, W)
    if dA is not None:
        z = ops.inner_by_blocks(r * (1 / scalings.r_size), dA)
    if dw is not None:
        e = _unweighted_residual(ops, point)
        z = _plus(z, ops.inner_by_blocks(dw * e / scalings.r_size, point.A))
        dr, drss = _plus(dr, dw * e), _plus(drss, ops.real_dots(e, dw * e))
    null_part = None
    if z is not None:
        z = _adjoint_times(ops, V, scaled(D, ops.adjoint(z)))
        c = _plus(c, ops.inner(K, z) * scalings.r_size)
    if V is not None and (dA is not None or (dw is not None and D is not None)):
        unit_x, y = _multipliers(ops, point, D)
        z = None if dA is None else scaled(D, ops.adjoint(ops.inner_by_blocks(y, dA)))
        if D is not None:
            z = _plus(z, -2 * _growth(ops, point, dA, dw) * unit_x / scalings.K_size)
        # Transposed, the sizes come first, and might overflow where there is no null space.
        has_null = ops.xp.any(scalings.free != 0, axis=-2, keepdims=True)
        size = ops.xp.where(has_null, scalings.x_size, 0.0)
        null_part = _in_null_space(ops, V, scalings, z) * scalings.K_size * size
    dx = scaled(D, _plus(null_part, _times(ops, V, ops.matmul(K, c))))
    return Solution(dx, ops.add_product(dr, Q, -_in_range(ops, P, c)), drss)


def solution_vjp(
    ops: Algebra, point: LstsqPoint, cotangents: Solution, with_a: bool, with_w: bool
) -> Tangents:
    """Return the cotangent of B, and those of A and w if they are wanted."""
    (Q, K, V, P, _), (x, r, _), scalings = point.inverse, point.solution, point.scalings
    D, (x_bar, r_bar, rss_bar) = point.inverse.units(ops), cotangents
    W_bar = None if r_bar is None else scaled(point.w, r_bar)
    if rss_bar is not None:
        W_bar = _plus(W_bar, r * (2 * rss_bar))
    c_bar = None if r_bar is None else -_in_range(ops, P, ops.inner_by_blocks(Q, r_bar))
    if x_bar is not None:
        x_bar = scaled(D, x_bar)
        c_bar = _plus(c_bar, ops.inner(K, _adjoint_times(ops, V, x_bar)))
    if c_bar is not None:
        W_bar = ops.add_product(W_bar, Q, c_bar)
    if not (with_a or with_w):
        return Tangents(None, W_bar)

    # The cotangent of A is the sum of X Z^H over these pairs, each of rank s.
    pairs, f_bar, others = [(W_bar, -x)], r_bar, Tangents(None)
    if c_bar is not None:
        Z = scaled(D, _times(ops, V, ops.matmul(K, c_bar * scalings.r_size)))
        pairs.append((r * (1 / scalings.r_size), Z))
        if with_w:
            f_bar = _plus(f_bar, ops.matmul(point.A, Z) / scalings.r_size)
    if V is not None and x_bar is not None:
        unit_x, y = _multipliers(ops, point, D)
        Z = _in_null_space(ops, V, scalings, x_bar) * scalings.x_size
        pairs.append((y, scaled(D, Z * scalings.K_size)))
        if D is not None:
            others = _growth_vjp(ops, point, -2 * row_dots(ops, unit_x, Z), with_w)
    w_bar = None
    if with_w:
        e = _unweighted_residual(ops, point)
        f_bar = f_bar if rss_bar is None else _plus(f_bar, e * rss_bar)
        w_bar = ops.adjoint(row_dots(ops, e, f_bar))
    return others.plus(
        Tangents(ops.sum_of_products(pairs) if with_a else None, W_bar, w_bar)
    )


def factors_jvp(ops: Algebra, point: LstsqPoint, tangents: Tangents) -> InverseFactors:
    """Return the tangents of the factors of the pseudo-inverse. P is constant."""
    (Q, K, V, P, scale), D = point.inverse, point.inverse.units(ops)
    (dA, _, dw), VK = tangents, _times(ops, V, K)
    dQ = F = Z = d_scale = None
    if dA is not None:
        moved = ops.matmul(dA, scaled(D, VK))
        dQ, F = scaled(point.w, moved), ops.inner_by_blocks(Q, moved)
    if dw is not None:
        U = ops.matmul(point.A, scaled(D, VK))
        dQ, F = _plus(dQ, dw * U), _plus(F, ops.inner_by_blocks(U, dw * U) / 2)
    dQ, dK = ops.add_product(dQ, Q, -_in_range(ops, P, F)), -ops.matmul(K, F)
    if V is not None and dA is not None:
        Z = scaled(D, ops.adjoint(ops.matmul(K, ops.inner_by_blocks(Q, dA))))
    if scale is not None:
        G = _growth(ops, point, dA, dw)
        Z = _plus(Z, -G * V)
        dK = dK + ops.inner(V, G * VK)
        d_scale = -scale * ops.adjoint(G)
    dV = None if Z is None else _in_null_space(ops, V, point.scalings, Z)
    return InverseFactors(dQ, dK, dV, None, d_scale)


def factors_vjp(
    ops: Algebra, point: LstsqPoint, cotangents: InverseFactors, with_w: bool
) -> Tangents:
    """Return the cotangents of A and w from those of the factors of the pseudo-inverse."""
    (Q, K, V, P, scale), (Q_bar, K_bar, V_bar, _, scale_bar) = point.inverse, cotangents
    D, VK = point.inverse.units(ops), _times(ops, V, K)
    pairs, G_bar, w_bar = [], None, None
    F_bar = None if K_bar is None else -ops.inner(K, K_bar)
    if Q_bar is not None:
        F_bar = _plus(F_bar, -_in_range(ops, P, ops.inner_by_blocks(Q, Q_bar)))
    if F_bar is not None:
        weighted = None if Q_bar is None else scaled(point.w, Q_bar)
        pairs.append((ops.add_product(weighted, Q, F_bar), scaled(D, VK)))
        if with_w:
            U = ops.matmul(point.A, scaled(D, VK))
            w_bar = ops.adjoint(row_dots(ops, U, ops.add_product(Q_bar, U, F_bar / 2)))
    if V is not None and V_bar is not None:
        Z = _in_null_space(ops, V, point.scalings, V_bar)
        pairs.append((Q, ops.matmul(scaled(D, Z), K)))
        G_bar = None if D is None else -row_dots(ops, V, Z)
    found = Tangents(ops.sum_of_products(pairs) if pairs else None, None, w_bar)
    if D is not None and K_bar is not None:
        G_bar = _plus(G_bar, row_dots(ops, VK, ops.matmul(V, K_bar)))
    if scale is not None and scale_bar is not None:
        G_bar = _plus(G_bar, -scale * scale_bar)
    return found if G_bar is None else found.plus(_growth_vjp(ops, point, G_bar, with_w))

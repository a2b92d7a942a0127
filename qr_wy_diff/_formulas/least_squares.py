"""The least-squares solution of least norm, and its derivative at constant rank.

With r = B - A x, W = dB - dA x and the projector N = I - A^+ A onto the null space,

    dx = A^+ (W + A^+^H dA^H r) + N dA^H A^+^H x,
    dr = W - A A^+ (W + A^+^H dA^H r),
    d rss = 2 Re r^H W, for each column.

The pseudo-inverse is held as its `InverseFactors`, so for s right-hand sides
all this costs O(mns). The factors have tangents too, which only a second derivative
needs. They turn neither basis within its own span:

    dQ = (I - A A^+) dA V K,        dK = -K Q^H dA V K,        dV = N dA^H Q K^H.

Each reverse rule is its forward rule read backwards. None stands for a tangent or a
cotangent that is zero.
"""

from typing import NamedTuple, TypeAlias

from .._protocol.algebra import Algebra
from .._protocol.matrices import Tall, upper
from .._types import Array

#: The sum of ``X @ Z^H`` over some pairs (X, Z).
Products: TypeAlias = list[tuple[Tall, Array]]


class InverseFactors(NamedTuple):
    """A^+ = V K Q^H, where Q P and V are orthonormal bases of the ranges of A and A^H.

    Both are padded to k columns with zeros. At full column rank they need no P and no V,
    and None may stand for that identity.
    """

    Q: Tall
    K: Array
    V: Array | None
    P: Array | None


class Solution(NamedTuple):
    """The solution, the residual, and as a row the sums of its squares."""

    x: Array
    r: Tall
    rss: Array


class Guards(NamedTuple):
    """Constants that change no exact result, but keep the computed ones accurate."""

    #: About the size of K. It keeps each term of the order of dA x, where dA^H r or
    #: A^+^H x might leave the range of the type.
    size: Array
    #: As a column, 0 for each coordinate that has no share in the null space, and else 1.
    free: Array | None = None
    #: The value of V in the rows that are not free, and zero in the others.
    V_fixed: Array | None = None


def _times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.matmul(M, z)


def _adjoint_times(ops: Algebra, M: Array | None, z: Array) -> Array:
    return z if M is None else ops.inner(M, z)


def _in_range(ops: Algebra, P: Array | None, c: Array) -> Array:
    """Return the part of c for which Q c lies in the range of A."""
    return _times(ops, P, _adjoint_times(ops, P, c))


def _in_null_space(ops: Algebra, V: Array, guards: Guards, z: Array) -> Array:
    """Return N z, where the entries of z may be as far apart as the columns of A.

    What rounding leaves of a large entry would swamp the result. So a vector in the range
    of V first takes out those that are not free, exactly. The others take two rounds.
    """
    z = z * guards.free - ops.matmul(V - guards.V_fixed, ops.inner(guards.V_fixed, z))
    for _ in range(2):
        z = z - ops.matmul(V, ops.inner(V, z))
    return z


def _multipliers(ops: Algebra, Q: Tall, K: Array, V: Array, x: Array) -> Tall:
    """Return y = A^+^H x, for which x = A^H y."""
    return ops.matmul(Q, ops.inner(K, ops.inner(V, x)))


def _plus(x: Array | None, w: Array) -> Array:
    return w if x is None else x + w


def solve(ops: Algebra, inverse: InverseFactors, T: Array, B: Tall) -> tuple[Array, Tall]:
    """Return x and r, where A = Q P T V^H with an upper triangular T.

    A product with K = T^-1 P^H would not be backward stable, as substitution is.
    """
    Q, _, V, P = inverse
    c = _adjoint_times(ops, P, ops.inner_by_blocks(Q, B))
    T, c = ops.same_batch([T, c])
    x = _times(ops, V, ops.substitute(upper(T), c))
    return x, ops.add_product(B, Q, -_times(ops, P, c))


def solution_jvp(
    ops: Algebra,
    inverse: InverseFactors,
    guards: Guards,
    solution: Solution,
    dA: Tall | None,
    dB: Tall | None,
) -> Solution:
    """Return the tangents of the solution. One of dA and dB may be None."""
    (Q, K, V, P), (x, r, _), size = inverse, solution, guards.size
    W = dB if dA is None else ops.add_product(dB, dA, -x)
    c, null_part = ops.inner_by_blocks(Q, W), None
    if dA is not None:
        unit_K = K / size
        dA_H_r = ops.adjoint(ops.inner_by_blocks(r * size, dA))
        c = c + ops.inner(unit_K, _adjoint_times(ops, V, dA_H_r))
        if V is not None:
            y = _multipliers(ops, Q, unit_K, V, x)
            null_part = (
                _in_null_space(ops, V, guards, ops.adjoint(ops.inner_by_blocks(y, dA)))
                * size
            )
    dx = _plus(null_part, _times(ops, V, ops.matmul(K, c)))
    dr = ops.add_product(W, Q, -_in_range(ops, P, c))
    return Solution(dx, dr, 2 * ops.real_dots(r, W))


def solution_vjp(
    ops: Algebra,
    inverse: InverseFactors,
    guards: Guards,
    solution: Solution,
    cotangents: Solution,
) -> tuple[Products, Tall]:
    """Return the cotangent of A, as at most three terms of rank s, and that of B."""
    (Q, K, V, P), (x, r, _), (x_bar, r_bar, rss_bar) = inverse, solution, cotangents
    size = guards.size
    W_bar = r_bar if rss_bar is None else _plus(r_bar, r * (2 * rss_bar))
    c_bar = None if r_bar is None else -_in_range(ops, P, ops.inner_by_blocks(Q, r_bar))
    if x_bar is not None:
        c_bar = _plus(c_bar, ops.inner(K, _adjoint_times(ops, V, x_bar)))
    A_bar: Products = []
    if c_bar is not None:
        W_bar, unit_K = ops.add_product(W_bar, Q, c_bar), K / size
        A_bar.append((r * size, _times(ops, V, ops.matmul(unit_K, c_bar))))
        if V is not None and x_bar is not None:
            y = _multipliers(ops, Q, unit_K, V, x)
            A_bar.append((y, _in_null_space(ops, V, guards, x_bar * size)))
    return [(W_bar, -x), *A_bar], W_bar


def factors_jvp(
    ops: Algebra, inverse: InverseFactors, guards: Guards, dA: Tall
) -> InverseFactors:
    """Return the tangents of the factors of A^+. P is constant."""
    Q, K, V, P = inverse
    moved = ops.matmul(dA, _times(ops, V, K))
    F = ops.inner_by_blocks(Q, moved)
    dQ = ops.add_product(moved, Q, -_in_range(ops, P, F))
    dV = None
    if V is not None:
        dV = _in_null_space(
            ops, V, guards, ops.adjoint(ops.matmul(K, ops.inner_by_blocks(Q, dA)))
        )
    return InverseFactors(dQ, -ops.matmul(K, F), dV, None)


def factors_vjp(
    ops: Algebra, inverse: InverseFactors, guards: Guards, cotangents: InverseFactors
) -> Products:
    """Return the cotangent of A from those of the factors of A^+."""
    (Q, K, V, P), (Q_bar, K_bar, V_bar, _) = inverse, cotangents
    F_bar = None if K_bar is None else -ops.inner(K, K_bar)
    if Q_bar is not None:
        F_bar = _plus(F_bar, -_in_range(ops, P, ops.inner_by_blocks(Q, Q_bar)))
    A_bar: Products = []
    if F_bar is not None:
        A_bar.append((ops.add_product(Q_bar, Q, F_bar), _times(ops, V, K)))
    if V is not None and V_bar is not None:
        A_bar.append((Q, ops.matmul(_in_null_space(ops, V, guards, V_bar), K)))
    return A_bar

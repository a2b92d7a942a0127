"""A ridge on a wide matrix in O(m^2 n), by way of m unknowns.

With the ridge mu / S_j on column j, the solution is x = S A^H y, where

    (w A S A^H + mu) y = w b.

This is smooth at w = 0 and at mu = 0, but it squares the condition number. So put
y = s C u, with s about sqrt(w) and C = R^-1 from the QR factorisation of
[sqrt(w) A sqrt(S), sqrt(mu) I]^H. Then Z = S A^H s C is about orthonormal, and

    (w A Z + mu s C) u = w b,        x = Z u

has the condition number of R. The solution does not depend on s and C, so they are
constants, and a framework that differentiates the products is right to any order.

Where mu is zero or lost in rounding, C spans only the independent rows. The equations are
then solved by least squares, for which each must be divided by sqrt(w).
"""

from ..formulas.least_squares import InverseFactors
from ..protocol.library import Library, Plan
from ..tolerances import DROPPED_SHARE
from ..types import Array
from .solves import Direct, Equations, SolveOptions


def growth(library: Library, x: Array) -> Array:
    """Return `x` over its own value: 1, with derivatives unless `x` is zero."""
    xp, value = library.xp, library.constant(x)
    return xp.where(value == 0, 1.0, x / xp.where(value == 0, 1.0, value))


def inverse_root(library: Library, X: Array, check: bool) -> tuple[Array, Array]:
    """Return a C for which X C has columns that are orthonormal or zero, and the rank."""
    ops, options = library.ops, SolveOptions(check, None, None, False, False, True)
    solve = Direct(library, options, Equations(X, X[..., :0]))
    K, V, P, scale = solve.plan.ops.evaluate(solve.results[5:])
    C = K if P is None else ops.matmul(K, P)
    C = C if V is None else ops.matmul(V, C)
    units = InverseFactors(None, K, V, P, scale).units(ops)
    return C if units is None else units * C, solve.rank


def _drops_a_column(plan: Plan, packed: Array) -> Array | None:
    """Return 1 where X C misses much of a row of X, which larger rows have swamped.

    `packed` is X above C, and the last m rows of X are the root of mu times I.
    """
    ops, xp, m = plan.library.ops, plan.library.xp, packed.shape[-1]
    is_low = xp.any(xp.all(packed[..., -m:, :] == 0, axis=-2), axis=-1)

    def test() -> Array:
        X, root = packed[..., : -2 * m, :], xp.abs(packed[..., -2 * m : 1 - 2 * m, :1])
        Q = ops.matmul(X, packed[..., -m:, :])
        missed = ops.add_product(X, Q, -ops.inner(Q, X))
        missed, sizes = (ops.column_norms(ops.adjoint(M)) for M in (missed, X))
        limit = float(xp.finfo(X.dtype).eps) ** DROPPED_SHARE * xp.maximum(sizes, root)
        return xp.astype(is_low & xp.any(missed > limit, axis=(-2, -1)), xp.int32)

    return plan.library.unless_all(~is_low, test)


class Dual:
    """The equations for u. `A` holds the value of sqrt(S), and `S` is its `growth`."""

    def __init__(
        self, library: Library, check: bool, A: Array, S: Array, w: Array | None, mu: Array
    ) -> None:
        ops, xp, constant = library.ops, library.xp, library.constant
        self._ops, self._A, self._S = ops, A, S
        root, X, m = xp.sqrt(constant(mu)), ops.adjoint(constant(A)), A.shape[-2]
        root_w = ops.zeros((1, 1), root) + 1 if w is None else xp.sqrt(constant(w))
        weighted = X if w is None else X * ops.adjoint(root_w)
        weighted = ops.stack_rows(weighted, ops.identity(X) * root)
        C, rank = inverse_root(library, weighted, check)
        #: Its adjoint gives the rows of the light columns, with the ridge, unit covariance.
        self.whitener = root_w * C
        self.rank = rank
        self.is_regular = regular = (rank == m) & (root > 0)
        packed = ops.stack_rows(weighted, C)
        lost = library.run_check(library.plan(packed), _drops_a_column, packed)
        #: Where the rank is low only because the columns differ in size. None is nowhere.
        self.is_lost = None if lost is None else lost[..., None, None] != 0

        s = left = root_w
        if w is not None:
            # A row that is light beside the ridge has the s at which it would not be.
            norms = ops.adjoint(ops.column_norms(X))
            least = xp.where(regular, root, 0.0) / xp.where(norms > 0, norms, 1.0)
            s = xp.maximum(root_w, least)
            left = xp.where(
                regular, w / xp.where(regular, s, 1.0), root_w * xp.sqrt(growth(library, w))
            )
        #: y is this times u.
        self.right = s * C
        self.Z_H = S * ops.matmul(ops.adjoint(self.right), A)
        L = left * ops.matmul(A, ops.adjoint(self.Z_H))
        L = L + xp.where(regular, mu, mu - constant(mu)) * C
        sizes = ops.adjoint(ops.column_sizes(ops.adjoint(constant(L))))
        sizes = xp.where(regular, sizes, 1.0)
        #: The equations are ``L u = left * b``.
        self.L, self.left = L / sizes, left / sizes

    def jvp(self, dA: Array) -> tuple[Array, Array]:
        """Return the tangents of L and of Z^H."""
        ops = self._ops
        dZ_H = self._S * ops.inner(self.right, dA)
        dL = ops.add_product(
            ops.matmul(dA, ops.adjoint(self.Z_H)), self._A, ops.adjoint(dZ_H)
        )
        return self.left * dL, dZ_H

    def vjp(self, L_bar: Array, Z_H_bar: Array) -> Array:
        """Return the cotangent of `A`."""
        ops, L_bar = self._ops, self.left * L_bar
        Z_H_bar = self._S * (Z_H_bar + ops.inner(L_bar, self._A))
        return ops.add_product(ops.matmul(L_bar, self.Z_H), self.right, Z_H_bar)

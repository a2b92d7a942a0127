"""The columns of a wide matrix that the `dual` equations cannot hold.

A column is *heavy* if it has no ridge, or is so large beside its ridge that its rounding
would swamp the others. Such columns F become right-hand sides of the dual equations, and
their coefficients solve the Schur complement of mu F^H y = ridge x_F. That is multiplied
from both sides by the inverse of its own factor R, so that nothing is squared.
"""

from ..protocol.library import Library
from ..tolerances import HEAVY_COLUMN
from ..types import Array
from .dual import Dual, growth, inverse_root


def heavy_columns(
    library: Library, a: Array, w: Array | None, ridge: Array, may_read: bool
) -> Array | None:
    """Return m columns that each pick a heavy one or are zero, or None for no such.

    Unless the host `may_read` the values, every call must provide for heavy columns, at
    twice the cost. That is done only under a ridge with an entry for each column.
    """
    ops, xp, (m, n) = library.ops, library.xp, a.shape[-2:]
    may_read = may_read and all(library.can_read(x) for x in (a, w, ridge) if x is not None)
    if ridge.shape[-2] == 1 and not may_read:
        return None
    a, root = library.constant(a), ops.adjoint(xp.sqrt(library.constant(ridge)))
    sizes = ops.column_norms(a if w is None else a * xp.sqrt(library.constant(w)))
    scores = xp.where(root == 0, float("inf"), sizes / xp.where(root == 0, 1.0, root))
    places = xp.argsort(-scores, axis=-1)[..., : m + 1]
    largest = ops.take_columns(scores, places[..., 0, :])
    # More of them than there are rows to fit would make their own equations wide.
    rows = m if w is None else xp.sum(xp.astype(w != 0, xp.int32), axis=-2, keepdims=True)
    is_spare = (ops.indices(m + 1, a) >= rows) & xp.isfinite(largest)
    usual = xp.max(xp.where(is_spare & (largest > 1), largest, 1.0), axis=-1, keepdims=True)
    usual = xp.maximum(usual, largest[..., -1:])
    is_heavy = largest / HEAVY_COLUMN > usual
    is_any = library.read(xp.any(is_heavy)) if may_read else None
    if is_any == 0 or (is_any is None and ridge.shape[-2] == 1):
        return None
    chosen = (ops.indices(n, a)[:, None] == places) & is_heavy
    return xp.astype(chosen[..., :-1], ridge.dtype)


class SchurComplement:
    """The `chosen` columns, whose part of x is ``basis @ z``. `solve` comes first."""

    def __init__(
        self,
        library: Library,
        check: bool,
        dual: Dual,
        a: Array,
        chosen: Array,
        ridge: Array,
        mu: Array,
    ) -> None:
        ops, xp, constant = library.ops, library.xp, library.constant
        self._ops, self._right, self._m = ops, dual.right, a.shape[-2]
        root = xp.sqrt(xp.where(mu > 0, constant(mu), 1.0))
        # A place that no column takes gets the ridge mu, and a coefficient of zero.
        is_unused = xp.sum(chosen, axis=-2, keepdims=True) == 0
        own = xp.sum(chosen * ridge, axis=-2, keepdims=True)
        own = ops.adjoint(xp.where(is_unused, root * root, own))
        chosen = xp.astype(chosen, a.dtype)
        F = ops.matmul(a, chosen)
        top = ops.identity(F) * xp.sqrt(constant(own)) / root
        # C is no constant: where these columns are dependent, its range must follow them.
        C, rank = inverse_root(
            library, ops.stack_rows(top, ops.inner(dual.whitener, F)), check
        )
        self.basis, self.F = ops.matmul(chosen, C), ops.matmul(F, C)
        #: The number of heavy columns that depend on the others.
        self.dependent = self._m - rank
        is_dropped = xp.astype(xp.all(C == 0, axis=-2, keepdims=True), C.dtype)
        penalty = ops.inner(C / root, own / growth(library, mu) * (C / root))
        self._penalty = penalty + ops.identity(C) * is_dropped
        self._T = ops.inner(dual.right, self.F)

    def solve(self, both: Array) -> tuple[Array, Array]:
        """Return u and the heavy part of x, from the dual solutions for b and for F."""
        ops, u, self._U = self._ops, both[..., : -self._m], both[..., -self._m :]
        self._matrix = ops.inner(self._T, self._U) + self._penalty
        self._z = ops.solve_general(self._matrix, ops.inner(self._T, u))
        u = ops.add_product(u, self._U, -self._z)
        self._y = ops.matmul(self._right, u)
        return u, ops.matmul(self.basis, self._z)

    def jvp(self, d_both: Array, dF: Array) -> tuple[Array, Array]:
        """Return the tangents of the results of `solve`."""
        ops, m = self._ops, self._m
        du = ops.add_product(d_both[..., :-m], d_both[..., -m:], -self._z)
        dz = ops.solve_general(
            self._matrix, ops.inner(dF, self._y) + ops.inner(self._T, du)
        )
        return ops.add_product(du, self._U, -dz), ops.matmul(self.basis, dz)

    def vjp(self, u_bar: Array, x_bar: Array) -> tuple[Array, Array]:
        """Return the cotangents of the arguments of `jvp`."""
        ops = self._ops
        z_bar = ops.inner(self.basis, x_bar) - ops.inner(self._U, u_bar)
        p = ops.solve_general(ops.adjoint(self._matrix), z_bar)
        u_bar = ops.add_product(u_bar, self._T, p)
        both_bar = ops.stack_columns(u_bar, -ops.matmul(u_bar, ops.adjoint(self._z)))
        return both_bar, ops.matmul(self._y, ops.adjoint(p))

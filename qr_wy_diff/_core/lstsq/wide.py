"""A wide matrix with a ridge: its light columns by `dual`, and then its heavy ones.

A column is *heavy* if it has no ridge, or is so large beside its ridge that its rounding
would swamp the others. Such columns F become right-hand sides of the dual equations, and
their coefficients solve the Schur complement of mu F^H y = ridge x_F. That is multiplied
from both sides by the inverse of its own factor R, so that nothing is squared.
"""

from typing import NamedTuple

from ..protocol.columns import column_norms
from ..protocol.library import Library
from ..tolerances import HEAVY_COLUMN
from ..types import Array
from .dual import Dual, growth, inverse_root
from .solves import Direct, Equations, Penalised, Settings, without_gaps


def _heavy_columns(
    library: Library, a: Array, w: Array | None, ridge: Array, looks: bool
) -> Array | None:
    """Return m columns that each pick a heavy one or are zero, or None if none is heavy."""
    ops, xp, (m, n) = library.ops, library.xp, a.shape[-2:]
    looks = looks and all(library.can_read(x) for x in (a, w, ridge) if x is not None)
    if ridge.shape[-2] == 1 and not looks:
        return None
    a, root = library.constant(a), ops.adjoint(xp.sqrt(library.constant(ridge)))
    sizes = column_norms(ops, a if w is None else a * xp.sqrt(library.constant(w)))
    scores = xp.where(root == 0, float("inf"), sizes / xp.where(root == 0, 1.0, root))
    places = xp.argsort(-scores, axis=-1)[..., : m + 1]
    largest = ops.take_columns(scores, places[..., 0, :])
    # More of them than there are rows to fit would make their own equations wide.
    rows = m if w is None else xp.sum(xp.astype(w != 0, xp.int32), axis=-2, keepdims=True)
    is_spare = (xp.arange(m + 1, device=ops.device) >= rows) & xp.isfinite(largest)
    usual = xp.max(xp.where(is_spare, largest, 1.0), axis=-1, keepdims=True)
    usual = xp.maximum(xp.clip(usual, 1.0, None), largest[..., -1:])
    is_heavy = largest / HEAVY_COLUMN > usual
    is_any = library.read(xp.any(is_heavy)) if looks else None
    if is_any == 0 or (is_any is None and ridge.shape[-2] == 1):
        return None
    chosen = (xp.arange(n, device=ops.device)[:, None] == places) & is_heavy
    return xp.astype(chosen[..., :-1], ridge.dtype)


def _split_ridge(
    library: Library, ridge: Array, light: Array
) -> tuple[Array, Array, Array]:
    """Return the mu and the S of `Dual`, and the root of the value of S."""
    ops, xp, constant = library.ops, library.xp, library.constant
    mu = ops.inner(light / xp.sum(light, axis=-2, keepdims=True), ridge)
    own, shared = xp.sqrt(constant(ridge)), xp.sqrt(constant(mu))
    is_plain = light * shared == 0
    # The last term is NaN for a ridge that is negative or infinite.
    units = xp.where(is_plain, light, shared / xp.where(is_plain, 1.0, own)) + (own - own)
    return mu, growth(library, mu) / growth(library, ridge), units


class _Heavy(NamedTuple):
    """The heavy part of x is ``basis @ z``, where ``penalty @ z`` equals F^H y."""

    basis: Array
    F: Array
    penalty: Array
    #: The number of heavy columns that depend on the others.
    dependent: Array


def _heavy_part(
    library: Library,
    check: bool,
    dual: Dual,
    a: Array,
    chosen: Array,
    ridge: Array,
    mu: Array,
) -> _Heavy:
    ops, xp, constant, m = library.ops, library.xp, library.constant, a.shape[-2]
    root = xp.sqrt(xp.where(mu > 0, constant(mu), 1.0))
    # A place that no column takes gets the ridge mu, and a coefficient of zero.
    is_unused = ops.adjoint(xp.sum(chosen, axis=-2, keepdims=True)) == 0
    own = xp.where(
        is_unused, root * root, xp.sum(ops.adjoint(chosen * ridge), axis=-1, keepdims=True)
    )
    chosen = xp.astype(chosen, a.dtype)
    F = ops.matmul(a, chosen)
    X = ops.stack_rows(
        ops.identity(F) * xp.sqrt(constant(own)) / root, ops.inner(dual.whitener, F)
    )
    # C is no constant: where these columns are dependent, its range must follow them.
    C, rank = inverse_root(library, X, check)
    penalty = ops.inner(C / root, own / growth(library, mu) * (C / root))
    padding = ops.identity(C) * xp.astype(xp.all(C == 0, axis=-2, keepdims=True), C.dtype)
    return _Heavy(ops.matmul(chosen, C), ops.matmul(F, C), penalty + padding, m - rank)


class Wide(Penalised):
    """A problem with 0 < m < n, in a library whose arrays are in memory.

    Where values cannot be read, heavy columns would have to be provided for in every call,
    at twice the cost. That is done only under a ridge with an entry for each column.
    """

    def __init__(
        self,
        library: Library,
        settings: Settings,
        given: Equations,
        w: Array | None,
        ridge: Array,
    ) -> None:
        ops, xp, check = library.ops, library.xp, settings.check
        self.library, self.ridge, self._w = library, ridge, w
        self._given = without_gaps(library, given, w)
        a = self._given.a
        is_shared = ridge.shape[-2] == 1
        chosen = _heavy_columns(library, a, w, ridge, check or library.cheap_reads)
        light = xp.ones_like(ridge)
        light = light if chosen is None else light - xp.sum(chosen, axis=-1, keepdims=True)
        mu, S, self._units = (
            (ridge, 1.0, light) if is_shared else _split_ridge(library, ridge, light)
        )
        #: Where the method fails, and x is NaN.
        self.is_unsuited = xp.any(
            (light > 0) & (ridge == 0) & (mu > 0), axis=-2, keepdims=True
        )
        self._dual = dual = Dual(library, check, self._units * ops.adjoint(a), S, w, mu)
        if dual.is_lost is not None:
            self.is_unsuited = self.is_unsuited | dual.is_lost
        self._heavy = None
        if chosen is not None:
            self._heavy = _heavy_part(library, check, dual, a, chosen, ridge, mu)
            is_used = xp.any(chosen > 0, axis=(-2, -1), keepdims=True)
            self.is_unsuited = self.is_unsuited | (is_used & ~dual.is_regular & (mu >= 0))
        self.inner = Direct(library, settings, self._equations())
        self._finish()

    def _equations(self) -> Equations:
        """Return those for u, with F beside b."""
        ops, dual, heavy, (_, b, da, db) = (
            self.library.ops,
            self._dual,
            self._heavy,
            self._given,
        )
        dL = self._dZ = self._dF = None
        if da is not None:
            dL, self._dZ = dual.jvp(self._units * ops.adjoint(da))
        if heavy is not None and (da is not None or db is not None):
            xp = ops.xp
            self._dF = xp.zeros_like(heavy.F) if da is None else ops.matmul(da, heavy.basis)
            db = ops.stack_columns(xp.zeros_like(b) if db is None else db, self._dF)
        b = b if heavy is None else ops.stack_columns(b, heavy.F)
        return Equations(dual.L, dual.left * b, dL, None if db is None else dual.left * db)

    def _finish(self) -> None:
        library, dual, heavy, self._u = self.library, self._dual, self._heavy, self.inner.x
        ops, xp, (m, n) = library.ops, library.xp, self._given.a.shape[-2:]
        x, full = 0.0, n
        if heavy is not None:
            u, self._U = self._u[..., :-m], self._u[..., -m:]
            self._T = ops.inner(dual.right, heavy.F)
            self._schur = ops.inner(self._T, self._U) + heavy.penalty
            self._z = ops.solve_general(self._schur, ops.inner(self._T, u))
            self._u = ops.add_product(u, self._U, -self._z)
            x, full = ops.matmul(heavy.basis, self._z), n - heavy.dependent
        # 0 / 0 where it fails. A constant NaN would set off jax_debug_nans.
        sound = xp.astype(~self.is_unsuited, self._u.dtype)
        self.x = (self._units * ops.matmul(dual.Z, self._u) + x) * (sound / sound)
        rank = xp.where(dual.is_regular & (self.inner.rank >= 0), full, self.inner.rank)
        self.rank, self.is_finite = xp.where(self.is_unsuited, -1, rank), False
        e = ops.add_product(self._given.b, self._given.a, -self.x)
        self._r = e if self._w is None else self._w * e
        self.rss = ops.real_dots(e, self._r)

    def jvp(self) -> tuple[Array, Array]:
        ops, dual, heavy, (_, _, da, db) = (
            self.library.ops,
            self._dual,
            self._heavy,
            self._given,
        )
        (du, _), dx = self.inner.jvp(), 0.0
        if heavy is not None:
            m = du.shape[-2]
            du = ops.add_product(du[..., :-m], du[..., -m:], -self._z)
            moved = ops.inner(self._dF, ops.matmul(dual.right, self._u))
            dz = ops.solve_general(self._schur, moved + ops.inner(self._T, du))
            du, dx = ops.add_product(du, self._U, -dz), ops.matmul(heavy.basis, dz)
        turned = None if da is None else ops.matmul(self._dZ, self._u)
        dx = dx + self._units * ops.add_product(turned, dual.Z, du)
        W = db if da is None else ops.add_product(db, da, -self.x)
        return self._without_ridge(dx, 2 * ops.real_dots(self._r, W))

    def keep(self) -> None:
        super().keep()
        self.x = self.library.ops.copy(self.x)

    def vjp(self, x_bar: Array | None, rss_bar: Array | None) -> tuple[Array, Array]:
        ops, dual, heavy = self.library.ops, self._dual, self._heavy
        x_bar, pairs = self._with_ridge(x_bar, rss_bar), []
        u_bar = ops.inner(dual.Z, self._units * x_bar)
        if heavy is not None:
            z_bar = ops.inner(heavy.basis, x_bar) - ops.inner(self._U, u_bar)
            p = ops.solve_general(ops.adjoint(self._schur), z_bar)
            u_bar = ops.add_product(u_bar, self._T, p)
            u_bar = ops.stack_columns(u_bar, -ops.matmul(u_bar, ops.adjoint(self._z)))
        L_bar, b_bar = self.inner.vjp(u_bar, None)
        b_bar, s = dual.left * b_bar, self.x.shape[-1]
        if heavy is not None:
            y = ops.matmul(dual.right, self._u)
            pairs = [(ops.add_product(b_bar[..., s:], y, ops.adjoint(p)), heavy.basis)]
            b_bar = b_bar[..., :s]
        if rss_bar is not None:
            pairs.append((2 * self._r * rss_bar, -self.x))
            b_bar = b_bar + pairs[-1][0]
        Z_bar = ops.matmul(self._units * x_bar, ops.adjoint(self._u))
        a_bar = ops.adjoint(self._units * dual.vjp(L_bar, Z_bar))
        return a_bar + ops.sum_of_products(pairs) if pairs else a_bar, b_bar

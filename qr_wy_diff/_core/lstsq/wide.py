"""A wide matrix with a ridge: its light columns by `dual`, and the others by `heavy`."""

from ..protocol.library import Library
from ..types import Array
from .augmented import Penalised, without_gaps
from .dual import Dual, growth
from .heavy import SchurComplement, heavy_columns
from .solves import Direct, Equations, SolveOptions


def _split_ridge(
    library: Library, ridge: Array, light: Array
) -> tuple[Array, Array, Array]:
    """Return the mu and the S of `Dual`, and the root of the value of S."""
    ops, xp, constant = library.ops, library.xp, library.constant
    mu = ops.inner(light / xp.sum(light, axis=-2, keepdims=True), ridge)
    own, shared = xp.sqrt(constant(ridge)), xp.sqrt(constant(mu))
    is_unscaled = light * shared == 0
    # The last term is NaN for a ridge that is negative or infinite.
    units = xp.where(is_unscaled, light, shared / xp.where(is_unscaled, 1.0, own)) + (
        own - own
    )
    return mu, ops.adjoint(growth(library, mu) / growth(library, ridge)), units


class Wide(Penalised):
    """A problem with 0 < m < n, in a library whose arrays are in memory."""

    def __init__(
        self,
        library: Library,
        options: SolveOptions,
        given: Equations,
        w: Array | None,
        ridge: Array,
    ) -> None:
        ops, xp, check = library.ops, library.xp, options.check
        self.library, self.ridge, self._w = library, ridge, w
        self._given = without_gaps(library, given, w)
        a = self._given.a
        chosen = heavy_columns(library, a, w, ridge, check or library.cheap_reads)
        light = ops.zeros(ridge.shape, ridge) + 1
        light = light if chosen is None else light - xp.sum(chosen, axis=-1, keepdims=True)
        mu, S, self._units = ridge, 1.0, light
        if ridge.shape[-2] > 1:
            mu, S, self._units = _split_ridge(library, ridge, light)
        self._dual = dual = Dual(library, check, a * ops.adjoint(self._units), S, w, mu)

        fails = xp.any((light > 0) & (ridge == 0) & (mu > 0), axis=-2, keepdims=True)
        self._heavy = None
        if chosen is not None:
            self._heavy = SchurComplement(library, check, dual, a, chosen, ridge, mu)
            is_used = xp.any(chosen > 0, axis=(-2, -1), keepdims=True)
            fails = fails | (is_used & ~dual.is_regular & (dual.rank >= 0))
        #: Where the method fails, and x is NaN.
        self.is_unsuited = fails if dual.is_lost is None else fails | dual.is_lost
        self.inner = Direct(library, options, self._equations())
        self._finish()

    def _equations(self) -> Equations:
        """Return those for u, with the heavy columns beside b."""
        ops, dual, heavy = self.library.ops, self._dual, self._heavy
        (_, b, da, db), zeros_like = self._given, ops.xp.zeros_like
        dL = self._dZ_H = self._dF = None
        if da is not None:
            dL, self._dZ_H = dual.jvp(da * ops.adjoint(self._units))
        if heavy is not None and (da is not None or db is not None):
            self._dF = zeros_like(heavy.F) if da is None else ops.matmul(da, heavy.basis)
            db = ops.stack_columns(zeros_like(b) if db is None else db, self._dF)
        b = b if heavy is None else ops.stack_columns(b, heavy.F)
        return Equations(dual.L, dual.left * b, dL, None if db is None else dual.left * db)

    def _finish(self) -> None:
        ops, xp, dual, heavy = self.library.ops, self.library.xp, self._dual, self._heavy
        (a, b, _, _), inner = self._given, self.inner
        self._u, x = (inner.x, 0.0) if heavy is None else heavy.solve(inner.x)
        mark = ops.one_or_nan(~self.is_unsuited, a)
        self.x = (x + self._units * ops.inner(dual.Z_H, self._u)) * mark
        full = a.shape[-1] - (0 if heavy is None else heavy.dependent)
        rank = xp.where(dual.is_regular & (inner.rank >= 0), full, inner.rank)
        self.rank, self.is_finite = xp.where(self.is_unsuited, -1, rank), False
        e = ops.add_product(b, a, -self.x)
        self._r = e if self._w is None else self._w * e
        self.rss = ops.real_dots(e, self._r)

    def jvp(self) -> tuple[Array, Array]:
        ops, heavy, (_, _, da, db) = self.library.ops, self._heavy, self._given
        du = self.inner.jvp()[0]
        du, dx = (du, 0.0) if heavy is None else heavy.jvp(du, self._dF)
        turned = 0.0 if da is None else ops.inner(self._dZ_H, self._u)
        dx = dx + self._units * (turned + ops.inner(self._dual.Z_H, du))
        W = db if da is None else ops.add_product(db, da, -self.x)
        return self._without_ridge(dx, 2 * ops.real_dots(self._r, W))

    def keep(self) -> None:
        super().keep()
        self.x = self.library.ops.copy(self.x)

    def vjp(self, x_bar: Array | None, rss_bar: Array | None) -> tuple[Array, Array]:
        ops, dual, heavy, s = self.library.ops, self._dual, self._heavy, self.x.shape[-1]
        x_bar = self._with_ridge(x_bar, rss_bar)
        light_bar = self._units * x_bar
        u_bar = ops.matmul(dual.Z_H, light_bar)
        u_bar, F_bar = (u_bar, None) if heavy is None else heavy.vjp(u_bar, x_bar)
        L_bar, b_bar = self.inner.vjp(u_bar, None)
        Z_H_bar, b_bar = ops.matmul(self._u, ops.adjoint(light_bar)), dual.left * b_bar
        a_bar = dual.vjp(L_bar, Z_H_bar) * ops.adjoint(self._units)
        if heavy is not None:
            b_bar, F_bar = b_bar[..., :s], F_bar + b_bar[..., s:]
            a_bar = ops.add_product(a_bar, F_bar, ops.adjoint(heavy.basis))
        if rss_bar is None:
            return a_bar, b_bar
        W_bar = 2 * self._r * rss_bar
        return ops.add_product(a_bar, W_bar, -ops.adjoint(self.x)), b_bar + W_bar

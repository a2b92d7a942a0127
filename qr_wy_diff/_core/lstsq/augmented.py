"""Weights and a ridge, which make a problem into one without them.

Its derivatives follow by the chain rule. A framework that may differentiate in them gets
the rule `Weighted` instead.
"""

from ..protocol.library import Library
from ..protocol.matrices import Tall
from ..types import Array
from .solves import Direct, Equations, Solve, SolveOptions
from .weighted import Padding, gaps


def without_gaps(library: Library, given: Equations, w: Array | None) -> Equations:
    """Return equations in memory with zeros for what is not finite at a weight of zero."""
    if w is None or all(x is None or library.is_finite(x) for x in given):
        return given
    (a, b, da, db), w, where = given, library.constant(w), library.xp.where
    da, db = (
        dx if dx is None else where(gaps(library, w, x) | gaps(library, w, dx), 0.0, dx)
        for x, dx in ((a, da), (b, db))
    )
    args = library.ops.same_batch([library.xp.astype(w, b.dtype), b])
    (b,) = library.plan(*args).apply(Padding(), *args)
    return Equations(where(gaps(library, w, a), 0.0, a), b, da, db)


class Penalised(Solve):
    """A problem by way of an `inner` one, whose rss includes the ridge term."""

    inner: Solve
    #: The ridge as a column in memory, or None.
    ridge: Array | None
    library: Library

    def _without_ridge(self, dx: Array, d_total: Array) -> tuple[Array, Array]:
        """Return the tangents of x and rss."""
        if self.ridge is None:
            return dx, d_total
        return dx, d_total - 2 * self.library.local.ops.real_dots(self.ridge * self.x, dx)

    def _with_ridge(self, x_bar: Array | None, rss_bar: Array | None) -> Array | None:
        """Return the cotangent of x, if `rss_bar` is taken for that of the inner rss."""
        if self.ridge is None or rss_bar is None:
            return x_bar
        more = -2 * self._pull_of_ridge * rss_bar
        return more if x_bar is None else x_bar + more

    def keep(self) -> None:
        self.inner.keep()
        if self.ridge is not None:
            self._pull_of_ridge = self.ridge * self.x


class Augmented(Penalised):
    """The rows times the roots of their weights, below rows of I for the ridge.

    Those come first, so that a large ridge leaves the other rows their digits.
    """

    inner: Direct

    def __init__(
        self,
        library: Library,
        options: SolveOptions,
        given: Equations,
        w: Array | None,
        ridge: Array | None,
    ) -> None:
        self.library, self.ridge, xp = library, ridge, library.local.xp
        ops, (m, n) = library.local.ops, given.a.shape[-2:]
        # A framework is given no rule for an empty matrix, and would meet the root of w.
        by_definition = library.has_autodiff and (ridge is not None or not n)
        if by_definition or options.weights_vary:
            given = without_gaps(library, given, w)
        self._top = 0 if ridge is None else n
        self._root = None if w is None or options.weights_vary else library.xp.sqrt(w)
        tops: list[Array | None] = [None] * 4
        weights = w if options.weights_vary else None
        if ridge is not None:
            tops = [x if x is None else ops.zeros((n, x.shape[-1]), x) for x in given]
            tops[0] = ops.identity(given.a)
            if options.weights_vary:
                rows = ops.zeros((m, 1), ridge) + 1 if w is None else w
                weights = ops.stack_rows(ridge + ops.zeros((n, 1), ridge), rows)
            else:
                tops[0] = tops[0] * xp.sqrt(ridge)
        stacked = [
            x if x is None else library.stack_scaled(top, x, self._root)
            for top, x in zip(tops, given, strict=True)
        ]
        self.inner = inner = Direct(library, options, Equations(*stacked), weights)
        self.x, self.rss, self.rank = inner.x, inner.rss, inner.rank
        self.is_finite = inner.is_finite
        if by_definition:
            e = ops.add_product(given.b, given.a, -self.x)
            self.rss = ops.real_dots(e, e if w is None else w * e)
        elif ridge is not None:
            own = inner.plan.ops
            r: Tall = own.with_top(inner.r, own.xp.zeros_like(own.top(inner.r, n)))
            (self.rss,) = own.evaluate([own.residual_squares(r)])

    def jvp(self) -> tuple[Array, Array]:
        return self._without_ridge(*self.inner.jvp())

    def vjp(self, x_bar: Array | None, rss_bar: Array | None) -> tuple[Array, Array]:
        bars = self.inner.vjp(self._with_ridge(x_bar, rss_bar), rss_bar)
        a_bar, b_bar = (x[..., self._top :, :] for x in bars)
        if self._root is None:
            return a_bar, b_bar
        return a_bar * self._root, b_bar * self._root

"""One problem, solved, with the explicit derivatives: by the rule, or by way of another.

Weights and a ridge make a problem into one without them, whose derivatives follow by the
chain rule. A framework that may differentiate in them gets the rule `Weighted` instead.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..checks.reads import needs_synchronisation
from ..formulas.least_squares import LstsqPoint, Solution, Tangents, solution_jvp
from ..protocol.library import Library
from ..protocol.matrices import Tall
from ..types import Array
from .rule import Lstsq, RulePoint
from .weighted import Padding, Weighted, gaps


class Equations(NamedTuple):
    """The matrices of a problem as arrays of its library, with any tangents."""

    a: Array
    b: Array
    da: Array | None = None
    db: Array | None = None


class SolveOptions(NamedTuple):
    """How the problems of one call are solved."""

    check: bool
    rtol: float | None
    rcond: float | None
    rcond_by_size: bool
    #: Whether the library may differentiate in the weights or the ridge.
    weights_vary: bool
    #: Whether no explicit derivative will be asked for.
    value_only: bool


class Solve(ABC):
    """A solved problem. Its results and their derivatives are arrays in memory."""

    x: Array
    #: As a row.
    rss: Array
    #: Of shape (..., 1, 1).
    rank: Array
    #: Whether x is known to be finite already.
    is_finite: bool

    @abstractmethod
    def jvp(self) -> tuple[Array, Array]:
        """Return the tangents of x and rss. The equations must have had a tangent."""

    @abstractmethod
    def keep(self) -> None:
        """Prepare for `vjp`, which later writes to the arguments or to x must not reach."""

    @abstractmethod
    def vjp(self, x_bar: Array | None, rss_bar: Array | None) -> tuple[Array, Array]:
        """Return the cotangents of a and b, as arrays of the library."""


class Direct(Solve):
    """The rule itself, with weights `w` only if they vary."""

    def __init__(
        self,
        library: Library,
        options: SolveOptions,
        given: Equations,
        w: Array | None = None,
    ) -> None:
        (a, b, da, db), self._options = given, options
        args = [a, b] if w is None else [a, b, w]
        if library.has_autodiff:
            args = [*library.ops.same_batch(args)]
        self._kind = Lstsq if w is None else Weighted
        self.plan = plan = library.plan(args[0], args[1], needs_tall=not options.value_only)
        # A route that works in passes reads all that is loaded in one.
        self._args = [plan.load(x) for x in args]
        self._tangents = Tangents(*[None if x is None else plan.load(x) for x in (da, db)])
        for tangent in self._tangents:
            if tangent is not None:
                plan.ops.expect_inner(self._args[1], tangent)
        self.rule, self.is_finite = self._rule(options.check), self._apply()
        x, self.r, rss, self.rank = self.results[:4]
        self.x, self.rss = plan.ops.evaluate([x, rss])

    def _rule(self, check: bool, skip_svd_fallback: bool = False) -> Lstsq:
        _, rtol, rcond, by_size, _, _ = self._options
        return self._kind(check, rtol, skip_svd_fallback, rcond, by_size)

    def _apply(self) -> bool:
        """Find the results, and return whether they are known to be finite.

        On a GPU, the rank and the finiteness are checked with one synchronisation.
        """
        plan, library, check = self.plan, self.plan.library, self._options.check
        if check and needs_synchronisation(library, *self._args):
            self.results = plan.apply(self._rule(False, True), *self._args)
            xp, (x, _, rss, rank) = library.xp, self.results[:4]
            finite = xp.all(xp.isfinite(x if x.shape[-2] else rss))
            if sound := library.read(finite & xp.all(rank >= 0)):
                return True
            check = sound is None
        self.results = plan.apply(self._rule(check), *self._args)
        return False

    def _linearise(self) -> RulePoint:
        return self.rule.linearise(self.plan, self.results, *self._args)

    def jvp(self) -> tuple[Array, Array]:
        plan, at = self.plan, self._linearise()
        tangents = self.rule.effective(plan, at, self._tangents)
        dx, _, drss = solution_jvp(plan.ops, at.point, tangents)
        dx, drss = plan.ops.evaluate([dx, drss])
        return dx, drss

    def keep(self) -> None:
        ops, at = self.plan.ops, self._linearise()
        A, inverse, (x, r, rss), scalings, w, B = at.point
        # A symbolic matrix reads the caller's arrays.
        if ops.in_passes:
            inverse, r = inverse._replace(Q=ops.copy(inverse.Q)), ops.copy(r)
        A, w, B = (None if M is None else ops.copy(M) for M in (A, w, B))
        point = LstsqPoint(A, inverse, Solution(ops.copy(x), r, rss), scalings, w, B)
        self._kept, self._args = RulePoint(point, at.spectrum, at.rank), []

    def vjp(self, x_bar: Array | None, rss_bar: Array | None) -> tuple[Array, Array]:
        plan = self.plan
        bars = [x if x is None else plan.load_small(x) for x in (x_bar, None, rss_bar)]
        a_bar, b_bar = plan.finish(*self.rule.vjp(plan, self._kept, bars, (True, True)))
        return a_bar, b_bar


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

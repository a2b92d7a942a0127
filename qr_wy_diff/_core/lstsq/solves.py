"""One problem, solved by the rule, with its explicit derivatives."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..checks.reads import needs_synchronisation
from ..formulas.least_squares import LstsqPoint, Solution, Tangents, solution_jvp
from ..protocol.library import Library
from ..types import Array
from .rule import Lstsq, RulePoint
from .weighted import Weighted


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
        self.rule, self.is_finite = self._rule(), self._apply()
        x, self.r, rss, self.rank = self.results[:4]
        self.x, self.rss = plan.ops.evaluate([x, rss])

    def _rule(self, skip_svd_fallback: bool = False) -> Lstsq:
        check, rtol, rcond, by_size, _, _ = self._options
        return self._kind(check, rtol, skip_svd_fallback, rcond, by_size)

    def _apply(self) -> bool:
        """Find the results, and return whether they are known to be finite.

        On a GPU, the rank and the finiteness are checked with one synchronisation.
        """
        plan, library = self.plan, self.plan.library
        if self._options.check and needs_synchronisation(library, *self._args):
            self.results = plan.apply(self._rule(skip_svd_fallback=True), *self._args)
            xp, (x, _, rss, rank) = library.xp, self.results[:4]
            finite = xp.all(xp.isfinite(x if x.shape[-2] else rss))
            if library.read(finite & xp.all(rank >= 0)):
                return True
        self.results = plan.apply(self._rule(), *self._args)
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

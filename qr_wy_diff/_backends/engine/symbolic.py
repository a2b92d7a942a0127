"""The algebra whose tall matrices are symbolic."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.householder import Householder
from ..._core.protocol.matrices import Square, Tall, Triangular, dense
from ..._core.types import Array
from .passes import Pair, Product, Reduced, Request, Runner, Source, Term, product_in_range


class Combination:
    """A tall matrix: explicit top rows, and below them a sum of `terms`.

    A coefficient of None is the identity. A top of None is that of the only source.
    """

    def __init__(self, ops: Engine, terms: Iterable[Term], top: Array | None) -> None:
        self._ops, self._top = ops, top
        self.terms: list[Term] = []
        for source, C in terms:
            for i, (other, D) in enumerate(self.terms):
                if other is source and C is not None and D is not None:
                    self.terms[i] = source, C + D
                    break
            else:
                self.terms.append((source, C))
        like = self.terms[0][0].array if top is None else top
        self.dtype = like.dtype
        self.shape = (*like.shape[:-2], ops.runner.m, like.shape[-1])

    @property
    def top(self) -> Array:
        return self._ops.read_top(self.terms[0][0]) if self._top is None else self._top

    def __add__(self, other: Combination) -> Combination:
        return Combination(self._ops, self.terms + other.terms, self.top + other.top)

    def __mul__(self, row: Array | float) -> Combination:
        ops, identity = self._ops, self._ops.identity(self)
        if not ops.xp.all(ops.xp.isfinite(self.top)):
            # The zeros of a diagonal coefficient would spread NaN to the other columns.
            return ops.load(ops.evaluate([self])[0] * row)  # type: ignore[no-any-return]
        terms = [(s, (identity if C is None else C) * row) for s, C in self.terms]
        return Combination(ops, terms, self.top * row)


class Engine(Algebra):
    """The algebra of one call. Passes go to `runner`, and plain arrays to `local`."""

    in_passes = True

    def __init__(self, local: Algebra, householder: Householder, runner: Runner) -> None:
        super().__init__(local.xp, local.device)
        self.local, self.householder, self.runner = local, householder, runner
        #: The sources that no pass has read yet, and the left side of their products.
        self._unread: list[Source] = []
        self._basis: Source | None = None
        self._expected: list[tuple[Source, Source]] = []
        #: The sources whose remainders the next factorisation is to measure.
        self._measured: list[Source] = []
        #: The other sources of the last factorisation, and those of them that it measured.
        self._companions: tuple[list[Source], list[Source]] = [], []
        #: For each factorised source, a basis of its lower rows and their coordinates.
        self._factors: dict[Source, tuple[Source, Array]] = {}

    # Arrays in and out

    def load(self, x: Array) -> Tall:
        source = self.runner.source(x)
        self._unread.append(source)
        return Combination(self, [(source, None)], None)

    def evaluate(self, results: Sequence[Tall | Square]) -> list[Array]:
        tall = [(x.top, x.terms) for x in results if isinstance(x, Combination)]
        done = iter(self.runner.combine(tall) if tall else ())
        found = [next(done) if isinstance(x, Combination) else x for x in results]
        return self.local.evaluate(
            [self._expand(x) if isinstance(x, Square) else x for x in found]
        )

    def _expand(self, square: Square) -> Array | Square:
        """Return a square with its tall matrices evaluated."""
        left, *sides = self.evaluate([square.left, *(x for p in square.pairs for x in p)])
        return square._replace(
            pairs=[*zip(sides[::2], sides[1::2], strict=True)], left=left
        )

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        (x,) = self.evaluate([x])
        return self.load(self.local.apply_complement(wide, x, adjoint=adjoint))

    def copy(self, x: Tall | Array) -> Tall | Array:
        if not isinstance(x, Combination):
            return self.local.copy(x)
        for source, _ in x.terms:
            self.runner.protect(source)
        return x

    def renew(self, x: Tall) -> Tall:
        others, self._measured = self._companions
        x = self.load(*self.evaluate([x]))
        # The old basis is of no more use, and what it met must meet the new one.
        self._basis, self._unread = None, [*self._unread, *others]
        self._expected += [(source, other) for source in self._factors for other in others]
        return x

    # Passes

    def _run_pass(
        self, wanted: Sequence[tuple[Source, Source]], factorise: Source | None = None
    ) -> tuple[list[Source], Reduced]:
        """Find the `wanted` products, and all that can be foreseen of unread sources."""
        unread, expected = self._unread, self._expected
        self._unread, self._expected = [], []
        wanted = [*wanted, *expected]
        if self._basis is not None:
            wanted += [(self._basis, s) for s in unread if s is not self._basis]
        wanted = list(dict.fromkeys(wanted))
        first = [] if factorise is None else [factorise, *self._measured]
        sources = list(dict.fromkeys([*first, *unread, *(s for p in wanted for s in p)]))
        pairs = [
            Pair(sources.index(x), sources.index(w), not (x.is_basis or x is self._basis))
            for x, w in wanted
        ]
        reduced = self.runner.reduce(sources, Request(pairs, bool(first), len(first[1:])))
        for source, top in zip(sources, reduced.tops, strict=True):
            source.top = top
        for (x, w), product in zip(wanted, reduced.products, strict=True):
            w.products[x.token] = product
        return sources, reduced

    def read_top(self, source: Source) -> Array:
        """Return the top rows of a source, reading them if need be."""
        if source.top is None and self._basis is not None and source in self._unread:
            self._run_pass([])
        if source.top is None:
            sources = list(dict.fromkeys([source, *self._unread]))
            tops = self.runner.reduce(sources, Request()).tops
            for s, top in zip(sources, tops, strict=True):
                s.top = top
        return source.top

    def compress(self, a: Combination) -> tuple[Source, Array]:
        """Return a basis of the lower rows, and `a` with those rows in that basis."""
        ((source, C),) = a.terms
        if source not in self._factors:
            sources, reduced = self._run_pass([], factorise=source)
            R_low: Array = reduced.R
            self._basis = basis = self.runner.basis(source, reduced)
            basis.products[basis.token] = Product(self.identity(self.adjoint(R_low)))
            for other, projection in zip(sources[1:], reduced.projections, strict=True):
                other.products[basis.token] = Product(projection)
            for other, remainder in zip(self._measured, reduced.remainders, strict=True):
                other.remainder = remainder
            self._companions = sources[1:], self._measured
            self._factors[source], self._measured = (basis, R_low), []
        basis, R_low = self._factors[source]
        R_low = R_low if C is None else self.local.matmul(R_low, C)
        return basis, self.stack_rows(a.top, R_low)

    def expect_inner(self, x: Tall, w: Tall) -> None:
        if isinstance(x, Combination):
            self._expected.append((x.terms[0][0], w.terms[0][0]))

    def inner(self, x: Tall, w: Tall) -> Array:
        local = self.local
        if not isinstance(x, Combination):
            return local.inner(x, w)
        # A basis always stands on the left of a stored product.
        pairs = [(t, s) if t.is_basis else (s, t) for s, _ in x.terms for t, _ in w.terms]
        if missing := [(s, t) for s, t in pairs if s.token not in t.products]:
            # The formulas put Y or Q on the left of their first inner product.
            self._basis = self._basis or missing[0][0]
            self._run_pass(missing)
        total = local.inner(x.top, w.top)
        for s, C in x.terms:
            for t, D in w.terms:
                term, scale = s.products[t.token] if t.is_basis else t.products[s.token]
                term = local.adjoint(term) if t.is_basis else term
                term = term if C is None else local.inner(C, term)
                term = term if scale is None else term * scale
                total = total + (term if D is None else local.matmul(term, D))
        return total

    inner_by_blocks = inner  # The passes sum by blocks.

    def real_dots(self, x: Tall, w: Tall) -> Array:
        if not isinstance(x, Combination):
            return self.local.real_dots(x, w)
        return self.copy(self.xp.real(self.diagonal(self.inner(x, w)))[..., None, :])

    def column_sizes(self, x: Tall) -> Array:
        if isinstance(x, Combination):
            # The rows that are at hand, and the coordinates in an orthonormal basis.
            x = self.stack_rows(x.top, *(C for s, C in x.terms if s.is_basis))
        return self.local.column_sizes(x)

    def expect_residual(self, B: Tall) -> None:
        self._measured.append(B.terms[0][0])

    def residual_squares(self, r: Tall) -> Array:
        (B, _), (basis, C) = r.terms
        if not basis.is_basis:  # It was evaluated, as its product was out of range.
            r = self.load(*self.evaluate([r]))
            return self.real_dots(r, r)
        # Three orthogonal parts, where the inner products of the sources would cancel.
        short = self.stack_rows(r.top, B.products[basis.token].value + C)
        return self.local.real_dots(short, short) + B.remainder

    # Operations that change only the top and the coefficients

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        if not isinstance(x, Combination):
            return self.local.matmul(x, c)
        if not all(C is None or product_in_range(self, C, dense(c)) for _, C in x.terms):
            x = self.load(*self.evaluate([x]))
        terms = [
            (s, dense(c) if C is None else self.local.matmul(C, c)) for s, C in x.terms
        ]
        return Combination(self, terms, self.local.matmul(x.top, c))

    def sum_of_products(self, pairs: Sequence[tuple[Tall, Array]]) -> Tall:
        first, *others = (self.matmul(X, self.adjoint(Z)) for X, Z in pairs)
        return sum(others, first)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        take = self.local.take_columns
        if not isinstance(x, Combination):
            return take(x, order)
        terms = [(s, take(self.identity(x) if C is None else C, order)) for s, C in x.terms]
        return Combination(self, terms, take(x.top, order))

    def with_top(self, x: Tall, block: Array, *, reuse: bool = False) -> Tall:
        if not isinstance(x, Combination):
            return self.local.with_top(x, block)
        return Combination(self, x.terms, self.same_batch([block, x.top])[0])

    def top(self, x: Tall, k: int) -> Array:
        return x.top if isinstance(x, Combination) else self.local.top(x, k)

    def embed(self, block: Array, m: int) -> Tall:
        return Combination(self, [], block)

    # Small matrices, where the local algebra may be quicker than the default

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return self.local.solve_triangular(t, b)

    def svd(self, a: Array) -> Any:
        return self.local.svd(a)

    def qr(self, a: Array) -> Any:
        return self.local.qr(a)

    def triu(self, x: Array, k: int = 0) -> Array:
        return self.local.triu(x, k)

    def half_triu(self, x: Array) -> Array:
        return self.local.half_triu(x)

    def inverse_order(self, order: Array) -> Array:
        return self.local.inverse_order(order)

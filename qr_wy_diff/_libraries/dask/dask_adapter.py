"""The verbs for Dask arrays.

Every tall matrix in the formulas is, below its first k rows, a sum of a few fixed
sources times small matrices. The sources are the caller's arrays and one orthonormal
basis. So a product with a small matrix only changes the coefficients, and an inner
product needs only the inner products of the sources, which one pass finds together.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import array_api_compat.dask.array as native
import dask.array as da
import numpy as np

from ..._protocol.backend import Backend
from ..._protocol.columns import by_columns
from ..._protocol.matrices import Tall, Triangular, dense
from ..._protocol.signs import Reflections
from ..._types import Array
from . import blocks
from .passes import Rows, Source, rechunk

# The most entries of an array that is loaded whole, and the side of a square chunk.
_LARGEST_LOADED = 2**27
_SQUARE_CHUNK = 4096

Term = tuple[Source, Array | None]


class Combination:
    """A tall matrix: explicit top rows, and below them a sum of `terms`.

    A coefficient of None is the identity. A top of None is that of the only source.
    """

    def __init__(self, ops: DaskBackend, terms: Iterable[Term], top: Array | None) -> None:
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
        self.shape = (*like.shape[:-2], sum(ops.rows.heights), like.shape[-1])

    @property
    def top(self) -> Array:
        return self._ops.read_top(self.terms[0][0]) if self._top is None else self._top

    def __add__(self, other: Combination) -> Combination:
        return Combination(self._ops, self.terms + other.terms, self.top + other.top)

    def __mul__(self, row: Array | float) -> Combination:
        identity = self._ops.identity(self)
        terms = [(s, (identity if C is None else C) * row) for s, C in self.terms]
        return Combination(self._ops, terms, self.top * row)


class DaskBackend(Backend):
    """Dask arrays whose chunks belong to the backend `local`."""

    rows: Rows

    def __init__(self, local: Backend, adapter: blocks.Adapter) -> None:
        super().__init__(local.xp, local.device)
        self.local, self.native, self._adapter = local, native, adapter
        self._in_memory = True
        #: The sources that no pass has read yet, and the left side of their products.
        self._unread: list[Source] = []
        self._basis: Source | None = None
        self._expected: list[tuple[Source, Source]] = []

    # Arrays in and out

    def context(self) -> AbstractContextManager[Any]:
        return self.local.context()

    def default_float(self) -> Any:
        return self.local.default_float()

    def cast(self, x: Array, dtype: Any) -> Array:
        return self.finish(x).astype(dtype)

    def from_host(self, x: Array, dtype: Any) -> Array:
        return self.finish(self.local.from_host(x, dtype))

    def to_host(self, x: Array) -> Array:
        return self.local.to_host(x)

    def admit(self, name: str, x: Array) -> Array:
        if isinstance(x, da.Array) and np.ma.isMaskedArray(x._meta):
            raise TypeError(
                f"{name} has chunks of type MaskedArray, whose mask would be ignored. "
                "Fill them with dask.array.ma.filled."
            )
        # compute_chunk_sizes changes its array, hence the copy.
        return x.copy().compute_chunk_sizes() if math.isnan(x.size) else x

    def plan(self, a: Array) -> Backend:
        if a.ndim > 2:
            raise ValueError(
                f"The matrix has the batch axes {a.shape[:-2]}, which Dask input may not "
                "have. For many small matrices, chunk the batch axes alone and use "
                "dask.array.map_blocks. For a few tall ones, make one call for each."
            )
        m, n = a.shape
        ops = DaskBackend(self.local.plan(a), self._adapter)
        if m > n > 0:
            heights = a.chunks[0] if isinstance(a, da.Array) else self._auto_heights(a)
            if max(heights) * n > (self.local.max_entries or math.inf):
                raise ValueError(
                    f"A chunk of {max(heights)} x {n} entries is too large for 32-bit "
                    "LAPACK. Rechunk the matrix to fewer rows."
                )
            ops.rows, ops._in_memory = (
                Rows(self._adapter, tuple(h for h in heights if h), n),
                False,
            )
        return ops

    def _auto_heights(self, a: Array) -> Any:
        return da.core.normalize_chunks(("auto", -1), a.shape, dtype=np.complex128)[0]

    def load(self, x: Array) -> Tall:
        if self._in_memory:
            return self.load_small(x)
        self._unread.append(self.rows.source(x))
        return Combination(self, [(self._unread[-1], None)], None)

    def load_small(self, x: Array) -> Array:
        if x.size > _LARGEST_LOADED:
            raise ValueError(
                f"An array of shape {x.shape} would have to be loaded whole: only "
                "matrices with more rows than columns are worked on out of core. If it "
                "fits in memory, pass the result of its compute()."
            )
        return x.compute() if isinstance(x, da.Array) else x

    def finish(self, x: Tall | Array) -> Array:
        if isinstance(x, Combination):
            return self.rows.combine(x.top, x.terms)
        if isinstance(x, da.Array):
            return x
        return da.from_array(x, chunks=-1, name=False, asarray=False)

    def copy(self, x: Tall | Array) -> Tall | Array:
        return x if isinstance(x, Combination | da.Array) else self.local.copy(x)

    def adjoint(self, x: Array) -> Array:
        if not isinstance(x, da.Array):
            return self.local.adjoint(x)
        return da.swapaxes(x.conj() if self.is_complex(x) else x, -1, -2)

    # Passes

    def _run_pass(
        self, wanted: Sequence[tuple[Source, Source]], factorise: Source | None = None
    ) -> tuple[list[Source], blocks.Reduced]:
        """Find the `wanted` products, and all that can be foreseen of unread sources."""
        unread, expected = self._unread, self._expected
        self._unread, self._expected = [], []
        wanted = [*wanted, *expected]
        if self._basis is not None:
            wanted += [(self._basis, s) for s in unread if s is not self._basis]
        wanted = list(dict.fromkeys(wanted))
        first = [] if factorise is None else [factorise]
        sources = list(dict.fromkeys([*first, *unread, *(s for p in wanted for s in p)]))
        pairs = [
            blocks.Pair(sources.index(x), sources.index(w), x is not self._basis)
            for x, w in wanted
        ]
        reduced = self.rows.reduce(sources, pairs, factorise is not None)
        for source, top in zip(sources, reduced.tops, strict=True):
            source.top = top
        for (x, w), product in zip(wanted, reduced.products, strict=True):
            w.products[x] = product
        return sources, reduced

    def read_top(self, source: Source) -> Array:
        """Return the top rows of a source, reading them if need be."""
        if source.top is None and self._basis is not None and source in self._unread:
            self._run_pass([])
        elif source.top is None:
            sources = list(dict.fromkeys([source, *self._unread]))
            for s, top in zip(
                sources, self.rows.reduce(sources, [], False).tops, strict=True
            ):
                s.top = top
        return source.top

    def _compress(self, a: Combination) -> tuple[Source, Array]:
        """Return a basis of the lower rows, and `a` with those rows in that basis."""
        ((source, C),) = a.terms
        if source.factors is None:
            sources, reduced = self._run_pass([], factorise=source)
            R_low: Array = reduced.R
            tasks = blocks.basis_tasks(self._adapter, self.local, reduced, self.rows.skips)
            self._basis = basis = self.rows.basis(source, tasks)
            identity = self.xp.eye(R_low.shape[0], dtype=a.dtype)
            basis.products[basis] = blocks.Product(identity, None)
            for other, projection in zip(sources[1:], reduced.projections, strict=True):
                other.products[basis] = blocks.Product(projection, None)
            source.factors = basis, R_low
        basis, R_low = source.factors
        return basis, self.stack_rows(
            a.top, R_low if C is None else self.local.mul(R_low, C)
        )

    def householder(self, a: Tall) -> Reflections:
        if not isinstance(a, Combination):
            return self.local.householder(a)
        # See Backend.householder for why these reflections are those of the whole matrix.
        (basis, small), n = self._compress(a), a.shape[-1]
        Y, tau, R, _ = by_columns(self.local, small)
        return Reflections(Combination(self, [(basis, Y[n:])], Y[:n]), tau, R)

    def pivots(self, a: Tall) -> Array:
        return self.local.pivots(self._compress(a)[1] if isinstance(a, Combination) else a)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        take = self.local.take_columns
        if not isinstance(x, Combination):
            return take(x, order)
        terms = [(s, take(self.identity(x) if C is None else C, order)) for s, C in x.terms]
        return Combination(self, terms, take(x.top, order))

    def expect_inner(self, x: Tall, w: Tall) -> None:
        if isinstance(x, Combination):
            self._expected.append((x.terms[0][0], w.terms[0][0]))

    def inner(self, x: Tall, w: Tall) -> Array:
        local = self.local
        if not isinstance(x, Combination):
            return local.inner(x, w)
        # A basis always stands on the left of a stored product.
        pairs = [(t, s) if t.is_basis else (s, t) for s, _ in x.terms for t, _ in w.terms]
        if missing := [(s, t) for s, t in pairs if s not in t.products]:
            # The formulas put Y or Q on the left of their first inner product.
            self._basis = self._basis or missing[0][0]
            self._run_pass(missing)
        total = local.inner(x.top, w.top)
        for s, C in x.terms:
            for t, D in w.terms:
                term, scale = s.products[t] if t.is_basis else t.products[s]
                term = local.adjoint(term) if t.is_basis else term
                term = term if C is None else local.inner(C, term)
                term = term if scale is None else term * scale
                total = total + (term if D is None else local.mul(term, D))
        return total

    # Products and solves

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        if not isinstance(x, Combination):
            return self.local.mul(x, c)
        terms = [(s, dense(c) if C is None else self.local.mul(C, c)) for s, C in x.terms]
        return Combination(self, terms, self.local.mul(x.top, c))

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return self.local.solve_triangular(t, b)

    def with_top(self, x: Tall, block: Array, *, reuse: bool = False) -> Tall:
        if not isinstance(x, Combination):
            return self.local.with_top(x, block)
        return Combination(self, x.terms, self.same_batch([block, x.top])[0])

    def top(self, x: Tall, k: int) -> Array:
        return x.top if isinstance(x, Combination) else self.local.top(x, k)

    def embed(self, block: Array, m: int) -> Tall:
        return (
            self.local.embed(block, m) if self._in_memory else Combination(self, [], block)
        )

    # Square matrices

    def _for_square(self, parts: Sequence[Tall], batch: tuple[int, ...]) -> Array:
        """Return tall matrices side by side, in chunks low enough for a square result."""
        heights: list[int] = []
        for height in self.rows.heights:
            whole, rest = divmod(height, _SQUARE_CHUNK)
            heights += [_SQUARE_CHUNK] * whole + ([rest] if rest else [])
        arrays = [self.finish(x) for x in parts]
        x = da.concatenate(
            [da.broadcast_to(x, (*batch, *x.shape[-2:])) for x in arrays], -1
        )
        return rechunk(x, (*((n,) for n in batch), tuple(heights), (x.shape[-1],)))

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        if self._in_memory:
            return self.finish(self.local.outer(pairs, k, left=left, identity=identity))
        operands = [x for pair in pairs for x in pair] + ([] if left is None else [left])
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in operands))
        X, W = (self._for_square(side, batch) for side in zip(*pairs, strict=True))
        rows = columns = da.arange(X.shape[-2], chunks=(X.chunks[-2],))
        b = tuple(f"b{axis}" for axis in range(len(batch)))
        front: tuple[Any, Any] = None, None
        if left is None:
            W, columns = W[..., k:, :], columns[k:]
        else:
            front = self._for_square([left], batch), (*b, "i", "k")
        return da.blockwise(
            *(partial(blocks.outer_chunk, self._adapter), (*b, "i", "j")),
            *(X, (*b, "i", "n"), rows, ("i",), W, (*b, "j", "n"), columns, ("j",), *front),
            k=k,
            identity=identity,
            concatenate=True,
            align_arrays=False,
            meta=X._meta,
        )

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        if self._in_memory:
            return self.local.apply_complement(self.load_small(wide), x, adjoint=adjoint)
        X, k = self._for_square([x], x.shape[:-2]), self.rows.k
        if not adjoint:
            return self.load(wide @ X[..., k:, :])
        product = self.adjoint(wide) @ X
        filler = self.finish(self.zeros((*product.shape[:-2], k, X.shape[-1]), X))
        return self.load(da.concatenate([filler, product], axis=-2))

"""The engine for a tall matrix in memory: a pass is a sweep of threads over its rows."""

import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from ..._engine.passes import Pair, Reduced, Runner, Source, Term, combine_rows, reduce_rows
from ..._engine.symbolic import Engine
from ..._protocol.chunks import Basis
from ..._protocol.library import Backend
from ..._protocol.matrices import Tall
from ..._tolerances import double_sums
from ..._types import Array
from .algebra import StackedBackend
from .blas_algebra import LapackBackend
from .sweeps import block_height

# Beyond this, the threads would wait for the GIL and for memory.
_MOST_THREADS = 8


@cache
def _blas_libraries() -> Any:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _allowed_threads() -> int:
    """Return the threads that the user allows BLAS just now. Nothing is changed."""
    limits = [library.num_threads or 1 for library in _blas_libraries()]
    return min(*(limits or [os.cpu_count() or 1]), _MOST_THREADS)


def is_tall(a: Array) -> bool:
    """Return whether two passes over `a` are quicker than LAPACK's reflections."""
    m, n = a.shape
    return bool(m >= 8 * n and m * n >= 3 * 2**15 and (n > 4 or m >= 2**16))


class _Sweeps(Runner):
    """All the rows are one run. The `array` of a basis is its source and its recipe."""

    def __init__(self, ops: Backend, m: int, k: int) -> None:
        self._ops, self.m, self._k = ops, m, k
        self._protected: set[object] = set()

    def _block(self, source: Source) -> Array | Basis:
        if not source.is_basis:
            return source.array
        parent, (U, W) = source.array
        return Basis(U if parent is None else U._replace(X=parent.array[self._k :]), W)

    def source(self, x: Array) -> Source:
        return Source(x)

    def reduce(
        self, sources: Sequence[Source], pairs: Sequence[Pair], factorise: bool
    ) -> Reduced:
        return reduce_rows(
            self._ops, self._k, pairs, factorise, [*map(self._block, sources)]
        )

    def basis(self, source: Source, reduced: Reduced) -> Source:
        shared = np.may_share_memory(reduced.basis.U.X, source.array)
        return Source((source if shared else None, reduced.basis), is_basis=True)

    def combine(self, results: Sequence[tuple[Array, Sequence[Term]]]) -> list[Array]:
        blocks = {s: self._block(s) for _, terms in results for s, _ in terms}
        filled = [(top, [(blocks[s], C) for s, C in terms]) for top, terms in results]
        return combine_rows(self._ops, self.m, filled)

    def protect(self, source: Source) -> None:
        source = source.array[0] if source.is_basis else source
        if source is not None and source.token not in self._protected:
            self._protected.add(source.token)
            top = source.array[..., : self._k, :]
            (source.array,) = self.combine([(top, [(source, None)])])


class TallBackend(Engine):
    """The adapter for one call on a tall matrix, with at most `threads` threads."""

    cheap_reads = True
    rounding_level = staticmethod(double_sums)
    max_entries = LapackBackend.max_entries

    def __init__(self, a: Array, threads: int = _MOST_THREADS) -> None:
        # SciPy's triangular routines would wake BLAS's threads, to spin beside ours.
        variant = StackedBackend if block_height(a) else LapackBackend
        local = variant(min(threads, _allowed_threads()))
        super().__init__(local, _Sweeps(local, *a.shape))

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        left, *sides = self.finish_all([left, *(x for pair in pairs for x in pair)])
        pairs = list(zip(sides[::2], sides[1::2], strict=True))
        return self.local.outer(pairs, k, left=left, identity=identity)

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        return self.load(self.local.apply_complement(wide, self.finish(x), adjoint=adjoint))

    def squared_norm(self, x: Tall) -> float:
        return self.local.squared_norm(self.finish(x))

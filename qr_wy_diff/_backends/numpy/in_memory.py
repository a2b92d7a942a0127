"""The engine for a tall matrix in memory: a pass is a sweep of threads over its rows."""

from collections.abc import Sequence

import numpy as np

from ..._core.types import Array
from ..engine.chunks import Basis, Chunks
from ..engine.passes import (
    Reduced,
    Request,
    Runner,
    Source,
    Term,
    combine_rows,
    reduce_rows,
)


class InMemory(Runner):
    """All the rows are one run. The `array` of a basis is its source and its recipe."""

    def __init__(self, chunks: Chunks, m: int, k: int) -> None:
        self._chunks, self.m, self._k = chunks, m, k
        self._protected: set[object] = set()

    def _block(self, source: Source) -> Array | Basis:
        if not source.is_basis:
            return source.array
        parent, (U, W) = source.array
        return Basis(
            U if parent is None else U._replace(X=parent.array[..., self._k :, :]), W
        )

    def source(self, x: Array) -> Source:
        return Source(x)

    def reduce(self, sources: Sequence[Source], request: Request) -> Reduced:
        return reduce_rows(self._chunks, self._k, request, [*map(self._block, sources)])

    def basis(self, source: Source, reduced: Reduced) -> Source:
        shared = np.may_share_memory(reduced.basis.U.X, source.array)
        return Source((source if shared else None, reduced.basis), is_basis=True)

    def combine(self, results: Sequence[tuple[Array, Sequence[Term]]]) -> list[Array]:
        blocks = {s: self._block(s) for _, terms in results for s, _ in terms}
        filled = [(top, [(blocks[s], C) for s, C in terms]) for top, terms in results]
        return combine_rows(self._chunks, self.m, filled)

    def protect(self, source: Source) -> None:
        source = source.array[0] if source.is_basis else source
        if source is not None and source.token not in self._protected:
            self._protected.add(source.token)
            top = source.array[..., : self._k, :]
            (source.array,) = self.combine([(top, [(source, None)])])

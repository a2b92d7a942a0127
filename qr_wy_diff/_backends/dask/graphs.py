"""The graphs: reductions that run at once, and results that stay lazy.

A graph in which a chunk feeds both a reduction and a later step keeps every chunk in
memory until the reduction ends. So each reduction is computed by itself, as a *pass*,
and its small results enter later graphs as constants.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, cast

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from ..._core.protocol.algebra import Algebra
from ..._core.types import Array
from ..engine.passes import Reduced, Request, Runner, Source, Term
from . import tasks
from .blockwise import Chunking, map_chunks, new_name, place, rechunk, warn_if_large

_CHILDREN_PER_NODE = 16
# The room in a graph for its basis, and for the fingerprints of each of four arguments.
_BASIS_SHARE, _PRINTS_SHARE = 0.5, 0.1


def _unchanged(chunk: Array) -> Array:
    return chunk


def _together(*blocks: Any) -> tuple[Any, ...]:
    return blocks


def _boxed(value: Any) -> Array:
    box = np.empty(1, object)
    box[0] = value
    return box


def _merge_now(merge: Callable[..., Any], leaves: Array, count: int) -> Any:
    """Compute a tree over the first leaves, as an array so that Dask optimises it."""
    name = new_name("merge")
    layer: dict[Any, Any] = {}
    keys, depth = [*flatten(leaves.__dask_keys__())][:count], 0
    while len(keys) > 1:
        depth += 1
        level = {
            (name, depth, i): (merge, *keys[start : start + _CHILDREN_PER_NODE])
            for i, start in enumerate(range(0, len(keys), _CHILDREN_PER_NODE))
        }
        layer.update(level)
        keys = list(level)
    graph = HighLevelGraph.from_collections(
        name, {**layer, (name, 0): (_boxed, keys[0])}, [leaves]
    )
    return da.Array(graph, name, ((1,),), meta=np.empty(0, object)).compute()[0]


class Rows(Runner):
    """A division of m rows into chunks, with the first k rows set apart.

    A source is a Dask array in those chunks. The chunks of a basis are `Basis` pairs.
    """

    def __init__(
        self, kernels: tasks.Kernels, local: Algebra, heights: tuple[int, ...], k: int
    ) -> None:
        self.kernels, self._local = kernels, local
        self.heights, self.k, self.m = heights, k, sum(heights)
        self._starts = [0, *accumulate(heights)][:-1]
        self._skips = [
            min(max(k - start, 0), height)
            for start, height in zip(self._starts, heights, strict=True)
        ]
        #: The sources whose every chunk is compared with a fingerprint when it is read.
        self._fingerprinted: set[object] = set()

    def _chunks(self, like: Array) -> Chunking:
        return (*((n,) for n in like.shape[:-2]), self.heights, (like.shape[-1],))

    def _map(
        self, label: str, placed: Any, arrays: Sequence[Array], like: Array | None = None
    ) -> Array:
        """Map each chunk by its own function. By default no axis is lost."""
        like = max(arrays, key=lambda x: x.ndim) if like is None else like
        return map_chunks(label, placed, arrays, like, self._chunks(like))

    def source(self, x: Array) -> Source:
        if len(self.heights) == 1:
            cause = "since it follows the rows of a, which are one chunk. Divide those."
            warn_if_large(x, x.ndim, cause)
        return Source(rechunk(x, self._chunks(x)))

    def protect(self, source: Source) -> None:
        """Do nothing: a chunk that has changed raises an error when it is read."""

    def reduce(self, sources: Sequence[Source], request: Request) -> Reduced:
        new = [not (s.is_basis or s.token in self._fingerprinted) for s in sources]
        task = partial(tasks.reduce_chunk, self.kernels)
        leaves = self._map(
            "factorise" if request.factorise else "inner",
            place([partial(task, skip, request, new) for skip in self._skips]),
            [source.array for source in sources],
        )
        whole = request.pairs or request.factorise
        count = sum(1 for skip in self._skips if skip or whole)
        reduced, marks = _merge_now(partial(tasks.merge, self.kernels), leaves, count)
        for source, prints in zip(sources, zip(*marks, strict=True), strict=True):
            if prints[0] is not None:
                self._require_fingerprints(source, prints)
        return cast(Reduced, reduced)

    def _require_fingerprints(self, source: Source, prints: Sequence[Array]) -> None:
        """Make later readers of the first chunks of `source` check their `prints`."""
        checks = [partial(tasks.checked_chunk, self.kernels, x) for x in prints]
        unread = [_unchanged] * (len(self.heights) - len(checks))
        placed = place([*checks, *unread], 0 if unread else prints[0].nbytes, _PRINTS_SHARE)
        source.array = self._map("checked", placed, [source.array])
        if not unread:
            self._fingerprinted.add(source.token)

    def basis(self, source: Source, reduced: Reduced) -> Source:
        parts, nbytes = tasks.basis_tasks(self.kernels, self._local, reduced, self._skips)
        placed = place(parts, nbytes, _BASIS_SHARE)
        return Source(self._map("basis", placed, [source.array]), is_basis=True)

    def combine(self, results: Sequence[tuple[Array, Sequence[Term]]]) -> list[Array]:
        # One task reads a chunk of every source. Results that are computed together then
        # stay on its worker, where separate reads would have to be sent to each other.
        sources = list(dict.fromkeys(s for _, terms in results for s, _ in terms))
        arrays, count = [source.array for source in sources], len(self.heights)
        shared = [self._map("read", place([_together] * count), arrays)] if arrays else []
        return [
            self._lazy_sum(top, [(sources.index(s), C) for s, C in terms], shared)
            for top, terms in results
        ]

    def _lazy_sum(
        self, top: Array, terms: Sequence[tuple[int, Array | None]], shared: list[Array]
    ) -> Array:
        parts = [
            partial(
                tasks.combine_chunk, self.kernels, top[..., i : i + skip, :], height, terms
            )
            for i, skip, height in zip(self._starts, self._skips, self.heights, strict=True)
        ]
        return self._map("combine", place(parts), shared if terms else [], top)

"""The graphs: reductions that run at once, and results that stay lazy.

A graph in which a chunk feeds both a reduction and a later step keeps every chunk in
memory until the reduction ends. So each reduction is computed by itself, as a *pass*,
and its small results enter later graphs as constants.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, cast

import dask.array as da
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..._engine.passes import Reduced, Request, Runner, Source, Term
from ..._protocol.algebra import Algebra
from ..._types import Array
from . import tasks

_CHILDREN_PER_NODE = 16


def _key(source: Source, i: int) -> tuple[Any, ...]:
    return (source.array.name, *(0,) * (source.array.ndim - 2), i, 0)


def _name(label: str) -> str:
    return f"qr-{label}-{uuid.uuid4().hex}"


def _graph(name: str, layer: dict[Any, Any], sources: Iterable[Source]) -> Any:
    return HighLevelGraph.from_collections(name, layer, [s.array for s in sources])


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
        self._guarded: set[object] = set()

    def source(self, x: Array) -> Source:
        chunks = (*((n,) for n in x.shape[:-2]), self.heights, (x.shape[-1],))
        return Source(rechunk(x, chunks))

    def protect(self, source: Source) -> None:
        """Do nothing: a chunk that has changed raises an error when it is read."""

    def reduce(self, sources: Sequence[Source], request: Request) -> Reduced:
        name = _name("factorise" if request.factorise else "inner")
        new = [not (s.is_basis or s.token in self._guarded) for s in sources]
        layer: dict[Any, Any] = {}
        for i, skip in enumerate(self._skips):
            if skip or request.pairs or request.factorise:
                task = partial(tasks.reduce_chunk, self.kernels, skip, request, new)
                layer[name, 0, i] = (task, *(_key(source, i) for source in sources))
        keys, depth, merge = list(layer), 0, partial(tasks.merge, self.kernels)
        while len(keys) > 1:
            depth += 1
            groups = range(0, len(keys), _CHILDREN_PER_NODE)
            level = {
                (name, depth, i): (merge, *keys[start : start + _CHILDREN_PER_NODE])
                for i, start in enumerate(groups)
            }
            layer.update(level)
            keys = list(level)
        reduced, marks = Delayed(
            keys[0], _graph(name, layer, sources), layer=name
        ).compute()
        for source, prints in zip(sources, zip(*marks, strict=True), strict=True):
            if prints[0] is not None:
                self._guard(source, prints)
        return cast(Reduced, reduced)

    def _guard(self, source: Source, prints: Sequence[Array]) -> None:
        """Make later readers of the first chunks of `source` check their `prints`."""
        checks = [partial(tasks.checked_chunk, self.kernels, x) for x in prints]
        unread = [_unchanged] * (len(self.heights) - len(checks))
        source.array = self._map("checked", source, [*checks, *unread])
        if not unread:
            self._guarded.add(source.token)

    def _map(
        self, label: str, source: Source, parts: Sequence[Callable[[Array], Any]]
    ) -> Array:
        name, like = _name(label), source.array
        keys = [_key(source, i) for i in range(len(parts))]
        layer = {
            (name, *key[1:]): (part, key) for part, key in zip(parts, keys, strict=True)
        }
        return da.Array(_graph(name, layer, [source]), name, like.chunks, meta=like._meta)

    def basis(self, source: Source, reduced: Reduced) -> Source:
        parts = tasks.basis_tasks(self.kernels, self._local, reduced, self._skips)
        return Source(self._map("basis", source, parts), is_basis=True)

    def combine(self, results: Sequence[tuple[Array, Sequence[Term]]]) -> list[Array]:
        return [self._lazy_sum(top, terms) for top, terms in results]

    def _lazy_sum(self, top: Array, terms: Sequence[Term]) -> Array:
        name = _name("combine")
        sources, coefficients = [s for s, _ in terms], [C for _, C in terms]
        layer = {}
        for i, (start, height) in enumerate(zip(self._starts, self.heights, strict=True)):
            rows = top[..., start : start + self._skips[i], :]
            task = partial(tasks.combine_chunk, self.kernels, rows, height, coefficients)
            layer[name, *(0,) * (top.ndim - 2), i, 0] = (
                task,
                *(_key(s, i) for s in sources),
            )
        chunks = (*((n,) for n in top.shape[:-2]), self.heights, (top.shape[-1],))
        meta = top[(slice(0, 0),) * top.ndim]
        return da.Array(_graph(name, layer, sources), name, chunks, meta=meta)


def _unchanged(chunk: Array) -> Array:
    return chunk


def lazy(x: Array) -> Array:
    """Return `x` as a Dask array, in one chunk unless it is one already."""
    return x if isinstance(x, da.Array) else da.from_array(x, -1, name=False, asarray=False)


def rechunk(x: Array, chunks: Any) -> Array:
    """Rechunk by plain tasks, which stream, and not by a shuffle, which has a barrier."""
    if 0 in x.shape:
        # Dask leaves the chunks of an empty array as they are.
        return da.zeros_like(x, chunks=chunks)
    return x.rechunk(chunks, method="tasks")

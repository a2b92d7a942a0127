"""The graphs: reductions that run at once, and results that stay lazy.

A graph in which a chunk feeds both a reduction and a later step keeps every chunk in
memory until the reduction ends. So each reduction is computed by itself, as a *pass*,
and its small results enter later graphs as constants.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from ..._types import Array
from . import blocks

_CHILDREN_PER_NODE = 16


@dataclass(eq=False)
class Source:
    """A tall matrix with one task per chunk of rows, and what is known of it so far."""

    #: For the orthonormal basis, the chunks of this are `BasisBlock` pairs.
    array: Array
    is_basis: bool = False
    top: Array | None = None
    #: ``left^H @ self`` over the rows below the top, by left source.
    products: dict["Source", blocks.Product] = field(default_factory=dict)
    #: An orthonormal basis of the rows below the top, and their coordinates in it.
    factors: tuple["Source", Array] | None = None

    def key(self, i: int) -> tuple[Any, ...]:
        return (self.array.name, *(0,) * (self.array.ndim - 2), i, 0)


def _name(label: str) -> str:
    return f"qr-{label}-{uuid.uuid4().hex}"


def _graph(name: str, tasks: dict[Any, Any], sources: Iterable[Source]) -> Any:
    return HighLevelGraph.from_collections(name, tasks, [s.array for s in sources])


class Rows:
    """A division of m rows into chunks, with the first k rows set apart."""

    def __init__(self, adapter: blocks.Adapter, heights: tuple[int, ...], k: int) -> None:
        self.adapter, self.heights, self.k = adapter, heights, k
        self.starts = [0, *accumulate(heights)][:-1]
        self.skips = [
            min(max(k - start, 0), height)
            for start, height in zip(self.starts, heights, strict=True)
        ]

    def source(self, x: Array) -> Source:
        """Return `x` with these chunks of rows, and no other axis divided."""
        chunks = (*((n,) for n in x.shape[:-2]), self.heights, (x.shape[-1],))
        return Source(rechunk(x, chunks))

    def reduce(
        self, sources: Sequence[Source], pairs: Sequence[blocks.Pair], factorise: bool
    ) -> blocks.Reduced:
        """Run one pass. With nothing to find but the top rows, it reads those alone."""
        name = _name("factorise" if factorise else "inner")
        tasks: dict[Any, Any] = {}
        for i, skip in enumerate(self.skips):
            if skip or pairs or factorise:
                task = partial(blocks.reduce_chunk, self.adapter, skip, pairs, factorise)
                tasks[name, 0, i] = (task, *(source.key(i) for source in sources))
        keys, depth = list(tasks), 0
        while len(keys) > 1:
            depth += 1
            groups = range(0, len(keys), _CHILDREN_PER_NODE)
            level = {
                (name, depth, i): (
                    partial(blocks.merge, self.adapter),
                    *keys[start : start + _CHILDREN_PER_NODE],
                )
                for i, start in enumerate(groups)
            }
            tasks.update(level)
            keys = list(level)
        root = Delayed(keys[0], _graph(name, tasks, sources), layer=name)
        reduced: blocks.Reduced = root.compute()
        return reduced

    def basis(self, source: Source, parts: Iterable[Callable[[Array], Any]]) -> Source:
        """Return the lazy orthonormal basis of the lower rows of `source`."""
        name = _name("basis")
        tasks = {(name, i, 0): (part, source.key(i)) for i, part in enumerate(parts)}
        like = source.array
        array = da.Array(_graph(name, tasks, [source]), name, like.chunks, meta=like._meta)
        return Source(array, is_basis=True)

    def combine(self, top: Array, terms: Sequence[tuple[Source, Array | None]]) -> Array:
        """Return the lazy array with `top` above the sum of source times coefficient."""
        name = _name("combine")
        sources, coefficients = [s for s, _ in terms], [C for _, C in terms]
        tasks = {}
        for i, (start, height) in enumerate(zip(self.starts, self.heights, strict=True)):
            rows = top[..., start : start + self.skips[i], :]
            task = partial(blocks.combine_chunk, self.adapter, rows, height, coefficients)
            tasks[name, *(0,) * (top.ndim - 2), i, 0] = (task, *(s.key(i) for s in sources))
        chunks = (*((n,) for n in top.shape[:-2]), self.heights, (top.shape[-1],))
        meta = top[(slice(0, 0),) * top.ndim]
        return da.Array(_graph(name, tasks, sources), name, chunks, meta=meta)


def rechunk(x: Array, chunks: Any) -> Array:
    """Rechunk by plain tasks, which stream, and not by a shuffle, which has a barrier."""
    if 0 in x.shape:
        # Dask leaves the chunks of an empty array as they are.
        return da.zeros_like(x, chunks=chunks)
    return x.rechunk(chunks, method="tasks")

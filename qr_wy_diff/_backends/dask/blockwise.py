"""Layers that Dask's array optimiser can fuse with the reads of their inputs.

Only a `Blockwise` layer fuses with several inputs. Any other leaves each read a task of
its own, and a cluster then sends the chunks of one input to those of another.
"""

import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import literal
from dask.delayed import Delayed
from dask.layers import ArrayBlockwiseDep
from dask.utils import format_bytes, parse_bytes

from ..._core.types import Array
from ..._core.warnings import warn

Chunking = tuple[tuple[int, ...], ...]


def new_name(label: str) -> str:
    """Return a name for a layer. To hash its constants instead would take long."""
    return f"qr-{label}-{uuid.uuid4().hex}"


class _Inline(ArrayBlockwiseDep):  # type: ignore[misc]
    """A function for each block, which the graph holds and that block's task alone gets."""

    def __init__(self, functions: Sequence[Callable[..., Any]]) -> None:
        super().__init__(((1,) * len(functions),))
        self._functions, self._name = functions, new_name("constants")

    def __getitem__(self, index: tuple[int]) -> Callable[..., Any]:
        return self._functions[index[0]]

    def __dask_tokenize__(self) -> str:
        return self._name


def place(
    functions: Sequence[Callable[..., Any]], nbytes: int = 0, share: float = 0
) -> Any:
    """Return a function for each chunk, each holding `nbytes`, for `map_chunks`.

    They go into the graph if they fit in that `share` of the size at which Dask warns.
    Otherwise they are persisted, a part at a time. Unlike scattered data, that outlives a
    worker, since the scheduler keeps the tasks.
    """
    setting = "distributed.admin.large-graph-warning-threshold"
    limit = parse_bytes(dask.config.get(setting, "10 MB"))
    if nbytes * len(functions) <= share * limit:
        return _Inline(functions)
    name, graph, count = new_name("constants"), {}, max(limit // (2 * nbytes), 1)
    tasks = [((name, i), (literal(f),)) for i, f in enumerate(functions)]
    for start in range(0, len(tasks), count):
        part = [Delayed(key, {key: task}) for key, task in tasks[start : start + count]]
        for done in dask.persist(*part, optimize_graph=False):
            graph.update(done.dask)
    return da.Array(graph, name, ((1,) * len(tasks),), meta=np.empty(0, object))


def call(function: Callable[..., Any], *blocks: Any) -> Any:
    """Call `function` on blocks, which Dask nests in a list for each axis that is lost."""

    def only(block: Any) -> Any:
        return only(block[0]) if isinstance(block, list) else block

    return function(*map(only, blocks))


def map_chunks(
    label: str, functions: Any, arrays: Sequence[Array], like: Array, chunks: Chunking
) -> Array:
    """Return the array whose i-th block is ``functions[i]`` of the i-th of each array.

    All are divided by rows alone. The result has the type of `like`, at least in name.
    """

    def index(ndim: int) -> tuple[int, ...]:
        return tuple(range(ndim))[::-1]

    own = index(len(chunks))
    known = max((x.ndim for x in arrays), default=0)
    return da.blockwise(
        *(call, own, functions, (1,), *(y for x in arrays for y in (x, index(x.ndim)))),
        name=new_name(label),
        new_axes={i: 1 for i in own if i >= known and i != 1},
        adjust_chunks=dict(zip(own, chunks, strict=True)),
        align_arrays=False,
        meta=da.utils.meta_from_array(like, len(chunks)),
    )


def lazy(x: Array) -> Array:
    """Return `x` as a Dask array, in one chunk unless it is one already."""
    return x if isinstance(x, da.Array) else da.from_array(x, -1, name=False, asarray=False)


def warn_if_large(x: Array, axes: int, cause: str) -> None:
    """Warn before the chunks of the last `axes` are joined into more than a usual one."""
    nbytes = math.prod(x.shape[x.ndim - axes :]) * x.dtype.itemsize
    usual = parse_bytes(dask.config.get("array.chunk-size"))
    if nbytes > usual and math.prod(x.numblocks[x.ndim - axes :]) > 1:
        warn(
            f"{format_bytes(nbytes)} of a Dask array of shape {x.shape} will be loaded in "
            f"one piece, {cause} To accept that without this warning, rechunk it so.",
            UserWarning,
        )


def rechunk(x: Array, chunks: Any) -> Array:
    """Rechunk by plain tasks, which stream, and not by a shuffle, which has a barrier."""
    if 0 in x.shape:
        # Dask leaves the chunks of an empty array as they are.
        return da.zeros_like(x, chunks=chunks)
    return x.rechunk(chunks, method="tasks")

"""Stacks of matrices, with each block of their batch axes in one task."""

from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
from dask.layers import ArraySliceDep

from ..._core.types import Array
from .blockwise import call, new_name, rechunk, warn_if_large

#: An array, and how many of its axes come after the batch axes.
Argument = tuple[Array, int]
#: For each batch axis whether a result varies along it, and an empty result with all of
#: them. Along any other axis, the result has one entry for each block.
Result = tuple[tuple[bool, ...], Array]


def _whole_matrices(x: Array, core: int) -> Array:
    if max(x.numblocks[x.ndim - core :], default=1) == 1:
        return x
    cause = "since a task of a stack takes whole matrices. Make one call for each matrix."
    warn_if_large(x, core, cause)
    # Lower blocks of the batch make up for the larger matrices.
    chunks = ("auto",) * (x.ndim - core) + (-1,) * core
    return x.rechunk(chunks) if x.size else rechunk(x, -1)


def _run(
    function: Callable[..., Sequence[Array]],
    results: Sequence[Result],
    region: tuple[slice, ...],
    *blocks: Array,
) -> tuple[Array, ...]:
    found = function(tuple(part.start for part in region), *blocks)
    lengths = [part.stop - part.start for part in region]

    def shaped(x: Array, result: Result) -> Array:
        varies, like = result
        batch = (n if v else 1 for n, v in zip(lengths, varies, strict=True))
        return x.reshape(*batch, *like.shape[len(region) :])

    return tuple(shaped(*pair) for pair in zip(found, results, strict=True))


def _pick(i: int, results: tuple[Array, ...]) -> Array:
    return results[i]


def map_stack(
    function: Callable[..., Sequence[Array]],
    batch: tuple[int, ...],
    arguments: Sequence[Argument],
    results: Sequence[Result],
) -> list[Array]:
    """Return the lazy results of ``function(the block's first index, *blocks)``.

    The batch axes of the arguments broadcast to `batch`. The first argument that is
    divided along an axis decides its chunks.
    """
    arguments = [(_whole_matrices(x, core), core) for x, core in arguments]
    axes, chunks = tuple(range(len(batch))), [(n,) for n in batch]
    owned = [axes[len(axes) - (x.ndim - core) :] for x, core in arguments]
    for (x, _), own in zip(arguments, owned, strict=True):
        for axis, sizes in zip(own, x.chunks, strict=False):
            if len(sizes) > 1 and len(chunks[axis]) == 1:
                chunks[axis] = sizes

    # A layer that loses an axis would not fuse with the reads, so this one keeps two.
    inner, operands = (-2, -1), []
    for (x, core), own in zip(arguments, owned, strict=True):
        wanted = [chunks[i] if n != 1 else (1,) for i, n in zip(own, x.shape, strict=False)]
        wanted += [(n,) for n in x.shape[len(own) :]]
        operands += [rechunk(x, tuple(wanted)), own + inner[2 - core :]]
    together = da.blockwise(
        *(partial(_run, function, results), axes + inner),
        *(ArraySliceDep(tuple(chunks)), axes, *operands),
        name=new_name("stack"),
        adjust_chunks=dict(zip(axes + inner, [*chunks, 1, 1], strict=True)),
        align_arrays=False,
        meta=results[0][1],
    )

    def result(i: int, varies: tuple[bool, ...], like: Array) -> Array:
        core = like.shape[len(batch) :]
        own = axes + inner[2 - len(core) :]
        sizes = [*(c if v else 1 for c, v in zip(chunks, varies, strict=True)), *core]
        return da.blockwise(
            *(partial(call, partial(_pick, i)), own, together, axes + inner),
            name=new_name("result"),
            adjust_chunks=dict(zip(own, sizes, strict=True)),
            align_arrays=False,
            meta=like,
        )

    return [result(i, *x) for i, x in enumerate(results)]

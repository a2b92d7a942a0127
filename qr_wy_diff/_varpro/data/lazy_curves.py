"""Work on the blocks of a lazy m x s array of curves, in one task for each block.

Spelt out in Dask's own operations, the same work is scheduled so that the chunks pile up.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import dask.array as da

from ..._backends import library_for
from ..._backends.dask.blockwise import rechunk
from ..._core.types import Array

Function = Callable[..., Array]


def _map_block(
    function: Function,
    ends: list[int],
    matrix: Array,
    y: Array,
    block_id: tuple[int, int],
) -> Array:
    with library_for(y).context():
        return function(matrix, y, slice(*ends[block_id[1] : block_id[1] + 2]))


def map_curves(function: Function, matrix: Array, y: Array) -> Array:
    """See `curves.map_curves`."""
    task = partial(_map_block, function, [0, *accumulate(y.chunks[1])])
    matrix = rechunk(matrix, (y.chunks[0], matrix.shape[1:]))
    no_rows = library_for(y._meta).ops.zeros((0, matrix.shape[1]), matrix._meta)
    meta = function(no_rows, y._meta, slice(0))
    return da.map_blocks(task, matrix, y, chunks=y.chunks, meta=meta)


def _same(x: Array, **_: Any) -> Array:
    return x


def _r_factors(r_factor: Function, build: Function, *blocks: Array, **_: Any) -> Array:
    with library_for(blocks[0]).context():
        batch = build(*blocks)
        return batch if 0 in blocks[0].shape else r_factor(batch)


def r_factors(r_factor: Function, build: Function, matrix: Array, *curves: Array) -> Array:
    """See `curves.r_factors`. The blocks' factors are merged in a tree."""
    chunks, meta = curves[0].chunks, matrix._meta[None]
    operands = [rechunk(matrix, (chunks[0], matrix.shape[1:])), "ik"]
    for x in curves:
        operands += [rechunk(x, chunks), "ij"]
    # The sizes of the last two axes are nominal: only the blocks are counted.
    leaves = da.blockwise(
        partial(_r_factors, r_factor, build),
        "jik",
        *operands,
        align_arrays=False,
        meta=meta,
    )
    merge = partial(_r_factors, r_factor, _same)
    options = {"axis": 1, "keepdims": True, "split_every": 16, "meta": meta}
    return da.reduction(leaves, _same, merge, dtype=meta.dtype, **options).compute()

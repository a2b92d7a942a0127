"""A large batch of least-squares problems in NumPy, one block after another.

The factors are as large as the batch, which may be a view of far less memory, as that of
``sliding_window_view`` is. Those of a block are gone before the next one starts.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import Array
from .arguments import padded
from .operands import Operands
from .right_hand_sides import Batch
from .stacks import Stack, leaves

#: The entries of a and b in one block. A batch of up to two blocks is left whole.
_BLOCK_ENTRIES = 2**18
#: A block of large matrices has this many, or the threads would have too little to share.
_LEAST_MATRICES = 4


def block_shape(batch: Batch, matrices: Batch, m: int, n: int, s: int) -> Batch | None:
    """Return the batch axes of a block, or None if the batch is to stay whole.

    An axis along which the matrix does not vary is not cut, so that it is factorised once.
    """
    matrices = padded(matrices, len(batch))
    if (count := math.prod(matrices)) < 2:
        return None
    entries = max(m, n) * (min(m, n) + s * (math.prod(batch) // count))
    room, shape = max(_BLOCK_ENTRIES // max(entries, 1), _LEAST_MATRICES), []
    if count <= 2 * room or not entries:
        return None
    for length, own in zip(batch[::-1], matrices[::-1], strict=True):
        parts = -(-own // room)
        shape.append(-(-length // parts))
        room = max(room // own, 1)
    return tuple(shape[::-1])


class BlockwiseBatch(Stack):
    """A `Stack` whose blocks are worked on at once, for a value or a tangent."""

    def __init__(self, operands: Operands, shape: Batch) -> None:
        super().__init__(operands)
        self._shape = shape

    def _map(
        self, call: Any, arrays: dict[str, Array], like: Any, batches: Sequence[Batch]
    ) -> list[Array]:
        rank = len(self._all)
        results = [
            np.empty(padded(own, rank) + x.shape[rank:], x.dtype)
            for own, x in zip(batches, leaves(like), strict=True)
        ]
        starts = map(range, itertools.repeat(0), self._all, self._shape)
        for origin in itertools.product(*starts):
            cuts = [slice(i, i + j) for i, j in zip(origin, self._shape, strict=True)]
            blocks = (_part(x, len(call.batches[name]), cuts) for name, x in arrays.items())
            for result, x in zip(results, call.on_block(origin, *blocks), strict=True):
                _part(result, rank, cuts)[...] = x
        return results


def _part(x: Array, axes: int, cuts: Sequence[slice]) -> Array:
    """Return the block of an array that has so many batch axes, some of them broadcast."""
    pairs = zip(cuts[len(cuts) - axes :], x.shape, strict=False)
    return x[(*(cut if length != 1 else slice(None) for cut, length in pairs), ...)]

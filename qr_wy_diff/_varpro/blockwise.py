"""Work on each curve of a batch in memory, in blocks, so that it takes no more memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

from .._core.types import Array
from .algebra import Lockstep

#: The most fits that the first calls of a model take.
EXAMPLES = 7
#: Returns a block of an input, with a row for each fit.
Rows: TypeAlias = Callable[[Array], Array]


class Blockwise(ABC):
    """A job whose inputs have the leading axes `lead`, or ones in their place."""

    def __init__(self, ops: Lockstep, lead: Sequence[int]) -> None:
        self.ops, self._lead = ops, list(lead)

    @abstractmethod
    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        """Return the shape of each result for one fit, and its type."""

    @abstractmethod
    def _size(self) -> int:
        """Return the most fits in a block."""

    @property
    def size(self) -> int:
        """The most fits in a block, which holds one at the least."""
        return max(self._size(), 1)

    @abstractmethod
    def _block(self, rows: Rows) -> dict[str, Array]:
        """Return the results of one block, with the fits last."""

    def run(self, advance: Callable[[int], Any] | None = None) -> dict[str, Array]:
        """Return the results. `advance` is told the size of each finished block."""
        if self.ops.is_traced:
            return self._compiled()
        xp, device = self.ops.xp, self.ops.library.ops.device
        results = {
            name: xp.empty((*self._lead, *shape), dtype=dtype, device=device)
            for name, (shape, dtype) in self.layout().items()
        }
        for index in _blocks(self._lead, self.size):
            shape = tuple(
                len(range(size)[part]) for size, part in zip(self._lead, index, strict=True)
            )
            rows = partial(self._rows, index=index, shape=shape)
            for name, value in self._block(rows).items():
                value = xp.permute_dims(value, (value.ndim - 1, *range(value.ndim - 1)))
                value = xp.reshape(value, (*shape, *value.shape[1:]))
                results[name][(*index, ...)] = xp.astype(value, results[name].dtype)
            if advance is not None:
                advance(math.prod(shape))
        return results

    def _compiled(self) -> dict[str, Array]:
        ops, lead, layout = self.ops, self._lead, self.layout()
        xp, count = ops.xp, math.prod(lead)

        def block(places: Array) -> dict[str, Array]:
            return self._block(lambda x: as_rows(xp, x, lead)[places])

        def job() -> dict[str, Array]:
            if not count:
                return {
                    name: xp.zeros((*lead, *x), dtype)
                    for name, (x, dtype) in layout.items()
                }
            found = ops.in_blocks(self.size, block, xp.arange(count))
            return {
                name: ops.batch_first(found[name]).reshape((*lead, *x)).astype(dtype)
                for name, (x, dtype) in layout.items()
            }

        return ops.run(job)

    def _rows(self, x: Array, index: tuple[slice, ...], shape: tuple[int, ...]) -> Array:
        own = tuple(
            slice(None) if x.shape[i] == 1 else part for i, part in enumerate(index)
        )
        return as_rows(self.ops.xp, self.ops.library.constant(x[(*own, ...)]), shape)

    def _few(self, x: Array) -> Array:
        """Return the rows of an input for `EXAMPLES` fits from all over the batch."""
        ops, axes = self.ops, len(self._lead)
        lead = tuple(x.shape[:axes])
        if 0 in lead:
            return ops.library.ops.zeros((EXAMPLES, *x.shape[axes:]), x)
        # The middle comes first: the edges of an image are often blank.
        shares = [(0.5 + 0.382 * i) % 1 for i in range(EXAMPLES)]
        places = (tuple(int(share * size) for size in lead) for share in shares)
        return ops.xp.stack([x[(*place, ...)] for place in places])


def as_rows(xp: Any, x: Array, lead: Sequence[int]) -> Array:
    """Return an input whose leading axes broadcast to `lead`, with a row for each fit."""
    rest = tuple(x.shape[len(lead) :])
    return xp.reshape(xp.broadcast_to(x, (*lead, *rest)), (math.prod(lead), *rest))


def _blocks(shape: list[int], size: int) -> Iterator[tuple[slice, ...]]:
    """Yield the indices of blocks of at most `size` fits that cover the leading axes."""
    if 0 in shape:
        return
    if math.prod(shape) <= size:
        yield (slice(None),) * len(shape)
        return
    rest = math.prod(shape[1:])
    count = -(-shape[0] // max(size // rest, 1))
    step = -(-shape[0] // count)
    for start in range(0, shape[0], step):
        for index in _blocks(shape[1:], size):
            yield slice(start, min(start + step, shape[0])), *index

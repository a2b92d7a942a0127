"""The operand of `lstsq` or `apply_q`, brought to the batch axes of the matrix and back."""

import math
from typing import Any, TypeAlias

from .._core.types import Array
from .arguments import broadcast_batches
from .cotangents import unbroadcast

Batch: TypeAlias = tuple[int, ...]


class RightHandSides:
    """The layout of b, and of every array that has a last axis for its columns.

    A vector becomes a column. A batch axis along which the matrix is broadcast is folded
    into the columns, so that the matrix is factorised once and its cotangent is summed
    as it is formed. An axis along which its tangent varies is not.
    """

    def __init__(self, shape: Batch, a_batch: Batch, da_batch: Batch) -> None:
        self._least = len(a_batch)
        #: The last axis, if there is one for the columns.
        self.columns = () if len(shape) == 1 else shape[-1:]
        #: The batch axes of the solution.
        self.batch = batch = broadcast_batches({"a": a_batch, "b": shape[:-2]})
        varying = broadcast_batches({"a": a_batch, "da": da_batch})
        #: The length of each folded axis, by its place from the end of the batch axes.
        self._folded = {
            i: batch[i]
            for i in range(-len(batch), 0)
            if batch[i] != 1 and (i < -len(varying) or varying[i] == 1)
        }

    @property
    def folds(self) -> bool:
        return bool(self._folded)

    def _places(self, batch: Batch) -> tuple[list[int], list[int]]:
        """Return the folded axes of an array with this batch, and its other batch axes."""
        folded = [len(batch) + i for i in self._folded]
        return folded, [i for i in range(len(batch)) if i not in folded]

    def _padded(self, x: Array) -> Batch:
        return (*(1,) * (len(self.batch) + 2 - x.ndim), *x.shape[:-2])

    def fold(self, xp: Any, x: Array) -> Array:
        """Return a caller's array as a batch of matrices, with the folded axes gone."""
        x = x if self.columns else x[..., None]
        batch, (rows, s) = self._padded(x), x.shape[-2:]
        if self._folded:
            (folded, others), end = self._places(batch), len(batch)
            whole = [self._folded.get(i - end, size) for i, size in enumerate(batch)]
            x = xp.broadcast_to(x, (*whole, rows, s))
            x = xp.permute_dims(x, (*others, end, *folded, end + 1))
            batch = tuple(1 if i in folded else size for i, size in enumerate(batch))
            s *= math.prod([whole[i] for i in folded])
        while len(batch) > self._least and batch[0] == 1:
            batch = batch[1:]
        shape = (*batch, rows, s)
        return xp.reshape(x, shape) if self._folded or x.ndim > len(shape) else x

    def unfold(self, xp: Any, x: Array, batch: Batch | None = None) -> Array:
        """Undo `fold`, and give the result the axes `batch` if there are any."""
        rows, s = x.shape[-2], math.prod(self.columns)
        if self._folded:
            padded = self._padded(x)
            (folded, others), end = self._places(padded), len(padded)
            lengths = self._folded.values()
            x = xp.reshape(x, (*(padded[i] for i in others), rows, *lengths, s))
            order = [*others, end, *folded, end + 1]
            x = xp.permute_dims(x, tuple(order.index(i) for i in range(end + 2)))
        if batch is not None and tuple(x.shape[:-2]) != batch:
            x = xp.broadcast_to(x, (*batch, rows, s)) * 1  # A view would be read-only.
        return x if self.columns else x[..., 0]

    def sum_for_a(self, xp: Any, a_bar: Array, own: Batch, axes: int) -> Array:
        """Return the cotangent of a matrix of batch `own`, in a call of so many axes."""
        # The folded axes are summed already, and have length one if they are there at all.
        a_bar = xp.reshape(a_bar, (*(1,) * (axes + 2 - a_bar.ndim), *a_bar.shape))
        common = (
            1 if i in self._folded else self.batch[i] for i in range(-len(self.batch), 0)
        )
        return unbroadcast(xp, a_bar, own, tuple(common), 2)

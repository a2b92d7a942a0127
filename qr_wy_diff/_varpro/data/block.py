"""The curves of a block of independent fits, with their weights and gaps."""

import math
from collections.abc import Sequence

from ..._core.types import Array
from ..algebra import Lockstep, Number
from ..algebra.factorisations import power_of_two
from .base import ReducedRows, Reweighting, Systems


class BlockData:
    """See `Data`. The arrays have a row for each fit, or one that all fits share.

    So the points are the fastest axis in memory, as they are in the model's values. For
    counts, the weights are only a mask.
    """

    s, empty = 1, None

    def __init__(
        self,
        ops: Lockstep,
        y: Array,
        weights: Array | None,
        masks: Sequence[Array],
        omit: bool,
        args: tuple[Array, ...],
        is_counts: bool,
    ) -> None:
        self._ops, self._args, xp = ops, args, ops.xp
        self._weights = None if is_counts else weights
        self.systems, self.xp = Systems(ops), xp
        dropped = [*masks, xp.isnan(y)] if omit else [*masks]
        dropped += [] if weights is None else [weights == 0]
        kept, self.points = None, ops.full(y[:, 0], float(y.shape[1]))
        for mask in filter(ops.some, dropped):
            kept = ~xp.broadcast_to(mask, y.shape) if kept is None else kept & ~mask
        z = y if self._weights is None else y * weights
        if kept is not None:
            z, self.points = ops.keep(kept, z), xp.sum(xp.astype(kept, ops.real), axis=1)
        largest = xp.max(xp.abs(z), axis=1)
        #: Whether what each curve keeps is finite, with no negative weight or count.
        self.is_valid = xp.isfinite(largest)
        if weights is not None:
            is_bad = ~((weights >= 0) & (weights < math.inf))
            is_bad = is_bad if kept is None else is_bad & kept
            self.is_valid = self.is_valid & ~xp.any(is_bad, axis=1)
        self.unit = power_of_two(ops, largest)
        if is_counts:
            self.unit = ops.minimum(self.unit, 1.0)
            self.is_valid = self.is_valid & ~xp.any(z < 0, axis=1)
        self._z, self._kept = z / self.unit[:, None], kept

    def _rows(self, x: Array, fits: Array) -> Array:
        is_shared = fits is None or x.shape[0] != self._z.shape[0]
        return x if is_shared else self._ops.xp.take(x, fits, axis=0)

    def _column(self, x: Array, fits: Array) -> Array:
        return self._ops.xp.matrix_transpose(self._rows(x, fits))[:, None, :]

    def _keep(self, D: Array, fits: Array) -> Array:
        """Return the model with zeros at the dropped points, even if it is NaN there."""
        return (
            D if self._kept is None else self._ops.keep(self._column(self._kept, fits), D)
        )

    def args(self, fits: Array) -> tuple[Array, ...]:
        return tuple(self._rows(x, fits) for x in self._args)

    def reduce(
        self,
        D: Array,
        fits: Array,
        top: int = 0,
        with_remainder: bool = False,
        reweighting: Reweighting | None = None,
    ) -> ReducedRows:
        D, width = self.weighted(D, fits), D.shape[1]
        if reweighting is None:
            z = self.observed(fits)
        else:
            D, z = D * reweighting.weights, reweighting.z
        columns = [*(D[:, j, :] for j in range(width)), z[:, 0, :]]
        R, (remainder,) = self._ops.gram_schmidt(columns, width)
        return ReducedRows(R, remainder)

    def largest(self, matrices: list[Array], fits: Array) -> Array:
        xp = self._ops.xp
        return xp.stack([xp.max(xp.abs(self._keep(x, fits)), axis=0) for x in matrices])

    def norms(self, fits: Array) -> tuple[Number, Number]:
        ops, z = self._ops, self._column(self._z, fits)
        return ops.norm(z), ops.norm(z - ops.sum(z) / z.shape[0])

    def observed(self, fits: Array) -> Array:
        return self._column(self._z, fits)

    def weighted(self, curves: Array, fits: Array) -> Array:
        if self._weights is not None:
            curves = curves * self._column(self._weights, fits)
        return self._keep(curves, fits)

    def totals(self, matrices: list[Array]) -> list[Number]:
        return [self._ops.sum(x[:, 0, :]) for x in matrices]

    def for_curves(self, number: Number) -> Number:
        return number

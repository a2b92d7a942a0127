"""The curves of a block of independent fits, in rows, with their weights and gaps."""

from typing import NamedTuple

from ..._types import Array
from ..algebra import Lockstep
from ..status import USABLE, FitStatus


class Curves(NamedTuple):
    """Each array has a row for each curve, but weights that all share have only one."""

    #: The weighted data, divided by `unit` so that its squares stay in range.
    z: Array
    unit: Array
    #: The weights if there are any, and the points that are kept if any is dropped.
    weights: Array | None
    kept: Array | None
    args: tuple[Array, ...]

    def rows(self, ops: Lockstep, fits: Array) -> "Curves":
        """Return some of the curves."""

        def take(x: Array) -> Array:
            is_shared = x is None or x.shape[0] != self.z.shape[0]
            return x if is_shared else ops.xp.take(x, fits, axis=0)

        z, unit, weights, kept = map(take, self[:4])
        return Curves(z, unit, weights, kept, tuple(map(take, self.args)))

    def weigh(self, ops: Lockstep, column: Array) -> Array:
        """Return a column of the model, weighted. Dropped points are zero, even if NaN."""
        if tuple(column.shape) != tuple(self.z.shape):
            column = column + ops.xp.zeros_like(self.z)
        column = column if self.weights is None else column * self.weights
        return column if self.kept is None else ops.keep(self.kept, column)


def read_curves(
    ops: Lockstep,
    y: Array,
    weights: Array | None,
    masks: list[Array],
    omit: bool,
    args: tuple[Array, ...],
) -> tuple[Curves, Array, Array]:
    """Return the curves, the number of points that each keeps, and its obstacle."""
    xp, dropped = ops.xp, list(masks)
    if omit:
        dropped.append(xp.isnan(y))
    if weights is not None:
        dropped.append(weights == 0)
    kept, counts = None, ops.full(y[:, 0], float(y.shape[1]))
    for mask in dropped:
        if ops.some(mask):
            kept = ~xp.broadcast_to(mask, y.shape) if kept is None else kept & ~mask
    z = y if weights is None else y * weights
    if kept is not None:
        z, counts = ops.keep(kept, z), xp.sum(xp.astype(kept, xp.float64), axis=1)
    largest = xp.max(xp.abs(z), axis=1)
    is_valid = xp.isfinite(largest)
    if weights is not None:
        is_negative = weights < 0 if kept is None else (weights < 0) & kept
        is_valid = is_valid & ~xp.any(is_negative, axis=1)
    unit = power_of_two(ops, largest)
    obstacle = ops.select(is_valid, USABLE, FitStatus.INVALID_INPUT.value)
    return Curves(z / unit[:, None], unit, weights, kept, args), counts, obstacle


def power_of_two(ops: Lockstep, size: Array) -> Array:
    """Return a number near `size` by which one can divide exactly, or one if none is."""
    xp = ops.xp
    return ops.select((size > 0) & xp.isfinite(size), 2.0 ** xp.floor(xp.log2(size)), 1.0)

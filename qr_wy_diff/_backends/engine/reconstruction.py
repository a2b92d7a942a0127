"""Householder reconstruction: the factorisation of a symbolic matrix."""

from typing import Any

from ..._core.protocol.columns import by_columns, noisy_pivots
from ..._core.protocol.householder import Householder
from ..._core.protocol.matrices import Tall
from ..._core.protocol.signs import Reflections
from ..._core.types import Array
from .symbolic import Combination


class Reconstruction(Householder):
    """The reflections of a symbolic matrix, from its top and the R of its other rows.

    `Tsqr` says why these are the reflections of the whole. `ops` is an `Engine`.
    """

    def reflections(self, ops: Any, a: Tall) -> Reflections:
        (basis, short), n = ops.compress(a), a.shape[-1]
        # A square matrix would have its last reflection skipped, hence the row of zeros.
        rows = short.shape[-2]
        short = short if rows > n else ops.local.embed(short, n + 1)
        found: Reflections = ops.householder.reflections(ops.local, short)
        if ops.xp.any(noisy_pivots(ops.local, found.tau, found.R)):
            found = by_columns(ops.local, short)
        Y = Combination(ops, [(basis, found.Y[..., n:rows, :])], found.Y[..., :n, :])
        return found._replace(Y=Y, Y_short=found.Y)

    def pivots(self, ops: Any, a: Tall) -> Array:
        return ops.householder.pivots(ops.local, ops.compress(a)[1])

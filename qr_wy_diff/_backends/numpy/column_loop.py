"""``geqr2`` and ``org2r`` in place, with each step a vectorised loop over the batch."""

import numpy as np

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.columns import by_columns
from ..._core.protocol.householder import Householder
from ..._core.protocol.pivoting import column_order
from ..._core.protocol.signs import Reflections, flip_rows, skipped_signs, skips_last
from ..._core.types import QR, Array
from . import drivers


def _reflect(y: Array, tau: Array, block: Array) -> None:
    """Overwrite `block` with its product with I - tau y y^H."""
    weights = np.einsum("...i,...ij->...j", y.conj(), block, order="F")
    weights *= tau[..., None]
    change = np.empty_like(y)
    for j in range(block.shape[-1]):
        block[..., j] -= np.multiply(y, weights[..., j, None], out=change)


class BatchLastLoop(Householder):
    """For `BatchLastAlgebra`. The columns are not scaled.

    A matrix in which a sum of squares is zero or near the ends of the range is done again
    by `by_columns`, which does scale them.
    """

    least_squares = staticmethod(drivers.gram_schmidt)

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        (*batch, m, n), k = a.shape, min(a.shape[-2:])
        h = np.array(a, order="F")
        R, tau = (np.zeros((*batch, *x), a.dtype, order="F") for x in ((k, n), (k,)))
        limit, in_range = np.finfo(a.dtype).max ** 0.5, np.ones(batch, bool, order="F")
        for j in range(k):
            y, rest = h[..., j:, j], h[..., j:, j + 1 :]
            alpha = R[..., j, j] = y[..., 0]
            if j < k - 1 or not skips_last(ops, m, tau):
                square = np.einsum("...i,...i->...", y.conj(), y).real
                in_range &= (square > 1 / limit) & (square < limit)
                beta = R[..., j, j] = -np.copysign(np.sqrt(square), alpha.real)
                gap = alpha - beta
                tau[..., j] = -gap / beta
                y /= gap[..., None]
                y[..., 0] = 1
                _reflect(y, tau[..., j].conj(), rest)
            R[..., j, j + 1 :] = rest[..., 0, :]
            y[..., 0], rest[..., 0, :] = 1, 0
        found = Reflections(h[..., :k], tau, R)
        if not in_range.all():
            again = by_columns(ops, np.asfortranarray(a[~in_range]))
            for whole, part in zip(found[:3], again, strict=False):
                whole[~in_range] = part
        return found

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR:
        Q, tau, R, *_ = self.reflections(ops, a)
        signs = skipped_signs(ops, Q, tau) if lapack_signs else None
        for j in reversed(range(Q.shape[-1])):
            y = Q[..., j:, j]
            _reflect(y, tau[..., j], Q[..., j:, j + 1 :])
            y *= -tau[..., j, None]
            y[..., 0] += 1
        if signs is None or (signs == 1).all():
            return QR(Q, R)
        return QR(Q * signs[..., None, :], flip_rows(R, signs))

    def pivots(self, ops: Algebra, a: Array) -> Array:
        return column_order(ops, a)

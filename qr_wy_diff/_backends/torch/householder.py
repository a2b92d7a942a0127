"""The factorisations of PyTorch. Only the value of a rule runs one, on real tensors."""

import torch

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.columns import scale_columns
from ..._core.protocol.householder import Householder, Tsqr
from ..._core.protocol.matrices import upper
from ..._core.protocol.signs import Reflections, thin_factors, unpack
from ..._core.rounding import running_sum
from ..._core.types import QR, Array
from .. import cuda
from ..numpy import NUMPY
from ..numpy.lapack import Stacked
from . import host

# Bound now, since a program may put our function in its place.
torch_geqrf = torch.geqrf


class TorchGeqrf(Householder):
    """``geqrf`` and ``orgqr``, with no value read."""

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        return unpack(ops, *torch_geqrf(a))

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR | Reflections:
        h, tau = torch_geqrf(a)
        return thin_factors(ops, h, tau, torch.linalg.householder_product, lapack_signs)

    def pivots(self, ops: Algebra, a: Array) -> Array:
        if a.ndim > 2:  # ormqr would loop over the batch.
            return super().pivots(ops, a)
        return _column_order(ops, self.reflections(ops, a).R if len(a) > a.shape[1] else a)


class TorchGeqrfAlone(TorchGeqrf):
    """The same for any other matrix, with the thin Q from Y and T."""

    thin_qr = Householder.thin_qr

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        cuda.require_size(a)
        return super().reflections(ops, a)


def _column_order(ops: Algebra, a: Array) -> Array:
    """Do as `column_order` does for one matrix, with LAPACK's own reflections."""
    X, _, scales = scale_columns(ops, a.nan_to_num(0, 0, 0))
    scales, rest, chosen = scales[0], torch.arange(a.shape[1], device=a.device), []
    for _ in range(min(len(a), a.shape[1] - 1)):
        norms = torch.linalg.vector_norm(X, dim=0) * scales
        place = norms.index_select(0, rest).argmax(0, keepdim=True)
        chosen.append(rest.index_select(0, place))
        rest = rest.index_copy(0, place, rest[:1])[1:]
        X = torch.ormqr(*torch_geqrf(X.index_select(1, chosen[-1])), X, transpose=True)[1:]
    return torch.cat([*chosen, rest])


class TorchLapack(Householder):
    """`TorchGeqrf` on the CPU, with SciPy's ``geqp3``.

    With `recheck`, a pivot that may be what is left of a long running sum sends the matrix
    through TSQR, which takes about twice the time.
    """

    def __init__(self, recheck: bool = False) -> None:
        self._tsqr = Tsqr(TorchLapack()) if recheck else None

    def _again(self, ops: Algebra, a: Array, h: Array) -> Reflections | None:
        if self._tsqr is None:
            return None
        m, n = a.shape[-2:]
        R, noise = ops.top(h, n).triu(), running_sum(m, n) * torch.finfo(a.dtype).eps
        R, local = (R, ops) if (values := host.view(R)) is None else (values, NUMPY.ops)
        with NUMPY.context():
            unit = R / local.column_norms(R)
            # The root leaves room for a cancellation, which multiplies the noise.
            if not (abs(local.diagonal(unit)) < noise**0.5).any():
                return None
        # A dependent column keeps the noise of the terms that make it up.
        terms = ops.invert(upper(torch.as_tensor(unit))).matrix.abs().sum(-2)
        return None if (4 * noise * terms < 1).all() else self._tsqr.reflections(ops, a)

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        h, tau = torch_geqrf(a)
        return self._again(ops, a, h) or unpack(ops, h, tau)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR | Reflections:
        h, tau = torch_geqrf(a)
        if found := self._again(ops, a, h):
            return found
        lapack_signs = lapack_signs or (a.shape[-2] > a.shape[-1] and bool(tau.all()))
        return thin_factors(ops, h, tau, torch.linalg.householder_product, lapack_signs)

    def tau_and_r(self, ops: Algebra, a: Array) -> tuple[Array, Array]:
        h, tau = torch_geqrf(a)
        return tau, ops.top(h, tau.shape[-1]).triu()

    def pivots(self, ops: Algebra, a: Array) -> Array:
        R = self.reflections(ops, a).R if a.shape[-2] > 2 * a.shape[-1] else a
        with NUMPY.context():
            return torch.from_numpy(Stacked().pivots(NUMPY.ops, host.to_numpy(R)))

"""The PyTorch adapter. No verb writes in place, so that all of them can be transformed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat.torch as xp
import torch

from ..._protocol.backend import Backend
from ..._protocol.matrices import Tall, Triangular
from ..._protocol.signs import Reflections, thin_factors, unpack
from ..._types import QR, Array


def _geqrf(a: Array) -> Any:
    if torch.compiler.is_compiling():
        from .traced_geqrf import geqrf

        return geqrf(a)
    return torch.geqrf(a)


class TorchBackend(Backend):
    """Tensors on one device."""

    framework = "torch"

    def __init__(self, device: Any) -> None:
        super().__init__(xp, device)
        self.cheap_reads = device.type == "cpu" and not torch.compiler.is_compiling()

    def context(self) -> AbstractContextManager[Any]:
        # Autocast would run the products in half precision.
        kind = self.device.type
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)  # type: ignore[no-any-return]
        return nullcontext()

    def default_float(self) -> Any:
        return (
            torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
        )

    def admit(self, arrays: Sequence[Array]) -> Sequence[Array]:
        if any(x.layout != torch.strided or x.is_nested for x in arrays):
            raise TypeError("Sparse and nested tensors are not supported. Pass dense ones.")
        return arrays

    def from_host(self, x: Array, dtype: Any) -> Array:
        return torch.tensor(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> Array:
        return x.numpy(force=True)

    def read(self, x: Array) -> int | None:
        if x.is_meta or torch.compiler.is_compiling():
            return None
        try:
            return int(x)
        except RuntimeError as error:
            if "vmap" in str(error) or "data-dependent" in str(error):
                return None
            raise

    def constant(self, x: Array) -> Array:
        return x.detach()

    def finish(self, x: Array) -> Array:
        return x.resolve_conj() if x.is_complex() else x

    def copy(self, x: Array) -> Array:
        return x.clone()

    # The default spellings of these four fail when autograd batches over cotangents.

    def adjoint(self, x: Array) -> Array:
        return x.transpose(-2, -1).conj()

    def concat(self, blocks: Sequence[Array], axis: int) -> Array:
        return torch.cat(blocks, axis)

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in blocks))
        return [x.expand(*batch, *x.shape[-2:]) for x in blocks]

    def top(self, x: Tall, k: int) -> Array:
        return x.narrow(-2, 0, k)

    def householder(self, a: Array) -> Reflections:
        return unpack(self, *_geqrf(a))

    def thin_qr(self, a: Array) -> QR:
        h, tau = _geqrf(a)
        return thin_factors(self, h, tau, torch.linalg.householder_product)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return torch.linalg.solve_triangular(t.matrix, b, upper=not t.lower)

    def solve_general(self, a: Array, b: Array) -> Array:
        return torch.linalg.solve_ex(*self.same_batch([a, b])).result

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if 0 in x.shape or 0 in t.matrix.shape:
            return super().divide(x, t)
        return torch.linalg.solve_triangular(t.matrix, x, upper=not t.lower, left=False)

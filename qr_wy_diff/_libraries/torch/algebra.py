"""The PyTorch adapter. No verb writes in place, so that all of them can be transformed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat.torch as xp
import torch

from ..._protocol.columns import column_norms
from ..._protocol.householder import tsqr
from ..._protocol.library import Backend
from ..._protocol.matrices import Tall, Triangular, dense
from ..._protocol.signs import Reflections, thin_factors, unpack
from ..._tolerances import block_rows, block_sums, partial_sums, running_sum
from ..._types import QR, Array
from ..numpy import NUMPY
from . import host
from .precision import is_autocasting, is_reduced

#: The kinds of device that have ``geqrf``. Others go through ``linalg.qr``.
_WITH_GEQRF = ("cpu", "cuda")


def _by_blocks(m: int, n: int) -> bool:
    """Return whether MKL's running sums are so long that a small pivot needs TSQR."""
    return m > max(1024, 2 * block_rows(n))


def _cpu_level(m: int, n: int) -> float:
    return block_sums(m, n) if _by_blocks(m, n) else running_sum(m, n)


class TorchVerbs(Backend):
    """The verbs for tensors on one device."""

    has_autodiff = True

    def __init__(self, device: Any) -> None:
        super().__init__(xp, device)
        kind = device.type
        self.cheap_reads = kind == "cpu" and not torch.compiler.is_compiling()
        levels = {"cpu": _cpu_level, "cuda": partial_sums}
        self.rounding_level = levels.get(kind, block_sums)
        self._autocast = is_autocasting(kind)

    def context(self) -> AbstractContextManager[Any]:
        # Autocast would run the products in half precision.
        kind = self.device.type
        if is_autocasting(kind):
            return torch.autocast(kind, enabled=False)  # type: ignore[no-any-return]
        return nullcontext()

    def default_float(self) -> Any:
        return (
            torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
        )

    def admit(self, name: str, x: Array) -> Array:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{name} is a sparse or nested tensor. Pass dense ones.")
        if x.dtype not in (torch.float16, torch.bfloat16):
            return x
        if not self._autocast:
            raise TypeError(
                f"{name} has the unsupported dtype {x.dtype}, since half precision is too "
                f"coarse to factorise in. Pass {name}.float(), or call under "
                "torch.autocast, which converts it."
            )
        return x.float()

    def from_host(self, x: Array, dtype: Any) -> Array:
        return torch.tensor(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> Array:
        return x.numpy(force=True)

    def read(self, x: Array) -> int | None:
        if (
            torch.compiler.is_compiling()
            or x.is_meta
            or torch._C._len_torch_dispatch_stack()
        ):
            return None
        try:
            return int(x)
        except RuntimeError as error:
            if "vmap" in str(error) or "data-dependent" in str(error):
                return None
            raise

    def constant(self, x: Array) -> Array:
        return x.detach()

    def examine(
        self, test: Callable[..., Array | None], x: Array, *options: Any
    ) -> Array | None:
        if not host.is_untransformed() or (values := host.view(x)) is None:
            return super().examine(test, x, *options)
        with NUMPY.context():
            found = test(NUMPY, values, *options)
        return None if found is None else torch.as_tensor(found)

    def pushforward(self, function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
        return torch.func.jvp(function, (x,), (dx,))[1]

    def finish(self, x: Array) -> Array:
        return x.resolve_conj() if x.is_complex() else x

    def copy(self, x: Array) -> Array:
        return x.clone()

    # A tensor made from nothing turns into a broken constant when a jvp is exported, and
    # the default identity writes in place, which torch.func.linearize drops.

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return like.new_zeros(shape)

    def identity(self, like: Array) -> Array:
        return (like.new_zeros(like.shape[-1]) + 1).diag_embed()

    def diagonal(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def triu(self, x: Array, k: int = 0) -> Array:
        return x.triu(k)

    def tril(self, x: Array, k: int = 0) -> Array:
        return x.tril(k)

    def half_triu(self, x: Array) -> Array:
        return x.triu().lerp(x.triu(1), 0.5)

    # The default spellings of these four fail when autograd batches over its directions.

    def adjoint(self, x: Array) -> Array:
        x = x.transpose(-2, -1)
        return torch.complex(x.real, -x.imag) if x.is_complex() else x

    def concat(self, blocks: Sequence[Array], axis: int) -> Array:
        return torch.cat(blocks, axis)

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if all(x.shape[:-2] == blocks[0].shape[:-2] for x in blocks):
            return blocks
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in blocks))
        return [x.expand(*batch, *x.shape[-2:]) for x in blocks]

    def top(self, x: Tall, k: int) -> Array:
        return x.narrow(-2, 0, k)

    def householder(self, a: Array) -> Reflections:
        if self.device.type not in _WITH_GEQRF:
            return super().householder(a)
        h, tau = torch.geqrf(a)
        return self._again(a) if self._doubtful(h) else unpack(self, h, tau)

    def _doubtful(self, h: Array) -> bool:
        m, n = h.shape[-2:]
        if self.device.type != "cpu" or not _by_blocks(m, n):
            return False
        R, noise = self.top(h, n).triu(), running_sum(m, n) * torch.finfo(h.dtype).eps
        sizes = column_norms(self, R)[..., 0, :]
        return bool((self.diagonal(R).abs() < noise**0.5 * sizes).any())

    def _again(self, a: Array) -> Reflections:
        return tsqr(self, a, torch.linalg.qr, self.householder)

    def thin_qr(self, a: Array) -> QR | Reflections:
        if self.device.type not in _WITH_GEQRF:
            return self.householder(a)
        h, tau = torch.geqrf(a)
        if self._doubtful(h):
            return self._again(a)
        if self.cheap_reads and a.shape[-2] > a.shape[-1] and tau.all():
            R = self.top(h, a.shape[-1]).triu()
            return QR(torch.linalg.householder_product(h, tau), R)
        return thin_factors(self, h, tau, torch.linalg.householder_product)

    def pivots(self, a: Array) -> Array:
        if self.device.type != "cpu":
            return super().pivots(a)
        with NUMPY.context():
            R = self.householder(a).R if a.shape[-2] > 2 * a.shape[-1] else a
            return torch.from_numpy(NUMPY.pivots(self.to_host(R)))

    def take_columns(self, x: Tall, order: Array) -> Tall:
        x, index = self.same_batch([x, order.unsqueeze(-2)])
        return x.gather(-1, index.expand(x.shape))

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        x, c = dense(x), dense(c)
        if x.dtype in (torch.float32, torch.complex64) and is_reduced(self.device.type):
            # The setting is the whole program's, so it stays. It spares double precision.
            double = torch.complex128 if x.is_complex() else torch.float64
            return (x.to(double) @ c.to(double)).to(x.dtype)
        return x @ c

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return torch.linalg.solve_triangular(t.matrix, b, upper=not t.lower)

    def solve_general(self, a: Array, b: Array) -> Array:
        # Forward mode over a derivative of torch.linalg.solve gives wrong numbers.
        return self.mul(torch.linalg.inv_ex(a).inverse, b)

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if 0 in x.shape or 0 in t.matrix.shape:
            return super().divide(x, t)
        return torch.linalg.solve_triangular(t.matrix, x, upper=not t.lower, left=False)

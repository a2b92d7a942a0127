"""The algebra of PyTorch. Nothing writes in place, so that all can be transformed."""

from collections.abc import Sequence
from typing import Any

import torch

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.matrices import Tall, Triangular, dense
from ..._core.types import Array
from .precision import is_reduced


class TorchAlgebra(Algebra):
    """Tensors on one device, of a `kind` such as "cpu"."""

    def __init__(self, xp: Any, device: Any, kind: str) -> None:
        super().__init__(xp, device)
        self._kind = kind

    def copy(self, x: Array) -> Array:
        return x.clone()

    # A tensor made from nothing turns into a broken constant when a jvp is exported, and
    # the default identity writes in place, which torch.func.linearize drops.

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return like.new_zeros(shape)

    def indices(self, count: int, like: Array) -> Array:
        return (like.new_zeros(count, dtype=torch.int64) + 1).cumsum(0) - 1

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

    def _concat(self, blocks: Sequence[Array], axis: int) -> Array:
        return torch.cat(blocks, axis)

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        if all(x.shape[:-2] == blocks[0].shape[:-2] for x in blocks):
            return blocks
        batch = torch.broadcast_shapes(*(x.shape[:-2] for x in blocks))
        return [x.expand(*batch, *x.shape[-2:]) for x in blocks]

    def top(self, x: Tall, k: int) -> Array:
        return x.narrow(-2, 0, k)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        x, index = self.same_batch([x, order.unsqueeze(-2)])
        return x.gather(-1, index.expand(*x.shape[:-1], -1))

    def is_reduced(self, x: Array) -> bool:
        return x.dtype in (torch.float32, torch.complex64) and is_reduced(self._kind)

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        c = dense(c)
        if base is None or not base.ndim == x.ndim == c.ndim == 2 or self.is_reduced(x):
            return super().add_product(base, x, c)
        return torch.addmm(base, x, c)

    def inner_by_blocks(self, x: Tall, w: Tall) -> Array:
        # A traced program is not to be bound to one number of rows.
        traced = torch.compiler.is_compiling()
        return self.inner(x, w) if traced else super().inner_by_blocks(x, w)

    def real_dots(self, x: Tall, w: Tall) -> Array:
        terms = x.real * w.real + x.imag * w.imag if x.is_complex() else x * w
        return terms.sum(-2, keepdim=True)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return torch.linalg.solve_triangular(t.matrix, b, upper=not t.lower)

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        R, info = torch.linalg.cholesky_ex(a, upper=True)
        return R, info == 0

    def solve_general(self, a: Array, b: Array) -> Array:
        # Forward mode over a derivative of torch.linalg.solve gives wrong numbers.
        return self.matmul(torch.linalg.inv_ex(a).inverse, b)

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        if 0 in x.shape or 0 in t.matrix.shape:
            return super().solve_right(x, t)
        return torch.linalg.solve_triangular(t.matrix, x, upper=not t.lower, left=False)

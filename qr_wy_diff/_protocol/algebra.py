"""Algebra on tall and square matrices: all that a derivative formula sees."""

from collections.abc import Sequence

from .._types import Array
from .matrices import Tall, Triangular, dense
from .small import SmallAlgebra


class Algebra(SmallAlgebra):
    """The verbs for tall matrices. They take small ones too."""

    # Products

    def mul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        """Return ``x @ c``."""
        return dense(x) @ dense(c)

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        """Return ``base + x @ c``, where None stands for zero."""
        product = self.mul(x, c)
        return product if base is None else base + product

    def inner(self, x: Tall, w: Tall) -> Array:
        """Return ``x^H @ w``."""
        return self.mul(self.adjoint(x), w)

    def expect_inner(self, x: Tall, w: Tall) -> None:
        """Announce that an inner product between two loaded matrices will be needed."""

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        """Return ``x @ t^-1``."""
        return self.mul(x, self.invert(t), reuse=reuse)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        """Return `x` with its columns in the given order, one for each matrix."""
        x, index = self.xp.broadcast_arrays(x, order[..., None, :])
        return self.xp.take_along_axis(x, index, axis=-1)

    def inverse_order(self, order: Array) -> Array:
        """Return the order that puts the columns back where they were."""
        return self.xp.argsort(order, axis=-1)

    # The first rows of a tall matrix

    def top(self, x: Tall, k: int) -> Array:
        """Return the first k = min(m, n) rows. The result may be a view."""
        return x[..., :k, :]

    def with_top(self, x: Tall, block: Array, *, reuse: bool = False) -> Tall:
        """Return `x` with `block` in place of its first k rows."""
        return self.stack_rows(block, x[..., block.shape[-2] :, :])

    def add_top(self, x: Tall, block: Array, *, reuse: bool = False) -> Tall:
        """Return `x` with `block` added to its first k rows."""
        return self.with_top(x, self.top(x, block.shape[-2]) + block, reuse=reuse)

    def embed(self, block: Array, m: int) -> Tall:
        """Return the tall matrix that has zeros below `block`."""
        k, n = block.shape[-2:]
        return self.stack_rows(block, self.zeros((m - k, n), block))

    # Square matrices

    def outer(
        self,
        pairs: Sequence[tuple[Tall, Tall]],
        k: int,
        *,
        left: Tall | None = None,
        identity: bool = False,
    ) -> Array:
        """Return the last m - k columns of ``sum(X @ W^H for X, W in pairs)``.

        The identity is added if asked for, and the columns of `left` go in front.
        """
        X = self.stack_columns(*(X for X, _ in pairs))
        W = self.stack_columns(*(W for _, W in pairs))
        m = X.shape[-2]
        out = self.mul(X, self.adjoint(W[..., k:, :]))
        if identity:
            out = out + self.stack_rows(self.zeros((k, m - k), out), self.identity(out))
        return out if left is None else self.stack_columns(left, out)

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        """Return ``[0, wide] @ x`` or ``[0, wide]^H @ x``, where `wide` is m x (m - k)."""
        k = wide.shape[-2] - wide.shape[-1]
        if not adjoint:
            return self.mul(wide, x[..., k:, :])
        return self.stack_rows(self.zeros((k, x.shape[-1]), x), self.inner(wide, x))

"""Algebra on small matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array
from .matrices import Triangular


class SmallAlgebra:
    """The verbs for plain arrays of the namespace `xp`, on one device."""

    xp: Any
    device: Any

    def is_complex(self, x: Array) -> bool:
        """Return whether `x`, of a floating type, is complex."""
        return bool(x.dtype == self.xp.complex128 or x.dtype == self.xp.complex64)

    def adjoint(self, x: Array) -> Array:
        """Return the conjugate transpose. It also takes the caller's arrays."""
        x = self.xp.matrix_transpose(x)
        return self.xp.conj(x) if self.is_complex(x) else x

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        """Return zeros of the type of `like`."""
        return self.xp.zeros(shape, dtype=like.dtype, device=self.device)

    def identity(self, like: Array) -> Array:
        """Return the identity with the type and the last axis of `like`."""
        return self.xp.eye(like.shape[-1], dtype=like.dtype, device=self.device)

    def diagonal(self, x: Array) -> Array:
        """Return the diagonal. The result may be a view."""
        return self.xp.linalg.diagonal(x)

    def diagonal_matrix(self, entries: Array) -> Array:
        """Return the matrix with `entries` on its diagonal."""
        return self.identity(entries) * entries[..., None, :]

    def column_squares(self, x: Array) -> Array:
        """Return the sum of the squared magnitudes in each column."""
        size = self.xp.abs(x)
        return self.xp.sum(size * size, axis=-2)

    def triu(self, x: Array, k: int = 0) -> Array:
        """Return the entries on and above the k-th diagonal."""
        return self.xp.triu(x, k=k)

    def tril(self, x: Array, k: int = 0) -> Array:
        """Return the entries on and below the k-th diagonal."""
        return self.xp.tril(x, k=k)

    def half_triu(self, x: Array) -> Array:
        """Return the upper triangle with its diagonal halved."""
        return self.triu(x) * (1 - self.identity(x) / 2)

    def stack_rows(self, *blocks: Array) -> Array:
        """Put matrices one above another."""
        return self.concat(self.same_batch(blocks), -2)

    def stack_columns(self, *blocks: Array) -> Array:
        """Put matrices side by side."""
        return self.concat(self.same_batch(blocks), -1)

    def concat(self, blocks: Sequence[Array], axis: int) -> Array:
        """Join matrices that have the same batch axes."""
        return self.xp.concat(blocks, axis=axis)

    def same_batch(self, blocks: Sequence[Array]) -> Sequence[Array]:
        """Broadcast the batch axes of some matrices."""
        if all(x.shape[:-2] == blocks[0].shape[:-2] for x in blocks):
            return blocks
        batch = np.broadcast_shapes(*(x.shape[:-2] for x in blocks))
        return [self.xp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in blocks]

    def solve(self, t: Triangular, b: Array) -> Array:
        """Return ``t^-1 @ b``. A singular `t` gives NaN or infinity, not an error."""
        if 0 in t.matrix.shape or 0 in b.shape:
            return t.matrix @ b
        return self.solve_triangular(t, b)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        """Do the work of `solve` for matrices that are not empty.

        LU never swaps the rows of an upper triangle, and so amounts to substitution. It
        would swap those of a lower one, and lose digits where the rows differ in scale.
        Reversing both axes makes that an upper one.
        """
        if not t.lower:
            return self.solve_general(t.matrix, b)
        flip = self.xp.flip
        x = self.solve_general(flip(t.matrix, axis=(-2, -1)), flip(b, axis=-2))
        return flip(x, axis=-2)

    def solve_general(self, a: Array, b: Array) -> Array:
        """Return ``a^-1 @ b`` for a small square `a`, or NaN if one is singular."""
        a, b = self.same_batch([a, b])
        if 0 in b.shape:
            return a @ b
        try:
            return self.xp.linalg.solve(a, b)
        except ValueError:
            # Each library has a LinAlgError of its own. Any other error comes again below.
            xp = self.xp
            singular = (xp.linalg.slogdet(a)[0] == 0)[..., None, None]
            x = xp.linalg.solve(xp.where(singular, self.identity(a), a), b)
            return xp.where(singular, np.nan, x)

    def invert(self, t: Triangular) -> Triangular:
        """Return the solution X of ``t @ X = I``.

        Solving from this side keeps ``t @ X - I`` small, which makes ``x @ X`` as
        accurate as a triangular solve.
        """
        return Triangular(self.solve(t, self.identity(t.matrix)), t.lower)

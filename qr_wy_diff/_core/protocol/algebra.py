"""All that a derivative formula sees, with defaults from the Array API standard."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..rounding import block_rows
from ..types import Array
from .matrices import Square, Tall, Triangular, dense


class Algebra:
    """Operations on the matrices of the namespace `xp`, on one device.

    Those that take a tall matrix take a small one too.
    """

    #: Whether a tall matrix is symbolic, and its rows are read in passes.
    in_passes = False

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp, self.device = xp, device

    def for_pair(self, shape: Any) -> "Algebra":
        """Return the algebra for one call that keeps two new matrices of this `Shape`."""
        return self

    # In and out

    def load(self, x: Array) -> Tall:
        """Take an array as a tall matrix."""
        return x

    def evaluate(self, results: Sequence[Tall | Square]) -> list[Array]:
        """Return matrices of any kind as arrays. Together they may share work or memory."""
        return [self._expand(x) if isinstance(x, Square) else x for x in results]

    def _expand(self, square: Square) -> Array:
        pairs, k, left, identity = square
        X, W = (self.stack_columns(*side) for side in zip(*pairs, strict=True))
        out = self.matmul(X, self.adjoint(W[..., k:, :]))
        if identity:
            above = self.zeros((k, out.shape[-1]), out)
            out = out + self.stack_rows(above, self.identity(out))
        return out if left is None else self.stack_columns(left, out)

    def copy(self, x: Tall) -> Tall:
        """Return a value that later writes to `x` do not reach."""
        return self.xp.asarray(x, copy=True)

    def renew(self, x: Tall) -> Tall:
        """Return `x` as a matrix to be factorised from its own entries, once more."""
        return x

    # Small matrices

    def is_complex(self, x: Array) -> bool:
        """Return whether `x`, of a floating type, is complex."""
        return bool(x.dtype == self.xp.complex128 or x.dtype == self.xp.complex64)

    def adjoint(self, x: Array) -> Array:
        """Return the conjugate transpose."""
        x = self.xp.matrix_transpose(x)
        return self.xp.conj(x) if self.is_complex(x) else x

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        """Return zeros of the type of `like`."""
        return self.xp.zeros(shape, dtype=like.dtype, device=self.device)

    def indices(self, count: int, like: Array) -> Array:
        """Return the integers from 0 to ``count - 1``, where `like` is."""
        return self.xp.arange(count, device=self.device)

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

    def scaled_norms(self, x: Array) -> tuple[Array, Array]:
        """Return the norms of the columns of ``x / scale``, and that scale, as rows."""
        xp = self.xp
        size = xp.abs(x)
        tiny = float(xp.finfo(x.dtype).smallest_normal)
        scale = xp.max(size, axis=-2, keepdims=True)
        scale = xp.where(scale < tiny, tiny, scale)
        size = size / scale
        return xp.sqrt(xp.sum(size * size, axis=-2, keepdims=True)), scale

    def column_norms(self, x: Array) -> Array:
        """Return the norms of the columns as a row, without overflow or underflow."""
        norm, scale = self.scaled_norms(x)
        return norm * scale

    def finite(self, x: Array) -> Array:
        """Return `x` with zeros in place of NaN and infinity."""
        return self.xp.where(self.xp.isfinite(x), x, self.xp.zeros_like(x))

    def one_or_nan(self, is_sound: Array, like: Array) -> Array:
        """Return 1 where `is_sound` and else NaN, in the type of `like`.

        It is 0 / 0, since a constant NaN would set off ``jax_debug_nans``.
        """
        sound = self.xp.astype(is_sound, like.dtype)
        return sound / sound

    def column_sizes(self, x: Tall) -> Array:
        """Return about the largest magnitude in each column, as a row that can divide."""
        xp, tiny = self.xp, float(self.xp.finfo(x.dtype).smallest_normal)
        size = (xp.sum if 0 in x.shape else xp.max)(xp.abs(x), axis=-2, keepdims=True)
        return xp.where(size > tiny, size, 1.0)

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
        return self._concat(self.same_batch(blocks), -2)

    def stack_columns(self, *blocks: Array) -> Array:
        """Put matrices side by side."""
        return self._concat(self.same_batch(blocks), -1)

    def _concat(self, blocks: Sequence[Array], axis: int) -> Array:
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

    def solve_by_halves(self, t: Triangular, b: Array, solve: Any = None) -> Array:
        """Do as `solve` does, by two of half the size, so that the work is in products.

        Those are by the function `solve` if there is one, and else by halves again.
        """
        T, half = t.matrix, t.matrix.shape[-1] // 2
        if not half:
            return b / T
        halves, solve = (slice(half), slice(half, None)), solve or self.solve_by_halves
        first, last = halves if t.lower else halves[::-1]
        x = solve(Triangular(T[..., first, first], t.lower), b[..., first, :])
        across = T[..., last, first]
        known = across * x if across.shape[-1] == 1 else self.matmul(across, x)
        y = solve(Triangular(T[..., last, last], t.lower), b[..., last, :] - known)
        return self.stack_rows(x, y) if t.lower else self.stack_rows(y, x)

    def substitute(self, t: Triangular, b: Array) -> Array:
        """Do as `solve` does, but never by an inverse. Both have the same batch axes."""
        return self.solve(t, b)

    def solve_general(self, a: Array, b: Array) -> Array:
        """Return ``a^-1 @ b`` for a small square `a`, or NaN if one is singular."""
        a, b = self.same_batch([a, b])
        if 0 in b.shape:
            return a @ b
        try:
            return self.xp.linalg.solve(a, b)
        except (ValueError, RuntimeError):
            # Each library has its own error for this. Any other error comes again below.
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

    def cholesky(self, a: Array) -> tuple[Array, Array]:
        """Return the upper factor, and whether there is one. Only `CholeskyQR` asks."""
        raise NotImplementedError

    def svd(self, a: Array) -> Any:
        """Return U, the singular values and V^H of a finite matrix."""
        return self.xp.linalg.svd(a, full_matrices=False)

    def qr(self, a: Array) -> Any:
        """Return the thin factors by plain reflections, which keep small rows accurate."""
        return self.xp.linalg.qr(a)

    def iterate(self, step: Callable[[Any], Any], state: Any, count: int) -> Any:
        """Apply `step` that many times to a tuple of arrays.

        A step may drop their last rows and columns, and a compiled loop puts zeros there.
        """
        for _ in range(count):
            state = step(state)
        return state

    # Products

    def is_reduced(self, x: Array) -> bool:
        """Return whether the library is set to multiply `x` in a format such as TF32."""
        return False

    def in_full_precision(self, operation: Callable[..., Array], *arrays: Array) -> Array:
        """Return ``operation(*arrays)``, whose products no such setting may shorten.

        The setting is the whole program's, so it stays. It spares double precision.
        """
        for x in arrays:
            if not self.is_reduced(x):
                return operation(*arrays)
        xp = self.xp
        found = operation(
            *[
                xp.astype(x, xp.complex128 if self.is_complex(x) else xp.float64)
                for x in arrays
            ]
        )
        return xp.astype(found, xp.complex64 if self.is_complex(found) else xp.float32)

    def matmul(
        self, x: Tall | Triangular, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        """Return ``x @ c``."""
        return self.in_full_precision(operator.matmul, dense(x), dense(c))

    def add_product(
        self, base: Tall | None, x: Tall, c: Array | Triangular, *, reuse: bool = False
    ) -> Tall:
        """Return ``base + x @ c``, where None stands for zero."""
        product = self.matmul(x, c)
        return product if base is None else base + product

    def inner(self, x: Tall, w: Tall) -> Array:
        """Return ``x^H @ w``."""
        return self.matmul(self.adjoint(x), w)

    def inner_by_blocks(self, x: Tall, w: Tall) -> Array:
        """Do as `inner` does, but in short sums.

        A product with a vector is often one running sum, which loses up to m eps / 4.
        """
        m, least = x.shape[-2], block_rows(min(x.shape[-1], w.shape[-1]))
        if not isinstance(m, int) or m < 4 * least:
            return self.inner(x, w)
        return self._by_blocks(x, w, least)

    def _by_blocks(self, x: Array, w: Array, least: int) -> Array:
        height = max(least, math.isqrt(x.shape[-2]))
        count = x.shape[-2] // height
        whole = count * height
        blocks = (
            self.xp.reshape(self.top(y, whole), (*y.shape[:-2], count, height, y.shape[-1]))
            for y in (x, w)
        )
        rest = self.inner(x[..., whole:, :], w[..., whole:, :])
        return rest + self.xp.sum(self.inner(*blocks), axis=-3)

    def gram(self, x: Array) -> Array:
        """Return ``x^H @ x``, as accurately as LAPACK finds the norms of the columns."""
        return self._by_blocks(x, x, max(256, x.shape[-1]))

    def expect_inner(self, x: Tall, w: Tall) -> None:
        """Announce that an inner product between two loaded matrices will be needed."""

    def real_dots(self, x: Tall, w: Tall) -> Array:
        """Return the real part of the diagonal of ``x^H @ w``, as a row."""
        dots = self.xp.vecdot(*self.same_batch([x, w]), axis=-2)[..., None, :]
        return self.xp.real(dots) if self.is_complex(dots) else dots

    def residual_squares(self, r: Tall) -> Array:
        """Return ``real_dots(r, r)`` for r = B + Q C, after ``expect_residual(B)``."""
        return self.real_dots(r, r)

    def expect_residual(self, B: Tall) -> None:
        """Announce to the next factorisation that `residual_squares` will be needed."""

    def sum_of_products(self, pairs: Sequence[tuple[Tall, Array]]) -> Tall:
        """Return the sum of ``X @ Z^H`` over the pairs (X, Z), as one product."""
        X, Z = (self.stack_columns(*side) for side in zip(*pairs, strict=True))
        return self.matmul(X, self.adjoint(Z))

    def solve_right(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        """Return ``x @ t^-1``."""
        return self.matmul(x, self.invert(t), reuse=reuse)

    def take_columns(self, x: Tall, order: Array) -> Tall:
        """Return the columns of `x` that `order` lists, with a list for each matrix."""
        x, index = self.same_batch([x, order[..., None, :]])
        index = self.xp.broadcast_to(index, (*x.shape[:-1], index.shape[-1]))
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

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        """Return ``[0, wide] @ x`` or ``[0, wide]^H @ x``, where `wide` is m x (m - k)."""
        k = wide.shape[-2] - wide.shape[-1]
        if not adjoint:
            return self.matmul(wide, x[..., k:, :])
        return self.stack_rows(self.zeros((k, x.shape[-1]), x), self.inner(wide, x))

"""The backend protocol, with a default for every verb in terms of the Array API.

Used as it stands, `Backend` is the adapter for any library that has the standard's
``linalg`` extension. Other adapters override the verbs that they do better.

Formulas see three kinds of matrix, all with leading batch axes that broadcast:

small
    No axis longer than the matrix is wide. A plain array of the namespace ``xp``.
tall
    m rows. An opaque value that comes from `Backend.load` or from another verb. It
    supports ``.shape``, ``X + W`` and ``X * row_vector``; all else goes through verbs.
    When m <= n it is a plain array.
square
    m x m, or the last m - k columns of that. Held as the caller's own array type.

A verb that takes ``reuse=True`` may overwrite its first argument.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeAlias

import array_api_compat
import numpy as np

from .._types import QR, Array
from .signs import Reflections, by_columns

Tall: TypeAlias = Any


class Triangular(NamedTuple):
    """A square matrix known to be triangular. Its zeros are written out."""

    matrix: Array
    lower: bool


def upper(matrix: Array) -> Triangular:
    """Mark a matrix as upper triangular."""
    return Triangular(matrix, False)


def lower(matrix: Array) -> Triangular:
    """Mark a matrix as lower triangular."""
    return Triangular(matrix, True)


def dense(x: Array | Triangular) -> Array:
    """Drop the mark, if there is one."""
    return x.matrix if isinstance(x, Triangular) else x


class Backend:
    """The operations that formulas may use, for one library and one device."""

    #: Namespace of small matrices.
    xp: Any
    #: Namespace of the caller's arrays. It differs from `xp` only for lazy libraries.
    native: Any
    #: Whether reading a value is cheap, so that it may be done without being asked.
    cheap_reads = False
    #: The autodiff framework that must be given our derivative rules, if any.
    framework: str | None = None
    #: The most entries that the library's kernels can index in one matrix.
    max_entries: int | None = None

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = self.native = xp
        self.device = device
        #: The backend of small matrices. It is another only for a lazy library.
        self.local: Backend = self

    # Arrays in and out

    def context(self) -> AbstractContextManager[Any]:
        """Return the context in which all work for one call is done."""
        # Many libraries compute with NumPy, whose warnings would precede our errors.
        return np.errstate(all="ignore")

    def default_float(self) -> Any:
        """Return the type that integers and booleans become."""
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device)["real floating"]

    def cast(self, x: Array, dtype: Any) -> Array:
        """Return a caller's array in `dtype`, without a copy where that is possible."""
        return x if x.dtype == dtype else self.native.astype(x, dtype)

    def from_host(self, x: np.ndarray[Any, Any], dtype: Any) -> Array:
        """Return a NumPy array as one of this library."""
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        """Return a small array as a NumPy array."""
        return np.from_dlpack(x, device="cpu")

    def read(self, x: Array) -> int | None:
        """Return a 0-d array as an integer, or None if it has no value yet."""
        return int(x)

    def all_true(self, x: Array) -> bool:
        """Return whether every entry of `x` is known to be true."""
        return bool(self.read(self.native.all(x)))

    def unless_all(self, clear: Array, diagnose: Callable[[], Array]) -> Array | None:
        """Return ``diagnose()``. If all is `clear` that is zero, and None may stand in."""
        return None if self.cheap_reads and self.all_true(clear) else diagnose()

    def constant(self, x: Array) -> Array:
        """Return `x`, hidden from the library's autodiff."""
        return x

    def admit(self, arrays: Sequence[Array]) -> Sequence[Array]:
        """Refuse unsupported kinds of array, and return the rest with known shapes."""
        return arrays

    def plan(self, a: Array) -> Backend:
        """Return the backend for a call whose matrix has the shape and layout of `a`."""
        return self

    def load(self, x: Array) -> Tall:
        """Take a caller's array of m rows as a tall matrix."""
        return x

    def load_small(self, x: Array) -> Array:
        """Take a caller's array as a small one."""
        return x

    def finish(self, x: Tall | Array) -> Array:
        """Return any result as an array of the caller's type."""
        return x

    def copy(self, x: Tall | Array) -> Tall | Array:
        """Return a value that later writes to `x` do not reach."""
        return self.xp.asarray(x, copy=True)

    # The factorisation of a matrix that is not empty

    def householder(self, a: Tall) -> Reflections:
        """Factorise `a`, with the signs that `reflections` describes.

        An orthogonal change of the rows below the n-th leaves T and R as they are and
        acts on the same rows of Y. So the library's thin QR reduces those rows to at
        most n, and the reflections are reconstructed from a matrix of 2n rows.
        """
        m, n = a.shape[-2:]
        if m <= n:
            return by_columns(self, a)
        U, R_low = self.xp.linalg.qr(a[..., n:, :])
        Y, tau, R, _ = by_columns(self, self.stack_rows(a[..., :n, :], R_low))
        return Reflections(self.stack_rows(Y[..., :n, :], U @ Y[..., n:, :]), tau, R)

    def thin_qr(self, a: Tall) -> QR | Reflections:
        """Return the thin factors if there is a quicker way to them than by Y and T."""
        return self.householder(a)

    def orthogonalise(self, a: Array) -> tuple[Array, Array | None, Array]:
        """Return (U, W, R): a thin QR ``(U @ W) @ R`` of one block, with any signs.

        W is None in place of the identity.
        """
        U, R = self.xp.linalg.qr(a)
        return U, None, R

    # Products and solves, of small and tall matrices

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

    def solve(self, t: Triangular, b: Array) -> Array:
        """Return ``t^-1 @ b``. A singular `t` gives NaN or infinity, not an error."""
        if 0 in t.matrix.shape or 0 in b.shape:
            return t.matrix @ b
        return self.solve_triangular(t, b)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        """Do the work of `solve` for matrices that are not empty."""
        return self.solve_general(t.matrix, b)

    def solve_general(self, a: Array, b: Array) -> Array:
        """Return ``a^-1 @ b`` for a small square `a`, or NaN if one is singular."""
        a, b = self.same_batch([a, b])
        if 0 in b.shape:
            return a @ b
        try:
            return self.xp.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            singular = self.xp.linalg.slogdet(a)[0] == 0
            return self.xp.linalg.solve(
                self.xp.where(singular[..., None, None], np.nan, a), b
            )

    def invert(self, t: Triangular) -> Triangular:
        """Return the solution X of ``t @ X = I``.

        Solving from this side keeps ``t @ X - I`` small, which makes ``x @ X`` as
        accurate as a triangular solve.
        """
        return Triangular(self.solve(t, self.identity(t.matrix)), t.lower)

    def divide(self, x: Tall, t: Triangular, *, reuse: bool = False) -> Tall:
        """Return ``x @ t^-1``."""
        return self.mul(x, self.invert(t), reuse=reuse)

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
            out = out + self.xp.eye(m, m - k, k=-k, dtype=X.dtype, device=self.device)
        return out if left is None else self.stack_columns(left, out)

    def apply_complement(self, wide: Array, x: Tall, *, adjoint: bool = False) -> Tall:
        """Return ``[0, wide] @ x`` or ``[0, wide]^H @ x``, where `wide` is m x (m - k)."""
        k = wide.shape[-2] - wide.shape[-1]
        if not adjoint:
            return self.mul(wide, x[..., k:, :])
        return self.stack_rows(self.zeros((k, x.shape[-1]), x), self.inner(wide, x))

    def largest_entry(self, wide: Array) -> Array:
        """Return, as a small array, the largest magnitude in each square matrix."""
        return self.load_small(self.native.max(self.native.abs(wide), axis=(-2, -1)))

    def squared_norm(self, x: Tall) -> float:
        """Return the sum of the squared magnitudes of all entries. This synchronises."""
        size = self.native.abs(self.finish(x))
        return float(self.native.sum(size * size))

    # Small matrices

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


def generic(x: Array) -> Backend:
    """Return the default backend for the library and the device of `x`."""
    xp = array_api_compat.array_namespace(x)
    if not hasattr(xp, "linalg"):
        raise TypeError(
            f"{xp.__name__} lacks the Array API's linalg extension, which the "
            "factorisation needs. Convert the input to NumPy."
        )
    return Backend(xp, array_api_compat.device(x))

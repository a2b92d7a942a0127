"""The two passes, for one run of rows, and the interface of whatever runs them.

The first k rows of every tall matrix are kept apart. `skip` is the number of a run's rows
that are among them, and the reductions cover the remaining rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from ..._core.protocol.algebra import Algebra
from ..._core.types import Array
from .chunks import Basis, Chain, Chunks, Sum


class Product(NamedTuple):
    """An inner product, as ``value * scale``. None is a scale of one."""

    value: Array
    scale: Array | None = None


@dataclass(eq=False)
class Source:
    """A tall matrix in its runner's own form, and what is known of it so far."""

    array: Any
    is_basis: bool = False
    top: Array | None = None
    #: ``left^H @ self`` over the rows below the top, by the token of the left source.
    products: dict[object, Product] = field(default_factory=dict)
    #: The column squares of the lower rows, less their projection on the engine's basis.
    remainder: Array | None = None
    #: It stands for the source where a reference would make a cycle, and hold its memory.
    token: object = field(default_factory=object)


class Pair(NamedTuple):
    """An inner product between two of the sources of a pass."""

    left: int
    right: int
    #: Whether both may be of any size, so that their product could leave the range.
    scaled: bool


class Reduced(NamedTuple):
    """What the first pass knows about a run of rows."""

    tops: list[Array]
    products: list[Product]
    #: The coordinates of source 0 in an orthonormal basis, if the pass factorises it.
    R: Array | None = None
    #: The other sources, multiplied by the adjoint of that basis.
    projections: Sequence[Array] = ()
    #: What the runner needs to build the basis.
    basis: Any = None
    #: For some of the other sources, the column squares of what that basis leaves of them.
    remainders: Sequence[Array] = ()


class Request(NamedTuple):
    """What the first pass is to find, besides the top rows."""

    pairs: Sequence[Pair] = ()
    #: Whether source 0 is factorised.
    factorise: bool = False
    #: How many of the sources after it have their remainders measured.
    remainders: int = 0


Term: TypeAlias = tuple[Source, Array | None]


class Runner(ABC):
    """A way to run passes over matrices of `m` rows."""

    m: int

    @abstractmethod
    def source(self, x: Array) -> Source:
        """Return a caller's array as a source."""

    @abstractmethod
    def reduce(self, sources: Sequence[Source], request: Request) -> Reduced:
        """Run the first pass. With nothing else to find, it reads the top rows alone."""

    @abstractmethod
    def basis(self, source: Source, reduced: Reduced) -> Source:
        """Return the basis of the pass that factorised `source`."""

    @abstractmethod
    def combine(self, results: Sequence[tuple[Array, Sequence[Term]]]) -> list[Array]:
        """Return for each result the caller's array of its top above its terms."""

    @abstractmethod
    def protect(self, source: Source) -> None:
        """Make `source` safe from the caller's later writes."""


def _lower_rows(block: Array | Basis, skip: int) -> Basis:
    return block if isinstance(block, Basis) else Basis(Chain(block[..., skip:, :]), None)


def _safe_range(ops: Algebra, x: Array) -> tuple[float, float]:
    """Return the sizes between which a sum of products keeps all its digits."""
    limits = ops.xp.finfo(x.dtype)
    return float(limits.smallest_normal / limits.eps), float(limits.max * limits.eps)


def product_in_range(ops: Algebra, x: Array, c: Array) -> bool:
    """Return whether ``x @ c`` is clear of overflow and underflow.

    The coefficient of a source that is far from 1 may not be, though the result is.
    """
    if 0 in x.shape or 0 in c.shape:
        return True
    xp, (low, high) = ops.xp, _safe_range(ops, x)
    rows = xp.max(xp.abs(x), axis=-1, keepdims=True)
    columns = xp.max(xp.abs(c), axis=-2, keepdims=True)
    size = rows * columns
    return bool(xp.all(((size > low) & (size < high)) | (rows == 0) | (columns == 0)))


def _orthonormal(basis: Basis) -> Chain:
    """Return the basis with W applied to each row, and not to the small matrix after."""
    return basis.U if basis.W is None else Chain(basis.U.X, (*basis.U.steps, basis.W))


def _projection(chunks: Chunks, basis: Basis, w: Chain, value: Array) -> Array:
    """Return ``basis^H @ w`` from the `value` of ``U^H @ w``, if that is in range."""
    if basis.W is None:
        return value
    ops, xp, found = chunks.ops, chunks.ops.xp, chunks.ops.inner(basis.W, value)
    if 0 in value.shape or 0 in found.shape:
        return found
    growth, size = xp.max(xp.abs(basis.W)), xp.max(xp.abs(found), axis=-2)
    low, _ = _safe_range(ops, value)
    if xp.all(xp.isfinite(size) & ((growth <= 1) | (size > growth * low))):
        return found
    return chunks.products([(_orthonormal(basis), w)])[0]


def _scaled_product(chunks: Chunks, x: Chain, w: Chain, value: Array) -> Product:
    """Return the product `value` of x and w, anew if it has overflowed or underflowed."""
    ops, xp, (low, high) = chunks.ops, chunks.ops.xp, _safe_range(chunks.ops, value)
    size, tiny = xp.abs(value), float(xp.finfo(value.dtype).smallest_normal)
    one = ops.zeros((1, 1), size) + 1
    if 0 in value.shape or not w.X.shape[-2]:
        return Product(value, one * tiny)
    if xp.all((size > low) & (size < high)):
        return Product(value, one)
    scale = xp.maximum(ops.column_norms(w.X), tiny)
    return Product(chunks.products([(x, Chain(w.X / scale))])[0], scale)


def _remainder(chunks: Chunks, basis: Basis, rows: Array, projection: Array) -> Array:
    """Return the column squares of ``rows - basis @ projection``."""
    terms = [(basis, -projection), (rows, None)]
    (rest,) = combine_rows(chunks, rows.shape[-2], [(projection[..., :0, :], terms)])
    return chunks.ops.real_dots(rest, rest)


def reduce_rows(
    chunks: Chunks, skip: int, request: Request, blocks: Sequence[Any]
) -> Reduced:
    """Reduce the same run of rows of each source."""
    pairs = request.pairs
    # Copies, since a view would keep all its rows in memory.
    tops = [
        None if isinstance(x, Basis) else chunks.ops.copy(x[..., :skip, :]) for x in blocks
    ]
    lower = [_lower_rows(x, skip) for x in blocks]
    chains = [(lower[i].U, lower[j].U) for i, j, _ in pairs]
    basis, R, projections, remainders = None, None, [], []
    if request.factorise:
        basis, R, found = chunks.orthogonalise(
            lower[0].U.X, [x.U for x in lower[1:]], chains
        )
        projections, found = found[: len(lower) - 1], found[len(lower) - 1 :]
        projections = [
            _projection(chunks, basis, w.U, value)
            for w, value in zip(lower[1:], projections, strict=True)
        ]
        remainders = [
            _remainder(chunks, basis, lower[i + 1].U.X, projections[i])
            for i in range(request.remainders)
        ]
    else:
        found = chunks.products(chains)
    products = [
        _scaled_product(chunks, x, w, value)
        if scaled
        else Product(_projection(chunks, lower[i], w, value))
        for (i, _, scaled), (x, w), value in zip(pairs, chains, found, strict=True)
    ]
    return Reduced(tops, products, R, projections, basis, remainders)


def combine_rows(
    chunks: Chunks,
    height: int,
    results: Sequence[tuple[Array, Sequence[tuple[Any, Array]]]],
) -> list[Array]:
    """Write `height` rows of each result, from its top rows and the same run of sources."""
    ops, skip = chunks.ops, results[0][0].shape[-2]

    def fold(block: Array | Basis, C: Array | None) -> tuple[Chain, Array | None]:
        U, W = basis = _lower_rows(block, skip)
        if W is None or C is None:
            return U, C if W is None else W
        return (
            (U, ops.matmul(W, C))
            if product_in_range(ops, W, C)
            else (_orthonormal(basis), C)
        )

    wanted = [Sum(top, [fold(*term) for term in terms]) for top, terms in results]
    return chunks.sums(height - skip, wanted)

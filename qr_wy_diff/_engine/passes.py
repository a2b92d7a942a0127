"""The two passes, for one run of rows, and the interface of whatever runs them.

The first k rows of every tall matrix are kept apart. `skip` is the number of a run's rows
that are among them, and the reductions cover the remaining rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from .._protocol.backend import Backend
from .._protocol.chunks import Basis, Chain, Sum
from .._types import Array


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


Term: TypeAlias = tuple[Source, Array | None]


class Runner(ABC):
    """A way to run passes over matrices of `m` rows."""

    m: int

    @abstractmethod
    def source(self, x: Array) -> Source:
        """Return a caller's array as a source."""

    @abstractmethod
    def reduce(
        self, sources: Sequence[Source], pairs: Sequence[Pair], factorise: bool
    ) -> Reduced:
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


def _in_range(ops: Backend, value: Array, x: Chain, w: Chain) -> Product:
    """Return the product `value` of x and w, anew if it has overflowed or underflowed."""
    xp, limits = ops.xp, ops.xp.finfo(value.dtype)
    one = ops.zeros((1, 1), xp.abs(value)) + 1
    if 0 in value.shape or not w.X.shape[-2]:
        return Product(value, one * float(limits.smallest_normal))
    size, margin = xp.max(xp.abs(value), axis=-2), float(limits.eps) ** 2
    safe = (size > float(limits.smallest_normal) / margin) & (
        size < float(limits.max) * margin
    )
    if ops.all_true(safe):
        return Product(value, one)
    scale = xp.max(xp.abs(w.X), axis=-2, keepdims=True)
    scale = xp.maximum(scale, float(limits.smallest_normal))
    return Product(ops.products([(x, Chain(w.X / scale))])[0], scale)


def reduce_rows(
    ops: Backend, skip: int, pairs: Sequence[Pair], factorise: bool, blocks: Sequence[Any]
) -> Reduced:
    """Reduce the same run of rows of each source."""
    # Copies, since a view would keep all its rows in memory.
    tops = [None if isinstance(x, Basis) else ops.copy(x[..., :skip, :]) for x in blocks]
    lower = [_lower_rows(x, skip) for x in blocks]
    chains = [(lower[i].U, lower[j].U) for i, j, _ in pairs]
    basis, R, projections = None, None, []
    if factorise:
        basis, R, found = ops.orthogonalise(lower[0].U.X, [x.U for x in lower[1:]], chains)
        projections, found = found[: len(lower) - 1], found[len(lower) - 1 :]
        if basis.W is not None:
            projections = [ops.inner(basis.W, x) for x in projections]
    else:
        found = ops.products(chains)
    products = []
    for (i, _, scaled), chain, value in zip(pairs, chains, found, strict=True):
        product = _in_range(ops, value, *chain) if scaled else Product(value)
        if lower[i].W is not None:
            product = product._replace(value=ops.inner(lower[i].W, product.value))
        products.append(product)
    return Reduced(tops, products, R, projections, basis)


def combine_rows(
    ops: Backend, height: int, results: Sequence[tuple[Array, Sequence[tuple[Any, Array]]]]
) -> list[Array]:
    """Write `height` rows of each result, from its top rows and the same run of sources."""
    wanted, skip = [], results[0][0].shape[-2]
    for top, terms in results:
        folded = []
        for block, C in terms:
            U, W = _lower_rows(block, skip)
            folded.append((U, C if W is None else W if C is None else ops.mul(W, C)))
        wanted.append(Sum(top, folded))
    return ops.sums(height - skip, wanted)

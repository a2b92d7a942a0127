"""The tasks that run on the chunks, each through the adapter of the chunk's own type.

The first k rows of every tall matrix are kept apart. `skip` is the number of a chunk's
rows that are among them, and the reductions here cover the remaining rows.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..._protocol.backend import Backend
from ..._protocol.columns import column_norms
from ..._protocol.matrices import upper
from ..._types import Array
from .threads import one_blas_thread

_LARGEST_CONDITION = 16


class BasisBlock(NamedTuple):
    """One chunk of the orthonormal basis, as the product ``U @ W`` left undone."""

    U: Array
    W: Array


class Pair(NamedTuple):
    """An inner product between two of the sources of a pass."""

    left: int
    right: int
    #: Whether both may be of any size, so that their product could leave the range.
    scaled: bool


class Product(NamedTuple):
    """An inner product, as ``value * scale``. None is a scale of one."""

    value: Array
    scale: Array | None


class Reduced(NamedTuple):
    """What a pass knows about a run of chunks."""

    tops: list[Array]
    products: list[Product]
    #: The triangular factor of source 0, if the pass factorises it.
    R: Array | None = None
    #: The other sources, multiplied by the adjoint of the matching orthonormal basis.
    projections: Sequence[Array] = ()
    #: A leaf's R, or for each child its rows of the node's Q together with its own tree.
    tree: Any = None


#: The way from a chunk to its adapter. Each task gets it first.
Adapter = Callable[[Array], Backend]


def _ops(adapter: Adapter, block: Array | BasisBlock) -> Backend:
    return adapter(block.U if isinstance(block, BasisBlock) else block)


def _lower_rows(block: Array | BasisBlock, skip: int) -> tuple[Array, Array | None]:
    return block if isinstance(block, BasisBlock) else (block[..., skip:, :], None)


def _orthogonalise(ops: Backend, x: Array) -> tuple[Array, Array | None, Array]:
    return ops.orthogonalise(x) if x.shape[0] else (x[:, :0], None, x)


def _inner(ops: Backend, x: Array, W: Array | None, w: Array) -> Array:
    product = ops.inner(x, w)
    return product if W is None else ops.inner(W, product)


def _product(ops: Backend, left: Any, right: Array, skip: int, scaled: bool) -> Product:
    w, scale = right[..., skip:, :], None
    if scaled:
        scale = ops.zeros((1, 1), ops.xp.abs(w[..., :0, :]))
        if w.shape[-2]:
            scale = ops.xp.max(ops.xp.abs(w), axis=-2, keepdims=True)
        scale = ops.xp.maximum(scale, float(ops.xp.finfo(w.dtype).smallest_normal))
        w = w / scale
    return Product(_inner(ops, *_lower_rows(left, skip), w), scale)


def reduce_chunk(
    adapter: Adapter, skip: int, pairs: Sequence[Pair], factorise: bool, *blocks: Any
) -> Reduced:
    """Reduce one chunk of each source."""
    ops = _ops(adapter, blocks[0])
    with ops.context(), one_blas_thread():
        # Copies, since a view would keep its whole chunk in memory.
        tops = [
            None if isinstance(x, BasisBlock) else ops.copy(x[..., :skip, :])
            for x in blocks
        ]
        products = [_product(ops, blocks[i], blocks[j], skip, s) for i, j, s in pairs]
        if not factorise:
            return Reduced(tops, products)
        U, W, R = _orthogonalise(ops, blocks[0][skip:])
        projections = [_inner(ops, U, W, x[..., skip:, :]) for x in blocks[1:]]
        R = ops.copy(R)
        return Reduced(tops, products, R, projections, R)


def _add(ops: Backend, products: Sequence[Product]) -> Product:
    scale = products[0].scale
    if scale is None:
        return Product(sum(p.value for p in products), None)
    for p in products[1:]:
        scale = ops.xp.maximum(scale, p.scale)
    return Product(sum(p.value * (p.scale / scale) for p in products), scale)


def merge(adapter: Adapter, *children: Reduced) -> Reduced:
    """Combine the results for neighbouring runs of chunks: one node of the TSQR tree."""
    ops = _ops(adapter, next(top for top in children[0].tops if top is not None))
    with ops.context(), one_blas_thread():
        tops = [
            None if parts[0] is None else ops.stack_rows(*parts)
            for parts in zip(*(child.tops for child in children), strict=True)
        ]
        products = [
            _add(ops, parts) for parts in zip(*(c.products for c in children), strict=True)
        ]
        factors = [child.R for child in children if child.R is not None]
        if not factors:
            return Reduced(tops, products)
        Q, W, R = _orthogonalise(ops, ops.stack_rows(*factors))
        Q = Q if W is None else ops.mul(Q, W)
        projections = [
            ops.inner(Q, ops.stack_rows(*parts))
            for parts in zip(*(child.projections for child in children), strict=True)
        ]
        tree, start = [], 0
        for child, factor in zip(children, factors, strict=True):
            tree.append((Q[start : start + factor.shape[0]], child.tree))
            start += factor.shape[0]
        return Reduced(tops, products, R, projections, tree)


def descend(ops: Backend, tree: Any, M: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each chunk's R, and the M that takes its own basis to the common one."""
    if isinstance(tree, list):
        for Q, subtree in tree:
            yield from descend(ops, subtree, ops.mul(Q, M))
    else:
        yield tree, M


def align(ops: Backend, R: Array, R_first: Array) -> Array | None:
    """Return a unitary W with ``R = W @ R_first`` to rounding, or None for the identity.

    Both are triangular factors of one chunk. They may differ widely when the chunk is
    rank deficient and two workers round differently. In the basis of the right singular
    vectors of `R_first`, the columns of `R` are orthogonal and fall in size, so a QR
    factorisation finds their directions without squaring anything.
    """
    xp = ops.xp
    if R.shape[0] == 0:
        return None
    norms = column_norms(ops, R_first)
    norms = xp.where(norms == 0, 1.0, norms)
    if not ops.read(xp.any(xp.abs(R - R_first) / norms > 8 * float(xp.finfo(R.dtype).eps))):
        return None
    P, _, V_H = xp.linalg.svd(R_first / norms, full_matrices=False)
    Q, graded = xp.linalg.qr(ops.mul(R / norms, ops.adjoint(V_H)))
    signs = 1 - 2 * xp.astype(xp.real(ops.diagonal(graded)) < 0, R.dtype)
    return ops.mul(Q * signs, ops.adjoint(P))


def basis_chunk(
    adapter: Adapter, skip: int, R_first: Array, M: Array, block: Array
) -> BasisBlock:
    """Factorise a chunk again, and return its part of the basis that the tree found."""
    ops = _ops(adapter, block)
    with ops.context(), one_blas_thread():
        U, W, R = _orthogonalise(ops, block[skip:])
        for factor in (align(ops, R, R_first), W):
            M = M if factor is None else ops.mul(factor, M)
        return BasisBlock(U, M)


def quotient_chunk(skip: int, R_inverse: Array, block: Array) -> BasisBlock:
    """Return a chunk's part of the basis A R^-1, for a well-conditioned A."""
    return BasisBlock(block[skip:], R_inverse)


def basis_tasks(
    adapter: Adapter, ops: Backend, reduced: Reduced, skips: Sequence[int]
) -> list[Callable[[Array], BasisBlock]]:
    """Return, for each chunk, the function that gives its part of the basis."""
    R: Array = reduced.R
    if R.shape[0] == R.shape[1]:
        # A R^-1 loses orthogonality in proportion to the condition number.
        unit = R / column_norms(ops, R)
        singular = ops.xp.linalg.svdvals(ops.xp.where(ops.xp.isfinite(unit), unit, 0.0))
        if ops.all_true(singular[0] < _LARGEST_CONDITION * singular[-1]):
            inverse = ops.invert(upper(R)).matrix
            return [partial(quotient_chunk, skip, inverse) for skip in skips]
    leaves = descend(ops, reduced.tree, ops.identity(R[:, : R.shape[0]]))
    return [
        partial(basis_chunk, adapter, skip, *leaf)
        for skip, leaf in zip(skips, leaves, strict=True)
    ]


def combine_chunk(
    adapter: Adapter,
    top: Array,
    height: int,
    coefficients: Sequence[Array | None],
    *blocks: Any,
) -> Array:
    """Return one chunk of a result: its `top` rows, then the sum of the terms."""
    ops = _ops(adapter, top)
    *batch, skip, width = top.shape
    with ops.context(), one_blas_thread():
        out = None
        for block, C in zip(blocks, coefficients, strict=True):
            X, W = _lower_rows(block, skip)
            if W is not None:
                C = W if C is None else ops.mul(W, C)
            if C is None:
                out = ops.copy(X) if out is None else out + X
            else:
                out = ops.add_product(out, X, C, reuse=True)
        shape = (*batch, height - skip, width)
        if out is None or tuple(out.shape) != shape:
            out = ops.zeros(shape, top) + (0 if out is None else out)
        return ops.stack_rows(top, out) if skip else out


def outer_chunk(
    adapter: Adapter,
    X: Array,
    rows: Array,
    W: Array,
    columns: Array,
    left: Array | None,
    k: int,
    identity: bool,
) -> Array:
    """Return the chunk of `Backend.outer` with the given row and column numbers."""
    ops = _ops(adapter, X)
    first = int(columns[0]) if len(columns) else k
    skip = min(max(k - first, 0), len(columns))
    with ops.context(), one_blas_thread():
        out = ops.mul(X, ops.adjoint(W[..., skip:, :]))
        if identity and 0 not in out.shape:
            offset = int(rows[0]) - first - skip
            out = out + ops.xp.eye(*out.shape[-2:], k=offset, dtype=out.dtype)
        if left is None or not skip:
            return out
        return ops.stack_columns(left[..., first : first + skip], out)

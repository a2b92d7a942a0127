"""The tasks that run on the chunks, each by the kernels for the chunk's own type.

The first pass is a tree TSQR. The basis of a chunk is not kept, and is found again from
the chunk whenever a later pass needs it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, cast

from ..._core.protocol.algebra import Algebra
from ..._core.tolerances import FEW_ROUNDINGS, QUOTIENT_CONDITION
from ..._core.types import Array
from ..engine.chunks import Basis, Chain, Chunks
from ..engine.passes import Product, Reduced, Request, combine_rows, reduce_rows
from .fingerprints import fingerprint, require_unchanged

#: The way from a chunk to its kernels. Each task gets it first.
Kernels = Callable[[Array], Chunks]
#: A reduction, and for each of its chunks the fingerprint of each source.
Marked = tuple[Reduced, list[list[Array | None]]]


def reduce_chunk(
    kernels: Kernels,
    skip: int,
    request: Request,
    new: Sequence[bool],
    *blocks: Any,
) -> Marked:
    """Reduce one chunk of each source, and take fingerprints of those that are `new`."""
    chunks = kernels(blocks[0].U.X if isinstance(blocks[0], Basis) else blocks[0])
    with chunks.library.context():
        reduced = reduce_rows(chunks, skip, request, blocks)
        marks = [
            fingerprint(chunks.library, x) if n else None
            for x, n in zip(blocks, new, strict=True)
        ]
    R = None if reduced.R is None else chunks.ops.copy(reduced.R)
    return reduced._replace(R=R, basis=R), [marks]


def checked_chunk(kernels: Kernels, before: Array, chunk: Array) -> Array:
    """Return `chunk`, which must be what it was."""
    library = kernels(chunk).library
    with library.context():
        require_unchanged(library, chunk, before)
    return chunk


def _add(ops: Algebra, products: Sequence[Product]) -> Product:
    scale = products[0].scale
    if scale is None:
        return Product(sum(p.value for p in products), None)
    for p in products[1:]:
        scale = ops.xp.maximum(scale, p.scale)
    return Product(sum(p.value * (p.scale / scale) for p in products), scale)


def merge(kernels: Kernels, *marked: Marked) -> Marked:
    """Combine the results for neighbouring runs of chunks: one node of the TSQR tree."""
    children, marks = [x for x, _ in marked], [mark for _, x in marked for mark in x]
    chunks = kernels(next(top for top in children[0].tops if top is not None))
    ops = chunks.ops
    with chunks.library.context():
        tops = [
            None if parts[0] is None else ops.stack_rows(*parts)
            for parts in zip(*(child.tops for child in children), strict=True)
        ]
        products = [
            _add(ops, parts) for parts in zip(*(c.products for c in children), strict=True)
        ]
        factors = [child.R for child in children if child.R is not None]
        if not factors:
            return Reduced(tops, products), marks
        (U, W), R, _ = chunks.orthogonalise(ops.stack_rows(*factors))
        Q = chunks.evaluate(U) if W is None else ops.matmul(chunks.evaluate(U), W)
        stacked = [
            ops.stack_rows(*parts)
            for parts in zip(*(child.projections for child in children), strict=True)
        ]
        projections, remainders = [ops.inner(Q, x) for x in stacked], []
        for i, parts in enumerate(zip(*(c.remainders for c in children), strict=True)):
            rest = ops.add_product(stacked[i], Q, -projections[i])
            remainders.append(sum(parts, ops.real_dots(rest, rest)))
        # For each child, its rows of this node's Q and its own tree. A leaf's tree is R.
        tree, start = [], 0
        for child, factor in zip(children, factors, strict=True):
            tree.append((Q[start : start + factor.shape[0]], child.basis))
            start += factor.shape[0]
        return Reduced(tops, products, R, projections, tree, remainders), marks


def descend(ops: Algebra, tree: Any, M: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each chunk's R, and the M that takes its own basis to the common one."""
    if isinstance(tree, list):
        for Q, subtree in tree:
            yield from descend(ops, subtree, ops.matmul(Q, M))
    else:
        yield tree, M


def align(ops: Algebra, R: Array, R_first: Array) -> Array | None:
    """Return a unitary W with ``R = W @ R_first`` to rounding, or None for the identity.

    Both are coordinates of one chunk. They may differ widely when the chunk is
    rank deficient and two workers round differently. In the basis of the right singular
    vectors of `R_first`, the columns of `R` are orthogonal and fall in size, so a QR
    factorisation finds their directions without squaring anything.
    """
    xp = ops.xp
    if R.shape[0] == 0:
        return None
    norms = ops.column_norms(R_first)
    norms = xp.where(norms == 0, 1.0, norms)
    if not xp.any(
        xp.abs(R - R_first) / norms > FEW_ROUNDINGS * float(xp.finfo(R.dtype).eps)
    ):
        return None
    P, _, V_H = xp.linalg.svd(R_first / norms, full_matrices=False)
    Q, graded = ops.qr(ops.matmul(R / norms, ops.adjoint(V_H)))
    signs = 1 - 2 * xp.astype(xp.real(ops.diagonal(graded)) < 0, R.dtype)
    return ops.matmul(Q * signs, ops.adjoint(P))


def basis_chunk(
    kernels: Kernels, skip: int, R_first: Array, M: Array, block: Array
) -> Basis:
    """Factorise a chunk again, and return its part of the basis that the tree found."""
    chunks = kernels(block)
    ops = chunks.ops
    with chunks.library.context():
        (U, W), R, _ = chunks.orthogonalise(block[skip:])
        for factor in (align(ops, R, R_first), W):
            M = M if factor is None else ops.matmul(factor, M)
        return Basis(U, M)


def quotient_chunk(skip: int, R_inverse: Array, block: Array) -> Basis:
    """Return a chunk's part of the basis A R^-1, for a well-conditioned A."""
    return Basis(Chain(block[skip:]), R_inverse)


def basis_tasks(
    kernels: Kernels, ops: Algebra, reduced: Reduced, skips: Sequence[int]
) -> tuple[list[Callable[[Array], Basis]], int]:
    """Return the function for each chunk's part of the basis, and its own bytes."""
    xp, R = ops.xp, cast(Array, reduced.R)
    if R.shape[0] == R.shape[1]:
        # A R^-1 loses orthogonality in proportion to the condition number.
        norms = ops.column_norms(R)
        unit = R / norms
        singular = xp.linalg.svdvals(ops.finite(unit))
        if singular[0] < QUOTIENT_CONDITION * singular[-1]:
            inverse = ops.solve_general(unit, ops.identity(R)) / xp.matrix_transpose(norms)
            return [partial(quotient_chunk, skip, inverse) for skip in skips], 0
    leaves = descend(ops, reduced.basis, ops.identity(R[:, : R.shape[0]]))
    return [
        partial(basis_chunk, kernels, skip, *leaf)
        for skip, leaf in zip(skips, leaves, strict=True)
    ], 2 * R.nbytes


def combine_chunk(
    kernels: Kernels,
    top: Array,
    height: int,
    terms: Sequence[tuple[int, Array | None]],
    blocks: Sequence[Any] = (),
) -> Array:
    """Return one chunk of a result: its `top` rows, then a sum of some `blocks`."""
    chunks = kernels(top)
    with chunks.library.context():
        return combine_rows(chunks, height, [(top, [(blocks[i], C) for i, C in terms])])[0]


def outer_chunk(
    kernels: Kernels,
    X: Array,
    rows: Array,
    W: Array,
    columns: Array,
    left: Array | None,
    k: int,
    identity: bool,
) -> Array:
    """Return the chunk of a `Square` with the given row and column numbers."""
    chunks = kernels(X)
    ops = chunks.ops
    first = int(columns[0]) if len(columns) else k
    skip = min(max(k - first, 0), len(columns))
    with chunks.library.context():
        out = ops.matmul(X, ops.adjoint(W[..., skip:, :]))
        if identity and 0 not in out.shape:
            offset = int(rows[0]) - first - skip
            out = out + ops.xp.eye(*out.shape[-2:], k=offset, dtype=out.dtype)
        if left is None or not skip:
            return out
        return ops.stack_columns(left[..., first : first + skip], out)

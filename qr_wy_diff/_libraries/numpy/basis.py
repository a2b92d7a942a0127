"""An orthonormal basis of a tall matrix, at the speed of matrix products.

Householder QR runs far below that speed when there are few columns. But if U is well
conditioned once its columns have unit length, the Cholesky factor of U^H U orthogonalises
it to working precision. That is accepted only after a proof that cond(U) <= 4.

U starts as A. Until it passes, the Gram matrix gives a step that improves it, by a factor
of about eps^(-1/2) at the most. The step scales the columns and rotates them onto the
eigenvectors of the Gram matrix. It is unitary but for the scaling, so unlike a product
with R^-1 it changes no column of A by more than rounding. A column of U that adds no more
than rounding to any column of A is dropped, so the rank of A does not matter.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh

from ..._protocol.backend import Backend
from ..._protocol.chunks import Basis, Chain, Pairs
from ..._protocol.matrices import upper
from ..._types import Array
from . import blas
from .sweeps import block_height

_MOST_STEPS = 8


def _cholesky(gram: Array) -> Array | None:
    R, info = blas.routine("potrf", gram)(gram)
    return None if info else R


def _is_well_conditioned(unit: Array) -> bool:
    """Return whether the eigenvalues of a matrix with a unit diagonal lie in (1/4, 4)."""
    radius = np.abs(unit).sum(axis=0).max() - 1
    shifted = unit.copy(order="F")
    diagonal = np.einsum("ii->i", shifted)
    diagonal -= 1 / 4
    if radius >= 3 / 4 and _cholesky(shifted) is None:
        return False
    diagonal -= 4 - 1 / 4
    return radius < 3 or _cholesky(-shifted) is not None


def _scales(a: Array, squares: Array) -> Array | None:
    """Return powers of two near the sizes of the columns, if their squares are extreme."""
    limit = 2.0 ** (np.finfo(a.dtype).maxexp // 4)
    if ((squares < limit) & (squares > 1 / limit)).all():
        return None
    parts = (a.real, a.imag) if a.dtype.kind == "c" else (a,)
    size = np.max([bound for x in parts for bound in (x.max(0), -x.min(0))], axis=0)
    size = np.maximum(size, np.finfo(a.dtype).smallest_normal)
    return np.where(
        np.isfinite(size), np.ldexp(size.dtype.type(0.5), np.frexp(size)[1]), np.nan
    )


def orthogonalise(
    ops: Backend, a: Array, others: Sequence[Chain], pairs: Pairs
) -> tuple[Basis, Array, list[Array]] | None:
    """Do the work of `Chunks.orthogonalise`, or return None if it does not converge.

    The basis of a matrix with dependent columns may have fewer columns than it.
    """
    U, eps = Chain(a), np.finfo(a.dtype).eps

    def sweep(pairs: Pairs = ()) -> list[Array]:
        return ops.products([(U, U), *((U, x) for x in others), *pairs])

    gram, *found = sweep(pairs)
    found, paired = found[: len(others)], found[len(others) :]
    # A is U @ back, times these scales.
    back, scales = None, _scales(a, gram.diagonal().real)
    if scales is not None:
        if np.isnan(scales).any():
            broken = np.full_like(gram, np.nan)
            return Basis(U, broken), broken, found + paired
        U = Chain(a, (np.diag(1 / scales).astype(a.dtype),))
        gram, *found = sweep()
    sizes = np.sqrt(gram.diagonal().real)

    for _ in range(_MOST_STEPS):
        norms = np.sqrt(gram.diagonal().real)
        share = norms if back is None else (np.abs(back) / np.where(sizes, sizes, 1)).max(1)
        kept = np.flatnonzero(share if back is None else norms * share > eps)
        norms, whole = norms[kept], len(kept) == len(gram)
        unit = (gram if whole else gram[np.ix_(kept, kept)]) / norms / norms[:, None]
        R = _cholesky(unit) if len(kept) else unit
        final = R is not None and (not len(kept) or _is_well_conditioned(unit))
        if final or (R is not None and whole and not block_height(a)):
            # Wide slabs go to BLAS whole, where a triangular solve is as safe a step.
            forward = R * norms
            step = ops.invert(upper(forward)).matrix if final else upper(forward)
        else:
            V = eigh(unit, driver="evd", check_finite=False)[1]
            forward, step = ops.adjoint(V) * norms, V / norms[:, None]
        if not whole:
            pick = np.eye(len(gram), dtype=a.dtype)[kept]
            forward, step = ops.mul(forward, pick), ops.inner(pick, step)
        back = forward if back is None else ops.mul(forward, back)
        if final:
            return Basis(U, step), back if scales is None else back * scales, found + paired
        U = Chain(a, (*U.steps, step))
        gram, *found = sweep()
    return None

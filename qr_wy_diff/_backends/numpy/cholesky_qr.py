"""CholeskyQR: an orthonormal basis of a tall matrix, at the speed of matrix products.

Householder QR runs far below that speed when there are few columns. But if U is well
conditioned once its columns have unit length, the Cholesky factor of U^H U orthogonalises
it to working precision. That is accepted only after a proof that cond(U) <= 4.

U starts as A. Until it passes, the Gram matrix gives a step that improves it, by a factor
of about eps^(-1/2) at the most. The step scales the columns and rotates them onto the
eigenvectors of the Gram matrix. It is unitary but for the scaling, so unlike a product
with R^-1 it changes no column of A by more than rounding. A column of U that adds no more
than rounding to what the others give is dropped, so the rank of A does not matter.

A sample of the rows gives the first step where it can, which saves a pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..._core.protocol.algebra import Algebra
from ..._core.protocol.cholesky import must_be_definite
from ..._core.protocol.matrices import upper
from ..._core.tolerances import GRAM_SPREAD
from ..._core.types import Array
from ..engine.chunks import Basis, Chain, Pairs, Sum
from . import blas
from .blas_algebra import BlasAlgebra
from .sweeps import WIDE_SLAB_ROWS, Sweeps

_MOST_STEPS = 8
# A sample has this many rows for each column, and at most one row in as many.
_SAMPLE = 16
# With fewer entries, a pass takes little longer than the test of a sample.
_WORTH_A_SAMPLE = 2**19


def _cholesky(gram: Array, scipy: bool) -> Array | None:
    if scipy:
        R, info = blas.routine("potrf", gram)(gram)
        return None if info else R
    try:
        return np.linalg.cholesky(gram, upper=True)
    except np.linalg.LinAlgError:
        return None


def _eigenvectors(gram: Array, scipy: bool) -> Array:
    if scipy:
        return eigh(gram, driver="evd", check_finite=False)[1]
    return np.linalg.eigh(gram)[1]


def _is_well_conditioned(ops: Algebra, gram: Array, scipy: bool) -> bool:
    return all(_cholesky(x, scipy) is not None for x in must_be_definite(ops, gram))


def _in_range(squares: Array) -> bool:
    limit = 2.0 ** (np.finfo(squares.dtype).maxexp // 4)
    return bool(((squares < limit) & (squares > 1 / limit)).all())


def _scales(a: Array, squares: Array) -> Array | None:
    """Return powers of two near the sizes of the columns, if their squares are extreme."""
    if _in_range(squares):
        return None
    parts = (a.real, a.imag) if a.dtype.kind == "c" else (a,)
    size = np.max([bound for x in parts for bound in (x.max(-2), -x.min(-2))], axis=0)
    size = np.maximum(size, np.finfo(a.dtype).smallest_normal)
    return np.where(
        np.isfinite(size), np.ldexp(size.dtype.type(0.5), np.frexp(size)[1]), np.nan
    )


def _essential(
    ops: Algebra, unit: Array, norms: Array, weights: Array
) -> tuple[Array, Array | None]:
    """Return the columns of U to keep, and the F for which U is those times F, if fewer.

    `weights` is the largest share of each column in a column of A. A column may go if
    what it adds to the kept ones, so weighted, is rounding. The margin on the diagonal
    stands for the error of the Gram matrix, which hides anything smaller.
    """
    eps, n = float(np.finfo(unit.dtype).eps), len(unit)
    weighted = (unit + 64 * eps * np.eye(n, dtype=unit.dtype)) * weights * weights[:, None]
    R, order, rank, _ = blas.routine("pstrf", unit)(weighted, (2 * eps) ** 2)
    kept, rest = np.split(order - 1, [rank])
    if rank == n:
        return kept, None
    fold = np.eye(n, dtype=unit.dtype)[kept]
    units = norms / np.where(weights, weights, 1)
    inside = ops.solve(upper(np.triu(R[:rank, :rank])), R[:rank, rank:])
    fold[:, rest] = inside * units[rest] / units[kept, None]
    return kept, fold


def _rotation(ops: Algebra, unit: Array, norms: Array, scipy: bool) -> tuple[Array, Array]:
    """Return the inverse of the step that scales and rotates the columns, and that step."""
    V = _eigenvectors(unit, scipy)
    # One Newton step, since any departure from unitary is an error in A.
    V = 1.5 * V - 0.5 * ops.matmul(V, ops.inner(V, V))
    return ops.adjoint(V) * norms, V / norms.mT


class _Guess(NamedTuple):
    """A first step from a sample of the rows, its inverse, and their column norms."""

    back: Array
    step: Array
    norms: Array


def _guess(sweeps: Sweeps, a: Array, scipy: bool) -> _Guess | None:
    """Return a first step, if a sample of the rows shows that one is needed."""
    ops, (m, n) = sweeps.ops, a.shape[-2:]
    stride = m // max(_SAMPLE * n, 256)
    if a.ndim > 2 or stride < _SAMPLE or a.size < _WORTH_A_SAMPLE:
        return None
    rows = Chain(np.ascontiguousarray(a[:: stride | 1]))
    (gram,) = sweeps.products([(rows, rows)])
    squares = ops.diagonal(gram).real
    if not _in_range(squares):
        return None
    norms = np.sqrt(squares)[None, :]
    unit = gram / norms / norms.T
    if _is_well_conditioned(ops, unit, scipy):
        return None
    return _Guess(*_rotation(ops, unit, norms, scipy), norms)


def _norms_if_typical(ops: Algebra, guess: _Guess, gram: Array) -> Array | None:
    """Return the column norms of A from the Gram matrix of U, if the sample had them right.

    A column that was larger outside the sample has swamped the digits of the others.
    """
    squares = ops.real_dots(guess.back, ops.matmul(gram, guess.back))
    ratios = squares / guess.norms**2
    is_typical = _in_range(squares) and ratios.max() < GRAM_SPREAD * ratios.min()
    return np.sqrt(squares) if is_typical else None


def _repeat_cholesky(
    sweeps: Sweeps, a: Array, others: Sequence[Chain], pairs: Pairs
) -> tuple[Basis, Array, list[Array]] | None:
    """Do the work of `Chunks.orthogonalise`, or return None if it does not converge."""
    # Narrow products wait for memory, so each pass does all that may be needed. Wide
    # ones wait for arithmetic, so those with the `others` are left until U is final.
    ops, U, narrow = sweeps.ops, Chain(a), sweeps.block_height(a) > 0
    trsm, single = isinstance(ops, BlasAlgebra), a.ndim == 2
    # Up to this size SciPy's LAPACK wakes no threads, to compete with those of NumPy.
    scipy = trsm or (single and a.shape[1] <= 64)
    others, later = (others, ()) if narrow else ((), others)

    def sweep(pairs: Pairs = ()) -> list[Array]:
        return sweeps.products([(U, U), *((U, x) for x in others), *pairs])

    def rest() -> list[Array]:
        return found + sweeps.products([(U, x) for x in later]) + paired

    if guess := _guess(sweeps, a, scipy):
        U = Chain(a, (guess.step,))
    gram, *found = sweep(pairs)
    found, paired = found[: len(others)], found[len(others) :]
    # A is U @ back, times these scales. The sizes are the norms of that product's columns.
    back = scales = sizes = None
    if guess and (sizes := _norms_if_typical(ops, guess, gram)) is not None:
        back = guess.back
    elif guess:
        U = Chain(a)
        gram, *found = sweep()
    if back is None and (scales := _scales(a, ops.diagonal(gram).real)) is not None:
        if not single:
            return None
        if np.isnan(scales).any():
            broken = np.full_like(gram, np.nan)
            return Basis(U, broken), broken, rest()
        U = Chain(a, (np.diag(1 / scales).astype(a.dtype),))
        gram, *found = sweep()
    if sizes is None:
        sizes = np.sqrt(ops.diagonal(gram).real)[..., None, :]
        sizes[sizes == 0] = 1

    for _ in range(_MOST_STEPS):
        norms = np.sqrt(ops.diagonal(gram).real)
        divisor = np.where(norms, norms, 1)
        unit, fold = gram / divisor[..., None, :] / divisor[..., None], None
        if back is not None or not norms.all():
            share = 1 / divisor if back is None else (np.abs(back) / sizes).max(axis=-1)
            for index in np.ndindex(a.shape[:-2]):
                weights = norms[index] * share[index]
                kept, fold = _essential(ops, unit[index], divisor[index], weights)
                if fold is not None and not single:
                    return None
        if fold is not None:
            unit, norms = unit[np.ix_(kept, kept)], norms[kept]
        norms = norms[..., None, :]
        R = _cholesky(unit, scipy) if unit.size else unit
        final = R is not None and (not unit.size or _is_well_conditioned(ops, unit, scipy))
        if final or (R is not None and fold is None and trsm and not narrow):
            # Wide slabs go to BLAS whole, where a triangular solve is as safe a step.
            forward = R * norms
            step = ops.invert(upper(forward)).matrix if final else upper(forward)
        else:
            forward, step = _rotation(ops, unit, norms, scipy)
        if fold is not None:
            pick = np.eye(len(gram), dtype=a.dtype)[:, kept]
            forward, step = ops.matmul(forward, fold), ops.matmul(pick, step)
        back = forward if back is None else ops.matmul(forward, back)
        if final:
            return Basis(U, step), back if scales is None else back * scales, rest()
        U = Chain(U.X, (*U.steps, step))
        if not narrow and len(a) <= WIDE_SLAB_ROWS:
            U = Chain(sweeps.evaluate(U))  # Each pass would hold it whole anyway.
        gram, *found = sweep()
    return None


class IteratedCholeskyQR(Sweeps):
    """The kernels for a whole matrix, whose basis leaves out any dependent columns.

    A batch takes its steps together, unless some matrix has a column to drop or to scale.
    """

    drops_columns = True

    def orthogonalise(
        self, a: Array, others: Sequence[Chain] = (), pairs: Pairs = ()
    ) -> tuple[Basis, Array, list[Array]]:
        m, n = a.shape[-2:]
        found = _repeat_cholesky(self, a, others, pairs) if m >= n else None
        if found is None or (found[1].shape[-2] < n and not self.drops_columns):
            return super().orthogonalise(a, others, pairs)
        return found

    def thin_qr(self, a: Array) -> tuple[Array, Array]:
        if a.ndim == 2:
            return super().thin_qr(a)
        # A column of zeros, with a row of zeros in R, stands for each that was dropped.
        U = np.zeros(a.shape, a.dtype)
        R = np.zeros(a.shape[:-2] + a.shape[-1:] * 2, a.dtype)
        for index in np.ndindex(a.shape[:-2]):
            basis, rows, _ = self.orthogonalise(a[index])
            columns = U[index][:, : len(rows)]
            (columns[...],) = self.sums(len(columns), [Sum(columns[:0], [basis])])
            R[index][: len(rows)] = rows
        return U, R

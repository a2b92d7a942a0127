"""From m rows, wherever they live, to an equivalent problem of a few rows on the host.

An orthogonal change of the rows leaves the coefficients, the norm of the residual and the
Gram matrix of Kaufman's and of Golub and Pereyra's Jacobian as they are. If it spares the
first n rows, it leaves that of the Householder Q_mp^H y too. So the rows are replaced by
their triangular factor. Its size is set by the number of non-zero derivative columns,
which is how sparsity saves time.
"""

import math

import numpy as np

from ..._api.problem import Problem
from ..._backends import library_for
from ..._core.protocol.library import Library
from ..._core.types import Array
from ..algebra.one_fit import norm, r_factor
from .curves import r_factors, squared_norm, tall_r_factor

# Up to this many curves are factorised along with the basis, which saves a pass.
_FEW_CURVES = 8
# A matrix of up to this many entries is factorised on the host.
_SMALL = 2**19
# The entries in one batch of curves that have their own weights.
_BATCH = 2**17
# The entries in one block of curves that share their weights.
_BLOCK = 2**15


def together(
    library: Library, D: Array, z: Array, top: int, with_remainder: bool
) -> tuple[Array, float]:
    """Return the parts of a `ReducedRows`, for curves that share the weighted matrix D."""
    (m, s), width = z.shape, D.shape[1]
    if s > _FEW_CURVES and m > top + width + _FEW_CURVES:
        R, remainder = _project(D[top:, :], z[top:, :], with_remainder)
        if top:
            R = np.vstack([np.hstack([library.to_host(x[:top, :]) for x in (D, z)]), R])
        return _in_double(R), remainder
    M = library.xp.concat([D, z], axis=1)
    if m * (width + s) <= _SMALL or m <= top + width:
        M = _in_double(library.to_host(M))
        head, R = M[:top], r_factor(M[top:])
    else:
        R = _in_double(library.to_host(tall_r_factor(M[top:, :])))
        head = library.to_host(M[:top, :]) if top else R[:0]
    return _cut(np.concatenate([head, R]) if top else R, top + width)


def apart(
    library: Library, D: Array, z: Array, weights: Array, whiteners: Array, top: int
) -> tuple[Array, float]:
    """Do the same for curves that each have `weights` or `whiteners`, in lockstep."""
    (m, s), width, parts = z.shape, D.shape[1], []
    if whiteners is not None:
        whitened = library.local.matmul(whiteners, library.compute(D))
        blocks = [whitened, library.compute(z).T[:, :, None]]
        parts.append(_on_host(library, library.local.xp.concat(blocks, axis=2), top))
    # Each batch of a lazy array would cost a pass of its own.
    size = max(_BATCH // (m * (width + 1)), 1) if library.local is library else s
    for curves in _slices(s, size) if whiteners is None else ():
        arrays = D, weights[:, curves], z[:, curves]
        if m <= top + width + 1:
            parts.append(_on_host(library, _weighted(*map(library.compute, arrays)), top))
            continue
        rows = [_weighted(*(library.compute(x[:top, :]) for x in arrays))] if top else []
        rows.append(r_factors(_weighted, *(x[top:, :] for x in arrays)))
        parts.append(np.concatenate([library.to_host(x) for x in rows], axis=1))
    return _cut(_in_double(np.moveaxis(np.concatenate(parts), 0, -1).copy()), top + width)


def _on_host(library: Library, batch: Array, top: int) -> Array:
    M = _in_double(library.to_host(batch))
    return np.concatenate([M[:, :top], r_factor(M[:, top:])], axis=1)


def _in_double(M: Array) -> Array:
    return M if M.dtype.char in "dD" else M.astype(np.promote_types(M.dtype, np.float64))


def _cut(M: Array, rows: int) -> tuple[Array, float]:
    """Return so many rows, with zeros for any that M lacks, and the norm of the rest."""
    if len(M) < rows:
        M = np.concatenate([M, np.zeros((rows - len(M), *M.shape[1:]), M.dtype)])
    return M[:rows], norm(M[rows:])


def _weighted(D: Array, weights: Array, z: Array) -> Array:
    """Return the batch of each curve's weighted D, with its z beside it."""
    xp = library_for(D).xp
    # The curves stay the fastest axis, as they are in the data, until the very end.
    both = xp.concat([D.T[:, :, None] * weights, z[None, :, :]], axis=0)
    return xp.permute_dims(both, (2, 1, 0))


def _project(D: Array, z: Array, with_remainder: bool) -> tuple[Array, float]:
    """Return [R, Q^H z] for D = Q R, and the norm of what Q leaves of z."""
    problem = Problem(D, True, value_only=True, c=z)
    library, plan, ops, (m, s) = problem.library, problem.plan, problem.ops, z.shape
    if not library.cheap_reads or m > _BLOCK // 16:
        Z = plan.load(z)
        Q, R = problem.thin()
        P = ops.inner(Q, Z)
        squares = (
            squared_norm(*plan.finish(ops.add_product(Z, Q, -P))) if with_remainder else 0
        )
        return np.hstack([library.to_host(R), library.to_host(P)]), math.sqrt(squares)
    # Short curves go by blocks that stay in the cache, which is twice as fast.
    Q, R = plan.finish(*problem.thin())
    Q_H, parts, squares = ops.adjoint(Q), [library.to_host(R)], 0.0
    for curves in _slices(s, _BLOCK // m):
        P = library.matmul(Q_H, z[:, curves])
        parts.append(library.to_host(P))
        if with_remainder:
            squares += squared_norm(library.matmul(Q, P) - z[:, curves])
    return np.hstack(parts), math.sqrt(squares)


def _slices(count: int, size: int) -> list[slice]:
    return [slice(i, min(i + size, count)) for i in range(0, count, size)]

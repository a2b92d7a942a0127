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
from ..._libraries import library_for
from ..._protocol.library import Library
from ..._types import Array
from ..algebra.one_fit import r_factor
from .curves import r_factors, squared_norm, tall_r_factor
from .observations import Observations

# Up to this many curves are factorised along with the basis, which saves a pass.
_FEW_CURVES = 8
# A matrix of up to this many entries is factorised on the host, and a tiny one not at all.
_SMALL, _TINY = 2**19, 2**12
# The entries in one batch of curves that have their own weights.
_BATCH = 2**17
# The entries in one block of curves that share their weights.
_BLOCK = 2**15


def reduce(
    data: Observations, D: Array, top: int = 0, *, with_remainder: bool = False
) -> tuple[Array, float]:
    """Return the weighted [D z] in few rows, of which the first `top` are unchanged.

    It is one matrix if the curves share their weights, and otherwise one for each curve.
    The number is the norm of the part of z that the rows leave out, if it was asked for.
    """
    library, width, remainder = data.library, D.shape[1], 0.0
    if not data.shared:
        M = _each_curve(data, data.keep(D), top)
    elif data.s <= _FEW_CURVES or width == 0 or data.m <= top + width + _FEW_CURVES:
        M = few_rows(library, library.xp.concat([data.weigh(D), data.z], axis=1), top)
    else:
        D, z = data.weigh(D), data.z
        M, remainder = _project(D[top:, :], z[top:, :], with_remainder)
        if top:
            M = np.vstack([np.hstack([data.host(D[:top, :]), data.host(z[:top, :])]), M])
    is_double = M.dtype.char in "dD"
    return M if is_double else M.astype(np.promote_types(M.dtype, np.float64)), remainder


def few_rows(library: Library, M: Array, top: int = 0) -> Array:
    """Return a host matrix with the first rows and the Gram matrix of `M`."""
    m, width = M.shape
    if m * width <= _SMALL or m <= top + width:
        M = library.to_host(M)
        if m * width <= _TINY or m <= top + width:
            return M
        return np.concatenate([M[:top], r_factor(M[top:])])
    R = library.to_host(tall_r_factor(M[top:, :]))
    return np.concatenate([library.to_host(M[:top, :]), R]) if top else R


def _each_curve(data: Observations, D: Array, top: int) -> Array:
    """Return [D z] in few rows for each curve, with the curve's own weights."""
    library, width = data.library, D.shape[1] + 1
    if data.whitener is not None:
        local, z = library.local, library.compute(data.z).T[:, :, None]
        batch = local.xp.concat([data.whitener @ library.compute(D), z], axis=2)
        M = library.to_host(batch)
        return np.concatenate([M[:, :top], r_factor(M[:, top:])], axis=1)
    # Each batch of a lazy array would cost a pass of its own.
    size = max(_BATCH // (data.m * width), 1) if library.local is library else data.s
    top, parts = top if data.m > top + width else data.m, []
    for curves in _slices(data.s, size):
        arrays, rows = (D, data.weights[:, curves], data.z[:, curves]), []
        if top:
            rows.append(_weighted(*(library.compute(x[:top, :]) for x in arrays)))
        if top < data.m:
            rows.append(r_factors(_weighted, *(x[top:, :] for x in arrays)))
        parts.append(np.concatenate([library.to_host(x) for x in rows], axis=1))
    return np.concatenate(parts)


def _weighted(D: Array, weights: Array, z: Array) -> Array:
    """Return the batch of each curve's weighted D, with its z beside it."""
    xp = library_for(D).xp
    # The curves stay the fastest axis, as they are in the data, until the very end.
    both = xp.concat([D.T[:, :, None] * weights, z[None, :, :]], axis=0)
    return xp.permute_dims(both, (2, 1, 0))


def _project(D: Array, z: Array, with_remainder: bool) -> tuple[Array, float]:
    """Return [R, Q^H z] for D = Q R, and the norm of what Q leaves of z."""
    problem = Problem(D, True, plain=True, c=z)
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
        P = Q_H @ z[:, curves]
        parts.append(library.to_host(P))
        if with_remainder:
            squares += squared_norm(Q @ P - z[:, curves])
    return np.hstack(parts), math.sqrt(squares)


def _slices(count: int, size: int) -> list[slice]:
    return [slice(i, min(i + size, count)) for i in range(0, count, size)]

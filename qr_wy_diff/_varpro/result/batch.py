"""The result of `varpro_batch`."""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._libraries import library_for, library_name
from ..._types import Array
from ..algebra.factorisations import back_substitute
from ..objectives.block import BlockFit, BlockProjection
from ..solver.descent import State
from ..status import USABLE, FitStatus
from .covariance import covariance


@dataclass(frozen=True, repr=False, eq=False)
class VarProBatch:
    """The result of `varpro_batch`. Printing it counts the fits by status.

    Each array has the leading axes of `y`, and belongs to its library. With Dask they are
    lazy, and ``(fits,) = dask.compute(fits)`` computes them all in one pass.

    A fit that could not start has NaN for its numbers. Any other failure has those of its
    last point, so look at `success` first.

    Attributes
    ----------
    x : array, shape (..., k)
        The non-linear parameters.
    coef : array, shape (..., n)
        The linear coefficients.
    rss : array, shape (...)
        The sum of the squared residuals, weighted by `weights`.
    stderr_x : array, shape (..., k)
        The standard errors of `x`. Zero for a fixed parameter.
    stderr_coef : array, shape (..., n)
        The standard errors of `coef`, which include the uncertainty of `x`.
    cov_x : array, shape (..., k, k)
        The covariance of `x`. Infinite where the data cannot estimate it.
    success : array of bool, shape (...)
        Whether `x` passed the test for a local minimum with meaningful standard errors.
    status : array of int8, shape (...)
        The `FitStatus` of each fit, as in ``fits.status == qd.FitStatus.CONVERGED``.
    nfev : array of int32, shape (...)
        The points that each fit tried, aside from those for differences and for the test
        of the minimum.
    """

    x: Array
    coef: Array
    rss: Array
    stderr_x: Array
    stderr_coef: Array
    cov_x: Array
    success: Array
    status: Array
    nfev: Array

    def __repr__(self) -> str:
        shape = tuple(self.status.shape)
        count = math.prod(shape)
        head = f"VarProBatch: {count:,} fit{'s' * (count != 1)}, in the shape {shape}"
        if library_name(self.status) == "dask":
            return f"{head}, not yet computed"
        status = library_for(self.status).to_host(self.status)
        counts = np.bincount(np.ravel(status), minlength=len(FitStatus))
        rows = (
            f"  {name.name:<18}{counts[name]:>10,}" for name in FitStatus if counts[name]
        )
        return "\n".join([head, *rows])


def summarise(fit: BlockFit, state: State, count: int, absolute: bool) -> dict[str, Array]:
    """Return the floating-point fields at the end of a search, with the fits last.

    The basis has `count` columns.
    """
    ops, xp, parameters, point = fit.ops, fit.ops.xp, fit.parameters, state.point
    projection, free = cast(BlockProjection, point.projection), fit.coefficients.free
    unit = xp.take(fit.curves.unit, projection.fits)
    root, noise, idle, is_valid = covariance(fit, state, 1 / unit if absolute else None)

    # As in `Uncertainty`: the noise itself, and what the error of x does within the span.
    linear, n = fit.for_errors(point), len(free)
    is_complex = linear.top.dtype != xp.float64
    own = ops.constant(np.eye(n)) * (noise * math.sqrt(1 + is_complex))
    inherited = ops.matmul(linear.top[:, n:-1, :], root)
    sources = xp.concat([xp.astype(own, inherited.dtype), inherited], axis=1)
    errors = ops.norms(ops.transpose(back_substitute(ops, linear.top[:, :n, :], sources)))
    is_known = is_valid & ~projection.active_for_errors
    errors = ops.select(is_known, errors * linear.scale * unit, math.inf)
    rows = {j: errors[i, :] for i, j in enumerate(free)}

    unknown = parameters.with_zeros(xp.astype(idle | ~is_valid, xp.float64)) > 0
    root = parameters.with_zeros(ops.keep(is_valid, root))
    cov = ops.matmul(root, ops.transpose(root))
    fields = {
        "x": parameters.whole(point.x),
        "coef": projection.coef[:count, :] * unit,
        "rss": (point.norm * unit) ** 2,
        "stderr_x": ops.select(unknown, math.inf, ops.norms(ops.transpose(root))),
        "stderr_coef": ops.stack([rows.get(j, 0 * unit) for j in range(count)], unit),
        "cov_x": ops.select(unknown[:, None, :] & unknown, math.inf, cov),
    }
    has_started = point.obstacle == USABLE
    return {name: xp.where(has_started, x, x * math.nan) for name, x in fields.items()}

"""The result of `varpro_batch`."""

import math
from dataclasses import dataclass

import numpy as np

from ..._backends import library_for, library_name
from ..._core.types import Array
from ..status import FitStatus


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

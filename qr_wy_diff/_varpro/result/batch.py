"""The result of `varpro_batch`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._backends import library_for, library_name
from ..._core.types import Array
from ..inputs.tracing import has_no_value, outside_torch_compile
from ..status import FitStatus
from .covariance import covariance_of_batch
from .prediction import predict_batch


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
        The sum that was minimised: that of the squared residuals, weighted by `weights`,
        or twice SciPy's cost for a robust loss, or the Poisson deviance.
    stderr_x : array, shape (..., k)
        The standard errors of `x`. Zero for a fixed parameter.
    stderr_coef : array, shape (..., n)
        The standard errors of `coef`, which include the uncertainty of `x`.
    cov_x : array, shape (..., k, k)
        The covariance of `x`. Infinite where the data cannot estimate it.
    cov : array, shape (..., k + n, k + n)
        The joint covariance of `x` and then `coef`, computed when it is first asked for.
        For a complex fit it is Hermitian.
    active_x, active_coef : array of int8, shaped like x and coef
        -1 on a lower bound, 1 on an upper one, and else 0, as for what is held fixed.
    dof : array of int32, shape (...)
        The degrees of freedom: the real numbers in the data that is kept, less the real
        parameters that they determine. Zero for a fit that could not start.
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
    # The rest are None in a result that version 0.2.0 saved. The private ones are fields
    # so that Dask computes them too, and each has the leading axes.
    active_x: Array = None
    active_coef: Array = None
    dof: Array = None
    _factor: Array = None
    _bounds: Array = None
    _has_offset: Array = None

    def _require_factor(self, what: str) -> None:
        if self._factor is None:
            raise ValueError(
                f"This result does not hold what {what} needs: it was saved by an earlier "
                "version, or not made by varpro_batch. Fit again, with its x as the start."
            )

    @cached_property
    @outside_torch_compile
    def cov(self) -> Array:
        """The joint covariance of `x` and then `coef`."""
        self._require_factor("cov")
        return covariance_of_batch(self._factor, self.stderr_x, self.stderr_coef)

    @outside_torch_compile
    def predict(
        self, basis: Callable[..., Any], *, args: Sequence[Any] = (), offset: Any = None
    ) -> tuple[Array, Array]:
        """Return each fitted model on any axis, and the standard error of that curve.

        Parameters
        ----------
        basis : callable
            ``basis(x, *args)`` returns the columns of the model at m points of your choice.
            It is called as by `varpro_batch`.
        args : tuple of array_like, optional
            What each curve has of its own, with the leading axes of the batch.
        offset : callable or array_like, optional
            The offset at those points. Fits that had one need it.

        Returns
        -------
        value, stderr : array, shape (..., m)
            The error is the uncertainty of the model's value. A new measurement would
            scatter by its own noise as well.
        """
        self._require_factor("predict()")
        arrays = self.x, self.coef, self._factor, self._bounds, self._has_offset
        return predict_batch(basis, args, offset, *arrays, self.success)

    def __repr__(self) -> str:
        shape = tuple(self.status.shape)
        count = math.prod(shape)
        head = f"VarProBatch: {count:,} fit{'s' * (count != 1)}, in the shape {shape}"
        if library_name(self.status) == "dask" or has_no_value(self.status):
            return f"{head}, not yet computed"
        status = library_for(self.status).to_host(self.status)
        counts = np.bincount(np.ravel(status), minlength=len(FitStatus))
        rows = (
            f"  {name.name:<18}{counts[name]:>10,}" for name in FitStatus if counts[name]
        )
        return "\n".join([head, *rows, *self._on_bounds()])

    def _on_bounds(self) -> Iterator[str]:
        for name, active in ("x", self.active_x), ("coef", self.active_coef):
            if active is not None:
                sides = library_for(active).to_host(active)
                for i, count in enumerate(
                    np.count_nonzero(sides, axis=(*range(sides.ndim - 1),))
                ):
                    if count:
                        yield f"  {f'{name}[{i}] on a bound':<18}{count:>10,}"

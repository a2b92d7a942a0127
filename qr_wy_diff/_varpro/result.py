"""The outcome of a fit."""

from dataclasses import dataclass

import numpy as np

from .._libraries import backend_for
from .._types import Array

_MOST_ROWS_SHOWN = 20


def _table(name: str, values: Array, errors: Array) -> list[str]:
    values, errors = (backend_for(x).to_host(x) for x in (values, errors))
    if values.size > _MOST_ROWS_SHOWN:
        return [f"  {name}: array of shape {values.shape}"]
    labels = (f"{name}[{', '.join(map(str, i))}]" for i in np.ndindex(values.shape))
    return [
        f"  {label:<11}{value:>13.6g} +/- {error:.2g}"
        for label, value, error in zip(labels, values.flat, errors.flat, strict=True)
    ]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class VarProResult:
    """The result of `varpro`. Printing it gives a summary.

    Arrays belong to the library of the data. With Dask data, `residual` is a lazy Dask
    array and the others have the type of the chunks.

    Attributes
    ----------
    x : array, shape (k,)
        The non-linear parameters.
    coef : array, shape (n,), or (n, s) for s curves
        The linear coefficients.
    rss : float
        The sum of the squared residuals, weighted by `sigma`.
    residual : array, shaped like y
        The data minus the fit, not weighted.
    stderr_x : array, shape (k,)
        The standard errors of `x`.
    stderr_coef : array, shaped like coef
        The standard errors of `coef`, which include the uncertainty of `x`. For a complex
        coefficient, the root mean square of the modulus of its error.
    cov_x : array, shape (k, k)
        The covariance of `x`. Infinite where the data cannot estimate it.
    success : bool
        Whether `x` passed the test for a local minimum at which it is determined.
    message : str
        Why the fit ended.
    nfev : int
        The points at which the basis was evaluated, those for differences aside.
    njev : int
        The evaluations of the Jacobian.
    """

    x: Array
    coef: Array
    rss: float
    residual: Array
    stderr_x: Array
    stderr_coef: Array
    cov_x: Array
    success: bool
    message: str
    nfev: int
    njev: int

    def __repr__(self) -> str:
        lines = [
            f"VarProResult: {'success' if self.success else 'FAILURE'}. {self.message}",
            f"  rss = {self.rss:.6g}, nfev = {self.nfev}, njev = {self.njev}",
            *_table("x", self.x, self.stderr_x),
            *_table("coef", self.coef, self.stderr_coef),
        ]
        return "\n".join(lines)

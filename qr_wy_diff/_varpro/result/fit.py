"""The outcome of a fit."""

from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._libraries import library_for
from ..._types import Array
from .uncertainty import Uncertainty

_MOST_ROWS_SHOWN = 20


def _table(name: str, values: Array, errors: Array) -> list[str]:
    values, errors = (library_for(x).to_host(x) for x in (values, errors))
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

    Arrays belong to the library of the data. With Dask data, `residual` and
    ``stderr_fit()`` are lazy Dask arrays and the others have the type of the chunks.

    Attributes
    ----------
    x : array, shape (k,)
        The non-linear parameters.
    coef : array, shape (n,), or (n, s) for s curves
        The linear coefficients.
    rss : float
        The sum of the squared residuals, weighted by `sigma` or `weights`.
    residual : array, shaped like y
        The data minus the fit, not weighted. It is NaN where `y` is.
    stderr_x : array, shape (k,)
        The standard errors of `x`. Zero for a fixed parameter.
    stderr_coef : array, shaped like coef
        The standard errors of `coef`, which include the uncertainty of `x`. For a complex
        coefficient, the root mean square of the modulus of its error.
    cov_x : array, shape (k, k)
        The covariance of `x`. Infinite where the data cannot estimate it.
    cov : array, shape (k + n, k + n), or (s, k + n, k + n) for s curves
        The joint covariance of `x` and then `coef`, computed when it is first asked for.
        For a complex fit it is Hermitian.
    success : bool
        Whether `x` passed the test for a local minimum with meaningful standard errors.
    message : str
        Why the fit ended.
    nfev : int
        The points at which the basis was evaluated, aside from those for differences and
        for the test of the minimum.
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
    # Not a field, and not a class of ours, which a pickle would have to name.
    _errors: InitVar[dict[str, Any] | None] = None

    def __post_init__(self, _errors: dict[str, Any] | None) -> None:
        object.__setattr__(self, "_errors", _errors)

    def _uncertainty(self, what: str) -> Uncertainty:
        if (errors := vars(self).get("_errors")) is None:
            raise ValueError(
                f"This result does not hold what {what} needs: it was saved by an earlier "
                "version, or not made by varpro. Fit again, with its x as the start."
            )
        return Uncertainty(**errors)

    @cached_property
    def cov(self) -> Array:
        """The joint covariance of `x` and then `coef`."""
        uncertainty, library = self._uncertainty("cov"), library_for(self.x)
        dtype = library.xp.result_type(self.x.dtype, self.coef.dtype)
        with library.context(), np.errstate(all="ignore"):
            cov = uncertainty.covariance()
            return library.from_host(cov[0] if self.coef.ndim == 1 else cov, dtype)

    def stderr_fit(self) -> Array:
        """Return the standard error of the fitted curve.

        It is the uncertainty of the model's value at each point, dropped ones included.
        A new measurement would scatter by its own noise as well.

        Returns
        -------
        array, shaped like y
            For a complex fit, the root mean square of the modulus of the error.
        """
        uncertainty = self._uncertainty("stderr_fit()")
        with library_for(self.residual).context(), np.errstate(all="ignore"):
            return uncertainty.of_curves(self.residual)

    def __repr__(self) -> str:
        lines = [
            f"VarProResult: {'success' if self.success else 'FAILURE'}. {self.message}",
            f"  rss = {self.rss:.6g}, nfev = {self.nfev}, njev = {self.njev}",
            *_table("x", self.x, self.stderr_x),
            *_table("coef", self.coef, self.stderr_coef),
        ]
        return "\n".join(lines)

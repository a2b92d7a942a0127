"""The result of `varpro`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._backends import library_for
from ..._core.types import Array
from ..inputs.autodiff import in_framework, on_host
from ..inputs.bounds import read_box
from ..inputs.tracing import outside_torch_compile
from ..status import FitStatus
from .prediction import predict_one, read_model
from .uncertainty import Uncertainty

_MOST_ROWS_SHOWN = 20
_ON = {-1: "  (on its lower bound)", 0: "", 1: "  (on its upper bound)"}
# Version 0.1.0 told the outcomes apart by these words of the message, the first that fit.
_STATUS_BY_MESSAGE = {
    "would show the effect": FitStatus.LOST_TERM,
    "evaluations was reached": FitStatus.MAX_NFEV,
    "callback stopped": FitStatus.CALLBACK,
    "holds the terms at zero": FitStatus.NO_SIGNAL,
    "does not determine": FitStatus.UNDETERMINED,
    "edge of the model's domain": FitStatus.DOMAIN_EDGE,
    "is not finite": FitStatus.DOMAIN_EDGE,
    "depends on the earlier": FitStatus.DEPENDENT_COLUMNS,
    "Rounding": FitStatus.ROUNDING,
    "overflows": FitStatus.OUT_OF_RANGE,
    "underflows": FitStatus.OUT_OF_RANGE,
}


def _infer_status(success: bool, message: str) -> FitStatus:
    found = (status for words, status in _STATUS_BY_MESSAGE.items() if words in message)
    fitting = (status for status in found if (status == FitStatus.LOST_TERM) == success)
    return next(fitting, FitStatus.CONVERGED if success else FitStatus.STALLED)


def _table(name: str, values: Array, errors: Array, active: Array | None) -> list[str]:
    values, errors = map(on_host, (values, errors))
    sides = np.zeros(values.shape) if active is None else on_host(active)
    if values.size > _MOST_ROWS_SHOWN:
        note = f", {np.count_nonzero(sides)} on a bound" if sides.any() else ""
        return [f"  {name}: array of shape {values.shape}{note}"]
    return [
        f"  {name + str(list(i)):<11}{values[i]:>13.6g} +/- {errors[i]:.2g}"
        + _ON[int(sides[i])]
        for i in np.ndindex(values.shape)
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
        The linear coefficients. They are NaN for a curve that has too few points.
    rss : float
        The sum that was minimised: that of the squared residuals, weighted by `sigma` or
        `weights`, or twice SciPy's cost for a robust loss, or the Poisson deviance. It is
        an array with no axes if it is `differentiable`.
    residual : array, shaped like y
        The data minus the fit, not weighted. It is NaN where `y` is NaN or masked.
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
    active_x, active_coef : array of int8, shaped like x and coef
        -1 on a lower bound, 1 on an upper one, and else 0, as for what is held fixed.
    dof : int
        The degrees of freedom: the real numbers in the data that is kept, less the real
        parameters that they determine.
    success : bool
        Whether `x` passed the test for a local minimum with meaningful standard errors.
    status : FitStatus
        Why the fit ended, for a program.
    message : str
        The same in words, with advice.
    nfev : int
        The points at which the basis was evaluated, aside from those for differences and
        for the test of the minimum.
    njev : int
        The points of the search at which the Jacobian was evaluated.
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
    status: FitStatus = None  # type: ignore[assignment]
    # These are None in a result that version 0.2.0 or an earlier one saved.
    active_x: Array = None
    active_coef: Array = None
    dof: int = None  # type: ignore[assignment]
    # Not a field, and not a class of ours, which a pickle would have to name.
    _errors: InitVar[dict[str, Any] | None] = None

    def __post_init__(self, _errors: dict[str, Any] | None) -> None:
        self.__setstate__({"_errors": _errors})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.status is None:
            vars(self)["status"] = _infer_status(self.success, self.message)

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

    @outside_torch_compile
    def predict(
        self, basis: Callable[..., Any], *, args: Sequence[Any] = (), offset: Any = None
    ) -> tuple[Array, Array]:
        """Return the fitted model on any axis, and the standard error of that curve.

        Parameters
        ----------
        basis : callable
            ``basis(x, *args)`` returns the columns of the model at m points of your choice.
        args : tuple, optional
            Further arguments for `basis` and `offset`, such as the axis.
        offset : callable or array_like, optional
            The offset at those points. A fit that had one needs it.

        Returns
        -------
        value, stderr : array, shape (m,), or (m, s) for s curves
            The error is that of ``stderr_fit()``, with the derivative from differences.
        """
        uncertainty, k = self._uncertainty("predict()"), self.x.shape[0]
        functions = read_model(basis, offset, uncertainty.has_offset)
        bounds = read_box("bounds", uncertainty.bounds, k)
        with library_for(self.x).context(), np.errstate(all="ignore"):
            factor = np.moveaxis(uncertainty.factor(), 0, -1)
            value, stderr = predict_one(
                functions, args, self.x, self.coef, factor, bounds, self.success
            )
            stderr = stderr + math.inf if uncertainty.matrix is None else stderr
            return (value[:, 0], stderr[:, 0]) if self.coef.ndim == 1 else (value, stderr)

    def __repr__(self) -> str:
        rss = on_host(self.rss) if in_framework(self.rss) else self.rss
        lines = [
            f"VarProResult: {'success' if self.success else 'FAILURE'}. {self.message}",
            f"  rss = {rss:.6g}, nfev = {self.nfev}, njev = {self.njev}",
            *_table("x", self.x, self.stderr_x, self.active_x),
            *_table("coef", self.coef, self.stderr_coef, self.active_coef),
        ]
        return "\n".join(lines)

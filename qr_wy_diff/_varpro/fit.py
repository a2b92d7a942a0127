"""The public function `varpro`."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from .._api.arguments import check_choice
from .._api.operands import Operands
from .._backends import library_for
from .._core.types import Array
from .algebra import ONE_FIT
from .data.curves import map_curves
from .data.observations import Observations
from .inputs.bounds import Box, read_bounds, read_coef_bounds
from .inputs.intake import split_mask, without_labels
from .inputs.options import (
    read_functions,
    read_loss,
    read_scale,
    read_start,
    read_starts,
    read_tolerances,
)
from .inputs.traced_bounds import for_search
from .inputs.tracing import outside_torch_compile
from .layer.results import derivatives_of_fit, has_derivatives
from .losses import Loss, LossName, Poisson
from .model.one_fit import ModelFunction, OneFitModel
from .result.estimates import estimate
from .result.fit import VarProResult
from .result.messages import message
from .result.uncertainty import curves_in_rows, keep_factors
from .separable.evaluation import first_projection
from .separable.problem import Accuracy, Jacobian, SeparableProblem
from .solver.search import Outcome
from .solver.several_starts import solve_from
from .status import USABLE, FitStatus, is_success

# With a loss the search converges linearly, so the last digits would double its cost.
_LOSS_PRECISION = 1e-10


def _read_data(
    model: OneFitModel,
    coef_bounds: Box,
    omit: bool,
    masks: Mapping[str, Array],
    loss: Loss | None,
) -> tuple[Observations, int]:
    """Return the data and its degrees of freedom, unless it has too few points."""
    k, n = model.parameters.k, int(np.count_nonzero(coef_bounds.low < coef_bounds.high))
    is_each_apart = coef_bounds.limits_any() or loss is not None
    is_counts = isinstance(loss, Poisson)
    data = Observations(
        model.operands, model.is_complex, omit, masks, n, is_each_apart, is_counts
    )
    counts = data.counts if data.empty is None else data.counts[~data.empty]
    dof = (1 + model.is_complex) * (data.points - n * len(counts)) - k
    if dof < 0 and data.points <= k + coef_bounds.count_unbounded() * len(counts):
        dropped = " that are not dropped" if counts.min() < data.m else ""
        raise ValueError(
            f"y has too few rows{dropped}: {counts.max()}, for {n} linear and {k} "
            "non-linear parameters. Add data or simplify the model."
        )
    return data, dof


def _subtract(coef: Array, values: Array, y: Array, curves: slice) -> Array:
    return y - library_for(y).matmul(values, coef[:, curves])


def _result(
    fit: SeparableProblem,
    model: OneFitModel,
    data: Observations,
    outcome: Outcome,
    bounds: Box,
    absolute_sigma: bool,
) -> dict[str, Any]:
    state, point, local = outcome.state, outcome.state.point, model.library.local
    text, status = message(fit, data, outcome), FitStatus(state.status)
    found, factors = estimate(fit, outcome, absolute_sigma)
    coef, stderr_coef, active = (
        curves_in_rows(x).T for x in (found.coef, found.stderr_coef, found.active_coef)
    )
    rss = float(found.rss)
    if point.projection.obstacle != USABLE:
        coef, rss = coef * math.nan, math.nan
    if data.empty is not None:
        coef[:, data.empty], active[:, data.empty] = np.nan, 0
        stderr_coef[:, data.empty] = np.nan if factors.is_valid else np.inf
    whole = coef if model.width == model.n else np.vstack([coef, np.ones(data.s)])
    subtract = partial(_subtract, local.from_host(whole, model.dtype))
    residual = map_curves(subtract, point.projection.values, data.y)
    if data.single_curve:
        coef, stderr_coef, active, residual = (
            x[:, 0] for x in (coef, stderr_coef, active, residual)
        )
    return {
        "x": model.export(found.x),
        "coef": local.from_host(coef, model.dtype),
        "residual": residual,
        "stderr_x": model.export(found.stderr_x),
        "stderr_coef": local.from_host(stderr_coef, model.operands.dtype(False)),
        "cov_x": model.export(found.cov_x),
        "rss": rss,
        "success": is_success(status),
        "status": status,
        "message": text,
        "nfev": int(state.nfev),
        "njev": int(state.njev),
        "active_x": local.from_host(found.active_x, local.xp.int8),
        "active_coef": local.from_host(active, local.xp.int8),
        "dof": int(found.dof),
        "_errors": keep_factors(model, data, factors, bounds)._asdict(),
    }


@outside_torch_compile
def varpro(
    basis: ModelFunction,
    y: Any,
    x0: Any,
    *,
    basis_jac: ModelFunction | None = None,
    offset: ModelFunction | None = None,
    offset_jac: ModelFunction | None = None,
    sigma: Any = None,
    weights: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    bounds: Any = None,
    coef_bounds: Any = None,
    loss: LossName = "linear",
    f_scale: float = 1.0,
    starts: Any = None,
    jacobian: Jacobian | None = None,
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_nfev: int = 1000,
    callback: Callable[[Array, float], Any] | None = None,
    differentiable: bool = False,
) -> VarProResult:
    """Fit ``y ~ basis(x) @ coef + offset(x)`` by least squares, from a start for x alone.

    The best `coef` is found for every x, so the optimiser searches over x only.

    Parameters
    ----------
    basis : callable
        ``basis(x)`` returns an m x n array, a list of its columns, or its only column. In
        a list, a number stands for a constant column. It gets x as a vector of the library
        of `y`, or of the chunks of a Dask `y`.
    y : array_like, shape (m,) or (m, s)
        The data, real or complex. The s curves share x and have their own coefficients.
        Masked points are dropped. A curve with too few points left has NaN for results.
    x0 : array_like, shape () or (k,)
        The start for the real, non-linear parameters. It is empty for a linear model.
    basis_jac : callable, optional
        ``basis_jac(x)`` returns a k x m x n array, or a mapping from (parameter, column)
        to a vector of m entries for the derivatives that are not zero. It is verified at
        the end. The default is autodiff for JAX, PyTorch and MLX, and differences with
        adaptive steps where that fails and for other libraries.
    offset : callable or array_like, optional
        ``offset(x)`` returns m entries or one: a term with no coefficient, shared by all
        curves. One that does not depend on x may be given by its value.
    offset_jac : callable, optional
        ``offset_jac(x)`` returns a k x m array. The default is as for `basis_jac`.
    sigma : array_like, shape (), (m,) or (m, m), optional
        The standard deviations of the rows of `y`, or their covariance matrix. For
        complex data they describe the real and the imaginary part each.
    weights : array_like, shape (m,) or that of y, optional
        Factors for the residuals, 1 / standard deviation, in place of `sigma`. Zero
        drops a point.
    absolute_sigma : bool, optional
        Take `sigma` or `weights` at face value. By default only their ratios matter, and
        the size of the noise is estimated from the residual.
    nan_policy : {"raise", "omit"}, optional
        "omit" drops the points where `y` is NaN, for each curve by itself.
    bounds : (array_like, array_like) or scipy.optimize.Bounds, optional
        Lower and upper bounds on x, each one number or k. None is no bound, and equal
        bounds hold a parameter fixed. The functions are never called outside them.
    coef_bounds : (array_like, array_like) or scipy.optimize.Bounds, optional
        The same for the n coefficients of every curve. They must be real.
    loss : {"linear", "huber", "soft_l1", "cauchy", "poisson"}, optional
        What to minimise. The first four are functions of the weighted residual as in
        ``scipy.optimize.least_squares``, and the last three of those resist outliers. With
        "poisson", `y` holds counts, the fit has the maximum likelihood, and `weights`
        only drop points.
    f_scale : float, optional
        The weighted residual at which a robust loss begins to treat a point as an outlier.
        One or two times the noise is usual.
    starts : array_like, shape (r, k), optional
        Further starts, such as a grid of frequencies. The search runs from `x0` and from
        the three with the lowest rss, and keeps the lowest minimum.
    jacobian : {"exact", "kaufman", "golub-pereyra"}, optional
        The Jacobian of the projected residual. "exact" is the derivative of Q_mp^H y. By
        default one is chosen at each step. "exact" needs the linear loss.
    ftol : float, optional
        Stop when a step lowers the sum of squares by less than this fraction. Off by
        default. No tolerance ends a fit that is over a standard error from the minimum.
    xtol : float, optional
        Stop when a step is smaller than this fraction of x. Off by default.
    gtol : float, optional
        Stop when the cosine between the residual and the range of the Jacobian is below
        this. The default is eps ** (1/2), for the precision of the model, and 1e-5 at the
        least with a `loss`. It is less if that is needed to come within a hundredth of a
        standard error.
    max_nfev : int, optional
        The most points to try from one start, those for differences aside.
    callback : callable, optional
        ``callback(x, rss)`` is called at the start and after each accepted step, so
        ``callback=print`` shows progress. If it returns True the fit ends, unsuccessfully.
    differentiable : bool, optional
        In JAX and PyTorch, give `x`, `coef`, `rss` and `residual` their first and second
        derivatives in the data, the weights, the bounds and all that the model closes over.
        Those of a failure are zero, and a minimum on a kink is a failure.

    Returns
    -------
    VarProResult
        The parameters and their errors. Look at ``success`` before using them.

    Raises
    ------
    ValueError
        If the data, the weights, the bounds or a shape are invalid, all curves have too
        few points, or the model is not finite at `x0`.
    TypeError
        If a framework differentiates the fit without `differentiable`, or compiles or maps
        it. `varpro_batch` runs under JAX's ``jit`` and ``vmap``.

    Examples
    --------
    >>> t = np.linspace(0, 4, 50)
    >>> y = 2 * np.exp(-0.5 * t) + 5 * np.exp(-3 * t)
    >>> fit = qd.varpro(lambda x: np.exp(-np.outer(t, x)), y, [1.0, 2.0])
    >>> fit.success, fit.x.round(6), fit.coef.round(6)
    (True, array([0.5, 3. ]), array([2., 5.]))
    """
    if jacobian is not None:
        check_choice("jacobian", jacobian, ("exact", "kaufman", "golub-pereyra"))
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    functions = read_functions(
        basis=basis,
        basis_jac=basis_jac,
        offset=offset,
        offset_jac=offset_jac,
        callback=callback,
    )
    if sigma is not None and weights is not None:
        raise ValueError(
            "sigma and weights are both given. Pass one: weights is 1 / sigma."
        )
    f_scale = read_scale(loss, f_scale)
    if loss == "poisson" and sigma is not None:
        raise ValueError(
            'sigma is given, but with loss="poisson" the model itself sets the variance. '
            "Leave it out. To drop points, pass weights that are zero there."
        )
    if loss != "linear" and jacobian == "exact":
        raise ValueError(
            f'jacobian is "exact", which is that of least squares, but loss is "{loss}". '
            "Leave jacobian at its default."
        )
    x0 = read_start(x0)
    box = read_bounds(for_search(bounds, differentiable), x0)
    starts = read_starts(starts, box)
    errors = {"sigma": sigma, "weights": weights}
    given = {"y": y} | {name: value for name, value in errors.items() if value is not None}
    masks = {
        name: mask for name, x in given.items() if (mask := split_mask(x)[1]) is not None
    }
    arrays = Operands({name: without_labels(value) for name, value in given.items()})

    with arrays.library.context(), np.errstate(all="ignore"):
        model = OneFitModel(functions, arrays, x0, box, differentiable)
        is_layer = differentiable and has_derivatives(model.first_values)
        coef_box = read_coef_bounds(
            for_search(coef_bounds, differentiable), model.n, model.is_complex
        )
        chosen = read_loss(loss, f_scale, model.m, model.eps, model.is_complex)
        data, dof = _read_data(model, coef_box, nan_policy == "omit", masks, chosen)
        eps = model.eps if chosen is None else max(model.eps, _LOSS_PRECISION)
        tolerances = read_tolerances(eps, dof, max_nfev, ftol=ftol, xtol=xtol, gtol=gtol)

        def show(x: Array, norm: float) -> bool:
            size = float(norm) * data.unit
            return bool(functions["callback"](model.argument(x), size * size))

        fit = SeparableProblem(
            ONE_FIT,
            model.parameters,
            model,
            data,
            model.start,
            coef_box if coef_box.is_finite_anywhere() else None,
            coef_box.limits_any(),
            tolerances,
            model.find_analytic(),
            final_accuracy=Accuracy.CALIBRATED,
            loss=chosen,
            allows_kinks=not is_layer,
            jacobian=jacobian,
            callback=None if callback is None else show,
        )
        outcome = solve_from(fit, first_projection(fit, None, model.first_values), starts)
        found = _result(fit, model, data, outcome, box, absolute_sigma)
        if is_layer:
            found |= derivatives_of_fit(found, model, data, chosen, bounds, coef_bounds)
        return VarProResult(**found)

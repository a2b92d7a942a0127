"""The public function `varpro`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._api.arguments import check_choice
from .._api.operands import Operands
from .._types import Array
from .model import Function, Model
from .projection import Jacobian
from .result import VarProResult
from .search import Search, Tolerances


def _host_vector(name: str, value: Any) -> Array:
    operands = Operands({name: value})
    if operands.is_complex(name):
        raise TypeError(f"{name} is complex. Use two real parameters for a complex one.")
    ops = operands.ops
    with ops.context():
        host = ops.to_host(ops.load_small(ops.constant(operands.get(name, False))))
    return np.array(host, dtype=float, ndmin=1)


def _start(x0: Any) -> Array:
    x0 = _host_vector("x0", x0)
    if x0.ndim != 1 or not x0.size or not np.isfinite(x0).all():
        raise ValueError(f"x0 is {x0!r}. Pass a vector of one or more finite numbers.")
    return x0


def _bounds(bounds: Any, x0: Array) -> tuple[Array, Array]:
    if bounds is None:
        bounds = -np.inf, np.inf
    elif hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    try:
        low, high = (np.broadcast_to(_host_vector("bounds", b), x0.shape) for b in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or {len(x0)} numbers."
        ) from error
    if not (low < high).all():
        raise ValueError("bounds must have each lower bound below its upper bound.")
    if ((x0 < low) | (x0 > high)).any():
        raise ValueError("x0 is outside the bounds. Start within them.")
    return low, high


def _tolerances(eps: float, max_nfev: int, **given: float | None) -> Tolerances:
    if not max_nfev >= 1:
        raise ValueError(f"max_nfev is {max_nfev}. Allow at least one evaluation.")
    chosen = {"ftol": eps ** (7 / 8), "xtol": eps ** (3 / 4), "gtol": eps ** (1 / 2)}
    for name, value in given.items():
        if value is not None and not 0 <= value < 1:
            raise ValueError(f"{name} is {value}. Pass a relative tolerance in [0, 1).")
        chosen[name] = chosen[name] if value is None else value
    return Tolerances(**chosen, max_nfev=max_nfev)


def _result(search: Search, failure: str | None, absolute_sigma: bool) -> VarProResult:
    model, (x, projection, linearisation, _) = search.model, search.point
    ops, usable = model.ops, projection.obstacle() is None
    coef = projection.coef * (model.unit if usable else math.nan)
    size = projection.norm * model.unit if usable else math.nan

    root = None if linearisation is None else linearisation.covariance_root()
    if linearisation is None or root is None or not (absolute_sigma or model.dof):
        cov_x, stderr_x = np.full((model.k, model.k), np.inf), np.full(model.k, np.inf)
        stderr_coef = np.full(coef.shape, np.inf)
    else:
        noise = 1.0 if absolute_sigma else size / math.sqrt(model.dof)
        stderr_coef = linearisation.coefficient_errors(root) * noise
        root = root * (noise / model.unit)
        cov_x, stderr_x = root @ root.T, np.hypot.reduce(np.abs(root), axis=1)

    values = model.values(x)
    fit = values["basis"] @ ops.from_host(coef, model.dtype)
    residual = model.y - (fit + values["offset"] if "offset" in values else fit)
    if model.single_curve:
        coef, stderr_coef, residual = coef[:, 0], stderr_coef[:, 0], residual[:, 0]
    return VarProResult(
        x=model.parameters(x),
        coef=ops.load_small(ops.from_host(coef, model.dtype)),
        rss=size * size,
        residual=residual,
        stderr_x=model.parameters(stderr_x),
        stderr_coef=ops.load_small(ops.from_host(stderr_coef, model.real_dtype)),
        cov_x=model.parameters(cov_x),
        success=failure is None,
        message=failure or "Converged to a local minimum.",
        nfev=search.nfev,
        njev=search.njev,
    )


def varpro(
    basis: Function,
    y: Any,
    x0: Any,
    *,
    basis_jac: Function | None = None,
    offset: Function | None = None,
    offset_jac: Function | None = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    jacobian: Jacobian = "exact",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    max_nfev: int = 1000,
    callback: Callable[[Array, float], Any] | None = None,
) -> VarProResult:
    """Fit ``y ~ basis(x) @ coef + offset(x)`` by least squares, from a start for x alone.

    The best `coef` is found for every x, so the optimiser searches over x only.

    Parameters
    ----------
    basis : callable
        ``basis(x)`` returns an m x n array. It gets x as a vector of the library of `y`,
        or of the chunks of a Dask `y`.
    y : array_like, shape (m,) or (m, s)
        The data, real or complex. The s curves share x and have their own coefficients.
    x0 : array_like, shape (k,)
        The start for the real, non-linear parameters.
    basis_jac : callable, optional
        ``basis_jac(x)`` returns a k x m x n array, or a mapping from (parameter, column)
        to a vector of m entries for the derivatives that are not zero. The default is
        autodiff for JAX and PyTorch, and otherwise differences with adaptive steps.
    offset : callable, optional
        ``offset(x)`` returns m entries: a term with no coefficient, shared by all curves.
    offset_jac : callable, optional
        ``offset_jac(x)`` returns a k x m array. The default is as for `basis_jac`.
    sigma : array_like, shape (), (m,) or (m, m), optional
        The standard deviations of the rows of `y`, or their covariance matrix. For
        complex data they describe the real and the imaginary part each.
    absolute_sigma : bool, optional
        Take `sigma` at face value. By default only its ratios matter, and the size of
        the noise is estimated from the residual.
    bounds : (array_like, array_like) or scipy.optimize.Bounds, optional
        Lower and upper bounds on x. The functions are never called outside them.
    jacobian : {"exact", "kaufman", "golub-pereyra"}, optional
        The Jacobian of the projected residual. "exact" is the derivative of Q_mp^H y.
    ftol : float, optional
        Stop when a step lowers the sum of squares by less than this fraction. The
        default is eps ** (7/8), for the precision of the model.
    xtol : float, optional
        Stop when a step is smaller than this fraction of x. The default is eps ** (3/4).
    gtol : float, optional
        Stop when the cosine between the residual and the range of the Jacobian is below
        this. The default is eps ** (1/2).
    max_nfev : int, optional
        The most points to try, those for differences aside.
    callback : callable, optional
        ``callback(x, rss)`` is called at the start and after each accepted step, so
        ``callback=print`` shows progress. If it returns True the fit ends, unsuccessfully.

    Returns
    -------
    VarProResult
        The parameters and their errors. Look at ``success`` before using them.

    Raises
    ------
    ValueError
        If the data, `sigma` or a shape is invalid, or the model is not finite at `x0`.

    Examples
    --------
    >>> t = np.linspace(0, 4, 50)
    >>> y = 2 * np.exp(-0.5 * t) + 5 * np.exp(-3 * t)
    >>> fit = qd.varpro(lambda x: np.exp(-np.outer(t, x)), y, [1.0, 2.0])
    >>> fit.success, fit.x.round(6), fit.coef.round(6)
    (True, array([0.5, 3. ]), array([2., 5.]))
    """
    check_choice("jacobian", jacobian, ("exact", "kaufman", "golub-pereyra"))
    functions = {"basis": basis, "basis_jac": basis_jac, "offset": offset}
    functions["offset_jac"] = offset_jac
    for name, function in {**functions, "callback": callback}.items():
        if not callable(function) and (function is not None or name == "basis"):
            raise TypeError(f"{name} is a {type(function).__name__}. Pass a function.")
    if offset is None and offset_jac is not None:
        raise ValueError("offset_jac is given without offset. Pass both, or neither.")
    x0 = _start(x0)
    limits = _bounds(bounds, x0)

    data = {"y": y} if sigma is None else {"y": y, "sigma": sigma}

    with Operands(data).ops.context(), np.errstate(all="ignore"):
        model = Model(functions, data, x0, limits)
        tolerances = _tolerances(model.eps, max_nfev, ftol=ftol, xtol=xtol, gtol=gtol)

        def observe(x: Array, norm: float) -> bool:
            size = norm * model.unit
            return callback is not None and bool(callback(model.parameters(x), size * size))

        search = Search(model, limits, jacobian, tolerances, observe)
        return _result(search, search.run(x0), absolute_sigma)

"""The public function `varpro_batch`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from .._api.arguments import check_choice
from .._backends import NUMPY, library_name
from .._core.protocol.library import Library
from .._core.types import Array
from .._core.warnings import warn
from .blocks import Batch, Settings
from .inputs.batch import Inputs, is_jax, read_inputs
from .inputs.options import read_functions, read_scale, read_starts
from .inputs.traced_bounds import for_search
from .inputs.tracing import NeedsJax, has_no_value, outside_torch_compile
from .layer.results import changes_of_batch, has_derivatives, with_changes
from .lazy_blocks import run
from .losses import LossName
from .result.batch import VarProBatch
from .status import is_success


def _with_progress(batch: Batch, count: int) -> dict[str, Array]:
    if batch.ops.is_traced:
        raise TypeError(
            "progress=True cannot follow the fits in JAX, where they are one compiled "
            "program. Leave it out."
        )
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it, or qr_wy_diff with the extra [progress]."
        ) from error

    class Bar(tqdm):  # type: ignore[misc]
        monitor_interval = 0  # Its thread would outlive the call.

    with Bar(total=count, unit="fit", unit_scale=True) as bar:
        return batch.run(bar.update)


def _lazily(
    settings: Settings, inputs: Inputs, library: Library, progress: bool
) -> dict[str, Array]:
    if progress:
        warn(
            "progress=True shows nothing, since the results are lazy. Compute them inside "
            "dask.diagnostics.ProgressBar(), or watch Dask's dashboard.",
            UserWarning,
        )
    return run(partial(Batch, settings), inputs, tuple(inputs.y.shape[:-1]), library)


def _result(found: dict[str, Array]) -> VarProBatch:
    if library_name(found["status"]) == "jax":
        from .in_jax import register

        register(VarProBatch)
    return VarProBatch(**found, success=is_success(found["status"]))


@outside_torch_compile
def varpro_batch(
    basis: Callable[..., Any],
    y: Any,
    x0: Any,
    *,
    args: Sequence[Any] = (),
    basis_jac: Callable[..., Any] | None = None,
    offset: Callable[..., Any] | None = None,
    weights: Any = None,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] = "raise",
    bounds: Any = None,
    coef_bounds: Any = None,
    loss: LossName = "linear",
    f_scale: float = 1.0,
    starts: Any = None,
    max_nfev: int = 1000,
    progress: bool = False,
    differentiable: bool = False,
) -> VarProBatch:
    """Fit ``y ~ basis(x) @ coef + offset(x)`` to each of many curves, with its own x.

    The fits advance together, by the method of `varpro`. A bad curve never raises: it
    gets a status, and its neighbours are unaffected.

    Parameters
    ----------
    basis : callable
        ``basis(x, *args)`` is called for f fits at once, with x of the shape (k, f, 1) and
        in double precision, or in JAX that of the data. It returns a list of columns that
        each broadcast to (f, m), or its only column, or an (f, m, n) array. So
        ``lambda x: [np.exp(-x[0] * t), 1]`` serves `varpro` too. If `x0` is empty, it may
        return one m x n matrix for all the fits.
    y : array_like, shape (..., m)
        One curve for each leading index, real or complex, in NumPy, CuPy, JAX, PyTorch or
        Dask. Masked points are dropped. In JAX the fits are one compiled program, which
        runs under ``jit``, ``vmap`` and ``scan``.
    x0 : array_like, shape (k,) or (..., k)
        The start of all the fits, or of each. It is empty for a linear model.
    args : tuple of array_like, optional
        What each curve has of its own, such as its axis. Each has the leading axes of `y`,
        and reaches the functions as (f, ...), or as (f, 1) if it has no other axes.
    basis_jac : callable, optional
        ``basis_jac(x, *args)`` returns a mapping from (parameter, column) to a column for
        the derivatives that are not zero, or a (k, f, m, n) array. It is verified at the
        end of each fit. The default is differences, or autodiff in JAX.
    offset : callable or array_like, optional
        ``offset(x, *args)`` returns a column that has no coefficient. One that is the same
        for every x and every curve may be given by its value.
    weights : array_like, optional
        Factors for the residuals, 1 / standard deviation, that broadcast to `y`. Zero
        drops a point, so ``mask[..., None]`` leaves out whole curves, at almost no cost.
    absolute_sigma : bool, optional
        Take `weights` at face value. By default only their ratios matter, and the noise of
        each curve is estimated from its residual.
    nan_policy : {"raise", "omit"}, optional
        "omit" drops the points where `y` is NaN. By default such a curve is not fitted,
        and has the status ``INVALID_INPUT``.
    bounds, coef_bounds : (array_like, array_like) or scipy.optimize.Bounds, optional
        Bounds on x and on the coefficients as in `varpro`. A side of the shape (..., k) or
        (..., n) gives each fit its own.
    loss : {"linear", "huber", "soft_l1", "cauchy", "poisson"}, optional
        What to minimise, as in `varpro`. With "poisson", a curve with a negative count has
        the status ``INVALID_INPUT``.
    f_scale : float, optional
        The weighted residual at which a robust loss begins to treat a point as an outlier.
    starts : array_like, shape (r, k), optional
        Further starts for every fit, such as a grid of frequencies. Each fit searches from
        `x0` and from the three with its lowest rss, and keeps the lowest minimum.
    max_nfev : int, optional
        The most points that one fit may try from one start, those for differences aside.
    progress : bool, optional
        Show a progress bar. This needs tqdm, and a library other than JAX.
    differentiable : bool, optional
        In JAX and PyTorch, give `x`, `coef` and `rss` their first and second derivatives in
        `y`, `args`, `weights`, the bounds and all that the model closes over. Those of a
        failure are zero, and a minimum on a kink is a failure. The results then have the
        precision of the data.

    Returns
    -------
    VarProBatch
        The parameters, their errors and the status of each fit. They are lazy if any input
        is a Dask array.

    Raises
    ------
    ValueError
        If a shape is invalid, or something that all the fits share.
    TypeError
        If a framework differentiates the fits without `differentiable`, or traces an
        argument that must be a constant.

    Examples
    --------
    >>> t, rates = np.linspace(0, 4, 20), np.array([[0.5, 1.0], [2.0, np.nan]])
    >>> y = 3 * np.exp(-rates[..., None] * t) + 1
    >>> fits = qd.varpro_batch(lambda x: [np.exp(-x[0] * t), 1], y, [1.5])
    >>> fits
    VarProBatch: 4 fits, in the shape (2, 2)
      CONVERGED                  3
      INVALID_INPUT              1
    >>> fits.x[..., 0].round(6)
    array([[0.5, 1. ],
           [2. , nan]])
    """
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    f_scale = read_scale(loss, f_scale)
    functions = read_functions(basis=basis, basis_jac=basis_jac, offset=offset)
    boxes = for_search(bounds, differentiable), for_search(coef_bounds, differentiable)

    def fit(in_jax: bool) -> VarProBatch:
        inputs, box, library = read_inputs(
            y, x0, weights, args, *boxes, differentiable, in_jax
        )
        if library is NUMPY and has_no_value(starts):
            raise NeedsJax
        settings = Settings(
            functions,
            box,
            boxes[1],
            nan_policy == "omit",
            absolute_sigma,
            loss,
            f_scale,
            read_starts(starts, box, is_jax(library)),
            max_nfev,
            differentiable,
        )
        with library.context(), np.errstate(all="ignore"):
            if library.local is not library:
                return _result(_lazily(settings, inputs, library, progress))
            batch, count = Batch(settings, inputs), math.prod(inputs.y.shape[:-1])
            found = _with_progress(batch, count) if progress else batch.run()
            if differentiable and has_derivatives(inputs.y):
                changes = changes_of_batch(
                    found, batch.model, batch.size, inputs, batch.loss, bounds, coef_bounds
                )
                found |= with_changes(found, changes, inputs.y)
            return _result(found)

    try:
        return fit(in_jax=False)
    except NeedsJax:
        return fit(in_jax=True)

"""What the fitter alone needs of an array library.

An m x s array holds s curves, each with its own use for one `matrix` of m rows. For Dask,
the functions here work on each block of the curves, with those rows of `matrix`.
"""

from collections.abc import Callable

import numpy as np

from ..._backends import library_for, library_name
from ..._core.rules.factorisations import WY
from ..._core.types import Array


def squared_norm(x: Array) -> float:
    """Return the sum of the squared magnitudes of all entries. This synchronises."""
    if isinstance(x, np.ndarray):
        parts = x.ravel("K").view(x.real.dtype)
        return float(np.einsum("i,i", parts, parts, dtype=np.float64))
    xp = library_for(x).xp
    size = xp.abs(x)
    return float(xp.sum(size * size))


def largest_entries(x: Array) -> Array:
    """Return the largest magnitude in each column."""
    if isinstance(x, np.ndarray):  # Along a short last axis, NumPy is ten times slower.
        return np.maximum.reduce(np.abs(x.T, order="C"), 1)
    xp = library_for(x).xp
    return xp.max(xp.abs(x), axis=0)


def map_curves(
    function: Callable[[Array, Array, slice], Array], matrix: Array, y: Array
) -> Array:
    """Return ``function(matrix, y, the columns that y holds)``, shaped like `y`."""
    if library_name(y) != "dask":
        return function(matrix, y, slice(None))
    from . import lazy_curves

    return lazy_curves.map_curves(function, matrix, y)


def r_factors(build: Callable[..., Array], matrix: Array, *curves: Array) -> Array:
    """Return, as a small array, R of the batch ``build(matrix, *curves)``."""
    if library_name(matrix) != "dask":
        return tall_r_factor(build(matrix, *curves))
    from . import lazy_curves

    return lazy_curves.r_factors(tall_r_factor, build, matrix, *curves)


def tall_r_factor(a: Array) -> Array:
    """Return, as a small array, R of a matrix or a batch."""
    plan = library_for(a).plan(a)
    if plan.library.has_autodiff:  # It runs a route inside a rule alone.
        return plan.apply(WY(check=False), a)[2]
    R = plan.route.householder.reflections(plan.ops, plan.load(a)).R
    return plan.ops.evaluate([R])[0]

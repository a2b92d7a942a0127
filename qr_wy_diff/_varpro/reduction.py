"""From m rows, wherever they live, to an equivalent problem of a few rows on the host.

An orthogonal change of the rows below the n-th leaves the coefficients, the norm of the
residual and the Gram matrix of every Jacobian as they are, that of the Householder
Q_mp^H y included. So those rows are replaced by their triangular factor. Its size is set
by the number of non-zero derivative columns, which is how sparsity saves time.
"""

import math
from typing import NamedTuple

import numpy as np

from .._api.problem import Problem
from .._types import Array
from .model import Model

# Up to this many curves are factorised along with the basis, which saves a pass.
_FEW_CURVES = 8


class Reduced(NamedTuple):
    """The weighted problem in few rows, with the data in units of `Model.unit`."""

    basis: Array
    #: The data minus the offset.
    z: Array
    #: The norm of the part of z that is orthogonal to all these rows, if it was asked for.
    remainder: float
    #: The derivative columns, and the parameter and the column of each.
    columns: Array
    places: list[tuple[int, int]]


def reduce(model: Model, x: Array, *, derivative: bool) -> Reduced:
    """Reduce the problem at `x`: with its derivative, or else with the remainder."""
    values, ops, n = model.values(x), model.ops, model.n
    blocks, places = model.derivative(x) if derivative else ([], [])
    width, xp = n + len(places), ops.native

    def host(array: Array) -> Array:
        return ops.to_host(ops.load_small(array))

    D = model.weigh(xp.concat([values["basis"], *blocks], axis=1))
    z, remainder = model.weighted_y, 0.0
    if "offset" in values:
        z = z - model.weigh(values["offset"]) / model.unit
    if model.m <= n + width + min(model.s, _FEW_CURVES):
        D, z = host(D), host(z)
    elif model.s <= _FEW_CURVES or width == 0:
        both = xp.concat([D, z], axis=1)
        R = Problem(both[n:, :]).wy().R
        D, z = np.hsplit(np.vstack([host(both[:n, :]), ops.to_host(R)]), [width])
    else:
        R, projection, remainder = _project(D[n:, :], z[n:, :], not derivative)
        D, z = np.vstack([host(D[:n, :]), R]), np.vstack([host(z[:n, :]), projection])
    return Reduced(D[:, :n], z, remainder, D[:, n:], places)


def _project(D: Array, z: Array, with_remainder: bool) -> tuple[Array, Array, float]:
    """Return R and Q^H z for D = Q R, and the norm of what Q leaves of z."""
    problem = Problem(D, c=z)
    ops = problem.ops
    Z = ops.load(z)
    Q, R = problem.thin()
    projection, remainder = ops.inner(Q, Z), 0.0
    if with_remainder:
        remainder = math.sqrt(ops.squared_norm(ops.add_product(Z, Q, -projection)))
    return ops.to_host(R), ops.to_host(projection), remainder

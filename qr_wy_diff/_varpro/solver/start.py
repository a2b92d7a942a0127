"""A usable start, where equal parameters make columns of the basis equal."""

from collections.abc import Iterator

import numpy as np

from ..._types import Array
from ..linear.projection import Projection

# The sine of the angle at which such columns are far enough apart.
_APART = 0.03


def separate(first: Projection, reach: Array, most: int) -> tuple[Projection | None, int]:
    """Move equal parameters apart, as far as it takes to tell their columns apart.

    `reach` is the scale of each parameter. Return the new start, if one was found among
    at `most` that many points, and the number of points tried.
    """
    best, independence, tried = None, 0.0, 0
    for x in _candidates(first, reach):
        if tried >= most or independence > _APART:
            break
        trial, tried = Projection(first.problem, x), tried + 1
        if trial.obstacle is None and trial.independence > 3 * independence:
            best, independence = trial, trial.independence
        elif best is not None:
            break
    return best, tried


def _candidates(first: Projection, reach: Array) -> Iterator[Array]:
    x0, parameters = first.x, first.problem.model.parameters
    low, high = parameters.box
    tied = (x0 == 0) | ((x0 == x0[:, None]).sum(axis=0) > 1)
    shift = np.linspace(1, 0, len(x0), endpoint=False) * np.where(x0 < 0, -reach, reach)
    shift *= tied if tied.any() else 1
    for size in np.logspace(-2, 6, 9) if len(x0) else ():
        ahead, back = x0 + size * shift, x0 - size * shift
        yield parameters.nearest(np.where((low < ahead) & (ahead < high), ahead, back))

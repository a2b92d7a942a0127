"""A usable start, where equal or zero parameters make columns equal or zero."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Flag, Number
from ..model.differences import typical_sizes
from ..separable.coefficients import Projection, independence
from ..separable.evaluation import project, sample
from ..separable.problem import SeparableProblem
from ..status import USABLE, FitStatus

# The sines of the angles at which columns are far enough apart, and can be told apart.
_APART, _DISTINCT = 0.03, 1e-7
# The moves to try, in typical sizes of a parameter. A longer one would choose the start
# for the caller.
_MOVES = 0.01, 0.1, 1.0


class Start(NamedTuple):
    """The best start so far, and the evaluations that it took."""

    projection: Projection
    nfev: Number
    goes_on: Flag


def usable_start(fit: SeparableProblem, first: Projection) -> Start:
    """Move tied parameters apart, as far as it takes to tell their columns apart."""
    ops, x = fit.ops, first.x
    start = Start(first, ops.full(first.norm, 1), ops.full(first.norm, True))
    is_dependent = first.obstacle == FitStatus.DEPENDENT_COLUMNS.value
    is_poor = (independence(fit, first) < _DISTINCT) | ops.any(first.vanished)
    if not x.shape[0] or not ops.some(is_dependent | is_poor):
        return start
    others = ops.constant(~np.eye(x.shape[0], dtype=bool))
    tied = (x == 0) | ops.any((x == x[:, None, ...]) & others)
    is_curable = is_poor & (first.obstacle == USABLE) & ops.any(tied)
    moving = tied | ops.no(ops.any(tied))
    return ops.branch(is_dependent | is_curable, partial(_separate, fit), start, moving)


def _separate(fit: SeparableProblem, start: Start, moving: Array) -> Start:
    ops, x = fit.ops, start.projection.x
    sizes = typical_sizes(fit.function(fit.model.names), sample(fit, start.projection))
    shares = ops.constant(np.linspace(1, 0, x.shape[0], endpoint=False))
    shift = ops.keep(moving, shares * ops.xp.where(x < 0, -sizes, sizes))

    def move(start: Start, shift: Array) -> Start:
        goes_on = start.goes_on & (start.nfev < fit.tolerances.max_nfev)
        return ops.branch(goes_on, partial(_try, fit), start, x, shift)

    return ops.fold(move, start, ops.xp.stack([size * shift for size in _MOVES]))


def _try(fit: SeparableProblem, start: Start, x: Array, shift: Array) -> Start:
    ops, best = fit.ops, start.projection
    low, high = fit.parameters.box(best.fits)
    x = ops.xp.where((low < x + shift) & (x + shift < high), x + shift, x - shift)
    trial = project(fit, best, fit.parameters.nearest(x, best.fits), for_step=True)
    was_unusable = best.obstacle != USABLE
    is_apart = independence(fit, trial) > ops.maximum(
        3 * independence(fit, best), _DISTINCT
    )
    has_revived = ops.any(best.vanished) & ops.no(ops.any(trial.vanished))
    is_better = (trial.obstacle == USABLE) & (was_unusable | is_apart | has_revived)
    goes_on = ops.select(is_better, independence(fit, trial) <= _APART, was_unusable)
    return Start(ops.select(is_better, trial, best), start.nfev + 1, goes_on)

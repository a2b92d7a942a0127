"""The test of a derivative that the caller supplies, against differences.

A search may well converge with a wrong derivative, but its standard errors are wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Flag, Number
from .differences import UNUSABLE, Function, Line, Sample, axes, calibrate, inwards

#: A derivative is wrong if its relative error is certainly above this.
_TOLERANCE = 1e-2
# The relative change of the model in the quick test, as a power of eps.
_QUICK_STEP = 0.4
_GOLDEN = (5**0.5 - 1) / 2


class DerivativeToVerify(NamedTuple):
    """A function, with what is said to be its derivative."""

    function: Function
    #: ``along(at, step)`` returns the product of that derivative with a step.
    along: Callable[[Sample, Array], Array]


def is_doubtful(
    given: DerivativeToVerify, at: Sample, column_norms: Array, rounding: Number
) -> Flag:
    """Test all parameters with one step. A correct derivative may fail this too.

    The Jacobian has the `column_norms`, and the model's terms have that `rounding` error.
    """
    ops, parameters, eps, values, largest, _ = given.function
    xp, (low, high) = ops.xp, parameters.box(at.fits)
    # With irregular shares, the errors of two parameters do not cancel.
    shares = ops.constant(np.array([0.5 + _GOLDEN * i % 0.5 for i in range(parameters.k)]))
    step = shares * (rounding * eps ** (_QUICK_STEP - 1)) / (column_norms + ops.tiny)
    step = xp.maximum(step, 4 * parameters.eps * xp.abs(at.x))
    step = ops.keep(column_norms > ops.tiny, step)
    if parameters.bounded:
        step = xp.where(high - at.x >= at.x - low, step, -step)
    x = parameters.nearest(at.x + step, at.fits)
    change = values(x, at.fits) - at.value
    misfit = change - given.along(at, x - at.x)
    sizes = largest([at.value, change, misfit], at.fits)
    share = max(_TOLERANCE / 10, 5 * eps**_QUICK_STEP)
    return ops.any(~(sizes[2, ...] <= share * sizes[1, ...] + 10 * eps * sizes[0, ...]))


def wrong_parameters(given: DerivativeToVerify, at: Sample, amplitudes: Array) -> Array:
    """Return the parameters whose derivative is wrong, for columns of these amplitudes."""
    ops, function, found = given.function.ops, given.function, []

    def beside(
        here: tuple[Flag, Number], line: Line, amplitudes: Array
    ) -> tuple[Flag, Number]:
        # On a kink, the derivative of the other side is right too.
        x, fits = inwards(function, line, 10 * here[1])[1], line.at.fits
        moved = line._replace(at=Sample(x, function.values(x, fits), fits))
        return _disagrees(given, moved, amplitudes)

    for line in axes(function, at):
        here = _disagrees(given, line, amplitudes)
        found.append(ops.branch(here[0], beside, here, line, amplitudes)[0])
    return ops.xp.stack(found)


def _disagrees(
    given: DerivativeToVerify, line: Line, amplitudes: Array
) -> tuple[Flag, Number]:
    """Return whether the derivative along a line is wrong, and the step that shows it."""
    (ops, parameters, eps, _, largest, _), at = given.function, line.at
    found = calibrate(given.function, line)
    error = given.along(at, line.direction) - found.derivative
    sizes = largest([at.value, found.derivative, error], at.fits)
    noise = 10 * (found.noise + eps) * sizes[0, ...] / found.step
    misfit = ops.largest(amplitudes * (sizes[2, ...] - noise))
    # Over a few ulps of x, rounding within the model looks like another slope.
    coarseness = parameters.eps * abs(ops.entry(at.x, line.pivot)) / found.step
    allowed = (_TOLERANCE + 5 * (found.error + coarseness)) * ops.largest(
        amplitudes * sizes[1, ...]
    )
    return (found.error < UNUSABLE) & (misfit > allowed), found.step

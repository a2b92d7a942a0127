"""The test of a point where the Jacobian is singular, as for a squared parameter at zero.

The rss may well have a minimum there, with a curvature that comes from the residual and
that the quadratic model lacks. That model then sees no effect, or asks for a huge step. So
parameters are *pinned* until the others have a regular minimum. Then each is moved both
ways, and the others are fitted again. The point is a minimum if this *profile* of the rss
rises smoothly wherever the bounds allow, and the Jacobian does not account for the rise.
"""

import math
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..algebra import Flag, Number
from ..separable.coefficients import Projection
from ..separable.evaluation import project
from ..separable.problem import SeparableProblem
from ..status import RUNNING, USABLE, FitStatus
from .descent import descend, initial_state, rough
from .point import MARGIN, Point, least_visible_change, quadratic_for_errors, without_effect
from .quadratic import compensated_steps
from .verdict import Verdict, judge, with_vast_error

# The most points to try in one fit of the parameters that are not pinned.
_MOST_POINTS = 5
# The least change of the rss that counts is the square of this share of a standard error.
_SIGNIFICANT = 0.01
# The search for a distance ends at a rise of so many such changes.
_LOWEST, _HIGHEST, _MOST_TRIES = 3, 100, 8
# Its first and its longest distance, relative to the size of the parameter.
_FIRST, _FARTHEST = 0.01, 10
# Twice as far, a smooth profile has risen by a factor in this range. At a kink it is two,
# and beyond a plateau far more.
_SMOOTH = 2.5, 40


class _Probe(NamedTuple):
    """A point on a line through the point under test."""

    distance: Number
    x: Array
    #: In units of the least change that counts. It is infinite at an obstacle.
    rise: Number
    #: Whether a bound cut the distance short.
    is_at_bound: Flag
    tries_left: Number


class _Profiles(NamedTuple):
    """What the profiles have shown so far."""

    is_minimum: Flag
    #: A point with a lower rss, if `is_lower`.
    is_lower: Flag
    x: Array
    #: For each pinned parameter, a move at which its profile has risen.
    moves: Array


def judge_singular(fit: SeparableProblem, verdict: Verdict, point: Point) -> Verdict:
    """Revise a failure, if the point is a singular minimum or is close to a lower one."""
    ops, fit = fit.ops, rough(fit, _SIGNIFICANT / 4, _MOST_POINTS)
    base = point._replace(projection=point.projection._replace(pinned=point.x != point.x))

    def goes_on(state: tuple[Point, Flag]) -> Flag:
        base, is_open = state
        assert base.projection.pinned is not None
        return is_open & ops.any(~base.projection.pinned)

    def pin(state: tuple[Point, Flag]) -> tuple[Point, Flag]:
        base = _pin_another(fit, state[0])
        return base, (base.obstacle == USABLE) & ops.no(_is_regular(fit, base))

    base, is_open = ops.iterate(goes_on, pin, (base, ops.full(point.norm, True)))
    test = partial(_test, fit)
    is_regular = (base.obstacle == USABLE) & ops.no(is_open)
    return ops.branch(is_regular, test, verdict, point, base)


def _least_change(fit: SeparableProblem, point: Point) -> Number:
    visible = 2 * least_visible_change(fit, point)
    return fit.ops.maximum(_SIGNIFICANT * point.sigma, visible) ** 2


def _unknown(fit: SeparableProblem, point: Point) -> Array:
    errors = quadratic_for_errors(fit, point)
    return without_effect(fit, point, errors) | with_vast_error(fit, point, errors)


def _is_regular(fit: SeparableProblem, point: Point) -> Flag:
    ops, unknown = fit.ops, _unknown(fit, point)
    return (4 * point.decrement**2 <= _least_change(fit, point)) & ops.no(ops.any(unknown))


def _fitted(fit: SeparableProblem, start: Projection) -> Point:
    """Fit the parameters that are not pinned. A compiled program would grow too much."""
    state = initial_state(fit, start, fit.ops.full(start.norm, 1))
    return (state if fit.ops.is_traced else descend(fit, state)).point


def _error(point: Point) -> Array:
    K, error = point.linearisation.K, point.linearisation.error
    return 0 * K if error is None else error


def _pin_another(fit: SeparableProblem, point: Point) -> Point:
    """Pin the noisiest that has no effect, or else the one most standard errors away."""
    ops, xp, at, model = fit.ops, fit.ops.xp, point.projection, point.quadratic
    unknown = _unknown(fit, point)
    noise = 1 + ops.norms(_error(point)) / (model.column_norms + ops.tiny)
    distances = xp.abs(point.step) / (ops.norms(model.axes) + ops.tiny)
    scores = ops.select(ops.any(unknown), ops.keep(unknown, noise), distances)
    place = xp.argmax(scores, axis=0)
    pinned = at.pinned | (ops.constant(np.arange(fit.parameters.k)) == place)
    return _fitted(fit, at._replace(pinned=pinned, linearisation=point.linearisation))


def _test(fit: SeparableProblem, verdict: Verdict, point: Point, base: Point) -> Verdict:
    ops, pinned, true = fit.ops, base.projection.pinned, fit.ops.full(point.norm, True)
    assert pinned is not None
    is_lower = point.reduction_to(base.projection) > _least_change(fit, point)
    profiles = _Profiles(ops.no(is_lower), is_lower, base.x, 0 * base.x)
    k, axes = fit.parameters.k, np.eye(fit.parameters.k)

    def along(profiles: _Profiles, axis: Array) -> _Profiles:
        axis = ops.repeat(axis, point.x)
        is_due = profiles.is_minimum & ops.any(pinned & (axis != 0))
        return ops.branch(is_due, partial(_along, fit), profiles, base, axis)

    def across(profiles: _Profiles, pair: Array) -> _Profiles:
        pair = ops.constant(pair)
        is_due = profiles.is_minimum & ops.no(ops.any(~pinned & (pair != 0)))
        return ops.branch(
            is_due, partial(_across, fit), profiles, base, profiles.moves * pair
        )

    # Two that rise by themselves may yet form a saddle.
    pairs = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
    profiles = ops.fold(across, ops.fold(along, profiles, axes), np.reshape(pairs, (-1, k)))

    rest = ops.branch(
        profiles.is_minimum, lambda _, *at: judge(fit, *at), verdict, base, true
    )
    found = ops.select(
        rest.status == FitStatus.CONVERGED.value,
        rest._replace(parameters=pinned | rest.parameters),
        verdict,
    )
    lower = verdict._replace(status=ops.full(point.norm, RUNNING), x=profiles.x)
    return ops.select(profiles.is_lower, lower, found)  # type: ignore[no-any-return]


def _probe(fit: SeparableProblem, base: Point, step: Array, distance: Number) -> _Probe:
    """Return a point of a straight line, on which the rss is no lower than its profile."""
    ops, wanted = fit.ops, base.x + distance * step
    low, high = fit.parameters.box(base.fits)
    at = project(fit, base.projection, fit.parameters.nearest(wanted, base.fits))
    rise = -base.reduction_to(at) / _least_change(fit, base)
    rise = ops.select(at.obstacle == USABLE, rise, math.inf)
    is_at_bound = ops.any(((wanted < low) | (wanted > high)) & base.projection.pinned)
    return _Probe(distance, at.x, rise, is_at_bound, ops.full(rise, _MOST_TRIES))


def _confirmed(
    fit: SeparableProblem, profiles: _Profiles, base: Point, x: Array
) -> _Profiles:
    """Fit the others at x. A line rises even from a level valley, if that bends."""
    there, least = _fitted(fit, project(fit, base.projection, x)), _least_change(fit, base)
    rise = -base.reduction_to(there.projection)
    has_risen = (there.obstacle == USABLE) & (rise > least + 4 * there.decrement**2)
    return _Profiles(has_risen, rise < -least, there.x, profiles.moves)


def _first_rise(fit: SeparableProblem, base: Point, step: Array) -> _Probe:
    """Return a point of a line where the rss has just changed, in lengths of `step`."""
    ops, aim = fit.ops, (_LOWEST * _HIGHEST) ** 0.5

    def goes_on(state: tuple[_Probe, Point, Array]) -> Flag:
        distance, _, rise, is_at_bound, tries_left = state[0]
        is_short = (
            (rise > -1) & (rise < _LOWEST) & (distance < _FARTHEST) & ops.no(is_at_bound)
        )
        return (is_short | (rise > _HIGHEST) | (tries_left > _MOST_TRIES)) & (
            tries_left > 0
        )

    def again(state: tuple[_Probe, Point, Array]) -> tuple[_Probe, Point, Array]:
        last, base, step = state
        # This power closes in on both a parabola and a quartic.
        factor = (aim / (abs(last.rise) + ops.tiny)) ** (1 / 3)
        distance = last.distance * ops.minimum(ops.maximum(factor, 0.01), 10.0)
        found = _probe(fit, base, step, distance)
        return found._replace(tries_left=last.tries_left - 1), base, step

    # From this one, the first move leads to the distance `_FIRST`.
    full = partial(ops.full, base.norm)
    first = _Probe(full(_FIRST), base.x, full(aim), full(False), full(_MOST_TRIES + 1))
    return ops.iterate(goes_on, again, (first, base, step))[0]


def _along(
    fit: SeparableProblem, profiles: _Profiles, base: Point, axis: Array
) -> _Profiles:
    """Test the profile of one parameter."""
    ops, xp = fit.ops, fit.ops.xp
    x, x0 = (ops.dot(axis, v) for v in (base.x, ops.of_fits(fit.x0, base.fits)))
    size = ops.maximum(xp.abs(x), xp.abs(x0))
    # A plateau lies ahead, where it is quickly seen.
    length = xp.copysign(ops.select(size > 0, size, 1.0), x - x0)
    # The others follow as far as the Jacobian says, unless this column of it is noise.
    K, error = base.linearisation.K, _error(base)
    is_noise = ops.norm(ops.matvec(K, axis)) <= MARGIN * ops.norm(ops.matvec(error, axis))
    path = ops.matvec(compensated_steps(ops, base.quadratic, K), axis)
    step = ops.select(is_noise, axis, path) * length

    def one_way(profiles: _Profiles, step: Array) -> _Profiles:
        return ops.branch(profiles.is_minimum, partial(_one_way, fit), profiles, base, step)

    profiles = ops.fold(one_way, profiles, xp.stack([step, -step]))
    return profiles._replace(
        is_minimum=profiles.is_minimum & (ops.dot(axis, profiles.moves) != 0)
    )


def _one_way(
    fit: SeparableProblem, profiles: _Profiles, base: Point, step: Array
) -> _Profiles:
    ops, near = fit.ops, _first_rise(fit, base, step)
    has_risen = (near.rise >= _LOWEST) & (near.rise <= _HIGHEST) & ops.no(near.is_at_bound)
    far = ops.branch(
        has_risen, lambda _, *at: _probe(fit, *at), near, base, step, 2 * near.distance
    )
    growth, move = far.rise / near.rise, near.distance * step
    is_smooth = (growth > _SMOOTH[0]) & (growth < _SMOOTH[1])
    effect, error = (
        ops.norm(ops.matvec(M, move)) for M in (base.linearisation.K, _error(base))
    )
    most = (near.rise * _least_change(fit, base) / 2) ** 0.5 + MARGIN * error
    rises = has_risen & (is_smooth | (far.is_at_bound & (growth >= 1))) & (effect < most)
    # A bound that is further off only ends a plateau.
    is_blocked = near.is_at_bound & (near.distance <= _FIRST) & (near.rise > -1)
    moves = ops.xp.where((step != 0) & base.projection.pinned & rises, move, profiles.moves)
    profiles = _Profiles(is_blocked, near.rise <= -1, near.x, moves)
    return ops.branch(rises, partial(_confirmed, fit), profiles, base, far.x)


def _across(
    fit: SeparableProblem, profiles: _Profiles, base: Point, move: Array
) -> _Profiles:
    probe = _probe(fit, base, move, fit.ops.full(base.norm, 4.0))
    return _Profiles(probe.rise > -1, probe.rise <= -1, probe.x, profiles.moves)

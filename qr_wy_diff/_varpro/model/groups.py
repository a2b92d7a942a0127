"""Differences by several parameters at once, for one fit on NumPy.

Parameters that move no column in common form a group, and one value of the model serves
them all, as in Curtis, Powell and Reid's method. Each keeps a step of its own. So they are
differenced as the fits of a block are, each with one parameter and its own few columns.
"""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._backends import NUMPY
from ..._core.types import Array
from ..algebra import Lockstep
from ..inputs.bounds import Box
from ..inputs.parameters import Parameters
from .differences import Function, Line, Sample

#: Groups must save this many values of the model in each round, to repay their overhead.
LEAST_SAVING = 6
#: The columns that each parameter moves.
Pattern: TypeAlias = tuple[tuple[int, ...], ...]


class Groups(NamedTuple):
    """The parameters that share a group with another."""

    members: Array
    #: The group of each member.
    labels: Array
    #: A column for each member, with the columns that it moves. The last may be repeated.
    columns: Array


@lru_cache(maxsize=16)
def find_groups(pattern: Pattern) -> Groups | None:
    """Put each parameter in the first group that has room. Return None if few share one."""
    groups: list[tuple[list[int], set[int]]] = []
    for i, columns in enumerate(pattern):
        if not columns:
            continue
        group = next((x for x in groups if x[1].isdisjoint(columns)), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(i)
        group[1].update(columns)
    shared = [members for members, _ in groups if len(members) > 1]
    members = [i for group in shared for i in group]
    if len(members) - len(shared) < LEAST_SAVING:
        return None
    width = max(len(pattern[i]) for i in members)
    padded = [(pattern[i] + pattern[i][-1:] * width)[:width] for i in members]
    labels = np.repeat(np.arange(len(shared)), [*map(len, shared)])
    return Groups(np.array(members), labels, np.array(padded).T)


def as_block(function: Function, at: Sample, groups: Groups) -> tuple[Function, Line]:
    """Return the function and the line of a block that has a fit for each member."""
    ops, given, (members, labels, columns) = Lockstep(NUMPY), function.parameters, groups
    parameters = Parameters(ops, Box(np.array([-np.inf]), np.array([np.inf])), given.bits)
    if given.bounded:
        parameters = parameters.within(Box(*(x[None, members] for x in given.box(None))))

    def values(x: Array, fits: Array) -> Array:
        parts = []
        for label in np.unique(labels[fits]):
            inside, point = labels[fits] == label, at.x.copy()
            point[members[fits[inside]]] = x[0, inside]
            parts.append(function.values(point, None)[:, columns[:, fits[inside]]])
        return np.concatenate(parts, axis=-1)  # The fits of a block stay in order.

    def largest(matrices: list[Array], fits: Array) -> Array:
        sizes = function.largest([x.reshape(len(x), -1) for x in matrices], None)
        return sizes.reshape(len(matrices), -1, len(fits))

    start = Sample(at.x[None, members], at.value[:, columns], np.arange(len(members)))
    block = Function(ops, parameters, function.eps, values, largest)
    return block, Line(start, np.ones_like(start.x), 0)

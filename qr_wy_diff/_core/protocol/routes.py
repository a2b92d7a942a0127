"""A route is one way to factorise and multiply. Each library has a table of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .algebra import Algebra
from .householder import Householder


class Shape(NamedTuple):
    """All that the choice of a route depends on."""

    batch: tuple[int, ...]
    m: int
    n: int
    is_complex: bool
    #: The kind of device, such as "cpu".
    device: str
    #: The heights of the chunks of a lazy matrix.
    chunks: tuple[int, ...] = ()
    #: The number of right-hand sides of a least-squares problem.
    nrhs: int = 0

    @property
    def k(self) -> int:
        return min(self.m, self.n)

    @property
    def matrices(self) -> int:
        return math.prod(self.batch)


def always(shape: Shape) -> bool:
    """Accept any shape."""
    return True


class Route(NamedTuple):
    """A row of a table. A matrix goes by the first whose `takes` and `when` hold."""

    name: str
    #: Where the route is the quickest. It is right wherever it `takes` the shape.
    when: Callable[[Shape], bool]
    householder: Householder
    #: Makes the algebra for one call, from the library and the shape.
    algebra: Callable[[Any, Shape], Algebra]
    #: The rounding level of the R of an m x n matrix, for the test of rank.
    level: Callable[[int, int], float]
    takes: Callable[[Shape], bool] = always
    #: Another library, if the route works on its view of the same memory.
    runs_on: Any = None


def own_algebra(library: Any, shape: Shape) -> Algebra:
    """Return the library's own algebra, or that of its chunks."""
    return library.local.ops  # type: ignore[no-any-return]

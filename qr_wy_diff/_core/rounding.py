"""The rounding levels of the routes.

A level bounds, in units of eps, what a factorisation of m rows leaves of a dependent
column, relative to its norm. Independent rounding errors add up to sqrt(m). Those of a
constant column all point one way, and grow as the length of a sum.
"""

from collections.abc import Callable
from dataclasses import dataclass

from .tolerances import CANCELLATION

#: The rows that OpenBLAS's matrix-vector kernels sum before they start a new partial sum.
_PARTIAL_SUM = 4096


def running_sum(m: int, n: int) -> float:
    """Return the level of one running sum down each column. MKL reaches 0.23 m."""
    return 4 * (1.0 * m) ** 0.5 + 0.25 * m  # type: ignore[no-any-return]


def partial_sums(m: int, n: int) -> float:
    """Return the level of sums in several lanes and blocks. OpenBLAS reaches about half."""
    # Close to min(m, _PARTIAL_SUM), without a branch: a traced m may be a symbol.
    rows = 1.0 * m / (1 + 1.0 * m / _PARTIAL_SUM)
    return 4 * rows**0.5 + rows / 8 + 1.0 * m / _PARTIAL_SUM  # type: ignore[no-any-return]


def block_rows(n: int) -> int:
    """Return the most rows in a block of TSQR, which shrinks a matrix fourfold a round."""
    return max(256, 4 * n)


def block_sums(m: int, n: int) -> float:
    """Return the level of TSQR, whose sums end with each block."""
    return running_sum(min(m, block_rows(n)), n)


def repeated_sums(m: int, n: int) -> float:
    """Return the level of CholeskyQR that is repeated until the columns are orthogonal.

    It reaches 6 at any m. The allowance is for the rounding of the input itself.
    """
    return partial_sums(min(m, 1024), n)


@dataclass(frozen=True)
class Rounding:
    """How the R of an m x n matrix was rounded."""

    level: Callable[[int, int], float]
    m: int
    n: int
    #: The machine epsilon of the precision in which R was computed.
    eps: float

    @property
    def noise(self) -> float:
        """Return the most that is left of a dependent column, relative to its norm."""
        return self.level(self.m, self.n) * self.eps

    @property
    def cancellation_limit(self) -> float:
        """Return the squared product of cancellations below which the rank is in doubt.

        Each factor is ``min(1, CANCELLATION |r_jj| / ||a_j||)``. The errors of the terms
        that cancel add to the root of the level, and three factors may be that much off.
        """
        return self.noise * self.eps * CANCELLATION**6

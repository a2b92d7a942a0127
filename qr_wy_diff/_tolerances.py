"""The tolerances that decide a verdict, each with where it comes from."""

from collections.abc import Callable
from typing import NamedTuple

# Rounding levels. A level bounds, in units of eps, what a factorisation of m rows leaves
# of a dependent column, relative to its norm. Independent rounding errors add up to
# sqrt(m). Those of a constant column all point one way, and grow as the length of a sum.

#: The rows that OpenBLAS's matrix-vector kernels sum before they start a new partial sum.
_PARTIAL_SUM = 4096


def running_sum(m: int, n: int) -> float:
    """Return the level of one running sum down each column. MKL reaches 0.23 m."""
    return float(4 * m**0.5 + m / 4)


def partial_sums(m: int, n: int) -> float:
    """Return the level of sums in several lanes and blocks. OpenBLAS reaches half of it."""
    # Close to min(m, _PARTIAL_SUM), without a branch: a traced m may be a symbol.
    rows = 1.0 * m / (1 + 1.0 * m / _PARTIAL_SUM)
    return 4 * rows**0.5 + rows / 8 + 1.0 * m / _PARTIAL_SUM  # type: ignore[no-any-return]


def block_rows(n: int) -> int:
    """Return the most rows in a block of TSQR, which shrinks a matrix fourfold a round."""
    return max(256, 4 * n)


def block_sums(m: int, n: int) -> float:
    """Return the level of TSQR, whose sums end with each block."""
    return running_sum(min(m, block_rows(n)), n)


def double_sums(m: int, n: int) -> float:
    """Return the level of CholeskyQR that is repeated until the columns are orthogonal.

    It reaches 6 at any m. The allowance is for the rounding of the input itself.
    """
    return partial_sums(min(m, 1024), n)


class Rounding(NamedTuple):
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
    def cancellation(self) -> float:
        """Return the same relative to terms that cancel, whose errors are independent."""
        return self.level(self.m, self.n) ** 0.5 * self.eps  # type: ignore[no-any-return]

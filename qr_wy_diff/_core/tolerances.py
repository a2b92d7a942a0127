"""The tolerances that decide a verdict, each with where it comes from."""

from collections.abc import Callable
from dataclasses import dataclass

# Each tolerance is a power of the machine epsilon, unless it says otherwise.

#: The default `rtol`. The manual's sweep of nearly dependent columns chose it.
DEPENDENT_COLUMN = 2 / 3
#: A column this small beside the largest may be what a cancellation left. It lies halfway
#: from the default `rtol` to eps itself.
NEGLIGIBLE_COLUMN = 5 / 6
#: The relative error of a sound cotangent, at the worst: eps over the default `rtol`.
SOUND_COTANGENT = 1 - DEPENDENT_COLUMN
#: A share of a cotangent that depends on the gauge, or of a tangent that raises the rank,
#: is real if it is this large. That is clear of the error above.
GAUGE_DEPENDENCE = 1 / 4
#: Half the digits, which tells wrong data from data that is rounded differently.
HALF_THE_DIGITS = 1 / 2
#: The default `rtol` of `lstsq`: 7 eps in float32, where real data needs the room, and 90
#: in float64. The rounding of a dependent column's own entries leaves up to 2.
RANK_CUT = 7 / 8
#: The solution of least norm in the given units may miss b by this share of it. That
#: is 200 eps in float32, which an indicator of one row in 100,000 needs.
HARMLESS_MISFIT = 2 / 3
#: A column that has this share in the directions that a rank leaves out is not just
#: rounding there, even at a condition number of 1 / sqrt(eps).
DROPPED_SHARE = 1 / 3
#: In units of eps: a pivot below this many times its estimated error counts as zero.
PIVOT_NOISE = 16
#: In units of eps: a coordinate has no share in a null space if its diagonal entry of the
#: projector is below this, which is about the loss of orthogonality of a basis.
NULL_SHARE = 32
#: In units of eps: two results of the same few operations agree to this.
FEW_ROUNDINGS = 8
#: A factor: a pivot that is this much smaller than its column is left by a cancellation.
CANCELLATION = 8
#: A factor: CholeskyQR needs the eigenvalues of the scaled Gram matrix within it of 1,
#: and multiplies the error of that matrix by it.
GRAM_SPREAD = 4
#: A condition number: below it A R^-1 stands for Q, and loses that many eps of
#: orthogonality. It is what CholeskyQR may lose.
QUOTIENT_CONDITION = GRAM_SPREAD**2
#: A factor: a wide matrix is factorised by rows if the columns that matter have norms
#: within it of the largest, which multiplies their error by it.
COLUMN_SPREAD = 8
#: A factor: under a ridge, a column of a wide matrix is set apart if it is this much
#: larger than the usual one. The error of a derivative in it would grow by the square.
HEAVY_COLUMN = 8


def epsilon(bits: int) -> float:
    """Return the machine epsilon of a real type of that many bits."""
    return 2.0**-52 if bits == 64 else 2.0**-23


def rank_cut(eps: float, rtol: float | None) -> float:
    """Return the singular value, beside the largest, up to which `lstsq` drops one."""
    return eps**RANK_CUT if rtol is None else max(rtol, eps)


def negligible_size(eps: float, rtol: float, *, stated: bool = False) -> float:
    """Return the size, beside the largest column, up to which a column counts as zero.

    Where p is `stated`, no pivot is at stake. To keep a column of noise of size s then
    costs eps^2 / s, so the square of the size holds the error to that of `rtol`.
    """
    size: float = min(rtol, eps**NEGLIGIBLE_COLUMN)
    return size * size if stated else size


# Rounding levels. A level bounds, in units of eps, what a factorisation of m rows leaves
# of a dependent column, relative to its norm. Independent rounding errors add up to
# sqrt(m). Those of a constant column all point one way, and grow as the length of a sum.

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
    def suspect_square(self) -> float:
        """Return the squared product of cancellations below which a column is suspect.

        Each factor is ``min(1, CANCELLATION |r_jj| / ||a_j||)``. The errors of the terms
        that cancel add to the root of the level, and three factors may be that much off.
        """
        return self.noise * self.eps * CANCELLATION**6

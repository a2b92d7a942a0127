"""The tolerances that decide a verdict, each with where it comes from."""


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

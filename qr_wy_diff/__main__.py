"""``python -m qr_wy_diff``: derivatives of a real design matrix, checked against LAPACK."""

import numpy as np
from scipy.linalg import lapack

from . import __version__, qr_jvp, qr_wy_jvp
from ._core.types import Array

# United States, 1947 to 1962. J. W. Longley (1967), Journal of the American Statistical
# Association 62, 819-841, as given in NIST's Statistical Reference Datasets. Public domain.
# The columns are the GNP deflator, GNP, unemployed, armed forces, population and year.
_LONGLEY = """
     83.0 234289 2356 1590 107608 1947     88.5 259426 2325 1456 108632 1948
     88.2 258054 3682 1616 109773 1949     89.5 284599 3351 1650 110929 1950
     96.2 328975 2099 3099 112075 1951     98.1 346999 1932 3594 113270 1952
     99.0 365385 1870 3547 115094 1953    100.0 363112 3578 3350 116219 1954
    101.2 397469 2904 3048 117388 1955    104.6 419180 2822 2857 118734 1956
    108.4 442769 2936 2798 120445 1957    110.8 444546 4681 2637 121950 1958
    112.6 482704 3813 2552 123366 1959    114.2 502601 3931 2514 125368 1960
    115.7 518173 4806 2572 127852 1961    116.9 554894 4007 2827 130081 1962
"""
_STEP = 1e-5
# Over ten times the error of the differences themselves, for this matrix and step.
_TOLERANCE = 1e-6
_FACTORS = (
    "Q, its first 7 columns",
    "Q, its other 9 columns",
    "R",
    "Y, in Q = I - Y T Y^T",
    "T, in the same",
)


def _by_formula(a: Array, da: Array) -> list[Array]:
    n = a.shape[1]
    dQ, dR = qr_jvp(a, da, mode="complete")[1]
    dY, dT, _ = qr_wy_jvp(a, da)[1]
    return [dQ[:, :n], dQ[:, n:], dR, dY, dT]


def _lapack_factors(a: Array) -> list[Array]:
    n = a.shape[1]
    Q, R = np.linalg.qr(a, mode="complete")
    packed, T, _ = lapack.dgeqrt(n, a)
    return [Q[:, :n], Q[:, n:], R, np.tril(packed, -1), np.triu(T)]


def _by_differences(a: Array, da: Array) -> list[Array]:
    pairs = zip(
        _lapack_factors(a + _STEP * da), _lapack_factors(a - _STEP * da), strict=True
    )
    return [(plus - minus) / (2 * _STEP) for plus, minus in pairs]


def _main() -> None:
    data = np.array(_LONGLEY.split(), dtype=float).reshape(16, 6)
    a = np.column_stack([np.ones(16), data])
    da = np.zeros_like(a)
    da[3, 2] = a[3, 2]
    pairs = zip(_by_formula(a, da), _by_differences(a, da), strict=True)
    gaps = [np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs]

    print(
        f"qr_wy_diff {__version__}\n\n"
        "Computed: how the QR factors of a 16 x 7 matrix change with one of its entries.\n"
        "          The matrix is Longley's economic data, a classic hard case for\n"
        "          regression, and the entry is the GNP of 1950.\n"
        "Against:  finite differences of LAPACK's QR, which use none of our code.\n\n"
        f"  {'Derivative of':<26}Relative difference"
    )
    for name, gap in zip(_FACTORS, gaps, strict=True):
        print(f"  {name:<26}{gap:<10.0e}{'agrees' if gap < _TOLERANCE else 'DIFFERS'}")
    if not all(gap < _TOLERANCE for gap in gaps):
        raise SystemExit(
            f"\nThey do not all agree to {_TOLERANCE:.0e}. Please report this output, with "
            "your versions of NumPy and SciPy."
        )
    print(
        f"\nAll five agree to better than {_TOLERANCE:.0e}, which is about as well as "
        "these\nfinite differences can tell."
    )


if __name__ == "__main__":
    _main()

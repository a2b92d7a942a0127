"""``python -m qr_wy_diff``: derivatives of a real design matrix, and their check."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import qr, qr_jvp, qr_wy, qr_wy_jvp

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


def _main() -> None:
    data = np.array(_LONGLEY.split(), dtype=float).reshape(16, 6)
    a = np.column_stack([np.ones(16), data])
    da = np.zeros_like(a)
    da[3, 2] = a[3, 2]

    def difference(function: Callable[[Any], Any], step: float = 1e-6) -> list[Any]:
        pairs = zip(function(a + step * da), function(a - step * da), strict=True)
        return [(plus - minus) / (2 * step) for plus, minus in pairs]

    _, (dQ, dR) = qr_jvp(a, da, mode="complete")
    _, (dY, dT, _) = qr_wy_jvp(a, da)
    near_dQ, near_dR = difference(lambda x: qr(x, mode="complete"))
    near_dY, near_dT, _ = difference(qr_wy)

    print(f"Longley's design matrix: 16 x 7, condition number {np.linalg.cond(a):.0e}.")
    print(
        "Derivatives for a relative revision of the GNP of 1950, at their largest entry.\n"
    )
    print(f"{'':<16}{'formula':>14}{'differences':>16}{'worst relative gap':>22}")
    for name, exact, near in (
        ("dQ, thin", dQ[:, :7], near_dQ[:, :7]),
        ("dQ, complement", dQ[:, 7:], near_dQ[:, 7:]),
        ("dR", dR, near_dR),
        ("dY", dY, near_dY),
        ("dT", dT, near_dT),
    ):
        i = np.abs(exact).argmax()
        gap = np.abs(exact - near).max() / abs(exact.flat[i])
        print(f"{name:<16}{exact.flat[i]:>14.7g}{near.flat[i]:>16.7g}{gap:>22.0e}")


if __name__ == "__main__":
    _main()

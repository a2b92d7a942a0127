"""The design matrices that users bring to `lstsq`, and checks of x, rss and the rank."""

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

from ..common import eps
from ..least_squares import unit_columns

#: In units of eps, beside the largest: the rank may go either way this close to the cut.
BAND = 2


def powers(rng, m, n):
    # A few low powers and then high ones, which are nearly dependent in either precision.
    highest = 12 if n <= 13 else 17
    return np.linspace(0, 100, m)[:, None] ** np.linspace(0, min(n - 1, highest), n)


def powers_of_years(rng, m, n):
    return np.linspace(2000, 2020, m)[:, None] ** np.linspace(0, min(n - 1, 9), n)


def far_from_zero(rng, m, n):
    spread = 10 ** rng.uniform(-8, -2, n) * (np.arange(n) > 0)
    return rng.uniform(1, 100, n) * (1 + spread * rng.normal(size=(m, n)))


def indicators(rng, m, n):
    shares = 1 / np.arange(1, n - 1)
    groups = rng.choice(n - 2, m, p=shares / shares.sum())
    return np.c_[np.ones(m), np.eye(n - 2)[groups], rng.uniform(2000, 2020, m)]


def sums_of_columns(rng, m, n):
    parts = (rng.normal(size=(m, n - 2)) + 3) * 10 ** rng.uniform(-4, 4, n - 2)
    return np.c_[parts, parts[:, :2].sum(1), parts.sum(1)]


def heavy_rows(rng, m, n):
    a = rng.normal(size=(m, n))
    a[rng.choice(m, 2)] *= 10 ** rng.uniform(3, 17)
    return a


def splines(rng, m, n):
    knots = np.linspace(-1.6, 1.6, n - 2)
    knots = np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3]
    t = np.clip(0.25 * rng.normal(size=m), -1.6, 1.6)
    return BSpline.design_matrix(t, knots, 3).toarray()


DESIGNS = [
    powers,
    powers_of_years,
    far_from_zero,
    indicators,
    sums_of_columns,
    heavy_rows,
    splines,
]


def problem(design, m, n, dtype, seed=0):
    """Return a matrix and two right-hand sides: a noisy curve, and one in its range."""
    rng = np.random.default_rng(seed)
    a = design(rng, m, n)
    if np.dtype(dtype).kind == "c":
        a = a * np.exp(1j * rng.normal(size=(m, 1))) * np.exp(1j * rng.normal(size=n))
    a = a.astype(dtype)
    curve = np.sin(np.linspace(0, 9, m)) + 0.01 * rng.normal(size=m)
    return a, np.c_[curve, unit_columns(a)[0] @ rng.normal(size=n)].astype(dtype)


def _longer(x):
    return x.astype(np.promote_types(x.dtype, np.longdouble))


def _norms(x):
    return np.linalg.norm(x, axis=0).astype(float)


def singular_values(a):
    """Return those of the scaled columns over the largest, to well under eps of `a`."""
    unit, norms = unit_columns(a)
    if eps(a.dtype) < 1e-10:
        exact = _longer(a) / norms
        exact = exact if len(a) >= a.shape[1] else exact.T
        V_H = np.linalg.svd(exact.astype(a.dtype), full_matrices=False)[2]
        unit = (exact @ V_H.conj().T).astype(a.dtype)
    s = np.linalg.svd(unit, compute_uv=False)
    return s / (s[0] or 1)


def check_rank(a, rank, rtol=None):
    """Check the rank against the cut, and return the least and the most that it may be."""
    unit_eps, s = eps(a.dtype), singular_values(a)
    cut = unit_eps ** (7 / 8) if rtol is None else rtol
    least, most = (int((s > cut + t * unit_eps).sum()) for t in (BAND, -BAND))
    assert least <= rank <= most, f"the rank is {rank}, not {least} to {most}"
    return least, most


def check_fit(a, b, x, rss, rank, rtol=None):
    """Check the rank against the cut, x against LAPACK's gelsd, and rss against x."""
    check_rank(a, rank, rtol)
    # Within the band, gelsd is given a cut that yields the rank found.
    unit_eps, (unit, _) = eps(a.dtype), unit_columns(a)
    s = np.linalg.svd(unit, compute_uv=False)
    s = s / s[0]
    between = np.sqrt(s[rank - 1] * max([*s, 0][rank], s[rank - 1] / 4))
    y = scipy.linalg.lstsq(unit, b, between, lapack_driver="gelsd")[0]
    best, found = _norms(b - _longer(unit) @ y), _norms(b - _longer(a) @ _longer(x))
    # The rounding of such a solution, of long sums, and what the least norm may cost.
    # That cost is estimated for each singular vector by itself, and b has a part of each.
    cost = (rank < a.shape[1]) * rank**0.5 * unit_eps ** (2 / 3)
    share = unit_eps * (8 + 4 * len(a) ** 0.5) + cost
    rounding = 8 * unit_eps * _norms(y) + share * _norms(b)
    assert (found <= best + rounding).all(), f"x leaves {found}, and gelsd {best}"
    assert (abs(np.sqrt(rss) - found) <= rounding).all(), f"{rss=}, but x leaves {found**2}"


def check_designs(solve, shape, dtype):
    """Check ``solve(a, b)`` on every design, in turn or else side by side in a batch."""
    (*batch, m, n), failures = shape, {}
    problems = [problem(design, m, n, dtype) for design in DESIGNS]
    size = int(np.prod(batch))
    for first in range(0, len(DESIGNS), size):
        order = (first + np.arange(size)) % len(DESIGNS)
        a, b = (np.stack([problems[i][j] for i in order]) for j in (0, 1))
        results = solve(a.reshape(shape), b.reshape(*batch, m, 2))
        for place, i in enumerate(order[: len(DESIGNS)]):
            try:
                check_fit(
                    *problems[i], *(x[np.unravel_index(place, batch)] for x in results)
                )
            except AssertionError as error:
                failures[DESIGNS[i].__name__] = error
    assert not failures, "".join(f"\n{name}: {error}" for name, error in failures.items())

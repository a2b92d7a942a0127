"""The rank that lstsq finds, whatever the units of the columns."""

from fractions import Fraction

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import (
    assert_close,
    central_difference,
    conditioned,
    eps,
    error,
    pairing,
    random,
)
from ..support.conformance import designs
from ..support.least_squares import reference, unit_columns
from ..support.libraries import Dask, NumPy


def leaves(a, b, x):
    """Return the sum of squares that x leaves, computed in a higher precision."""
    return float(((b - a.astype(np.longdouble) @ x) ** 2).sum())


@pytest.mark.parametrize(
    ("dtype", "degree", "rtol"),
    [("float32", 12, None), ("float64", 25, None), ("float64", 12, 1e-6)],
)
def test_a_polynomial_of_high_degree_fits(xp, dtype, degree, rtol):
    t, xp.chunk_shape = np.linspace(0, 100, 200), (70, -1)
    a = np.vander(t, degree + 1, increasing=True).astype(dtype)
    b = (np.sin(0.09 * t) + 0.01 * random((200,))).astype(dtype)
    x, rss, rank = xp.call(qd.lstsq, a, b, rtol=rtol)
    assert rank <= degree
    assert rss == pytest.approx(0.02, 0.25)
    assert leaves(a, b, x) == pytest.approx(rss, 0.01)


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize("design", designs.DESIGNS, ids=lambda f: f.__name__)
def test_any_size_and_cut_of_a_design(design, dtype):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        m, n = int(4 * 1000 ** rng.random() ** 2), int(rng.integers(4, 27))
        rtol = 10 ** rng.uniform(-5, -2) if seed % 3 == 0 else None
        a, b = designs.problem(design, m, n, dtype, seed)
        designs.check_fit(a, b, *qd.lstsq(a, b, rtol=rtol), rtol)


def test_the_rank_does_not_depend_on_the_company(xp):
    """A latitude in float32 is 490 eps from the intercept, which is under most levels."""
    a = np.c_[np.ones(20_000), random((20_000, 3)) * [0.006, 1, 1] + [51.5, 0, 0]]
    a = a.astype("float32")
    b = 100 * (a[:, 1:2] - np.float32(51.5))
    for batch, sides, rows in (
        ((), 1, 20_000),
        ((), 17, 900),
        ((3,), 1, 5000),
        ((4,), 1, -1),
    ):
        xp.chunk_shape = rows, -1
        x, _, rank = xp.call(qd.lstsq, np.tile(a, (*batch, 1, 1)), np.tile(b, sides))
        assert (rank == 4).all()
        np.testing.assert_allclose(x[..., 1, :], 100, 2e-3)


def test_float32_has_room_for_years_and_for_a_heavy_row(xp):
    xp.chunk_shape = 700, -1
    years, t = np.linspace(2000, 2020, 30), np.linspace(1, 2, 2000)
    cubic, weights = np.vander(t, 4), np.r_[1000, np.ones(1999)]
    for a, b, rss in (
        (np.vander(years, 3), (years / 10 - 201) ** 2 + 0.01 * random((30,)), 0.02),
        (cubic * weights[:, None], (t**3 + 0.02 * random((2000,))) * weights, 0.9),
    ):
        a, b = a.astype("float32"), b.astype("float32")
        x, _, rank = xp.call(qd.lstsq, a, b)
        assert rank == a.shape[1]
        assert leaves(a, b, x) < rss


@pytest.mark.extended_if("mlx", "strict")
def test_heavy_rows_have_one_rank_and_the_least_rtol_keeps_more(xp):
    a, xp.chunk_shape = random((4100, 100)), (1500, -1)
    for weight, rtol, expected in (1e14, None, 100), (2e15, None, 3), (2e15, 0, 100):
        heavy = a * np.where(np.arange(4100) < 3, weight, 1)[:, None]
        x, _, rank = xp.call(qd.lstsq, heavy, heavy.sum(1), rtol=rtol)
        assert rank == 100 if expected == 100 else rank < 10
        assert (abs(x - 1).max() < 1e-6) == (expected == 100)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_dependence_that_is_built_in_gives_the_pseudo_inverse(dtype):
    rare = np.eye(3)[np.r_[2, np.arange(99_999) % 2]]
    for a in (
        designs.indicators(np.random.default_rng(0), 3000, 20),
        np.c_[np.ones(100_000), rare],
        random((300, 100)) @ random((100, 200), seed=1),
        random((50, 60)) * np.geomspace(0.1, 10, 60),
    ):
        b = random((len(a),), dtype, 2)
        assert_close(qd.lstsq(a.astype(dtype), b).x, np.linalg.pinv(a, 1e-12) @ b, 1e-3)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("m", [3, 40, 70_000])
def test_the_derivative_of_the_least_norm_in_the_scaled_columns(m, dtype):
    """The least norm as given would make the first column a difference of large ones."""
    parts = np.round(8 * random((m, 3), dtype)) * [
        1,
        2 ** (14 if dtype == "float32" else 30),
        1,
    ]
    a, b = np.c_[parts, parts[:, :2].sum(1)].astype(dtype), random((m, 2), dtype, 1)
    unit, norms = unit_columns(a)
    mixing = random((4, 4), dtype, 2) * norms / norms[:, None]
    da = (a * random((m, 1), dtype, 3) + a @ mixing).astype(dtype)

    def scaled(a):
        unit, norms = unit_columns(a)
        return np.linalg.pinv(unit, 1e-13) @ b / norms[:, None]

    def along(t):
        return scaled(
            (a * (1 + t * random((m, 1), dtype, 3).astype(unit.dtype)))
            @ (np.eye(4) + t * mixing)
        )

    expected, tolerance = (
        (along(1e-5) - along(-1e-5)) / 2e-5,
        1e-3 if dtype == "float32" else 1e-6,
    )
    bar, units = random((4, 2), dtype, 4), norms.astype(a.real.dtype)[:, None]
    for xp in NumPy(), Dask():
        xp.chunk_shape = 30_000, -1
        value, (dx, _) = xp.call(qd.lstsq_jvp, a, b, da)
        assert error(value.x * units, scaled(a) * units) < tolerance
        assert error(dx * units, expected * units) < tolerance
        a_bar, _ = xp.call(qd.lstsq_vjp, a, b)[1]((bar * units, None))
        assert pairing(a_bar, da) == pytest.approx(
            pairing(bar * units, expected), tolerance
        )


@pytest.mark.parametrize(("large", "small"), [(1e24, 1e-24), (1e9, 1e-31)])
@pytest.mark.parametrize("m", [2, 9, 70_000])
def test_columns_at_both_ends_of_the_range(xp, m, large, small):
    if m > 9 and not isinstance(xp, (NumPy, Dask)):
        pytest.skip("the symbolic matrices of these two have a range of their own")
    a, da, b = (random((m, n), "float32", i) for i, n in enumerate((2, 2, 1)))
    units, size, xp.chunk_shape = (
        np.float32([large, small]),
        np.float32(1e-12),
        (30_000, -1),
    )
    expected, bar = qd.lstsq_jvp(a, b, da)[1][0], np.float32([[1], [-2]])
    dx = xp.call(qd.lstsq_jvp, a * units, b * size, da * units)[1][0]
    assert_close(dx.astype(float) * units[:, None] / size, expected, 1e-4)
    pullback = xp.call(qd.lstsq_vjp, a * units, b * size)[1]
    a_bar = pullback((bar * units[:, None] * np.float32(1e6), None))[0].astype(float)
    assert pairing(a_bar * units / (size * 1e6), da) == pytest.approx(
        pairing(bar, expected), 1e-3
    )


@pytest.mark.parametrize(
    ("dtype", "decades"), [("float64", 8), ("float64", 60), ("float32", 10)]
)
@pytest.mark.parametrize("m", [5, 40])
def test_dependent_columns_in_very_different_units(dtype, decades, m):
    """What rounding leaves of a large column must not stand in for a small one."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        units = 2.0 ** np.round(rng.uniform(-1.66, 1.66, 4) * decades)
        columns = np.round(8 * random((m, 4), seed=seed)) * units
        copies = columns[:, rng.integers(0, 4, 3)] * [1, 3, 0.5]
        a, b = (
            rng.permutation(np.c_[columns, copies], 1).astype(dtype),
            random((m, 1), dtype),
        )
        x, _, rank = qd.lstsq(a, b)
        norms = unit_columns(a)[1][:, None]
        assert rank == 4
        assert error(x * norms, reference(a, b, a, b, 4)[0] * norms) < 100 * eps(dtype)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("shape", [(9, 5), (4, 5)], ids=str)
def test_the_derivative_at_a_low_rank_beside_far_larger_columns(shape, dtype):
    a, b = np.round(8 * random(shape, dtype)), random((shape[0], 1), dtype)
    a[:, 4] = a[:, 2] + a[:, 3]
    da, x_bar = a * random(b.shape, dtype, 1), random((5, 1), dtype, 2)
    da[:, :2] = random((shape[0], 2), dtype, 3)
    for power in range(0, 100 if dtype == "complex128" else 40, 3):
        units = np.float32([2.0**power, 2.0**power, 1, 1, 1])
        dx = reference(a * units, b, da * units, b, 4)[2] * units[:, None]
        found = qd.lstsq_jvp(a * units, b, da * units, b)[1][0] * units[:, None]
        assert error(found, dx) < 300 * eps(dtype)
        bars = qd.lstsq_vjp(a * units, b)[1]((x_bar * units[:, None], None))
        gap = pairing(bars, (da * units, b)) - pairing(x_bar, dx)
        assert abs(gap) < 300 * eps(dtype) * np.abs(dx).max()


def test_the_trap_of_indicators_beside_a_column_in_nanometres(xp):
    groups, size = np.eye(3)[np.arange(30) % 3], 1e-9 * random((30,))
    a = np.c_[np.ones(30), groups, size].astype("float32")
    x, _, rank = xp.call(qd.lstsq, a, (groups @ [1, 2, 5] + 3e9 * size).astype("float32"))
    assert rank == 4
    np.testing.assert_allclose(x, [2, -1, 0, 3, 3e9], 1e-5, 1e-5)


@pytest.mark.parametrize("m", [6, 3000, 70_000])
def test_rtol_is_relative_to_the_scaled_columns(m):
    a, b = conditioned((m, 3), 1e6), random((m,))
    s = np.linalg.svd(unit_columns(a)[0], compute_uv=False)
    for units in 1.0, np.array([1e-30, 1, 1e30]):
        cuts = None, 0, *(Fraction(f * x / s[0]) for x in s[:0:-1] for f in (0.99, 1.01))
        assert [qd.lstsq(a * units, b, rtol=t).rank for t in cuts] == [3, 3, 3, 2, 2, 1]
    U, s, V_H = np.linalg.svd(unit := unit_columns(a)[0], full_matrices=False)
    x = qd.lstsq(unit, b, rtol=1e-4).x
    assert_close(x, V_H[:2].T @ (U[:, :2].T @ b / s[:2]), 1e-9)


@pytest.mark.parametrize("equal_norms", [True, False])
def test_the_derivative_where_rtol_drops_more_than_rounding(equal_norms):
    U, V = (np.linalg.qr(random((m, 4))).Q for m in (30, 4))
    a, da, b = (
        unit_columns(U * [1, 0.8, 0.5, 1e-5] @ V)[0],
        random((30, 4), seed=1),
        U[:, 0] + 1,
    )
    if not equal_norms:
        a = a * [1, 5, 1, 0.2]
        da = da[:, :1] * a + a @ da[:4]
    expected = central_difference(lambda x: qd.lstsq(x, b, rtol=0.01).x, a, da)
    assert_close(qd.lstsq_jvp(a, b, da, rtol=0.01)[1][0], expected, 1e-3)


def test_a_singular_matrix_with_no_small_pivot():
    a, b = np.eye(60) - 2 * np.eye(60, k=1), random((60,))
    x, _, rank = qd.lstsq(a, b)
    assert rank == 59
    assert_close(x, np.linalg.pinv(a) @ b)


def test_an_rtol_of_zero_never_divides_by_zero():
    for seed in range(200):
        a = np.triu(random((4, 4), seed=seed))
        a[seed % 4, seed % 4] = 0
        assert qd.lstsq(a, a[:, 0], rtol=0).rank == 3


def test_long_constant_rows_are_dependent(xp):
    a = np.outer([0.3, 0.7], np.ones(100_000)).astype("float32")
    a[:, :2] = 0
    xp.chunk_shape = -1, -1
    x, _, rank = xp.call(qd.lstsq, a, a[:, -1] * 99_998)
    assert rank == 1
    np.testing.assert_allclose(x, a[0] > 0, 1e-2)


def test_a_matrix_of_full_rank_is_solved_alike_beside_any_other():
    a, b = random((3, 6, 3)), random((3, 6, 1), seed=1)
    mixed = a * [[[1, 1, 1]], [[1, 0, 1]], [[0, 0, 0]]]
    x, _, rank = qd.lstsq(mixed, b)
    assert rank.tolist() == [3, 2, 0]
    assert (x[0] == qd.lstsq(a, b).x[0]).all()
    assert_close(x, np.linalg.pinv(mixed) @ b)

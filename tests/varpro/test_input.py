"""What varpro accepts, what it refuses, and what can be done with its result."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds

import qr_wy_diff as qd

from ..support.common import assert_close
from ..support.fits import START, T, Y, decays, decays_jac


def with_constant(x):
    return np.column_stack([decays(x), np.ones(60)])


def shifted(x):
    return np.full(60, x[1])


def reusing_a_buffer(x, buffer=np.empty((60, 2))):  # noqa: B008
    buffer[:] = decays(x)
    return buffer


ONE = {"basis": decays, "x0": [1.0]}
OFFSET = {"basis": lambda x: decays(x[:1]), "x0": [1, 0], "offset": shifted}
# What people write, and the same fit as it is spelt out.
SPELLINGS = {
    "a list of columns": ({"basis": lambda x: [np.exp(-r * T) for r in x]}, {}),
    "a tuple with a number": (
        {"basis": lambda x: (*decays(x).T, 1)},
        {"basis": with_constant},
    ),
    "a list of rows": ({"basis": lambda x: decays(x).tolist()}, {}),
    "one buffer": ({"basis": reusing_a_buffer}, {}),
    "one vector": (ONE | {"basis": lambda x: np.exp(-x * T)}, ONE),
    "its derivative": (ONE | {"basis_jac": lambda x: -T * np.exp(-x * T)}, ONE),
    "its derivatives": (ONE | {"basis_jac": lambda x: [-T * np.exp(-x * T)]}, ONE),
    "a scalar start": (ONE | {"x0": 1}, ONE),
    "a NumPy scalar start": (ONE | {"x0": np.float32(1)}, ONE),
    "a scalar offset": (OFFSET | {"offset": lambda x: x[1]}, OFFSET),
    "and its derivative": (
        OFFSET | {"offset": lambda x: x[1:], "offset_jac": lambda x: [0, 1]},
        OFFSET,
    ),
    "a constant offset": ({"offset": lambda x: 1}, {"y": Y - 1}),
    "a number as the offset": ({"offset": 1.0}, {"y": Y - 1}),
    "an array as the offset": ({"offset": T}, {"y": Y - T}),
    "None as a bound": ({"bounds": (0.6, None)}, {"bounds": (0.6, np.inf)}),
    "None in a list": (
        {"bounds": ([0.6, None], np.array([None, 2.5]))},
        {"bounds": ([0.6, -np.inf], [np.inf, 2.5])},
    ),
    "Bounds": ({"coef_bounds": Bounds(0, 4)}, {"coef_bounds": ([0, 0], [4, 4])}),
    "a list of weights": ({"weights": list(1 + T)}, {"sigma": 1 / (1 + T)}),
    "a mask as weights": ({"weights": T < 3}, {"weights": 1.0 * (T < 3)}),
}


def fit_with(options):
    return qd.varpro(**{"basis": decays, "y": Y, "x0": START} | options)


def assert_same(fit, expected):
    assert fit.success
    for name in "x", "coef", "cov":
        assert type(getattr(fit, name)) is np.ndarray
        assert_close(getattr(fit, name), getattr(expected, name), 1e-6)


@pytest.mark.parametrize(("short", "long"), SPELLINGS.values(), ids=SPELLINGS)
def test_what_people_write(short, long):
    assert_same(fit_with(short), fit_with(long))


@pytest.mark.parametrize("dtype", ["float64", "Float64"])
def test_pandas(dtype):
    pd = pytest.importorskip("pandas")
    y = np.column_stack([Y, np.where(T > 3, np.nan, 2 * Y)])
    table = pd.DataFrame(
        {"t": T, "a": y[:, 0], "b": y[:, 1], "w": 1 + T}, np.arange(60)[::-1]
    )
    table = table.astype(dtype)
    for columns, curves in ("b", y[:, 1]), (["a", "b"], y):
        expected = fit_with({"y": curves, "weights": 1 + T, "nan_policy": "omit"})
        for basis in (
            lambda x: [np.exp(-rate * table.t) for rate in x],
            lambda x: pd.DataFrame(
                {i: np.exp(-rate * table.t) for i, rate in enumerate(x)}
            ),
        ):
            start, bounds = pd.Series(START, ["slow", "fast"]), (pd.Series([0, 0]), None)
            options = {"weights": table.w, "nan_policy": "omit", "bounds": bounds}
            assert_same(qd.varpro(basis, table[columns], start, **options), expected)


def test_a_pandas_axis_in_single_precision():
    pd = pytest.importorskip("pandas")
    t = pd.Series(T, dtype="float32")
    fit = qd.varpro(
        lambda x: np.column_stack([*(np.exp(-r * t) for r in x), T * 0 + 1]), Y, START
    )
    assert fit.success
    assert_close(fit.x, qd.varpro(with_constant, Y, START).x, 1e-4)


ROWS = np.stack([Y, 2 * Y, 3 * Y])
GAPS = np.column_stack([Y, np.where(T > 0, np.nan, Y), Y])
BAD = [
    ("basis is not finite", {"basis": lambda x: np.exp(-T[:, None] / x), "x0": 0}),
    ("offset is not finite", {"offset": lambda x: np.log(T)}),
    ("derivative of the basis", {"basis_jac": lambda x: np.full((2, 60, 2), np.nan)}),
    ('y contains NaN.*nan_policy="omit"', {"y": np.r_[np.nan, Y[1:]]}),
    ("y contains NaN or infinity", {"y": np.r_[np.inf, Y[1:]], "nan_policy": "omit"}),
    ("nan_policy='drop'", {"nan_policy": "drop"}),
    ("y has shape", {"y": Y.reshape(3, 4, 5)}),
    ("Transpose y", {"y": ROWS}),
    ("Transpose y", {"y": ROWS, "weights": 1 + T}),
    ("Transpose y", {"y": ROWS[:1]}),
    ("Transpose y", {"y": np.tile(Y, (100, 1))}),
    ("Transpose y", {"y": ROWS, "basis": lambda x: list(decays(x).T)}),
    ("Transpose y", {"y": ROWS, "basis": lambda x: [*decays(x).T, 1]}),
    ("too few rows: 3", {"basis": lambda x: decays(x)[:3], "y": Y[:3]}),
    ("too few rows that are not dropped: 2", {"weights": T < 0.1}),
    ("too few rows that are not dropped: 0", {"y": Y * np.nan, "nan_policy": "omit"}),
    ("Curve 1 of y has too few points: 1", {"y": GAPS, "nan_policy": "omit"}),
    ("Curve 1 of y has too few points: 1", {"y": GAPS, "weights": ~np.isnan(GAPS)}),
    ("sigma must be positive", {"sigma": T}),
    ("sigma has shape", {"sigma": T[1:]}),
    ("pass weights=1 / sigma", {"y": ROWS.T, "sigma": ROWS.T}),
    ("positive definite", {"sigma": -np.eye(60)}),
    ("sigma and weights are both given", {"sigma": 1, "weights": 1 + T}),
    ("weights has a negative entry", {"weights": T - 1}),
    ("weights has a NaN or infinite entry", {"weights": np.r_[np.inf, T[1:]]}),
    ("NaN or infinite entry for curve 1", {"y": ROWS.T, "weights": GAPS}),
    ("weights has shape", {"y": ROWS.T, "weights": ROWS}),
    ("weights has shape", {"weights": 1j + T}),
    (r"basis\(x\) has shape \(2, 60\)", {"basis": lambda x: decays(x).T}),
    (r"basis\(x\) has shape \(1, 60\)", {"basis": lambda x: decays(x[:1]).T}),
    (r"basis\(x\) has shape \(59,\)", {"basis": lambda x: T[1:]}),
    (r"basis\(x\)\[1\] has shape \(59,\)", {"basis": lambda x: [T, T[1:]]}),
    ("had 2 at the start", {"basis": lambda x: [*decays(x).T][: 1 + (x[0] == 1)]}),
    (r"basis_jac\(x\) has shape", {"basis_jac": lambda x: np.ones((60, 2, 2))}),
    (r"the key \(2, 0\)", {"basis_jac": lambda x: {(2, 0): T}}),
    (r"offset\(x\) has shape", {"offset": lambda x: x}),
    ("without offset", {"offset_jac": decays}),
    ("x0 is array", {"x0": [np.nan, 1]}),
    ("x0 is complex", {"x0": [1j, 1]}),
    (r"x0\[0\] is 1.0, outside the bounds", {"bounds": (1.5, 9)}),
    ("start a fixed parameter at its value", {"bounds": (1, 1)}),
    ("bounds must be a pair", {"bounds": ([0, 0, 0], 9)}),
    ("coef_bounds must be a pair", {"coef_bounds": 0}),
    ("^bounds has the lower bound 3.0 .* entry 1", {"bounds": ([0, 3], 2)}),
    ("^bounds has the lower bound nan", {"bounds": (np.nan, 9)}),
    ("^coef_bounds has the lower bound 1.0 .* entry 0", {"coef_bounds": (1, 0)}),
    ("coef_bounds is given, but the fit is complex", {"y": Y + 0j, "coef_bounds": (0, 9)}),
    ("jacobian='newton'", {"jacobian": "newton"}),
    ("ftol is -1", {"ftol": -1}),
    ("Pass a function", {"basis": decays(START)}),
]


@pytest.mark.parametrize(("message", "options"), BAD, ids=[message for message, _ in BAD])
def test_bad_input_names_its_cause(message, options):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_with(options)


def test_the_result_keeps_nothing_that_the_caller_can_change():
    y, weights, t = Y.copy(), 1 + T, T.copy()
    options = {"weights": weights, "basis_jac": lambda x: decays_jac(x, t)}
    fit, expected = (qd.varpro(reusing_a_buffer, y, START, **options) for _ in range(2))
    band = expected.stderr_fit()
    for array in y, weights, t, reusing_a_buffer(START), fit.x, fit.coef:
        array[:] = 0
    assert_close(fit.stderr_fit(), band)


def test_a_result_survives_pickling_and_replacing():
    fit = qd.varpro(lambda x: decays(x), Y, START)
    stored = pickle.dumps(fit)
    assert b"_varpro" not in stored, "a private module may move"
    for copy in pickle.loads(stored), dataclasses.replace(fit, rss=fit.rss):
        assert str(copy) == str(fit)
        assert_close((copy.cov, copy.stderr_fit()), (fit.cov, fit.stderr_fit()), 0)


FIELDS = [
    "x",
    "coef",
    "rss",
    "residual",
    "stderr_x",
    "stderr_coef",
    "cov_x",
    "success",
    "message",
    "nfev",
    "njev",
]


def test_a_result_of_the_first_release_still_loads():
    """Its pickle holds the class by name, and a dictionary of these fields alone."""
    fit = qd.varpro(decays, Y, START)
    assert list(dataclasses.asdict(fit)) == FIELDS
    old = object.__new__(qd.VarProResult)
    vars(old).update(dataclasses.asdict(fit))
    for result in (
        pickle.loads(pickle.dumps(old)),
        qd.VarProResult(**dataclasses.asdict(fit)),
    ):
        assert str(result) == str(fit)
        with pytest.raises(ValueError, match=r"cov needs.*Fit again"):
            _ = result.cov
        with pytest.raises(ValueError, match=r"stderr_fit\(\) needs"):
            result.stderr_fit()

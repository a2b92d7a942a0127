"""What varpro accepts, what it refuses, and what can be done with its result."""

import dataclasses
import pickle
from operator import attrgetter, methodcaller

import numpy as np
import pytest
from scipy.optimize import Bounds

import qr_wy_diff as qd

from ..support.common import assert_close
from ..support.fits import (
    START,
    T,
    Y,
    assert_converged,
    assert_status,
    covariance,
    decays,
    decays_jac,
)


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
    assert_converged(fit)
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
    assert_converged(fit)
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
    ("y contains NaN.*nan_policy", {"y": GAPS}),
    ("y contains NaN.*nan_policy", {"y": np.ma.array(GAPS, mask=GAPS > 6)}),
    ("too few rows that are not dropped: 0", {"y": np.ma.masked_all(60)}),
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
        assert_converged(copy)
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
    fields = {name: getattr(fit, name) for name in FIELDS}
    old = object.__new__(qd.VarProResult)
    vars(old).update(fields)
    for result in (
        pickle.loads(pickle.dumps(old)),
        qd.VarProResult(**fields),
    ):
        assert str(result) == str(fit)
        assert_converged(result)
        with pytest.raises(ValueError, match=r"cov needs.*Fit again"):
            _ = result.cov
        with pytest.raises(ValueError, match=r"stderr_fit\(\) needs"):
            result.stderr_fit()


# The openings of the messages of version 0.1.0.
OLD_MESSAGES = [
    ("CONVERGED", "Converged to a local minimum."),
    (
        "LOST_TERM",
        "Converged to a local minimum. The data does not determine x[1]: coef_bounds "
        "holds at zero every term that would show the effect.",
    ),
    ("MAX_NFEV", "The limit of 2 evaluations was reached."),
    ("CALLBACK", "The callback stopped the fit."),
    ("UNDETERMINED", "The data does not determine x here: a parameter has no effect"),
    (
        "NO_SIGNAL",
        "The data does not determine x[0] here: coef_bounds holds the terms at zero",
    ),
    (
        "DEPENDENT_COLUMNS",
        "At the start, column 1 of the basis is zero or depends on the earlier",
    ),
    ("STALLED", "The search stalled away from a minimum. Two terms may be merging"),
    ("DOMAIN_EDGE", "The search stalled at the edge of the model's domain: just beyond x"),
    ("ROUNDING", "Rounding in the model hides the minimum."),
    ("OUT_OF_RANGE", "The Jacobian overflows."),
]


@pytest.mark.parametrize(("status", "message"), OLD_MESSAGES)
def test_a_released_pickle_gets_the_status_of_its_message(status, message):
    old = object.__new__(qd.VarProResult)
    vars(old).update(success=message.startswith("Converged"), message=message)
    assert_status(pickle.loads(pickle.dumps(old)), status)


@pytest.mark.parametrize("masked", ["y", "weights", "sigma"])
@pytest.mark.parametrize("s", [1, 3])
def test_masked_points_are_dropped(masked, s):
    y = Y if s == 1 else ROWS.T
    mask = (np.sin(9 * T) > 0.7) if masked == "sigma" else np.sin(99 * y) > 0.7
    weights = (1 + T + 0 * y.T).T
    options = {"y": y} | (
        {"sigma": 1 / (1 + T)} if masked == "sigma" else {"weights": weights}
    )
    given = np.ma.array(np.where(mask, -1e9, options[masked]), mask=mask)
    fit = fit_with(options | {masked: given})
    assert_same(fit, fit_with({"y": y, "weights": (weights.T * ~mask.T).T}))
    assert (given.data[mask] == -1e9).all()


def test_a_list_keeps_the_masks_of_its_entries():
    y = np.ma.array(np.c_[Y, 2 * Y] + 99 * (T > 3)[:, None], mask=np.c_[T > 3, T > 3])
    assert_same(fit_with({"y": list(y)}), fit_with({"y": y}))


def test_masked_counts_on_an_axis_with_the_same_mask():
    counts, mask = np.round(100 * Y).astype(int), T > 3
    t = np.ma.array(T, mask=mask)
    fit = qd.varpro(
        lambda x: [np.exp(-r * t) for r in x], np.ma.array(counts, mask=mask), START
    )
    assert_same(fit, fit_with({"y": counts, "weights": ~mask}))


@pytest.mark.parametrize("left", [0, 1])
@pytest.mark.parametrize(
    "options", [{}, {"coef_bounds": (0.1, 9)}, {"sigma": covariance()}]
)
def test_a_curve_with_too_few_points_is_nan_and_changes_no_other(left, options):
    y = np.column_stack([Y, Y, Y[::-1] / 99 + 2 * Y])
    y[left:, 1] = np.nan
    fit = fit_with({"y": y, "nan_policy": "omit"} | options)
    others = fit_with({"y": y[:, ::2]} | options)
    assert_converged(fit)
    assert "NaN for 1 of the curves" in fit.message
    assert_close((fit.x, fit.cov_x), (others.x, others.cov_x), 1e-6)
    assert fit.rss == pytest.approx(others.rss)
    for get in (
        attrgetter("coef"),
        attrgetter("stderr_coef"),
        attrgetter("residual"),
        methodcaller("stderr_fit"),
    ):
        assert np.isnan(get(fit)[:, 1]).all()
        assert_close(get(fit)[:, ::2], get(others), 1e-5)
    assert np.isnan(fit.cov[1, 2:]).all()
    assert_close(fit.cov[::2], others.cov, 1e-5)

"""success=True means a minimum with meaningful errors, and a failure gives its cause."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import (
    JACOBIANS,
    RATES,
    START,
    T,
    Y,
    assert_converged,
    assert_same_fit,
    assert_status,
    decays,
    decays_jac,
)

U = np.linspace(-5, 5, 80)
PEAK = 2 * np.exp(-(((U - 0.3) / 1.2) ** 2)) + 1 + 0.02 * random(U.shape)


def peak(x, dtype=float):
    v = (U.astype(dtype) - dtype(x[0])) / dtype(x[1])
    return np.column_stack([np.exp(-v * v), np.ones(80)])


def peak_jac(x):
    v = (U - x[0]) / x[1]
    slope = 2 * v * np.exp(-v * v) / x[1]
    return {(0, 0): slope, (1, 0): slope * v}


@pytest.mark.parametrize("basis_jac", [None, peak_jac])
@pytest.mark.parametrize("disguise", [1, np.pi], ids=["plain", "with all its bits in use"])
@pytest.mark.parametrize("noise", [1, 1e-2])
def test_a_basis_computed_partly_in_single_precision(basis_jac, disguise, noise):
    y = peak([0.3, 1.2]) @ [2, 1] + noise * 0.02 * random(U.shape)
    jac = basis_jac and (lambda x: {k: v * disguise for k, v in basis_jac(x).items()})
    fit = qd.varpro(lambda x: peak(x, np.float32) * disguise, y, [0, 1], basis_jac=jac)
    assert_same_fit(fit, qd.varpro(peak, y, [0, 1]), 1e-2)
    assert fit.nfev < 25


def test_a_basis_with_noise_of_its_own():
    """As from a numerical integration, whose error changes erratically with x."""

    def noisy(x):
        rng = np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32))
        return peak(x) * (1 + 1e-9 * rng.standard_normal((80, 2)))

    assert_same_fit(qd.varpro(noisy, PEAK, [0, 1]), qd.varpro(peak, PEAK, [0, 1]), 1e-3)


def test_a_narrow_feature_on_a_large_background_far_from_zero():
    t = 1e8 + U

    def offset(x):
        return 1e6 + np.exp(-((t - x[0]) ** 2))

    fit = qd.varpro(
        lambda x: U, offset([1e8 + 0.2]) + 0.01 * random((80,)), 1e8, offset=offset
    )
    assert_converged(fit)
    assert abs(fit.x[0] - 1e8 - 0.2) < 3 * fit.stderr_x[0] < 0.02


ONE_DECAY = 1 + 2 * np.exp(-0.8 * T) + 0.01 * random(T.shape)
# What is named, the model, and which of x and then the coefficients keep a finite error.
UNDETERMINED = {
    "no effect": ("x[1]", lambda x: [1, np.exp(-x[0] * T)], [0, 2, 3]),
    "a coefficient's effect": ("x[1]", lambda x: [1, np.exp(-x[0] * (T - x[1]))], [0, 2]),
    "a factor": ("x[0]", lambda x: [1, x[0] * np.exp(-x[1] * T)], [1, 2]),
    "a constant": ("x[1]", lambda x: [1, x[1] + np.exp(-x[0] * T)], [0, 3]),
    "a sum": ("x[0] and x[1]", lambda x: [1, np.exp(-(x[0] + x[1]) * T)], [2, 3]),
    "a product": ("x[0] and x[1]", lambda x: [1, np.exp(-x[0] * x[1] * T)], [2, 3]),
}


@pytest.mark.parametrize("derivative", ["differences", "given", "single precision"])
@pytest.mark.parametrize(
    ("names", "columns", "known"), UNDETERMINED.values(), ids=UNDETERMINED
)
def test_an_undetermined_parameter_is_named(names, columns, known, derivative):
    def matrix(x):
        return np.column_stack(np.broadcast_arrays(*columns(x)))

    def basis(x):
        return matrix(x).astype("f4").astype("f8") if "single" in derivative else matrix(x)

    def jac(x):
        return np.stack([matrix(x + h).imag / 1e-30 for h in 1e-30j * np.eye(2)])

    fit = qd.varpro(
        basis, ONE_DECAY, [1, 0.5], basis_jac=jac if derivative == "given" else None
    )
    best = qd.varpro(lambda x: [1, np.exp(-x * T)], ONE_DECAY, 1)
    assert_status(fit, "UNDETERMINED")
    assert f"does not determine {names} here" in fit.message
    assert fit.rss == pytest.approx(best.rss, 1e-4)
    errors = np.r_[fit.stderr_x, fit.stderr_coef]
    expected = np.r_[best.stderr_x, best.stderr_x, best.stderr_coef]
    assert np.flatnonzero(np.isfinite(errors)).tolist() == known
    assert_close(errors[known], expected[known], 1e-3)
    np.testing.assert_allclose(np.sqrt(fit.cov.diagonal()), errors)
    assert_close(fit.stderr_fit(), best.stderr_fit(), 1e-3)
    assert fit.dof == best.dof == 57


def test_the_name_counts_the_fixed_parameters():
    fit = qd.varpro(
        lambda x: decays(x[:2]), Y, [0.5, 2, 3], bounds=([0.5, 0, 0], [0.5, 9, 9])
    )
    assert_status(fit, "UNDETERMINED")
    assert "determine x[2] here" in fit.message


@pytest.mark.parametrize("rate", [0.0, 0.1, 1.0, 3.0, 30.0])
@pytest.mark.parametrize("jacobian", JACOBIANS)
@pytest.mark.parametrize("basis_jac", [None, decays_jac])
def test_two_decays_started_at_the_same_rate(rate, jacobian, basis_jac):
    fit = qd.varpro(decays, Y, [rate, rate], basis_jac=basis_jac, jacobian=jacobian)
    assert_converged(fit)
    assert_close(np.sort(fit.x), qd.varpro(decays, Y, START).x, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("bounds", [None, (None, 0)])
def test_a_start_at_zeros(unit, bounds):
    def basis(x):
        return decays(4 * np.exp(x / unit))

    fit = qd.varpro(basis, Y, [0, 0], bounds=bounds)
    assert_converged(fit)
    assert_close(np.sort(4 * np.exp(fit.x / unit)), qd.varpro(decays, Y, START).x, 1e-6)


def test_the_fit_from_zeros_is_the_fit_from_ones():
    fits = [qd.varpro(lambda x: decays(np.exp(x)), Y, x0) for x0 in ([0, 0], [1, 1])]
    assert_same_fit(*fits, 1e-5)


def test_four_equal_columns_at_the_start():
    t, rates = np.geomspace(0.01, 30, 200), [0.1, 0.7, 4, 25]
    y = decays(rates, t).sum(axis=1) + 1e-4 * random(t.shape)
    fit = qd.varpro(lambda x: decays(np.exp(x), t), y, np.zeros(4))
    assert_converged(fit)
    np.testing.assert_allclose(np.sort(np.exp(fit.x)), rates, 1e-2)


@pytest.mark.parametrize("width", [[], [1.0]], ids=["a maximum", "a saddle"])
def test_a_start_where_the_gradient_vanishes_by_symmetry(width):
    y = np.exp(-((U - 3) ** 2)) + np.exp(-((U + 3) ** 2))

    def basis(x):
        return np.exp(-(((U - x[0]) / (x[1] if width else 1)) ** 2))

    fit = qd.varpro(basis, y, [0, *width], bounds=(None, [9, 1.5][: 1 + len(width)]))
    assert_converged(fit)
    assert abs(fit.x[0]) == pytest.approx(3, 1e-2)


def scaled_jac(factor):
    return {"basis_jac": lambda x: {k: factor * v for k, v in decays_jac(x).items()}}


# The status, the model, the start, options, and what the message must say of the cause.
FAILURES = {
    "plateau": ("UNDETERMINED", decays, [1, 1e6], {}, "does not determine x[1]"),
    "unused": ("UNDETERMINED", lambda x: decays(x[:2]), [1, 2, 3], {}, "determine x[2]"),
    "a jump": ("UNDETERMINED", lambda x: [1, x[0] < T], [0.3], {}, "determine x[0]"),
    "same columns": (
        "DEPENDENT_COLUMNS",
        lambda x: decays([x[0], x[0]]),
        [1],
        {},
        "column 1",
    ),
    "merging": (
        "DEPENDENT_COLUMNS",
        decays,
        START,
        {"y": (1 + T) * np.exp(-T) - T * T * np.exp(-T) / 9},
        "merging",
    ),
    "underflow": ("OUT_OF_RANGE", lambda x: decays(x, T + 2000), START, {}, "underflows"),
    "one underflows": ("OUT_OF_RANGE", lambda x: decays(x, T + 500), START, {}, "column 1"),
    "zeros": ("NO_SIGNAL", decays, START, {"y": 0 * Y}, "its terms are zero"),
    "limit": ("MAX_NFEV", decays, START, {"max_nfev": 2}, "limit of 2 evaluations"),
    "callback": ("CALLBACK", decays, START, {"callback": lambda x, rss: True}, "callback"),
    "wrong sign": ("WRONG_DERIVATIVE", decays, START, scaled_jac(-1), "basis_jac"),
    "edge of the domain": (
        "DOMAIN_EDGE",
        lambda x: decays(x) + 0 * np.sqrt(x[0] - 0.7),
        START,
        {"basis_jac": decays_jac},
        "edge of the model's domain",
    ),
    "the same by differences": (
        "DOMAIN_EDGE",
        lambda x: decays(x) + 0 * np.sqrt(x[0] - 0.7),
        START,
        {},
        "edge of the model's domain",
    ),
    "a cliff": (
        "STALLED",
        lambda x: decays(x + 9 * (x[0] < 0.7)),
        START,
        {},
        "stalled away",
    ),
    "a distant origin": (
        "ROUNDING",
        lambda x: [np.sin(x * (T + 1e14)), np.cos(x * (T + 1e14))],
        [1],
        {},
        "Rounding",
    ),
}
# Each piece of advice, and the only statuses that may give it.
ADVICE = {
    "centre it": {"ROUNDING", "OUT_OF_RANGE"},
    "Hold it fixed": {"UNDETERMINED"},
    "fewer terms": {"DEPENDENT_COLUMNS"},
    "Raise max_nfev": {"MAX_NFEV"},
    "Correct it": {"WRONG_DERIVATIVE"},
    "Give bounds": {"DOMAIN_EDGE"},
    "running off": {"STALLED"},
    "Check the sign": {"NO_SIGNAL"},
}


@pytest.mark.parametrize(
    ("status", "basis", "x0", "options", "cause"), FAILURES.values(), ids=FAILURES
)
def test_a_failure_gives_its_cause_and_no_other_advice(status, basis, x0, options, cause):
    fit = qd.varpro(basis, x0=x0, **{"y": Y} | options)
    assert_status(fit, status)
    assert cause in fit.message
    for advice, statuses in ADVICE.items():
        assert (advice in fit.message) == (status in statuses)
    assert "FAILURE" in str(fit)
    assert (fit.cov.shape, fit.stderr_fit().shape) == ((len(x0) + 2,) * 2, Y.shape)


def test_a_trend_on_a_distant_axis_is_advised_to_centre_it():
    fit = qd.varpro(lambda x: [np.exp(-x * T), 1, 1e15 + T], Y, 1)
    assert_status(fit, "DEPENDENT_COLUMNS")
    assert "centre it" in fit.message


def with_fault(fault):
    return lambda x: decays_jac(x) | fault(x, decays_jac(x))


WRONG = {
    f"times {factor}": (scaled_jac(factor), "x[0] and x[1]")
    for factor in (4, 2, 1.05, 0.5, 0.01, 0)
} | {
    "one entry": ({"basis_jac": with_fault(lambda x, d: {(1, 1): 2 * d[1, 1]})}, "x[1]"),
    "an entry too many": (
        {"basis_jac": with_fault(lambda x, d: {(0, 1): d[1, 1]})},
        "x[0]",
    ),
    "a missing entry": ({"basis_jac": lambda x: {(0, 0): decays_jac(x)[0, 0]}}, "x[1]"),
    # This one leaves x and its errors right, and spoils those of the coefficients.
    "within the span": (
        {"basis_jac": with_fault(lambda x, d: {(0, 0): d[0, 0] + np.exp(-x[0] * T)})},
        "x[0]",
    ),
    "on exact data": (scaled_jac(2) | {"y": decays(RATES) @ [2, 5]}, "x[0] and x[1]"),
    "with bounds": (
        scaled_jac(2) | {"bounds": (0.6, 9), "coef_bounds": (0, 9)},
        "x[0] and x[1]",
    ),
}


@pytest.mark.parametrize(("options", "names"), WRONG.values(), ids=WRONG)
def test_a_wrong_derivative_is_named(options, names):
    fit = qd.varpro(decays, x0=START, **{"y": Y} | options)
    assert_status(fit, "WRONG_DERIVATIVE")
    assert f"derivative by {names} is wrong: basis_jac" in fit.message
    assert np.isinf(np.r_[fit.stderr_x, fit.stderr_coef]).all()


@pytest.mark.parametrize(
    ("factor", "status"), [(1.001, "CONVERGED"), (3, "WRONG_DERIVATIVE")]
)
def test_the_derivative_of_the_offset_is_verified_too(factor, status):
    fit = qd.varpro(
        lambda x: np.exp(-x[0] * T),
        Y,
        START,
        offset=lambda x: 5 * np.exp(-x[1] * T),
        offset_jac=lambda x: [0 * T, -5 * factor * T * np.exp(-x[1] * T)],
    )
    assert_status(fit, status)
    assert ("x[1] is wrong: offset_jac" in fit.message) == (factor == 3)


def test_a_curve_whose_gap_hides_a_column_is_named():
    y = np.column_stack([PEAK, np.where(U > 0, np.nan, PEAK)])
    fit = qd.varpro(lambda x: [peak(x)[:, 0], 1, U > 0], y, [0, 1], nan_policy="omit")
    assert_status(fit, "DEPENDENT_COLUMNS")
    assert "column 2" in fit.message
    assert "curve 1" in fit.message


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_no_tolerance_excuses_more_than_a_standard_error(name):
    fit = qd.varpro(lambda x: peak(x - [1e6, 0]), PEAK, [1e6, 1], **{name: 0.9})
    best = qd.varpro(peak, PEAK, [0, 1])
    assert_converged(fit)
    assert (np.abs(fit.x - [1e6, 0] - best.x) < 1.1 * best.stderr_x).all()

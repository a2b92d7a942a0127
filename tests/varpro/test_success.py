"""success=True means a minimum with meaningful errors, and a failure gives its cause."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import JACOBIANS, START, T, Y, assert_same_fit, decays, decays_jac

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
    assert fit.success
    assert abs(fit.x[0] - 1e8 - 0.2) < 3 * fit.stderr_x[0] < 0.02


ONE_DECAY = 1 + 2 * np.exp(-0.8 * T) + 0.01 * random(T.shape)
UNDETERMINED = {
    "no effect": ("x[1]", lambda x: [1, np.exp(-x[0] * T)]),
    "a coefficient's effect": ("x[1]", lambda x: [1, np.exp(-x[0] * (T - x[1]))]),
    "a factor": ("x[0]", lambda x: [1, x[0] * np.exp(-x[1] * T)]),
    "a constant": ("x[1]", lambda x: [1, x[1] + np.exp(-x[0] * T)]),
    "a sum": ("x[0] and x[1]", lambda x: [1, np.exp(-(x[0] + x[1]) * T)]),
    "a product": ("x[0] and x[1]", lambda x: [1, np.exp(-x[0] * x[1] * T)]),
}


@pytest.mark.parametrize("derivative", ["differences", "given", "single precision"])
@pytest.mark.parametrize(("names", "columns"), UNDETERMINED.values(), ids=UNDETERMINED)
def test_an_undetermined_parameter_is_named(names, columns, derivative):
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
    assert not fit.success
    assert f"does not determine {names} here" in fit.message
    assert fit.rss == pytest.approx(best.rss, 1e-4)
    assert np.isinf(np.r_[fit.stderr_x, fit.cov.ravel(), fit.stderr_fit()]).all()


def test_the_name_counts_the_fixed_parameters():
    fit = qd.varpro(
        lambda x: decays(x[:2]), Y, [0.5, 2, 3], bounds=([0.5, 0, 0], [0.5, 9, 9])
    )
    assert "determine x[2] here" in fit.message


@pytest.mark.parametrize("rate", [0.0, 0.1, 1.0, 3.0, 30.0])
@pytest.mark.parametrize("jacobian", JACOBIANS)
@pytest.mark.parametrize("basis_jac", [None, decays_jac])
def test_two_decays_started_at_the_same_rate(rate, jacobian, basis_jac):
    fit = qd.varpro(decays, Y, [rate, rate], basis_jac=basis_jac, jacobian=jacobian)
    assert fit.success
    assert_close(np.sort(fit.x), qd.varpro(decays, Y, START).x, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("bounds", [None, (None, 0)])
def test_a_start_at_zeros(unit, bounds):
    def basis(x):
        return decays(4 * np.exp(x / unit))

    fit = qd.varpro(basis, Y, [0, 0], bounds=bounds)
    assert fit.success
    assert_close(np.sort(4 * np.exp(fit.x / unit)), qd.varpro(decays, Y, START).x, 1e-6)


def test_the_fit_from_zeros_is_the_fit_from_ones():
    fits = [qd.varpro(lambda x: decays(np.exp(x)), Y, x0) for x0 in ([0, 0], [1, 1])]
    assert_same_fit(*fits, 1e-5)


def test_four_equal_columns_at_the_start():
    t, rates = np.geomspace(0.01, 30, 200), [0.1, 0.7, 4, 25]
    y = decays(rates, t).sum(axis=1) + 1e-4 * random(t.shape)
    fit = qd.varpro(lambda x: decays(np.exp(x), t), y, np.zeros(4))
    assert fit.success
    np.testing.assert_allclose(np.sort(np.exp(fit.x)), rates, 1e-2)


@pytest.mark.parametrize("width", [[], [1.0]], ids=["a maximum", "a saddle"])
def test_a_start_where_the_gradient_vanishes_by_symmetry(width):
    y = np.exp(-((U - 3) ** 2)) + np.exp(-((U + 3) ** 2))

    def basis(x):
        return np.exp(-(((U - x[0]) / (x[1] if width else 1)) ** 2))

    fit = qd.varpro(basis, y, [0, *width], bounds=(None, [9, 1.5][: 1 + len(width)]))
    assert fit.success
    assert abs(fit.x[0]) == pytest.approx(3, 1e-2)


def scaled_jac(factor):
    return {"basis_jac": lambda x: {k: factor * v for k, v in decays_jac(x).items()}}


FAILURES = {
    "plateau": ("does not determine x[1]", decays, [1, 1e6], {}),
    "same columns": ("column 1 of the basis", lambda x: decays([x[0], x[0]]), [1], {}),
    "underflow": ("centre it", lambda x: decays(x, T + 2000), START, {}),
    "limit": ("limit of 2 evaluations", decays, START, {"max_nfev": 2}),
    "callback": ("callback stopped", decays, START, {"callback": lambda x, rss: True}),
    "wrong sign": ("derivative may be wrong", decays, START, scaled_jac(-1)),
    "ten times too large": ("derivative may be wrong", decays, START, scaled_jac(10)),
    "edge of the domain": (
        "edge of the model's domain",
        lambda x: decays(x) + 0 * np.sqrt(x[0] - 0.7),
        START,
        {"basis_jac": decays_jac},
    ),
}


@pytest.mark.parametrize(
    ("cause", "basis", "x0", "options"), FAILURES.values(), ids=FAILURES
)
def test_failure_is_reported_with_its_cause(cause, basis, x0, options):
    fit = qd.varpro(basis, Y, x0, **options)
    assert not fit.success
    assert cause in fit.message
    assert "FAILURE" in str(fit)
    assert (fit.cov.shape, fit.stderr_fit().shape) == ((len(x0) + 2,) * 2, Y.shape)


def test_a_curve_whose_gap_hides_a_column_is_named():
    y = np.column_stack([PEAK, np.where(U > 0, np.nan, PEAK)])
    fit = qd.varpro(lambda x: [peak(x)[:, 0], 1, U > 0], y, [0, 1], nan_policy="omit")
    assert not fit.success
    assert "column 2" in fit.message
    assert "curve 1" in fit.message


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_no_tolerance_excuses_more_than_a_standard_error(name):
    fit = qd.varpro(lambda x: peak(x - [1e6, 0]), PEAK, [1e6, 1], **{name: 0.9})
    best = qd.varpro(peak, PEAK, [0, 1])
    assert fit.success
    assert (np.abs(fit.x - [1e6, 0] - best.x) < 1.1 * best.stderr_x).all()

"""A fit on an axis far from zero, or in other units, is that of the centred problem."""

from collections import Counter

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import random
from ..support.fits import assert_converged, assert_same_fit, assert_status
from ..support.nist_models import complex_step

DAYS = np.linspace(0, 24, 46)
LIGHT = 0.2 * np.sin(2 * np.pi * DAYS / 2.2186 + 1) + 0.02 * random(DAYS.shape)
DATES = {"years": 2000, "modified Julian dates": 54294.5, "Julian dates": 2454294.5}
every_origin = pytest.mark.parametrize("origin", DATES.values(), ids=DATES)


def periodic(t):
    return lambda x: np.column_stack(
        [f(2 * np.pi * t / p) for p in x for f in (np.sin, np.cos)]
    )


@every_origin
@pytest.mark.parametrize("jacobian", [None, "kaufman", "golub-pereyra"])
@pytest.mark.parametrize("given", [False, True])
def test_a_period_on_an_axis_of_dates(origin, jacobian, given):
    basis, centred = periodic(origin + DAYS), qd.varpro(periodic(DAYS), LIGHT, 2.2)
    jac = complex_step(basis) if given else None
    fit = qd.varpro(basis, LIGHT, 2.2, basis_jac=jac, jacobian=jacobian)
    assert_same_fit(fit, centred, 1e-4)
    assert fit.rss == pytest.approx(centred.rss, 1e-7)
    np.testing.assert_allclose(fit.stderr_fit(), centred.stderr_fit(), 1e-4)
    assert fit.nfev < 15


@every_origin
def test_the_errors_of_the_coefficients_follow_the_origin(origin):
    """The phase at a distant origin inherits the error of the period."""
    fit = qd.varpro(periodic(origin + DAYS), LIGHT, 2.2)
    of_phase = 2 * np.pi * (origin + DAYS.mean()) / fit.x**2 * fit.stderr_x
    np.testing.assert_allclose(fit.stderr_coef, np.abs(fit.coef[::-1]) * of_phase, 1e-2)


@every_origin
def test_a_phase_that_is_a_parameter(origin):
    def fit_from(t0):
        t = t0 + DAYS
        return qd.varpro(lambda x: np.sin(x[0] * t + x[1]), LIGHT, [2.85, 1 - 2.85 * t0])

    fit, centred = fit_from(origin), fit_from(0)
    assert_converged(fit)
    assert abs(fit.x[0] - centred.x[0]) < 1e-4 * centred.stderr_x[0]
    for found, expected in (
        (fit.stderr_x[0], centred.stderr_x[0]),
        (fit.stderr_coef, centred.stderr_coef),
        (fit.stderr_fit(), centred.stderr_fit()),
    ):
        np.testing.assert_allclose(found, expected, 1e-4)


@every_origin
def test_dates_with_two_periods_a_trend_and_every_feature(origin):
    days = np.linspace(0, 24, 120)
    y = periodic(days)([2.2186, 5.1]) @ random((4, 3)) + 0.05 * random((120, 3))
    y[random(y.shape, seed=1) > 1.2] = np.nan
    options = {
        "weights": 1 + random(y.shape, seed=2) ** 2,
        "nan_policy": "omit",
        "bounds": (1, 9),
        "coef_bounds": ([None] * 5 + [0], None),
    }
    fit, centred = (
        qd.varpro(lambda x, t=t: [*periodic(t)(x).T, 1, t], y, [2.2, 5], **options)
        for t in (origin + days, days)
    )
    assert_same_fit(fit, centred, 1e-2)
    np.testing.assert_allclose(fit.stderr_fit(), centred.stderr_fit(), 1e-3)


def test_the_exact_jacobian_fails_honestly_where_it_crawls():
    fit = qd.varpro(periodic(54294.5 + DAYS), LIGHT, 2.2, jacobian="exact", max_nfev=30)
    assert_status(fit, "MAX_NFEV")
    assert "leave jacobian at its default" in fit.message


@pytest.mark.parametrize("origin", [1.7e9, 1.7e12], ids=["Unix time", "far beyond"])
def test_fifty_hertz(origin):
    t = np.arange(200) / 1000
    y = np.sin(2 * np.pi * 50.02 * t) + 0.05 * random(t.shape)
    fit, centred = (
        qd.varpro(lambda x, t=t: periodic(t)(1 / x), y, 49.5) for t in (origin + t, t)
    )
    if origin < 1e10:
        assert_same_fit(fit, centred, 0.05)
    else:
        assert_status(fit, "ROUNDING")
        assert np.isinf(fit.stderr_x).all()


def lorentzian(t, centre, width):
    return 1 / (1 + ((t - centre) / width) ** 2)


# The columns, the true x, a start, and whether each parameter is a place on the axis, a
# width or a rate. A basis that holds a constant comes first, then one that does not.
MODELS = [
    (lambda t, x: [1, *periodic(t)(x).T], [0.9], [0.88], "w"),
    (lambda t, x: [1, np.exp(-(((t - x[0]) / x[1]) ** 2))], [0.3, 0.7], [0.1, 0.9], "pw"),
    (lambda t, x: [1, np.tanh((t - x[0]) * x[1])], [0.2, 2], [0, 1.5], "pr"),
    (
        lambda t, x: [1, t, lorentzian(t, x[0], x[2]), lorentzian(t, x[1], x[2])],
        [-0.8, 0.7, 0.4],
        [-0.7, 0.5, 0.5],
        "ppw",
    ),
    (
        lambda t, x: [f(w * t) for w in x for f in (np.sin, np.cos)],
        [7, 11],
        [7.1, 10.9],
        "rr",
    ),
]


def shifted_and_scaled(seed):
    """Return the outcome of one random change of origins and units."""
    rng, u = np.random.default_rng(seed), np.linspace(-2, 2, 70)
    columns, truth, start, kinds = MODELS[seed % len(MODELS)]

    def matrix(t, x):
        return np.column_stack(np.broadcast_arrays(*columns(t, x)))

    def decades(low, high, size=None):
        return 10 ** rng.uniform(low, high, size)

    A, noise = matrix(u, np.array(truth)), decades(-8, -1)
    y = A @ rng.uniform(1, 2, A.shape[1]) + noise * rng.standard_normal(70)
    stretch, origin = decades(-12, 12), decades(-1, 15) * rng.choice([-1, 1])
    t = stretch * (u + origin)
    factor = np.array([1 / stretch if kind == "r" else stretch for kind in kinds])
    place = np.array([stretch * origin * (kind == "p") for kind in kinds])
    unit = decades(-12, 12, len(kinds))
    zero = decades(-1, 13, len(kinds)) * (rng.random(len(kinds)) < 0.25)
    y_unit, y_zero = (
        decades(-100, 100),
        decades(0, 14) * (rng.random() < 0.4) * (A[0, 0] == 1),
    )
    moved_y = (y + y_zero) * y_unit

    def basis(x):
        return matrix(t, x / unit - zero * factor)

    x0 = ((start + zero) * factor + place) * unit
    jac = complex_step(basis) if rng.random() < 0.3 else None
    fit = qd.varpro(basis, moved_y, x0, basis_jac=jac)
    # The share of the noise that rounding adds to the model or the data.
    spoilt = (
        max(abs(origin), 1) * zero.max(initial=1) * 2e-16 / noise + y_zero * 2e-16 / noise
    )
    if not fit.success:
        # Or the columns 1 and t are the same to working precision.
        assert_status(
            fit, "DEPENDENT_COLUMNS" if "At the start" in fit.message else "ROUNDING"
        )
        assert spoilt > 1e-4
        return "failure"
    assert_converged(fit)
    # The centred problem has the axis and the data as they are after rounding.
    u = (t - stretch * origin) / stretch
    centred = qd.varpro(lambda x: matrix(u, x), moved_y / y_unit - y_zero, start)
    x, errors = (fit.x / unit - place) / factor - zero, fit.stderr_x / unit / factor
    assert_converged(centred)
    assert (np.abs(x - centred.x) <= (0.05 if spoilt < 1e-3 else 5) * errors).all()
    assert (errors >= 0.6 * centred.stderr_x).all()
    assert spoilt > 1e-3 or errors == pytest.approx(centred.stderr_x, 0.02, 0)
    return "success"


@pytest.mark.slow
@pytest.mark.extended
def test_the_centred_fit_or_an_honest_failure():
    outcomes = Counter()
    for seed in range(300):
        try:
            outcomes[shifted_and_scaled(seed)] += 1
        except AssertionError as error:
            error.add_note(f"seed {seed}")
            raise
    assert outcomes["success"] > 230


@pytest.mark.parametrize("m", [50, 1000])
@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_a_line_whose_place_single_precision_barely_resolves(library, m):
    """An ulp of 6562.8 is up to three standard errors."""
    lib = pytest.importorskip(library)
    t = np.linspace(6560, 6566, m, dtype="f4")

    def line(lib, t, x):
        return [lib.exp(-(((t - x[0]) / x[1]) ** 2)), 1]

    y = (line(np, t.astype(float), [6562.8, 0.5])[0] + random((m,)) / 300).astype("f4")
    best = qd.varpro(lambda x: line(np, t, x), y, [6562.7, 0.6])
    axis = lib.asarray(t)
    fit = qd.varpro(
        lambda x: line(lib, axis, lib.asarray(x, dtype=lib.float32)),
        lib.asarray(y),
        [6562.7, 0.6],
    )
    assert_converged(fit)
    errors = np.asarray(fit.stderr_x)
    assert (
        np.abs(np.asarray(fit.x) - best.x) <= np.maximum(errors, [np.spacing(t[0]), 0])
    ).all()
    assert (errors < np.maximum(1.05 * best.stderr_x, [np.spacing(t[0]), 0])).all()
    assert (errors > 0.95 * best.stderr_x).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("start", "stop"), [(0, 100), (2000, 2020)])
def test_a_polynomial_background_fits_as_its_rss_says_or_is_refused(start, stop, dtype):
    t, u = np.linspace(start, stop, 200), np.linspace(0, 1, 200)
    y = 3 * np.exp(-(((u - 0.4) / 0.02) ** 2)) + np.sin(9 * u) + 0.01 * random((200,))
    y, statuses = y.astype(dtype), set()
    for degree in range(4, 29, 4):

        def basis(x, degree=degree):
            return [np.exp(-(((u - x[0]) / x[1]) ** 2)), *(t**k for k in range(degree + 1))]

        for fit in (
            qd.varpro(basis, y, [0.405, 0.025]),
            qd.varpro_batch(basis, y, [0.405, 0.025]),
        ):
            statuses.add(int(fit.status))
            if fit.success:
                model = np.array(basis(fit.x), np.longdouble).T @ fit.coef
                assert ((y - model) ** 2).sum() == pytest.approx(float(fit.rss), 0.02)
    assert statuses == {qd.FitStatus.CONVERGED, qd.FitStatus.DEPENDENT_COLUMNS}

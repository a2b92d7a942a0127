"""varpro against curve_fit and least_squares, on hard cases and on every library."""

import tracemalloc

import numpy as np
import pytest
from array_api_compat import array_namespace
from scipy.optimize import Bounds, curve_fit, least_squares

import qr_wy_diff as qd
from qr_wy_diff._varpro.model import Model
from qr_wy_diff._varpro.projection import Linearisation, Projection
from qr_wy_diff._varpro.reduction import reduce

from .support.common import assert_close, random

T = np.linspace(0, 4, 60)
RATES, START = np.array([0.5, 3.0]), [1.0, 2.0]


def decays(x, t=T):
    return np.exp(-np.outer(t, x))


def decays_jac(x, t=T):
    return {(i, i): -t * np.exp(-rate * t) for i, rate in enumerate(x)}


Y = decays(RATES) @ [2, 5] + 0.01 * random(T.shape)


def covariance():
    return 1e-4 * 0.6 ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))


@pytest.mark.parametrize("sigma", [None, 0.02, 0.01 + T / 100, covariance()], ids=np.ndim)
@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_curve_fit(sigma, absolute):
    options = {"sigma": sigma, "absolute_sigma": absolute}
    fit = qd.varpro(decays, Y, START, basis_jac=decays_jac, **options)
    best, cov, info, *_ = curve_fit(
        lambda _, *p: decays(p[:2]) @ p[2:],
        T,
        Y,
        [*RATES, 2, 5],
        full_output=True,
        **options,
    )
    assert fit.success
    assert_close(np.r_[fit.x, fit.coef], best, 1e-6)
    assert_close(np.r_[fit.stderr_x, fit.stderr_coef], np.sqrt(cov.diagonal()), 1e-4)
    assert_close(fit.cov_x, cov[:2, :2], 1e-4)
    assert_close(fit.residual, Y - decays(fit.x) @ fit.coef)
    assert fit.rss == pytest.approx(info["fvec"] @ info["fvec"])


def waves(x):
    return np.exp(np.outer(T, [-x[0] + 1j * x[1], -0.2]))


def drift(x):
    return np.sin(x[2] * T)


def wave_data(s):
    truth = [0.7, 5.0, 1.3]
    clean = waves(truth) @ random((2, s), complex) + drift(truth)[:, None]
    return clean + 0.02 * random((60, s), complex, 1)


@pytest.mark.parametrize("s", [1, 3, 20])
@pytest.mark.parametrize("jacobian", ["exact", "kaufman", "golub-pereyra"])
def test_complex_curves_with_an_offset_agree_with_the_full_problem(s, jacobian):
    y = wave_data(s)
    fit = qd.varpro(waves, y, [1.0, 4.7, 1.2], offset=drift, jacobian=jacobian)

    def residual(p):
        coef = p[3:].view(complex).reshape(2, s)
        return (y - waves(p) @ coef - drift(p)[:, None]).view(float).ravel()

    found = np.r_[fit.x, fit.coef.ravel().view(float)]
    full = least_squares(residual, found * 1.001, "3-point", ftol=1e-15, xtol=1e-15)
    variance = np.linalg.inv(full.jac.T @ full.jac).diagonal()
    variance = variance * 2 * full.cost / (len(full.fun) - len(found))
    assert fit.success
    assert_close(found, full.x, 1e-7)
    assert_close(fit.stderr_x, np.sqrt(variance[:3]), 1e-6)
    assert_close(fit.stderr_coef, np.sqrt(variance[3:].reshape(2, s, 2).sum(-1)), 1e-6)


@pytest.mark.parametrize("s", [1, 3, 20])
@pytest.mark.parametrize("jacobian", ["exact", "kaufman", "golub-pereyra"])
def test_each_jacobian_is_what_its_name_says(s, jacobian):
    """Compare J^T J and J^T r with differences of the residual over all the rows."""
    y, x = wave_data(s), np.array([1.2, 4.0, 1.0])
    model = Model(
        {"basis": waves, "offset": drift}, {"y": y}, x, ([-np.inf] * 3, [np.inf] * 3)
    )
    size = Projection(model, reduce(model, x, derivative=False)).norm
    projection = Projection(model, reduce(model, x, derivative=True))
    small = Linearisation(projection, size).small_jacobian(jacobian) * model.unit

    def residual(p):
        z, at = y - drift(p)[:, None], x if jacobian == "kaufman" else p
        complement = np.linalg.qr(waves(at), "complete").Q[:, 2:]
        if jacobian == "kaufman":
            z = z - waves(p) @ np.linalg.lstsq(waves(x), y - drift(x)[:, None])[0]
        r = complement.conj().T @ z
        return (complement @ r if jacobian == "golub-pereyra" else r).view(float).ravel()

    J = np.column_stack(
        [(residual(x + h) - residual(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    )
    assert_close(small.T @ small, J.T @ J, 1e-7)
    assert_close(small[0] * size * model.unit, J.T @ residual(x), 1e-7)


@pytest.mark.parametrize("curves", [(), (12,)], ids=["one curve", "many"])
@pytest.mark.parametrize("derivative", ["default", "dense", "sparse"])
def test_every_library(xp, curves, derivative):
    y = Y if not curves else decays(RATES) @ random((2, 12)) + 0.01 * random((60, 12))
    t, sigma = xp.put(T), 1 + T
    if not xp.batches:
        t = t.rechunk(30)
    lib = array_namespace(t)

    def basis(x):
        return lib.exp(-t[:, None] * x)

    def dense(x):
        slope = -t[:, None] * basis(x)
        return lib.stack([lib.stack([slope[:, 0], 0 * t], axis=1),
                          lib.stack([0 * t, slope[:, 1]], axis=1)])  # fmt: skip

    def sparse(x):
        return {(i, i): -t * basis(x)[:, i] for i in range(2)}

    jac = {"default": None, "dense": dense, "sparse": sparse}[derivative]
    data, weights = xp.put(y), xp.put(sigma)
    if not xp.batches:
        data, weights = data.rechunk(30), weights.rechunk(30)
    fit = qd.varpro(basis, data, [0.6, 2.8], basis_jac=jac, sigma=weights)
    expected = qd.varpro(decays, y, START, basis_jac=decays_jac, sigma=sigma)
    assert fit.success
    assert "x[1]" in str(fit)
    assert_close(xp.get(fit.residual), expected.residual, 1e-6)
    for name in "x", "coef", "stderr_x", "stderr_coef", "cov_x":
        found = getattr(xp, "chunks", xp).get(getattr(fit, name))
        assert_close(found, getattr(expected, name), 1e-6)


def test_single_precision():
    torch = pytest.importorskip("torch")
    t, y = (torch.tensor(v, dtype=torch.float32) for v in (T, Y))
    fit = qd.varpro(lambda x: torch.exp(-t[:, None] * x), y, START)
    assert fit.success
    assert fit.x.dtype == fit.coef.dtype == torch.float32
    assert_close(fit.x.numpy(), qd.varpro(decays, Y, START).x, 1e-4)
    rounded = qd.varpro(lambda x: decays(x).astype("f4"), Y, START)
    assert rounded.success
    assert_close(rounded.x, fit.x.numpy(), 1e-3)


@pytest.mark.parametrize("form", [tuple, lambda pair: Bounds(*pair)])
@pytest.mark.parametrize("x0", [[0.8, 2.0], [0.6, 2.5]], ids=["inside", "on the bounds"])
def test_bounds_hold_for_every_evaluation(form, x0):
    low, high = np.array([0.6, 0.0]), np.array([np.inf, 2.5])

    def basis(x):
        assert (low <= x).all()
        assert (x <= high).all()
        return decays(x)

    fit = qd.varpro(basis, Y, x0, bounds=form((low, high)))
    limits = np.r_[low, -np.inf, -np.inf], np.r_[high, np.inf, np.inf]
    full = least_squares(
        lambda p: decays(p[:2]) @ p[2:] - Y, [0.8, 2, 1, 1], bounds=limits, ftol=1e-14
    )
    assert fit.success
    assert_close(np.r_[fit.x, fit.coef], full.x, 1e-6)


@pytest.mark.parametrize(("centre", "width"), [(1e7, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_differences_find_the_scale_of_a_parameter(centre, width):
    u = np.linspace(-5, 5, 60)
    t = centre + width * u

    def peak(x):
        return np.exp(-(((t - x[0]) / x[1]) ** 2))[:, None]

    def peak_jac(x):
        v = ((t - x[0]) / x[1])[:, None]
        return np.stack([2 * v, 2 * v * v]) * peak(x) / x[1]

    y, x0 = np.exp(-((u - 0.3) ** 2)) + 0.01 * random((60,)), [centre, 1.5 * width]
    fit, exact = qd.varpro(peak, y, x0), qd.varpro(peak, y, x0, basis_jac=peak_jac)
    assert fit.success
    assert exact.success
    assert np.abs(fit.x - exact.x).max() < 1e-7 * width
    assert_close(fit.stderr_x, exact.stderr_x, 1e-6)


def test_a_model_with_no_linear_part():
    fit = qd.varpro(
        lambda x: np.empty((60, 0)), np.sin(T), [1.2], offset=lambda x: np.sin(x * T)
    )
    assert fit.success
    assert fit.x == pytest.approx([1])


def test_a_step_that_overflows_is_rejected():
    overflows = []

    def basis(x):
        values = decays(x[:1]) * np.exp(1e5 * max(0.45 - x[0], 0))
        overflows.append(not np.isfinite(values).all())
        return values

    fit = qd.varpro(basis, decays([0.5])[:, 0], [5.0])
    assert any(overflows)
    assert fit.success
    assert fit.x == pytest.approx([0.5])


@pytest.mark.parametrize("rate", [0.0, 0.1, 1.0, 3.0, 30.0])
@pytest.mark.parametrize("jacobian", ["exact", "kaufman", "golub-pereyra"])
@pytest.mark.parametrize("basis_jac", [None, decays_jac])
def test_two_decays_started_at_the_same_rate(rate, jacobian, basis_jac):
    fit = qd.varpro(decays, Y, [rate, rate], basis_jac=basis_jac, jacobian=jacobian)
    if fit.success or rate == 1:
        assert_close(np.sort(fit.x), qd.varpro(decays, Y, START).x, 1e-6)
    else:
        assert "another start" in fit.message


def with_dead_parameter(x):
    return decays(x[:2])


FAILURES = {
    "no effect": ("does not determine", with_dead_parameter, [1, 2, 3], {}),
    "scale only": ("does not determine", lambda x: x[2] * decays(x[:2]), [1, 2, 3], {}),
    "plateau": ("does not determine", decays, [1, 1e6], {}),
    "same columns": ("column 1 of the basis", lambda x: decays([x[0], x[0]]), [1], {}),
    "limit": ("limit of 2 evaluations", decays, START, {"max_nfev": 2}),
    "callback": ("callback stopped", decays, START, {"callback": lambda x, rss: True}),
    "wrong sign": (
        "derivative may be wrong",
        decays,
        START,
        {"basis_jac": lambda x: {k: -v for k, v in decays_jac(x).items()}},
    ),
    "edge of the domain": (
        "stalled",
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


def test_the_callback_sees_a_falling_rss():
    seen = []
    fit = qd.varpro(decays, Y, START, callback=lambda x, rss: seen.append(rss))
    assert len(seen) == fit.njev
    assert seen[-1] == pytest.approx(fit.rss)
    assert (np.diff(seen) <= 1e-12).all()


def test_loose_tolerances_end_sooner():
    tight = qd.varpro(decays, Y, START)
    for name in "ftol", "xtol", "gtol":
        loose = qd.varpro(decays, Y, START, **{name: 1e-2})
        assert loose.success
        assert loose.nfev < tight.nfev


def test_fifty_peaks_with_two_almost_on_top_of_each_other():
    t = np.linspace(0, 102, 2000)
    centres = np.arange(2.0, 102, 2)
    centres[25] = centres[24] + 0.1
    truth = np.r_[centres, np.full(50, 0.5)]

    def peaks(x):
        return np.exp(-(((t[:, None] - x[:50]) / x[50:]) ** 2))

    def peaks_jac(x):
        u = (t[:, None] - x[:50]) / x[50:]
        slope = 2 * u * np.exp(-u * u) / x[50:]
        by_centre = {(j, j): slope[:, j] for j in range(50)}
        return by_centre | {(50 + j, j): slope[:, j] * u[:, j] for j in range(50)}

    noise = 1e-3 * random(t.shape)
    y = peaks(truth) @ (1 + np.abs(random((50,)))) + noise
    tracemalloc.start()
    fit = qd.varpro(peaks, y, truth + 0.02 * random((100,)), basis_jac=peaks_jac)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.rss <= noise @ noise
    assert np.abs(np.delete(fit.x[:50] - centres, [24, 25])).max() < 1e-3
    assert peak < 100 * 2000 * 50 * 8, "as large as the dense derivative"


def test_ten_thousand_curves_never_form_their_jacobian():
    t = np.linspace(0, 4, 256)
    y = decays(RATES, t) @ random((2, 10_000)) + 0.01 * random((256, 10_000))
    tracemalloc.start()
    fit = qd.varpro(lambda x: decays(x, t), y, START)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success
    assert (np.abs(fit.x - RATES) < 4 * fit.stderr_x).all()
    assert peak < 3.5 * y.nbytes


def call(basis=decays, y=Y, x0=START, **options):
    return lambda: qd.varpro(basis, y, x0, **options)


BAD = {
    "basis is not finite": call(lambda x: np.exp(-T[:, None] / x), x0=[0.0]),
    "offset is not finite": call(offset=lambda x: np.log(T)),
    "derivative of the basis": call(basis_jac=lambda x: np.full((2, 60, 2), np.nan)),
    "y contains NaN": call(y=np.r_[np.nan, Y[1:]]),
    "y has shape": call(y=Y.reshape(3, 4, 5)),
    "too few rows": call(lambda x: decays(x)[:3], Y[:3]),
    "sigma must be positive": call(sigma=T),
    "sigma has shape": call(sigma=T[1:]),
    "positive definite": call(sigma=-np.eye(60)),
    r"basis\(x\) has shape \(2, 60\)": call(lambda x: decays(x).T),
    r"basis\(x\) has shape \(60,\)": call(lambda x: decays(x)[:, 0]),
    r"basis_jac\(x\) has shape": call(basis_jac=lambda x: np.ones((60, 2, 2))),
    r"the key \(2, 0\)": call(basis_jac=lambda x: {(2, 0): T}),
    r"offset\(x\) has shape": call(offset=lambda x: x),
    "without offset": call(offset_jac=decays),
    "x0 is array": call(x0=[np.nan, 1]),
    "x0 is complex": call(x0=[1j, 1]),
    "outside the bounds": call(bounds=(1.5, 9)),
    "bounds must be a pair": call(bounds=([0, 0, 0], 9)),
    "below its upper": call(bounds=(1, 1)),
    "jacobian='newton'": call(jacobian="newton"),
    "ftol is -1": call(ftol=-1),
    "Pass a function": call(basis=decays(START)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()

"""varpro_batch against curve_fit and against varpro, with every option."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import curve_fit

import qr_wy_diff as qd
from qr_wy_diff import FitStatus
from qr_wy_diff._varpro import blocks
from qr_wy_diff._varpro.solver import search

from ..support.batches import (
    X0,
    T,
    assert_as_varpro,
    assert_same_fits,
    decays,
    decays_jac,
    image,
)
from ..support.common import random
from ..support.nist_models import MODELS, Fit


@pytest.mark.parametrize("basis_jac", [None, decays_jac])
@pytest.mark.parametrize("absolute", [False, True])
def test_each_fit_agrees_with_curve_fit(basis_jac, absolute):
    y, truth = image((5, 8))
    sigma = 0.02 * (1 + random(y.shape, seed=3) ** 2)
    options = {"weights": 1 / sigma, "absolute_sigma": absolute, "basis_jac": basis_jac}
    fits = qd.varpro_batch(decays, y, X0, **options)
    assert (fits.status == FitStatus.CONVERGED).all()
    assert fits.success.all()

    def model(t, *p):
        return np.array(decays(p[:2])).T @ p[2:]

    for i in np.ndindex(5, 8):
        best, cov = curve_fit(model, T, y[i], truth[i], sigma[i], absolute)
        errors = np.sqrt(cov.diagonal())
        assert (np.abs(np.r_[fits.x[i], fits.coef[i]] - best) < 3e-3 * errors).all()
        np.testing.assert_allclose(
            np.r_[fits.stderr_x[i], fits.stderr_coef[i]], errors, 1e-3
        )
        np.testing.assert_allclose(fits.cov_x[i], cov[:2, :2], 2e-3)
        assert fits.rss[i] == pytest.approx(
            (((y[i] - model(T, *best)) / sigma[i]) ** 2).sum()
        )


def test_ordinary_curves_need_no_measured_jacobian(monkeypatch):
    monkeypatch.setattr(search, "_measured_round", None)
    for basis_jac in None, decays_jac:
        fits = qd.varpro_batch(decays, image((2000,))[0], X0, basis_jac=basis_jac)
        assert (fits.status == FitStatus.CONVERGED).all()
        assert fits.nfev.max() < 10


FEATURES = "weights", "gaps", "bounds", "fixed", "args", "offset", "basis_jac"
SETS = [
    *itertools.combinations(FEATURES, 1),
    *itertools.combinations(FEATURES, 6),
    FEATURES,
]


@pytest.mark.parametrize("features", SETS, ids="+".join)
def test_every_option_means_what_it_does_in_varpro(features):
    shape = 2, 4, len(T)
    stretch = 1 + ("args" in features) * 0.1 * random((2, 4), seed=4)
    t = T * stretch[..., None]

    def basis(x, t=T, gain=1):
        return [gain * np.exp(-x[0] * t), np.exp(-x[1] * t), np.cos(x[2] * t), 1]

    def basis_jac(x, t=T, gain=1):
        columns = basis(x, t, gain)
        return {
            (0, 0): -t * columns[0],
            (1, 1): -t * columns[1],
            (2, 2): -t * np.sin(x[2] * t),
        }

    def offset(x, t=T, gain=1):
        return 0.3 * np.sin(x[2] * t)

    truth, options = np.array([0.5, 3, 5]), {}
    y = sum(c * column for c, column in zip([2, 5, 1, 0.02], basis(truth, t), strict=True))
    y = y + ("offset" in features) * offset(truth, t) + 0.01 * random(shape)
    bounds, coef_bounds = (
        np.tile([[-np.inf], [np.inf]], 3),
        np.tile([[-np.inf], [np.inf]], 4),
    )
    if "weights" in features:
        options["weights"] = (1 + random(shape, seed=1) ** 2) * (
            random(shape, seed=2) < 1.5
        )
    if "gaps" in features:
        y[random(shape, seed=3) > 1.5], options["nan_policy"] = np.nan, "omit"
    if "bounds" in features:
        bounds[1, 0], coef_bounds[0], coef_bounds[0, 3] = 0.5, 0, 0.02
    if "fixed" in features:
        bounds[:, 1], coef_bounds[:, 2] = 3, 1
    given = {"args": (t, stretch), "offset": offset, "basis_jac": basis_jac}
    options |= {name: value for name, value in given.items() if name in features}
    x0 = np.array([0.45, 3, 5.1]) + [0.01, 0, 0.05] * random((2, 4, 3))
    fits = assert_as_varpro(basis, y, x0, bounds=bounds, coef_bounds=coef_bounds, **options)
    assert (fits.status == FitStatus.CONVERGED).all()
    if "bounds" in features:
        assert (fits.x[..., 0] == 0.5).any() or (fits.coef[..., 3] == 0.02).any()


def waves(x):
    return [np.exp((-x[0] + 1j * x[1]) * T), 1]


# A model, its data, the start and options.
KINDS = {
    "complex": (
        waves,
        (1 + 2j) * waves([0.7, 5])[0] + 0.02 * random((6, 24), complex),
        [1, 4.7],
        {},
    ),
    "a complex basis for real data": (
        lambda x: [np.exp(1j * x[0] * T), np.exp(-1j * x[0] * T)],
        np.cos(3 * T + 1) + 0.02 * random((6, 24)),
        [2.9],
        {},
    ),
    "no linear part": (
        lambda x: np.empty((*np.shape(x[0])[:1], 24, 0)),
        np.sin(T) + 0.02 * random((6, 24)),
        [1.1],
        {"offset": lambda x: np.sin(x[0] * T)},
    ),
    "no free parameter": (decays, image((6,))[0], X0, {"bounds": (X0, X0)}),
    "a constant offset": (decays, image((6,))[0] + T, X0, {"offset": T}),
    "equal rates at the start": (decays, image((6,))[0], [1, 1], {}),
    "a start at zeros": (lambda x: decays(np.exp(x)), image((6,))[0], [0, 0], {}),
    "counts": (decays, (1000 * image((6,))[0] + 99).astype("u2"), X0, {"offset": 99}),
    "tiny data": (decays, 1e-140 * image((6,))[0], X0, {}),
    "huge and tiny columns": (
        lambda x: [1e-120 * decays(x)[0], 1e120 * decays(x)[1]],
        image((6,))[0],
        X0,
        {"coef_bounds": (0, None)},
    ),
    "a line far from zero": (
        lambda x: [np.exp(-(((T + 1e8 - x[0]) / x[1]) ** 2)), 1],
        np.exp(-((T - 2) ** 2)) + 0.02 * random((6, 24)),
        [1e8 + 1.8, 1.2],
        {},
    ),
    "a period on a distant axis": (
        lambda x: [np.sin(x[0] * (T + 300)), np.cos(x[0] * (T + 300))],
        np.sin(3 * T) + 0.02 * random((6, 24)),
        [2.9],
        {},
    ),
    "a basis in single precision": (
        lambda x: [column.astype("f4").astype("f8") for column in decays(x)],
        image((6,))[0].astype("f4"),
        X0,
        {},
    ),
    "six parameters": (
        lambda x: [np.exp(-(((T - x[i]) / x[i + 3]) ** 2)) for i in range(3)],
        sum(np.exp(-(((T - c) / 0.4) ** 2)) for c in (0.8, 2, 3.2))
        + 0.02 * random((6, 24)),
        [0.7, 2.1, 3.1, 0.5, 0.5, 0.3],
        {},
    ),
}


@pytest.mark.parametrize(("basis", "y", "x0", "options"), KINDS.values(), ids=KINDS)
def test_hard_and_odd_models(basis, y, x0, options):
    fits = assert_as_varpro(basis, y, x0, **options)
    assert (fits.status == FitStatus.CONVERGED).all()


@pytest.mark.parametrize("name", MODELS)
def test_nist_from_the_nearer_start(name):
    fit = Fit(name, 1)

    def one_by_one(function):
        return function and (lambda x: np.stack([function(one) for one in x[..., 0].T]))

    offset = fit.offset and (lambda x: fit.offset(x) + 0 * fit.y)
    fits = qd.varpro_batch(one_by_one(fit.basis), fit.y, fit.x0, offset=one_by_one(offset))
    errors = fit.in_nist_order(fits.stderr_x, fits.stderr_coef)
    assert fits.status == FitStatus.CONVERGED
    if name != "Lanczos1":  # Its noise is the rounding of its data.
        assert (
            np.abs(fit.in_nist_order(fits.x, fits.coef) - fit.data.certified)
            < 1e-2 * errors
        ).all()
        assert fit.digits(fits)[1] > 2


def test_exact_curves():
    y, truth = image((50,), noise=0)
    fits = qd.varpro_batch(decays, y, X0)
    assert (fits.status == FitStatus.CONVERGED).all()
    np.testing.assert_allclose(np.c_[fits.x, fits.coef], truth, 1e-9)


def spoil(y, weights, x0):
    """Yield the status of each curve that is spoilt, from the first on."""
    y[0], y[1, 3], y[2, 3], y[3] = np.nan, np.nan, np.inf, 0
    yield from ["INVALID_INPUT"] * 3 + ["NO_SIGNAL"]
    weights[4], weights[5, 3:], weights[6, 0], weights[7, 0] = 0, 0, -1, np.nan
    yield from ["TOO_FEW_POINTS"] * 2 + ["INVALID_INPUT"] * 2
    x0[8], x0[9], x0[10], x0[11] = np.nan, -999, -500, [1, 1e6]
    yield from ["INVALID_INPUT", "INVALID_INPUT", "NOT_FINITE", "UNDETERMINED"]
    y[12] = (1 + T - T * T / 9) * np.exp(-T)
    yield "DEPENDENT_COLUMNS"


def test_a_bad_curve_gets_its_status_and_changes_no_neighbour():
    y, x0 = image((60,))[0], np.tile(X0, (60, 1))
    weights, options = np.ones_like(y), {"bounds": (-600, None)}
    clean = qd.varpro_batch(decays, y, x0, weights=weights, **options)
    expected = list(spoil(y, weights, x0))
    y[13:30] = random((17, len(T)))
    fits = qd.varpro_batch(decays, y, x0, weights=weights, **options)
    assert [FitStatus(status).name for status in fits.status[:13]] == expected
    assert not fits.success[:13].any()
    never_started = fits.status >= FitStatus.NOT_FINITE
    for field in fits.x, fits.coef, fits.rss, fits.stderr_x, fits.stderr_coef, fits.cov_x:
        assert (np.isnan(field).reshape(60, -1) == never_started[:, None]).all()
    assert np.isinf(fits.stderr_x[[3, 11, 12], 1]).all()
    assert_same_fits(fits, clean, slice(30, None), tolerance=1e-9)
    # Noise may have a minimum too, but none that would pass for two decays.
    noise = slice(13, 30)
    assert not fits.success[noise].all()
    assert (np.abs(fits.coef[noise]) < 4 * fits.stderr_coef[noise]).all()
    assert "INVALID_INPUT              7" in str(fits)


def test_one_fit_loses_a_column_while_the_others_meet_a_bound():
    y, is_seen = image((4,))[0], np.array([1.0, 0, 1, 1])

    def basis(x, is_seen):
        return [*decays(x), is_seen * T]

    options = {"args": (is_seen,), "coef_bounds": (None, [9, 2, 9])}
    fits = assert_as_varpro(basis, y, X0, **options)
    assert (fits.coef[:, 1] == 2).all()
    assert fits.status.tolist() == [0, FitStatus.LOST_TERM, 0, 0]


def test_a_curve_of_nan_has_too_few_points_once_they_are_omitted():
    y = image((3,))[0]
    y[1] = np.nan
    for data, policy in (y, "omit"), (np.ma.masked_invalid(y), "raise"):
        fits = qd.varpro_batch(decays, data, X0, nan_policy=policy)
        assert fits.status.tolist() == [0, FitStatus.TOO_FEW_POINTS, 0]


def test_a_mask_spares_the_work():
    y, mask, seen = image((4, 5))[0], random((4, 5)) > 0, []

    def basis(x, inside):
        seen.append(inside)
        return decays(x)

    fits = qd.varpro_batch(basis, y, X0, args=(mask,), weights=mask[..., None])
    assert (fits.status == np.where(mask, 0, FitStatus.TOO_FEW_POINTS)).all()
    assert all(inside.all() for inside in seen[5:]), "but for the calls that show the shape"
    assert_same_fits(fits, qd.varpro_batch(decays, y, X0), mask)


@pytest.mark.parametrize("factor", [4, 2, 0.5, 0.01, -1])
def test_a_derivative_that_is_wrong_for_some_curves(factor):
    factors = np.array([1, factor, 1, factor])
    fits = qd.varpro_batch(
        lambda x, factor: decays(x),
        image((4,))[0],
        X0,
        args=(factors,),
        basis_jac=lambda x, factor: {key: factor * v for key, v in decays_jac(x).items()},
    )
    assert fits.status.tolist() == [0, FitStatus.WRONG_DERIVATIVE] * 2


def test_the_limit_and_the_bounds_hold_for_every_fit():
    def basis(x):
        assert ((x >= 0.45) & (x <= 3)).all()
        return decays(x)

    y = image((40,))[0]
    fits = qd.varpro_batch(basis, y, X0, bounds=(0.45, 3), max_nfev=2)
    assert fits.nfev.max() == 2
    assert (fits.status == FitStatus.MAX_NFEV).sum() > 30
    assert qd.varpro_batch(basis, y, X0, bounds=(0.45, 3)).success.all()


@pytest.mark.parametrize("shape", [(7, 5, 3), (2, 50), (105,)])
def test_blocks_and_tiles_change_nothing(shape, monkeypatch):
    y = np.asfortranarray(image(shape)[0])
    options = {
        "weights": 1 + random((*shape[1:], 1)) ** 2,
        "args": (1 + 0.1 * random(shape),),
    }
    whole = qd.varpro_batch(lambda x, s: decays(x * s), y, X0, **options)
    monkeypatch.setattr(blocks, "_BLOCK", 40 * 4 * len(T))
    monkeypatch.setattr(blocks, "_SLICE", 9 * len(T))
    sizes = []

    def basis(x, s):
        sizes.append(x.shape[1])
        return decays(x * s)

    assert_same_fits(qd.varpro_batch(basis, y, X0, **options), whole, ..., 1e-9)
    assert max(sizes) == 9


def test_memory_beyond_the_input_and_the_result_is_flat(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 1000 * 4 * len(T))
    extra = []
    for rows in 2, 16:
        y = image((rows, 1002))[0].astype("f4")[:, 1:-1]
        tracemalloc.start()
        fits = qd.varpro_batch(decays, y, X0, weights=np.ones((rows, 1, len(T))))
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        extra.append(peak - kept)
        assert fits.success.all()
    assert extra[1] < 1.1 * extra[0]

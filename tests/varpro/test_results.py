"""Active bounds, degrees of freedom, covariances, predictions, and bounds for each fit."""

import pickle

import numpy as np
import pytest
from array_api_compat import array_namespace

import qr_wy_diff as qd

from ..support import batches
from ..support.common import assert_close, random
from ..support.fits import START, T, Y, decays, drift, each_function, wave_data, waves
from ..support.libraries import LIBRARIES, Dask
from ..support.nist_models import complex_step

NEW = np.linspace(-1, 6, 9)


def columns(x, t=T):
    return [np.exp(-x[0] * t), np.exp(-x[1] * t)]


@each_function
def test_what_is_on_a_bound_is_flagged(varpro):
    fit = varpro(columns, Y, [0.3, 2], bounds=(0, [0.4, 9]), coef_bounds=([1.9, 0], None))
    assert (fit.x[0], fit.coef[0], fit.dof) == (0.4, 1.9, 56)
    assert (fit.active_x.tolist(), fit.active_coef.tolist()) == ([1, 0], [-1, 0])
    fixed = varpro(columns, Y, [0.5, 2], bounds=(0.5, [0.5, 9]), coef_bounds=([0, 5], 5))
    assert (fixed.active_x.any(), fixed.active_coef.any(), fixed.dof) == (False, False, 58)


def test_printing_marks_the_bounds():
    options = {"bounds": (0, [0.4, 9]), "coef_bounds": ([1.9, 0], None)}
    lines = str(qd.varpro(columns, Y, [0.3, 2], **options)).splitlines()[2:]
    marks = [line.partition("(")[2] for line in lines]
    assert marks == ["on its upper bound)", "", "on its lower bound)", ""]
    many = qd.varpro(columns, np.tile(Y, (12, 1)).T, [0.3, 2], **options)
    assert "(2, 12), 12 on a bound" in str(many)
    text = " ".join(str(qd.varpro_batch(columns, [Y, Y], [0.3, 2], **options)).split())
    assert text.endswith("x[0] on a bound 2 coef[0] on a bound 2")


def test_the_degrees_of_freedom_count_real_numbers_that_are_kept():
    y = np.where(T[:, None] > [3, 9, 9], np.nan, wave_data(3))
    fit = qd.varpro(waves, y, [0.6, 5.1, 1.2], offset=drift, nan_policy="omit")
    assert fit.dof == 2 * (np.isfinite(y).sum() - 6) - 3
    assert fit.active_coef.shape == fit.coef.shape


@each_function
@pytest.mark.parametrize(
    "t", [NEW, NEW[:2], NEW[3:4]], ids=["9", "as many as columns", "1"]
)
def test_a_prediction_against_the_exact_jacobian(varpro, t):
    def offset(x, t=T):
        return x[2] * t

    def curve(p):
        return decays(p[:2], t) @ p[3:] + offset(p, t)

    fit = varpro(columns, Y + 0.1 * T, [*START, 0], offset=offset)
    value, stderr = fit.predict(lambda x: columns(x, t), offset=lambda x: offset(x, t))
    J = complex_step(curve)(p := np.r_[fit.x, fit.coef])
    np.testing.assert_allclose(value, curve(p))
    np.testing.assert_allclose(
        stderr, np.sqrt(np.einsum("ji,jk,ki->i", J, fit.cov, J)), 1e-6
    )
    with pytest.raises(ValueError, match="offset is missing"):
        fit.predict(columns)
    with pytest.raises(ValueError, match="1 columns, but the fit has 2"):
        fit.predict(lambda x: columns(x)[:1], offset=0)


def test_a_prediction_of_many_complex_curves_is_their_fit():
    y = wave_data(3)
    fit = qd.varpro(
        waves, y, [0.6, 5.1, 1.2], offset=drift, weights=1 + random(y.shape) ** 2
    )
    value, stderr = pickle.loads(pickle.dumps(fit)).predict(waves, offset=drift)
    assert_close((value, stderr), (y - fit.residual, fit.stderr_fit()), 1e-6)


@each_function
def test_a_band_on_julian_dates_is_that_of_the_centred_axis(varpro):
    def band(origin):
        def basis(x, t=6 * T):
            return [np.sin(x[0] * (origin + t)), np.cos(x[0] * (origin + t)), 1]

        fit = varpro(basis, np.sin(17 * T) + 0.1 * random(T.shape), [2.83])
        return fit.predict(lambda x: basis(x, 6 * NEW))

    assert_close(band(2454294.5), band(0), 5e-2)


@each_function
def test_a_prediction_keeps_to_the_bounds_and_passes_on_nan(varpro):
    def basis(x, t=T):
        assert (x[0] <= 0.4).all()
        return columns(x, t)

    fit = varpro(basis, Y, [0.3, 2], bounds=(0, [0.4, 9]))
    value, stderr = fit.predict(lambda x: basis(x, np.where(NEW > 5, np.nan, NEW)))
    whole = fit.predict(lambda x: basis(x, NEW))
    assert np.isnan([value[-2:], stderr[-2:]]).all()
    assert_close((value[:-2], stderr[:-2]), tuple(x[:-2] for x in whole), 1e-6)


@each_function
def test_a_fit_without_errors_has_no_band(varpro):
    fit = varpro(columns, (1 + T) * np.exp(-T) - T * T * np.exp(-T) / 9, START)
    value, stderr = fit.predict(columns)
    assert np.isfinite(value).all()
    assert np.isinf([stderr[0], *fit.cov.flat]).all()


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_covariances_and_bands_of_a_batch_are_those_of_single_fits(is_complex):
    y, stretch = batches.image((2, 3))[0], 1 + 0.1 * random((2, 3))
    y = y * np.exp(1j) + 0.02j * random(y.shape) if is_complex else y
    y[0, 0] = np.nan

    def basis(x, stretch, t=batches.T):
        return columns(x, stretch * t)

    options = {"bounds": ([0, 0, 1], [9, 9, 1])}
    fits = qd.varpro_batch(basis, y, [0.7, 2, 1], args=(stretch,), **options)
    bands = fits.predict(lambda x, s: basis(x, s, NEW), args=(stretch,))
    assert np.isnan([*fits.cov[0, 0].flat, *bands[0][0, 0], *bands[1][0, 0]]).all()
    for i in (0, 1), (1, 2):
        fit = qd.varpro(lambda x, i=i: basis(x, stretch[i]), y[i], [0.7, 2, 1], **options)
        assert_close(fits.cov[i], fit.cov, 2e-3)
        assert_close(
            tuple(x[i] for x in bands), fit.predict(basis, args=(stretch[i], NEW)), 2e-3
        )
        assert fits.dof[i] == fit.dof


def test_each_fit_has_its_own_bounds():
    y = batches.image((6,))[0]
    low, high, least = np.zeros((6, 2)), np.full((6, 2), np.inf), np.zeros((6, 2))
    high[1, 0], low[2, 1], high[2, 1], least[3, 0], low[4, 0] = 0.2, 2, 2, 3.5, np.nan
    x0, most, seen = [0.1, 2], np.where(np.arange(6)[:, None] == 5, -1, 9), []

    def basis(x, low, high):
        x, low, high = x[..., 0].T, np.nan_to_num(low), high
        seen.append(((low <= x) & (x <= high) | np.isnan(x)).all())
        return batches.decays(x.T[..., None])

    options = {"bounds": (low, high), "coef_bounds": (least, most)}
    fits = qd.varpro_batch(basis, y, x0, args=(low, high), **options)
    assert all(seen)
    assert fits.status.tolist() == [0] * 4 + [qd.FitStatus.INVALID_INPUT] * 2
    for i in range(4):
        own = {name: (a[i], b[i]) for name, (a, b) in options.items()}
        fit = qd.varpro(batches.decays, y[i], x0, **own)
        for name in "x", "coef", "cov", "active_x", "active_coef", "dof":
            found = getattr(fits, name)[i]
            np.testing.assert_allclose(found, getattr(fit, name), 5e-3, err_msg=name)
    assert (fits.active_x[1, 0], fits.stderr_x[2, 1], fits.active_coef[3, 0]) == (1, 0, -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (np.zeros((5, 2)), None)}, r"bounds\[0\] has shape \(5, 2\).*\(3,\)"),
        ({"bounds": (0, np.ones((3, 3)))}, "bounds has 3 entries along its last axis"),
        ({"coef_bounds": (np.zeros((3, 4)), 9)}, "coef_bounds has 4 entries"),
        ({"bounds": (np.zeros(3), 9)}, r"leading axes of y \+ \(2,\)"),
    ],
)
def test_bounds_of_a_wrong_shape(options, message):
    with pytest.raises(ValueError, match=message):
        qd.varpro_batch(columns, [Y] * 3, START, **options)


@pytest.mark.parametrize("name", ["strict", "cupy", "torch", "dask"])
def test_a_batch_on_each_library(name):
    library, y = LIBRARIES[name](), batches.image((4,))[0]
    high, small = (
        np.array([[0.2, 9], [9, 9], [9, 2.5], [9, 9]]),
        getattr(library, "chunks", library),
    )

    def results(put, put_small):
        def basis(x, t):
            return [array_namespace(t).exp(-x[i, ...] * t) for i in (0, 1)]

        t = put_small(batches.T)
        fits = qd.varpro_batch(
            lambda x: basis(x, t), put(y), [0.1, 2], bounds=(0, put(high))
        )
        curves = fits.predict(basis, args=(put(np.tile(NEW, (4, 1))),))
        return fits.cov, *curves, fits.active_x, fits.dof

    found = results(library.put, small.put)
    if isinstance(library, Dask):
        assert all(hasattr(x, "dask") for x in found)
    assert_close(tuple(map(library.get, found)), results(np.asarray, np.asarray), 1e-4)


@pytest.mark.extended_if("dask-cupy")
def test_one_fit_on_each_library(xp):
    def basis(x, t):
        return [array_namespace(t).exp(-t * x[i]) for i in (0, 1)]

    t = xp.put(T)
    fit = qd.varpro(lambda x: basis(x, t), xp.put(Y), START)
    found = fit.predict(basis, args=(xp.put(NEW),))
    expected = qd.varpro(columns, Y, START).predict(columns, args=(NEW,))
    assert_close(tuple(map(xp.get, found)), expected, 1e-5)

"""With an empty x0 the model is linear, and has bounds, gaps, losses and errors."""

import numpy as np
import pytest
from scipy.optimize import least_squares, lsq_linear, nnls

import qr_wy_diff as qd

from ..support import nist
from ..support.common import assert_close, random
from ..support.fits import assert_converged, assert_status, each_function
from ..support.libraries import LIBRARIES, InJax

A, B = abs(random((25, 6))), random((40, 25), seed=1) + 0.5
NNLS = np.array([nnls(A, b)[0] for b in B])


@pytest.mark.parametrize("name", ["numpy", "strict", "cupy", "dask", "jax", "torch"])
def test_a_batch_is_nnls(name):
    library = LIBRARIES[name]()
    a = A if name == "dask" else library.put(A)
    fits = qd.varpro_batch(lambda x: a, library.put(B), [], coef_bounds=(0, None))
    assert library.get(fits.success).all()
    assert (fits.x.shape, fits.cov.shape) == ((40, 0), (40, 6, 6))
    assert_close(library.get(fits.coef), NNLS)
    assert (library.get(fits.active_coef) == np.where(NNLS == 0, -1, 0)).all()
    assert_close(library.get(fits.predict(lambda x: a[:4, :])[0]), NNLS @ A[:4].T)


def test_curves_of_one_fit_are_nnls():
    fit = qd.varpro(lambda x: A, B.T, [], coef_bounds=(0, None))
    assert_converged(fit)
    assert_close(fit.coef.T, NNLS)
    assert (fit.nfev, fit.dof) == (1, 40 * 19)
    assert "coef" in repr(fit)


@pytest.mark.parametrize("name", ["numpy", "jax"])
@pytest.mark.extended_if("jax")
def test_each_fit_may_have_its_own_wide_matrix_bounds_weights_and_gaps(name):
    library, rng = LIBRARIES[name](), np.random.default_rng(0)
    a, b = (
        rng.normal(size=(12, 30, 18)) * np.geomspace(1e-6, 1e6, 18),
        rng.normal(size=(12, 30)),
    )
    weights, high = rng.uniform(0.5, 2, b.shape), 0.2 / abs(a).mean(1)
    b[rng.random(b.shape) < 0.1] = np.nan
    fits = qd.varpro_batch(
        lambda x, a: a,
        library.put(b),
        (),
        args=(library.put(a),),
        weights=library.put(weights),
        nan_policy="omit",
        coef_bounds=(-high / 2, high),
    )
    assert library.get(fits.success).all()
    for i, kept in enumerate(~np.isnan(b)):
        scaled = (a[i] * weights[i, :, None] * high[i])[kept]
        best = lsq_linear(scaled, (b * weights)[i, kept], (-0.5, 1), "bvls")
        assert_close(library.get(fits.coef)[i] / high[i], best.x, 1e-10)
        assert library.get(fits.rss)[i] == pytest.approx(2 * best.cost)


@each_function
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_regression(varpro, loss):
    y = A @ np.arange(6) + 0.1 * B[0] + 30 * (np.arange(25) % 9 == 0)
    fit = varpro(lambda x: A, y, [], loss=loss, f_scale=0.2)
    best = least_squares(
        lambda c: A @ c - y, np.arange(6.0), loss=loss, f_scale=0.2, ftol=1e-14
    )
    assert_converged(fit)
    assert fit.rss == pytest.approx(2 * best.cost, 1e-7)
    assert (abs(fit.coef - best.x) < 0.01 * fit.stderr_coef).all()


@each_function
@pytest.mark.parametrize("name", nist.LINEAR)
def test_nists_certified_errors(varpro, name):
    data = nist.load("linear", name)
    fit = varpro(lambda x: nist.design_matrix(name, data), data.y, [])
    assert_converged(fit)
    assert nist.digits(fit.coef, data.certified) >= 5.5
    if data.stderr.all():
        assert nist.digits(fit.stderr_coef, data.stderr) >= 7
    else:  # The data is exact.
        assert (fit.stderr_coef < 1e-8 * abs(data.certified)).all()


@each_function
def test_dependent_columns_fail(varpro):
    assert_status(varpro(lambda x: A[:, [0, 1, 0]], B[0], []), "DEPENDENT_COLUMNS")


def test_nnls_has_the_derivative_of_scipys(fw):
    da, db = random(A.shape, seed=2), random(B.shape, seed=3)

    def solve(a, b):
        options = {"coef_bounds": (0, None), "differentiable": True}
        return qd.varpro_batch(lambda x: a, b, [], **options).coef

    def tangent(*arrays):
        return fw.func.jvp(solve, arrays[:2], arrays[2:])[1]

    found = fw.get(fw.compile(tangent)(*map(fw.put, (A, B, da, db))))
    ahead, back = (
        np.array([nnls(A + h * da, b)[0] for b in B + h * db]) for h in (1e-7, -1e-7)
    )
    assert_close(found, (ahead - back) / 2e-7, 1e-6)


def test_a_compiled_fit_keeps_filips_digits_and_tells_dependence_from_absence():
    fw, data = InJax(), nist.load("linear", "Filip")
    a = np.stack([nist.design_matrix("Filip", data)] * 3)
    a[1, :, 4], a[2, :, 4] = 0, a[2, :, 3] - a[2, :, 2]
    fits = qd.varpro_batch(lambda x, a: a, fw.put(np.stack([data.y] * 3)), [], args=(a,))
    names = [qd.FitStatus(int(status)).name for status in fits.status]
    assert names == ["CONVERGED", "LOST_TERM", "DEPENDENT_COLUMNS"]
    assert nist.digits(fw.get(fits.stderr_coef)[0], data.stderr) >= 6.5
    expected = qd.varpro(lambda x: np.delete(a[0], 4, 1), data.y, [])
    assert_close(np.delete(fw.get(fits.coef)[1], 4), expected.coef, 1e-6)

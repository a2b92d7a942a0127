"""The fits that the manual shows are right."""

import doctest
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares, root

from qr_wy_diff import FitStatus

from ..support.fits import NO_BOUNDS, assert_as_curve_fit, assert_converged

DOCS = Path(__file__).parents[2] / "docs"


def run_script(name):
    pytest.importorskip("matplotlib").use("agg")
    return runpy.run_path(str(DOCS / name))


def run_page(name):
    names = {}
    for example in doctest.DocTestParser().get_examples((DOCS / name).read_text("utf-8")):
        exec(example.source, names)
    return names


def test_the_spectrum():
    names = run_script("fit_spectrum.py")
    fit, counts = names["fit"], names["counts"]
    assert (np.abs(fit.x - [0.2, 0.35, 0.15]) < 3 * fit.stderr_x).all()
    assert fit.coef[2] == 0
    model = lambda x: np.column_stack(names["basis"](x)), lambda x: 0
    sigma = np.sqrt(counts + 1)
    assert_as_curve_fit(
        fit, counts, fit.x * 1.05, sigma, NO_BOUNDS, (0, np.inf), model=model
    )


def test_the_image():
    names = run_script("fit_image.py")
    fits, mask, spot, is_known = (names[x] for x in ("fits", "mask", "spot", "is_known"))
    is_dead = np.isnan(names["image"][..., 0])
    is_ordinary = mask & ~spot & ~is_dead
    assert (fits.status[~mask] == FitStatus.TOO_FEW_POINTS).all()
    assert (fits.status[mask & is_dead] == FitStatus.INVALID_INPUT).all()
    assert (fits.status[is_ordinary] == FitStatus.CONVERGED).all()
    assert set(fits.status[spot]) >= {FitStatus.CONVERGED, FitStatus.LOST_TERM}
    assert (is_known == is_ordinary).all()
    misses = (
        ((fits.x - np.stack(names["lifetimes"], -1))[is_ordinary])
        / fits.stderr_x[is_ordinary]
    )
    # They follow Student's distribution with 28 degrees of freedom.
    assert misses.std(axis=0) == pytest.approx(np.sqrt(28 / 26), 0.04)


def test_reweighting_finds_the_minimum_of_the_huber_loss():
    names = run_page("varpro.md")
    t, y, fit = names["t"], names["spiked"], names["robust"]
    options = {"loss": "huber", "f_scale": names["threshold"], "ftol": 1e-14, "xtol": 1e-14}
    best = least_squares(
        lambda p: p[1] * np.exp(-p[0] * t) + p[2] - y, [0.6, 2, 0.5], **options
    )
    assert_converged(fit)
    np.testing.assert_allclose(np.r_[fit.x, fit.coef], best.x, 1e-5)


def test_reweighting_finds_the_maximum_of_the_poisson_likelihood():
    names = run_page("batch.md")
    fits = names["poisson"]
    assert (fits.status == FitStatus.CONVERGED).all()
    found, errors = (
        np.dstack([fits.x, fits.coef]),
        np.dstack([fits.stderr_x, fits.stderr_coef]),
    )
    for i in np.flatnonzero(fits.coef[0, :, 1] > 0):
        t, counts = names["t"][0, i], names["counts"][0, i]

        def mean_and_jacobian(p, t=t):
            decay = np.exp(-p[0] * t)
            return p[1] * decay + p[2], np.array([-p[1] * t * decay, decay, 1 + 0 * t])

        def score(p, counts=counts):
            mean, J = mean_and_jacobian(p)
            return J @ (counts / mean - 1)

        best = root(score, found[0, i]).x
        mean, J = mean_and_jacobian(best)
        fisher = np.sqrt(np.linalg.inv(J / mean @ J.T).diagonal())
        assert (np.abs(found[0, i] - best) < 0.02 * fisher).all()
        np.testing.assert_allclose(errors[0, i], fisher, 0.02)


def test_the_table_and_the_docstring_have_every_status():
    page = (DOCS / "varpro.md").read_text("utf-8")
    for status in FitStatus:
        assert f"`{status.name}`" in page
        assert f"{status.name}\n" in FitStatus.__doc__

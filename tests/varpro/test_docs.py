"""The fits that the manual shows are right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize

import qr_wy_diff as qd
from qr_wy_diff import FitStatus

from ..support.fits import assert_converged
from ..support.libraries import InJax, InTorch
from ..support.spectra import SPECTRUM, robust_by_scipy

DOCS = Path(__file__).parents[2] / "docs"


def run_script(name):
    pytest.importorskip("matplotlib").use("agg")
    return runpy.run_path(str(DOCS / name))


def test_the_spectrum():
    names = run_script("fit_spectrum.py")
    fit, basis, x, coef = names["fit"], names["basis"], SPECTRUM.x, SPECTRUM.coef
    options = {"loss": "huber", "f_scale": 1.345 * 3, "bounds": (0, np.inf)}
    best = robust_by_scipy(basis, names["signal"], x, coef, **options)
    assert_converged(fit)
    assert fit.rss == pytest.approx(2 * best.cost)
    truth = np.column_stack(basis(x, names["fine"])) @ coef
    assert (abs(names["curve"] - truth) < 3 * names["error"]).all()
    assert 58 < names["fine"][names["error"].argmax()] < 64


def test_the_spots():
    names = run_script("fit_spots.py")
    assert names["fits"].success.all()
    assert abs(names["misses"].mean()) < 0.05
    assert names["misses"].std() == pytest.approx(1, 0.05)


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


def test_the_table_and_the_docstring_have_every_status():
    page = (DOCS / "varpro.md").read_text("utf-8")
    for status in FitStatus:
        assert f"`{status.name}`" in page
        assert f"{status.name}\n" in FitStatus.__doc__


@pytest.mark.slow
@pytest.mark.extended
def test_the_learned_times_determine_the_rates_as_well_as_theory_allows():
    jax = InJax().jax
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        learned = np.asarray(run_script("fit_times.py")["times"][-1])
    finally:
        InJax()
    rates = np.random.default_rng(0).uniform([0.3, 2.5], [1, 6], (200, 2))

    def cramer_rao(t):
        columns = np.exp(-rates[:, None, :] * abs(t[:, None]))
        J = np.concatenate([-abs(t[:, None]) * columns, columns], axis=2)
        return (np.sqrt(np.linalg.inv(J.mT @ J)[:, [0, 1], [0, 1]]) / rates).mean()

    even = np.linspace(0, 6, 12)
    assert cramer_rao(learned) < 0.6 * cramer_rao(even)
    assert cramer_rao(learned) < 1.05 * minimize(cramer_rao, learned).fun


def test_the_global_fit_is_that_of_all_the_parameters_at_once():
    InTorch()
    names = run_script("fit_global.py")
    y, t = names["simulate"](8), names["t"].numpy()
    fit = names["global_fit"](y)

    def basis(x):
        curves = (1 - np.exp(-t / x[0])) * np.exp(-x[1:, None] * t)
        return np.column_stack([block_diag(*curves).T, np.ones(y.numel())])

    options = {"sigma": 0.05, "absolute_sigma": True}
    whole = qd.varpro(basis, y.numpy().ravel(), [0.5] + [0.7] * 8, **options)
    errors = np.array([whole.stderr_x[0], whole.stderr_coef[-1]])
    assert_converged(fit)
    assert (abs(fit.x.numpy() - [whole.x[0], whole.coef[-1]]) < 0.01 * errors).all()
    np.testing.assert_allclose(fit.stderr_x, errors, 0.02)

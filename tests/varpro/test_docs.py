"""The fits that the manual shows are right."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from qr_wy_diff import FitStatus

from ..support.fits import assert_converged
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

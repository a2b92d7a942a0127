"""The fit that the manual plots is right."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from ..support.fits import NO_BOUNDS, assert_as_curve_fit


def test_the_script_behind_the_plot():
    pytest.importorskip("matplotlib").use("agg")
    names = runpy.run_path(str(Path(__file__).parents[2] / "docs/fit_spectrum.py"))
    fit, counts = names["fit"], names["counts"]
    assert (np.abs(fit.x - [0.2, 0.35, 0.15]) < 3 * fit.stderr_x).all()
    assert fit.coef[2] == 0
    model = lambda x: np.column_stack(names["basis"](x)), lambda x: 0
    sigma = np.sqrt(counts + 1)
    assert_as_curve_fit(
        fit, counts, fit.x * 1.05, sigma, NO_BOUNDS, (0, np.inf), model=model
    )

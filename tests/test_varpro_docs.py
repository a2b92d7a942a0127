"""The fit that the manual plots is right."""

import runpy
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def test_the_script_behind_the_plot(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    names = runpy.run_path(str(ROOT / "docs/fit_decays.py"))
    assert names["fit"].success
    assert (np.abs(names["fit"].x - [0.6, 4.0]) < 3 * names["fit"].stderr_x).all()

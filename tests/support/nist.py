"""NIST's Statistical Reference Datasets, read from the folder in QR_WY_DIFF_NIST."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

VARIABLE = "QR_WY_DIFF_NIST"
HOW_TO_GET = (
    "NIST's data is absent. Download it from https://www.itl.nist.gov/div898/strd/ and "
    f"set {VARIABLE} to its folder, as docs/maintaining.md describes."
)
LINEAR = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
LINEAR += [f"Wampler{i}" for i in range(1, 6)]


class Dataset(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray
    rss: float | None


def available():
    return VARIABLE in os.environ and Path(os.environ[VARIABLE]).is_dir()


def load(kind, name):
    """Return the problem `name` from the subfolder "linear" or "nonlinear"."""
    if not available():
        pytest.skip(HOW_TO_GET)
    lines = (Path(os.environ[VARIABLE]) / kind / f"{name}.dat").read_text().splitlines()
    head = "\n".join(lines[:60])
    data = np.loadtxt(lines[60:], ndmin=2)
    table = np.loadtxt(re.findall(r"^ *(?:B\d+ |b\d+ *=)(.*\d) *$", head, re.M), ndmin=2)
    rss = re.search(r"Residual(?: Sum of Squares:| +\d+) +(\S+)", head)
    x = data[:, 1] if data.shape[1] == 2 else data[:, 1:]
    return Dataset(data[:, 0], x, table[:, :-2].T, *table[:, -2:].T, rss and float(rss[1]))


def design_matrix(name, data):
    if name == "Longley":
        return np.column_stack([np.ones(len(data.y)), data.x])
    if name.startswith("NoInt"):
        return data.x[:, None]
    return np.vander(data.x, len(data.certified), increasing=True)


def digits(actual, certified):
    """Return the number of correct digits in the worst entry."""
    return -np.log10(max(np.max(np.abs(actual / certified - 1)), 1e-15))

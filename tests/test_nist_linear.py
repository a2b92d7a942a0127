"""NIST's 11 linear problems, solved through apply_q."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular

import qr_wy_diff as qd

from .support import nist

PROBLEMS = ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius"]
PROBLEMS += [f"Wampler{i}" for i in range(1, 6)]


def design_matrix(name, data):
    if name == "Longley":
        return np.column_stack([np.ones(len(data.y)), data.x])
    if name.startswith("NoInt"):
        return data.x[:, None]
    return np.vander(data.x, len(data.certified), increasing=True)


def solve_both_ways(a, y):
    factors = qd.qr_wy(a)
    ours = solve_triangular(factors.R, qd.apply_q(factors, y, adjoint=True)[: a.shape[1]])
    Q, R = np.linalg.qr(a)
    return ours, solve_triangular(R, Q.T @ y)


@pytest.mark.parametrize("name", PROBLEMS)
def test_as_accurate_as_numpy(name):
    data = nist.load("linear", name)
    a = design_matrix(name, data)
    # One order of the rows can be lucky by a digit, so compare over several.
    orders = [np.random.default_rng(seed).permutation(len(a)) for seed in range(20)]
    found = [
        [nist.digits(x, data.certified) for x in solve_both_ways(a[order], data.y[order])]
        for order in [slice(None), *orders]
    ]
    ours, numpy = np.median(found, axis=0)
    assert ours >= numpy - 0.5
    assert found[0][0] >= max(numpy - 1, 5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_design_has_a_derivative(name):
    a = design_matrix(name, nist.load("linear", name))
    (_, R), (_, dR) = qd.qr_jvp(a, a)
    np.testing.assert_allclose(dR.diagonal(), R.diagonal(), rtol=1e-5)

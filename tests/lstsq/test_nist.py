"""NIST's 11 linear problems, solved by lstsq and through apply_q."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular

import qr_wy_diff as qd

from ..support import nist
from ..support.common import random
from ..support.least_squares import reference


def solve_three_ways(a, y):
    factors = qd.qr_wy(a)
    ours = solve_triangular(factors.R, qd.apply_q(factors, y, adjoint=True)[: a.shape[1]])
    Q, R = np.linalg.qr(a)
    return qd.lstsq(a, y).x, ours, solve_triangular(R, Q.T @ y)


@pytest.mark.parametrize("name", nist.LINEAR)
def test_as_accurate_as_numpy(name):
    data = nist.load("linear", name)
    a = nist.design_matrix(name, data)
    # One order of the rows can be lucky by a digit, so compare over several.
    orders = [np.random.default_rng(seed).permutation(len(a)) for seed in range(20)]
    found = [
        [nist.digits(x, data.certified) for x in solve_three_ways(a[order], data.y[order])]
        for order in [slice(None), *orders]
    ]
    *ours, numpy = np.median(found, axis=0)
    assert min(ours) >= numpy - 0.5
    assert min(found[0][:2]) >= max(numpy - 1, 5)


@pytest.mark.parametrize(("name", "digits"), [("Filip", 6.5), ("Pontius", 11)])
def test_lstsq_keeps_every_column(xp, name, digits):
    data, xp.chunk_shape = nist.load("linear", name), (30, -1)
    x, rss, rank = xp.call(qd.lstsq, nist.design_matrix(name, data), data.y)
    assert rank == len(data.certified)
    assert nist.digits(x, data.certified) >= digits
    assert nist.digits(rss, data.rss) >= digits


@pytest.mark.parametrize("name", ["Filip", "Pontius", "Longley"])
def test_the_derivative_of_lstsq(name):
    data = nist.load("linear", name)
    a, b = nist.design_matrix(name, data), data.y[:, None]
    da, db = a * random(a.shape), random(b.shape)
    _, _, dx, drss = reference(a, b, da, db, a.shape[1])
    found = qd.lstsq_jvp(a, b, da, db)[1]
    assert min(nist.digits(found[0], dx), nist.digits(found[1], drss)) >= 6


@pytest.mark.parametrize("name", nist.LINEAR)
def test_every_design_has_a_derivative(name):
    a = nist.design_matrix(name, nist.load("linear", name))
    (_, R), (_, dR) = qd.qr_jvp(a, a)
    np.testing.assert_allclose(dR.diagonal(), R.diagonal(), rtol=1e-5)

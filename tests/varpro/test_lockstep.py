"""The factorisations in lockstep, against LAPACK and SciPy on each matrix by itself."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from qr_wy_diff._backends import NUMPY
from qr_wy_diff._varpro.algebra import ONE_FIT, Lockstep, bounded, bounded_least_squares

from ..support.common import random

OPS = Lockstep(NUMPY)


def hard_matrices(rows, k):
    """Return Gaussian, graded, dependent, nearly dependent, diagonal and zero matrices."""
    M = random((12, rows, k))
    M[1] *= np.geomspace(1, 1e-40, k)
    M[2] *= np.geomspace(1, 1e-12, rows)[:, None]
    M[3, :, -1] = M[3, :, 0]
    M[4, :, -1] = M[4, :, 0] + 1e-9 * M[4, :, -1]
    M[5], M[6], M[7], M[8, :, 0] = np.eye(rows, k), 0, 1, 0
    M[9] = np.exp(-np.outer(np.linspace(0, 4, rows), np.linspace(1, 2, k)))
    return M


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


def last(x):
    return np.moveaxis(x, 0, -1)


every_shape = pytest.mark.parametrize(
    ("rows", "k"), [(1, 1), (2, 2), (4, 2), (3, 3), (9, 7)]
)


@every_shape
def test_the_svd(rows, k):
    M = hard_matrices(rows, k)
    U, singular, V_T = (np.moveaxis(x, -1, 0) for x in OPS.svd(last(M)))
    expected = np.linalg.svd(M, compute_uv=False)
    assert (np.abs(-np.sort(-singular) - expected) <= 1e-14 * expected[:, :1]).all()
    np.testing.assert_allclose(U * singular[:, None] @ V_T, M, atol=1e-14)
    np.testing.assert_allclose(V_T @ V_T.mT - np.eye(k), 0, atol=1e-14)
    is_real = singular > 1e-14 * expected[:, :1]
    U = U * is_real[:, None]
    np.testing.assert_allclose(U.mT @ U - np.eye(k) * is_real[:, None], 0, atol=1e-13)


@every_shape
def test_the_r_factor(rows, k):
    M = hard_matrices(rows, k)
    R, sizes = np.moveaxis(OPS.r_factor(last(M)), -1, 0), np.linalg.norm(M, axis=1)
    assert not np.tril(R, -1).any()
    assert (np.abs(R.mT @ R - M.mT @ M) <= 1e-13 * sizes[:, None] * sizes[..., None]).all()
    expected = np.linalg.qr(M[4], "r")
    np.testing.assert_allclose(abs(R[4].diagonal()), abs(expected.diagonal()), 1e-5)


@pytest.mark.parametrize(("rows", "k"), [(1, 1), (2, 2), (3, 6), (9, 7)])
@pytest.mark.parametrize("bounds", [(0, np.inf), (-0.3, 0.2), (0.1, 5)])
def test_bounded_least_squares(rows, k, bounds):
    M, b = hard_matrices(rows, k), random((12, rows), seed=1)
    low, high = (np.full((k, 1), side, float) for side in bounds)
    found = bounded_least_squares(OPS, last(M), last(b), low, high).T
    for A, z, x in zip(M, b, found, strict=True):
        best = lsq_linear(A, z, bounds, "bvls", 1e-15, max_iter=99).x
        for ours in x, bounded_least_squares(ONE_FIT, A, z, low[:, 0], high[:, 0]):
            assert ((bounds[0] <= ours) & (ours <= bounds[1])).all()
            assert np.linalg.norm(A @ ours - z) <= np.linalg.norm(A @ best - z) + 1e-8


def test_the_unbounded_minimum_settles_many_bounds_at_once(monkeypatch):
    A, b, steps, step = random((200, 30)), random((200,), seed=1), [], bounded._step
    monkeypatch.setattr(bounded, "_step", lambda *x: steps.append(0) or step(*x))
    box = np.full(30, -0.02), np.full(30, 0.02)
    x = bounded_least_squares(ONE_FIT, A, b, *box, np.linalg.lstsq(A, b)[0])
    np.testing.assert_allclose(x, lsq_linear(A, b, box, "bvls").x, atol=1e-12)
    assert (abs(x) == 0.02).sum() > 15 > len(steps)

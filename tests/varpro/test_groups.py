"""Differences by groups of parameters that move no column in common."""

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._varpro.model.groups import find_groups
from qr_wy_diff._varpro.separable import derivative

from ..support.common import random

LINES = 12
T = np.linspace(0, 10 * LINES, 30 * LINES)
CENTRES = 10 * np.arange(LINES) + 5 + 0.5 * random((LINES,))
TRUTH = np.r_[CENTRES, 1 + 0.1 * random((LINES,), seed=1)]
START = np.r_[CENTRES + 0.2 * random((LINES,), seed=2), np.ones(LINES)]
HEIGHTS, NOISE = np.linspace(1, 3, LINES), 0.02 * random(T.shape, seed=3)


def lorentzians(x, t=T):
    return 1 / (1 + ((t[:, None] - x[:LINES]) / x[LINES : 2 * LINES]) ** 2)


def resonances(x):
    return 1 / (1 + 1j * (T[:, None] - x[:LINES]) / x[LINES:])


def triangles(x):
    return np.maximum(0, 1 - abs(T[:, None] - x[:LINES]) / 3) ** 2 + lorentzians(x)


def with_shared_skew(x):
    return lorentzians(x) * (1 + x[-1] * np.tanh(T[:, None] - x[:LINES]))


def with_echoes(x):
    """A line reaches the next column once it is wider than at the start, as some end."""
    excess = np.maximum(x[LINES:] - 1.05, 0)
    return lorentzians(x) + np.roll(30 * excess**2 * lorentzians(x), 1, axis=1)


def job(basis=lorentzians, truth=TRUTH, x0=START, y=lambda y: y, **options):
    clean = basis(truth) @ HEIGHTS + options.get("offset", lambda x: 0)(truth)
    return basis, y((clean + NOISE).astype(np.result_type(basis(truth)))), x0, options


JULIAN = np.repeat([2454294.5, 0], LINES)
UNITS = np.geomspace(1e-9, 1e9, 2 * LINES)
JOBS = {
    "plain": job(),
    "far from zero": job(
        lambda x: lorentzians(x, T + JULIAN[0]), TRUTH + JULIAN, START + JULIAN
    ),
    "mixed units": job(lambda x: lorentzians(x / UNITS), TRUTH * UNITS, START * UNITS),
    "float32": job(lambda x: lorentzians(x).astype("float32")),
    "complex": job(resonances),
    "compact support": job(triangles),
    "widths on a bound": job(bounds=(np.repeat([-np.inf, 1], LINES), None)),
    "heights on a bound": job(coef_bounds=(0, 2.5)),
    "gaps and weights": job(
        y=lambda y: np.where(np.arange(len(T)) % 7, y, np.nan),
        weights=1 + T / 50,
        nan_policy="omit",
    ),
    "outliers": job(
        y=lambda y: y + 3 * (np.arange(len(T)) % 41 == 0), loss="huber", f_scale=0.03
    ),
    "several curves": job(y=lambda y: np.c_[y, 2 * y + NOISE[::-1]]),
    "an offset": job(
        truth=np.r_[TRUTH, 0.05], x0=np.r_[START, 0.04], offset=lambda x: np.exp(-x[-1] * T)
    ),
    "a shared parameter": job(with_shared_skew, np.r_[TRUTH, 0.1], np.r_[START, 0]),
    "a pattern that changes": job(with_echoes),
}


def counted_fit(basis, y, x0, options):
    """Return a fit, and the points at which it called the basis."""
    points = []

    def recorded(x):
        points.append(x.copy())
        return basis(x)

    return qd.varpro(recorded, y, x0, **options), np.array(points)


@pytest.mark.parametrize("name", JOBS)
def test_groups_save_calls_and_change_no_result(name, monkeypatch):
    fit, points = counted_fit(*JOBS[name])
    monkeypatch.setattr(derivative, "in_groups", lambda *_: {})
    expected, all_points = counted_fit(*JOBS[name])
    assert fit.success
    assert expected.success
    assert len(points) < 0.8 * len(all_points)
    assert (abs(fit.x - expected.x) <= 0.02 * np.nan_to_num(expected.stderr_x)).all()
    np.testing.assert_allclose(fit.stderr_x, expected.stderr_x, 3e-3)
    np.testing.assert_allclose(fit.stderr_coef, expected.stderr_coef, 3e-3)


def test_the_errors_are_those_of_the_exact_derivative():
    def basis_jac(x):
        u, widths = (T[:, None] - x[:LINES]) / x[LINES:], x[LINES:]
        slopes = 2 * u / widths * lorentzians(x) ** 2
        return {(j, j): slopes[:, j] for j in range(LINES)} | {
            (LINES + j, j): (u * slopes)[:, j] for j in range(LINES)
        }

    basis, y, x0, _ = JOBS["plain"]
    fit, exact = qd.varpro(basis, y, x0), qd.varpro(basis, y, x0, basis_jac=basis_jac)
    assert (abs(fit.x - exact.x) < 1e-3 * exact.stderr_x).all()
    np.testing.assert_allclose(fit.stderr_x, exact.stderr_x, 1e-5)


def test_the_model_is_never_called_outside_the_bounds():
    lower, upper = np.repeat([-np.inf, 0.95], LINES), np.repeat([np.inf, 1.0], LINES)
    fit, points = counted_fit(*job(bounds=(lower, upper)))
    assert fit.success
    assert {0.95, 1.0} <= set(fit.x)
    assert ((lower <= points) & (points <= upper)).all()


def test_no_two_members_of_a_group_share_a_column():
    rng = np.random.default_rng(0)
    pattern = tuple(tuple(np.flatnonzero(rng.random(30) < 0.08)) for _ in range(40))
    members, labels, _ = find_groups(pattern)
    for label in set(labels):
        columns = [j for i in members[labels == label] for j in pattern[i]]
        assert len(columns) == len(set(columns))
    assert find_groups(((0, 1),) * 40) is None

"""varpro's three Jacobians, against differences of the residuals that define them."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import qr_wy_diff as qd
from qr_wy_diff._varpro import blocks, fit
from qr_wy_diff._varpro.separable.evaluation import linearise
from qr_wy_diff._varpro.separable.jacobians import exact, golub_pereyra

from ..support.common import assert_close, random
from ..support.fits import (
    T,
    decays,
    drift,
    wave_data,
)

KINDS = "exact", "kaufman", "golub-pereyra"


def waves(x):
    """Return complex columns that share a parameter, so that their phases matter."""
    return np.exp(np.outer(T, [-x[0] + 1j * x[1], -0.2 + 0.7j * x[1]]))


class Started(Exception):
    pass


def project(function, *args, **options):
    """Return the problem that a call hands to the solver, and its first projection."""

    def stop(*given):
        raise Started(*given)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Started) as started:  # noqa: PT012
        patch.setattr(fit if function is qd.varpro else blocks, "solve_from", stop)
        function(*args, **options)
    return started.value.args[:2]


def normal_equations(problem, projection, kind):
    """Return [J^T J, J^T r], summed over the fits of a batch."""
    with np.errstate(all="ignore"):
        linear = linearise(problem, projection, None, True)[0]
        J, r = linear.K, linear.r
        if kind != "kaufman":
            jacobian = exact if kind == "exact" else golub_pereyra
            J, r = jacobian(problem, projection, linear)
    both = np.atleast_3d(np.concatenate([J, r[:, None]], axis=1) * problem.data.unit)
    return np.einsum("ijf,ikf->jk", both[:, :-1], both)


def columns_of(basis):
    """Return a basis as one that varpro_batch can call."""
    return lambda x: np.stack([basis(one) for one in x[..., 0].T])


def by_differences(kind, basis, target, x):
    """Return J^T J and J^T r for one curve, from a complete QR of all its rows."""

    def residual(p):
        A, z = basis(x if kind == "kaufman" else p), target(p)
        complement = np.linalg.qr(A, "complete").Q[:, A.shape[1] :]
        if kind == "kaufman":
            z = z - basis(p) @ np.linalg.lstsq(A, target(x))[0]
        r = complement.conj().T @ z
        return (complement @ r if kind == "golub-pereyra" else r).view(float)

    steps = 1e-6 * np.eye(len(x))
    J = np.column_stack([(residual(x + h) - residual(x - h)) / 2e-6 for h in steps])
    return np.c_[J.T @ J, J.T @ residual(x)]


@pytest.mark.parametrize("s", [1, 3, 20])
@pytest.mark.parametrize(
    ("kind", "case"),
    [*product(KINDS, ["plain", "weighted"]), *product(KINDS[1:], ["batch"])],
)
def test_each_jacobian_is_what_its_name_says(s, kind, case):
    y, x = wave_data(s), np.array([1.2, 4.0, 1.0])
    w = 1 + (case != "plain") * random(y.shape) ** 2
    if case == "batch":
        options = {"offset": columns_of(drift), "weights": w.T}
        start = project(qd.varpro_batch, columns_of(waves), y.T, x, **options)
    else:
        options = {"weights": w} if case == "weighted" else {}
        start = project(qd.varpro, waves, y, x, offset=drift, **options)
    expected = sum(
        by_differences(
            kind,
            lambda p, j=j: w[:, j, None] * waves(p),
            lambda p, j=j: w[:, j] * (y[:, j] - drift(p)),
            x,
        )
        for j in range(s)
    )
    assert_close(
        normal_equations(*start, kind), expected, 1e-6 if case == "batch" else 1e-7
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("s", [1, 20])
def test_a_coefficient_on_its_bound_leaves_the_span_but_not_the_model(s, kind):
    x = np.array([0.4, 1.5, 4.0])
    last = np.linspace(0, 4, s)
    y = decays([0.5, 1.6, 5]) @ np.stack([1 + last, 2 + 0 * last, last])
    bounds = [-np.inf, -np.inf, 1.5], np.inf
    expected, held = 0, 0
    for z in y.T:
        active = bool(lsq_linear(decays(x), z, bounds, "bvls").active_mask[2])
        held += active
        expected += by_differences(
            kind,
            lambda p, active=active: decays(p[: 3 - active]),
            lambda p, active=active, z=z: z - active * 1.5 * np.exp(-p[2] * T),
            x,
        )
    assert 0 < held < max(s, 2)
    calls = (qd.varpro, decays, y), (qd.varpro_batch, columns_of(decays), y.T)
    for call in calls[: 1 if kind == "exact" else 2]:
        start = project(*call, x, coef_bounds=bounds)
        assert_close(normal_equations(*start, kind), expected, 1e-6)


@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_the_bounded_coefficients_are_those_of_scipy(unit):
    x = np.geomspace(0.2, 9, 6)
    y = decays(x) @ random((6, 40)) + 0.05 * random((60, 40))
    bounds = np.array(
        [[0, 0, -np.inf, -0.3, 0.2, -np.inf], [np.inf, 1, 0.5, 0.3, 9, np.inf]]
    )
    problem, projection = project(qd.varpro, decays, y * unit, x, coef_bounds=bounds * unit)
    scale, coef = problem.data.unit / unit, projection.solution.coef[:, 0].T
    fits = [lsq_linear(decays(x), z, bounds, "bvls", 1e-14, max_iter=99) for z in y.T]
    assert_close(coef * scale, np.array([fit.x for fit in fits]), 1e-9)
    assert (projection.norm * scale) ** 2 == pytest.approx(2 * sum(f.cost for f in fits))

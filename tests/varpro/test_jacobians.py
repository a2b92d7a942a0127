"""varpro's three Jacobians, against differences of the residuals that define them."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from qr_wy_diff._api.operands import Operands
from qr_wy_diff._varpro.derivatives.jacobian import Derivatives
from qr_wy_diff._varpro.inputs.options import read_box
from qr_wy_diff._varpro.linear import coefficients
from qr_wy_diff._varpro.linear.projection import Projection, Separable
from qr_wy_diff._varpro.model.one_fit import Model

from ..support.common import assert_close, random
from ..support.fits import (
    T,
    decays,
    drift,
    wave_data,
    waves,
)

every_kind = pytest.mark.parametrize("kind", ["exact", "kaufman", "golub-pereyra"])


def project(functions, arrays, x, coef_bounds=None):
    model = Model(functions, Operands(arrays), x, read_box("bounds", None, len(x)))
    problem = Separable(model, coef_bounds, omit=False, masks={})
    return Projection(problem, x, problem.coefficients.box)


def normal_equations(projection, kind):
    linear = Derivatives(projection.problem).linearise(projection, True, False)
    J, r = linear.K, linear.r
    if kind != "kaufman":
        J, r = linear.exact() if kind == "exact" else linear.golub_pereyra()
    unit = projection.problem.data.unit
    return J.T @ J * unit**2, J.T @ r * unit**2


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


@every_kind
@pytest.mark.parametrize("s", [1, 3, 20])
@pytest.mark.parametrize("weighted", [False, True])
def test_each_jacobian_is_what_its_name_says(s, kind, weighted):
    y, x = wave_data(s), np.array([1.2, 4.0, 1.0])
    w = 1 + weighted * random(y.shape) ** 2
    arrays = {"y": y, "weights": w} if weighted else {"y": y}
    found = normal_equations(project({"basis": waves, "offset": drift}, arrays, x), kind)
    expected = sum(
        by_differences(
            kind,
            lambda p, j=j: w[:, j, None] * waves(p),
            lambda p, j=j: w[:, j] * (y[:, j] - drift(p)),
            x,
        )
        for j in range(s)
    )
    assert_close(found, (expected[:, :-1], expected[:, -1]), 1e-7)


@every_kind
@pytest.mark.parametrize("s", [1, 20])
def test_a_coefficient_on_its_bound_leaves_the_span_but_not_the_model(s, kind):
    x = np.array([0.4, 1.5, 4.0])
    last = np.linspace(0, 4, s)
    y = decays([0.5, 1.6, 5]) @ np.stack([1 + last, 2 + 0 * last, last])
    bounds = [-np.inf, -np.inf, 1.5], np.inf
    projection = project({"basis": decays}, {"y": y}, x, bounds)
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
    found = normal_equations(projection, kind)
    assert_close(found, (expected[:, :-1], expected[:, -1]), 1e-6)


@pytest.mark.parametrize("guesses", [0, 1, 5])
@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_the_bounded_coefficients_are_those_of_scipy(guesses, unit, monkeypatch):
    monkeypatch.setattr(coefficients, "_GUESSES", guesses)
    x = np.geomspace(0.2, 9, 6)
    y = decays(x) @ random((6, 40)) + 0.05 * random((60, 40))
    bounds = np.array(
        [[0, 0, -np.inf, -0.3, 0.2, -np.inf], [np.inf, 1, 0.5, 0.3, 9, np.inf]]
    )
    projection = project({"basis": decays}, {"y": y * unit}, x, bounds * unit)
    scale = projection.problem.data.unit / unit
    fits = [lsq_linear(decays(x), z, bounds, "bvls", 1e-14, max_iter=99) for z in y.T]
    assert_close(projection.coef[..., 0] * scale, np.array([fit.x for fit in fits]), 1e-9)
    assert (projection.norm * scale) ** 2 == pytest.approx(2 * sum(f.cost for f in fits))

"""varpro on NIST's 25 separable problems, from both starts, with default settings."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.fits import assert_converged
from ..support.nist_models import MODELS, Fit

every_start = pytest.mark.parametrize("start", [0, 1])
every_problem = pytest.mark.parametrize("name", MODELS)


@every_start
@every_problem
@pytest.mark.parametrize("derivatives", ["given", "differences"])
def test_certified_values(name, start, derivatives):
    fit = Fit(name, start)
    given = fit.derivatives if derivatives == "given" else {}
    result = qd.varpro(fit.basis, fit.y, fit.x0, offset=fit.offset, **given)
    parameters, errors = fit.digits(result)
    assert_converged(result)
    assert parameters >= 6
    assert errors >= 4 or name == "Lanczos1"
    assert result.rss == pytest.approx(fit.data.rss, rel=1e-8, abs=1e-22)


@every_start
@every_problem
@pytest.mark.parametrize("jacobian", ["exact", "kaufman", "golub-pereyra"])
def test_other_jacobians_succeed_only_at_the_minimum(name, start, jacobian):
    fit = Fit(name, start)
    options = {"offset": fit.offset, "jacobian": jacobian, **fit.derivatives}
    result = qd.varpro(fit.basis, fit.y, fit.x0, **options)
    assert result.success == (
        result.rss == pytest.approx(fit.data.rss, rel=1e-8, abs=1e-22)
    )
    assert result.success == (result.status is qd.FitStatus.CONVERGED)
    assert result.success or ((name, start) == ("MGH09", 0) and jacobian != "exact")


@pytest.mark.parametrize("name", ["ENSO", "Gauss2", "MGH10", "Roszman1", "Thurber"])
@pytest.mark.parametrize("y_unit", [1e-170, 1e120])
def test_units_do_not_matter(name, y_unit):
    fit = Fit(name, 0)
    x_unit = np.geomspace(1e-30, 1e20, len(fit.x0))
    offset = fit.offset and (lambda x: y_unit * fit.offset(x / x_unit))
    plain = qd.varpro(fit.basis, fit.y, fit.x0, offset=fit.offset)
    scaled = qd.varpro(
        lambda x: fit.basis(x / x_unit), y_unit * fit.y, x_unit * fit.x0, offset=offset
    )
    assert_converged(scaled)
    for field, unit in ("x", x_unit), ("coef", y_unit):
        for name in field, f"stderr_{field}":
            np.testing.assert_allclose(
                getattr(scaled, name) / unit, getattr(plain, name), 2e-6
            )

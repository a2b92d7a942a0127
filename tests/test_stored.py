"""What users saved with each release still opens. Each file is named for the commit."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import assert_close, random

STORED = Path(__file__).parent / "stored"
A = np.array([[1.0, 2], [3, 4], [5, 7]])


@pytest.mark.parametrize("release", ["b6f6e1f", "6570408"])
def test_pickles(release):
    """Each holds the results of these calls, an error, and a fit of 2 exp(-t / 2)."""
    *factors, error, fit = pickle.loads((STORED / f"{release}.pickle").read_bytes())
    results = [qd.qr(A), qd.qr_factored(A), qd.qr_wy(A)]
    results += [qd.qr(A, pivoting=True)] * (release != "b6f6e1f")
    for old, new in zip(factors, results, strict=True):
        assert type(old) is type(new)
        assert_close(old, new)
    assert type(error) is qd.RankDeficientError
    assert type(fit) is qd.VarProResult
    assert_close((fit.x, fit.coef), (np.array([0.5]), np.array([2.0])), 1e-8)
    assert "success" in repr(fit)
    assert fit.status is qd.FitStatus.CONVERGED
    if release != "b6f6e1f":
        assert fit.stderr_fit().shape == fit.residual.shape
        assert np.sqrt(fit.cov[0, 0]) == pytest.approx(fit.stderr_x[0])


def every_rule(a):
    """Return results that use each rule of 6570408. Its program holds this function."""
    singular = qd.qr(a, "complete", allow_singular=True)
    tangent = qd.qr_jvp(a, a * a, allow_singular=True)[1]
    return qd.qr(a, pivoting=True), qd.qr(a, "complete"), qd.qr_wy(a), singular, tangent


def test_an_exported_program():
    torch = pytest.importorskip("torch", "2.13")
    import qr_wy_diff.torch  # noqa: F401

    module = torch.export.load(STORED / "6570408.pt2").module()
    a = torch.tensor(random((5, 3)), requires_grad=True)

    def with_gradient(results):
        leaves = [x for result in results for x in result]
        (gradient,) = torch.autograd.grad(sum(x.sin().sum() for x in leaves), a)
        return tuple(x.numpy(force=True) for x in (*leaves, gradient))

    found, expected = module(a), every_rule(a)
    assert [*map(type, found)] == [*map(type, expected)]
    assert_close(with_gradient(found), with_gradient(expected), 1e-10)

"""What users saved with each release still opens.

A file is named for its version, or for its commit in the two releases of 0.1.0.
"""

import dataclasses
import pickle

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import assert_close, random
from .support.samples import PROGRAMS, STORED, A, decay, fits_with_options, results


def load(release):
    return pickle.loads((STORED / f"{release}.pickle").read_bytes())


def test_this_release_has_a_sample_of_every_public_type():
    types = {name for name in qd.__all__ if isinstance(getattr(qd, name), type)}
    assert set(load(qd.__version__)) >= types
    assert qd.__version__ in PROGRAMS


@pytest.mark.parametrize("release", ["b6f6e1f", "6570408"])
def test_pickles_of_0_1_0(release):
    """Each holds the results of these calls, an error, and a fit of 2 exp(-t / 2)."""
    *factors, error, fit = load(release)
    expected = [qd.qr(A), qd.qr_factored(A), qd.qr_wy(A)]
    expected += [qd.qr(A, pivoting=True)] * (release != "b6f6e1f")
    for old, new in zip(factors, expected, strict=True):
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


@pytest.mark.parametrize("release", [x.stem for x in sorted(STORED.glob("*.*.pickle"))])
def test_pickles(release):
    stored, fresh = load(release), results() | fits_with_options()
    for name, old in stored.items():
        new = fresh[name]
        assert type(old) is type(new)
        if isinstance(old, tuple):
            assert_close(old, new)
        elif dataclasses.is_dataclass(old):
            for field in set(vars(old)) - {"message", "nfev", "njev", "_errors"}:
                np.testing.assert_allclose(
                    getattr(old, field), getattr(new, field), 1e-4, 1e-6
                )
    fit, same = stored["VarProResult"], fresh["VarProResult"]
    assert_close((fit.cov, fit.stderr_fit()), (same.cov, same.stderr_fit()), 1e-4)
    assert_close(fit.predict(decay), same.predict(decay), 1e-4)
    if stored["VarProBatch"].dof is None:
        with pytest.raises(ValueError, match="saved by an earlier version"):
            stored["VarProBatch"].predict(decay)
    for name in stored.keys() & fits_with_options():
        old, new = stored[name], fresh[name]
        assert (old.active_x, old.active_coef, old.dof) == (-1, 1, 10)
        assert_close(old.cov, new.cov, 1e-4)
        assert_close(old.predict(decay, offset=0.1), new.predict(decay, offset=0.1), 1e-4)
        with pytest.raises(ValueError, match="offset is missing"):
            old.predict(decay)
    assert fit.status is qd.FitStatus.CONVERGED
    assert stored["FitStatus"] is qd.FitStatus.STALLED
    assert "INVALID_INPUT" in repr(stored["VarProBatch"])
    assert "column 0" in str(stored["RankDeficientError"])


def test_the_program_of_this_release_holds_every_operator_and_rule():
    torch = pytest.importorskip("torch", "2.13")
    from qr_wy_diff._backends.torch import operators, saved

    graph = torch.export.load(STORED / f"{qd.__version__}.pt2").graph
    ours = [node for node in graph.nodes if node.target in operators._OPERATORS]
    assert {node.target for node in ours} == set(operators._OPERATORS)
    # A tripwire only warns, for which it needs values.
    expected = {rule.__name__ for rule in saved._RULES.values()} - {"Tripwire"}
    assert {node.args[-2] for node in ours} == expected


@pytest.mark.parametrize("release", PROGRAMS)
def test_an_exported_program(release):
    torch = pytest.importorskip("torch", "2.13")
    import qr_wy_diff.torch  # noqa: F401

    module = torch.export.load(STORED / f"{release}.pt2").module()
    a = torch.tensor(random((5, 3)), requires_grad=True)

    def with_gradient(outputs):
        leaves = [x for output in outputs for x in output]
        (gradient,) = torch.autograd.grad(sum(x.sin().sum() for x in leaves), a)
        return tuple(x.numpy(force=True) for x in (*leaves, gradient))

    found, expected = module(a), PROGRAMS[release](a)
    assert [*map(type, found)] == [*map(type, expected)]
    assert_close(with_gradient(found), with_gradient(expected), 1e-10)

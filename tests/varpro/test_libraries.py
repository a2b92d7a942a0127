"""varpro gives NumPy's result on every library, and keeps Dask's data out of core."""

import pickle
import weakref

import numpy as np
import pytest
from array_api_compat import array_namespace

import qr_wy_diff as qd
from qr_wy_diff._varpro.data import reduction

from ..support.common import assert_close, random
from ..support.fits import (
    RATES,
    START,
    T,
    Y,
    assert_converged,
    assert_same_fit,
    covariance,
    decays,
)
from ..support.libraries import Dask

MANY = decays(RATES) @ random((2, 12)) + 0.01 * random((60, 12))


@pytest.fixture
def put(xp, monkeypatch):
    """Move an array to the library, where it is reduced like a large one."""
    monkeypatch.setattr(reduction, "_SMALL", 0)

    def move(x):
        if not isinstance(x, np.ndarray):
            return x
        return xp.put(x).rechunk((30, 7)[: x.ndim]) if isinstance(xp, Dask) else xp.put(x)

    return move


def assert_same(xp, fit, expected, tolerance=1e-6):
    assert_converged(fit)
    assert "x[0]" in str(fit)
    for name in "x", "coef", "stderr_x", "stderr_coef", "cov_x", "cov":
        found = getattr(xp, "chunks", xp).get(getattr(fit, name))
        assert_close(found, getattr(expected, name), tolerance)
    assert_close(xp.get(fit.stderr_fit()), expected.stderr_fit(), tolerance)
    np.testing.assert_allclose(xp.get(fit.residual), expected.residual, atol=tolerance)


def functions(t, derivative):
    lib = array_namespace(t)

    def basis(x):
        return lib.exp(-t[:, None] * x)

    def dense(x):
        slope = -t[:, None] * basis(x)
        return lib.stack([lib.stack([slope[:, 0], 0 * t], axis=1),
                          lib.stack([0 * t, slope[:, 1]], axis=1)])  # fmt: skip

    def sparse(x):
        return {(i, i): -t * basis(x)[:, i] for i in range(2)}

    return basis, {"default": None, "dense": dense, "sparse": sparse}[derivative]


@pytest.mark.parametrize(
    ("y", "derivative", "jacobian"),
    [(Y, "default", None), (Y, "dense", "exact"), (MANY, "sparse", "exact")],
    ids=["one curve", "a dense derivative", "many curves"],
)
def test_shared_weights(xp, put, y, derivative, jacobian):
    basis, jac = functions(put(T), derivative)
    options = {"basis_jac": jac, "sigma": put(1 + T), "jacobian": jacobian}
    fit = qd.varpro(basis, put(y), [0.52, 2.95], **options)
    assert_same(xp, fit, qd.varpro(decays, y, START, sigma=1 + T))


@pytest.mark.parametrize("case", ["one curve", "many curves", "a covariance"])
@pytest.mark.extended_if("dask-cupy")
def test_every_feature_together(xp, put, case):
    y = (Y if case == "one curve" else np.abs(MANY[0]) * Y[:, None] + MANY / 100) + 0.1
    y = y if case == "one curve" else y + np.outer(T, np.linspace(-0.05, 0.05, 12))
    y = np.where(random(y.shape, seed=1) > 1.3, np.nan, y)
    y[3] = np.nan
    weights = (random(y.shape, seed=2) < 1.5) * (1 + random(y.shape) ** 2)
    errors = {"sigma": covariance()} if case == "a covariance" else {"weights": weights}

    def fit_on(put):
        t = put(T)
        lib = array_namespace(t)
        return qd.varpro(
            lambda x: [lib.exp(-t * x[0]), lib.exp(-t * x[1]), t, 1],
            put(y),
            [0.5, 3.0, 0.05],
            offset=lambda x: x[2],
            bounds=([0, 3.0, None], [None, 3.0, None]),
            coef_bounds=([0, 0, 0, 0.05], [None, None, None, 0.05]),
            nan_policy="omit",
            **{name: put(value) for name, value in errors.items()},
        )

    expected = fit_on(lambda x: x)
    assert case == "one curve" or 0 < (expected.coef[2] == 0).sum() < 12
    assert_same(xp, fit_on(put), expected)


@pytest.mark.extended_if("dask")
def test_julian_dates(xp, put):
    y = np.sin(7 * T + 1) + 0.1 * random(T.shape)
    t = put(2454294.5 + T)
    lib = array_namespace(t)
    fit = qd.varpro(lambda x: [lib.sin(t * x), lib.cos(t * x)], put(y), 7, gtol=1e-4)
    centred = qd.varpro(lambda x: [np.sin(x * T), np.cos(x * T)], y, 7)
    assert_converged(fit)
    get = getattr(xp, "chunks", xp).get
    assert abs(get(fit.x) - centred.x) < 1e-2 * centred.stderr_x
    assert_close(xp.get(fit.stderr_fit()), centred.stderr_fit(), 1e-3)


@pytest.mark.parametrize("library", ["jax.numpy", "torch", "dask.array"])
def test_a_result_can_be_pickled(library):
    lib = pytest.importorskip(library)
    t = lib.asarray(T)
    fit = qd.varpro(lambda x: lib.exp(-t[:, None] * x), lib.asarray(Y), [0.52, 2.95])
    copy = pickle.loads(pickle.dumps(fit))
    assert_close(np.asarray(copy.stderr_fit()), np.asarray(fit.stderr_fit()), 0)


def test_dask_chunks_that_are_empty_or_of_unknown_height():
    da = pytest.importorskip("dask.array")
    y, kept = np.where(random(MANY.shape) > 1.3, np.nan, MANY), (T < 1) | (T > 3)
    lazy = da.from_array(y, (15, 7))[da.from_array(kept, 15)]
    fit, expected = (
        qd.varpro(lambda x: decays(x, T[kept]), data, RATES, nan_policy="omit")
        for data in (lazy, y[kept])
    )
    assert_same(Dask(), fit, expected)


def test_single_precision():
    torch = pytest.importorskip("torch")
    t, y = (torch.tensor(v, dtype=torch.float32) for v in (T, Y))

    def basis(x):
        assert x[0] >= 0.45
        assert float(x.detach()[1]) <= 2.9
        return torch.exp(-t[:, None] * x)

    options = {"bounds": (0.45, 2.9), "coef_bounds": (0, None)}
    fit, expected = (
        qd.varpro(basis, y, START, **options),
        qd.varpro(decays, Y, START, **options),
    )
    assert_converged(fit)
    assert fit.x.dtype == fit.coef.dtype == fit.cov.dtype == torch.float32
    assert_close(fit.x.numpy(), expected.x, 1e-4)
    assert_close(fit.stderr_fit().numpy(), expected.stderr_fit(), 1e-3)
    rounded = qd.varpro(lambda x: decays(x).astype("f4"), Y, START, **options)
    assert_same_fit(rounded, expected, 1e-2)


@pytest.mark.parametrize("own_weights", [False, True])
def test_dask_stays_out_of_core(own_weights, monkeypatch):
    """Few chunks of the data are alive at any time, and nothing large reaches the host."""
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    monkeypatch.setattr(reduction, "_SMALL", 0)
    count, height, sizes = 40, 200, []
    alive, most = weakref.WeakValueDictionary(), [0]

    def chunk(t):
        y = np.outer(np.exp(-0.5 * t), [1, 2, 3]) + 0.01 * random(
            (height, 3), seed=int(t[0] * 9)
        )
        y[::7, 0 if own_weights else slice(None)] = np.nan
        alive[id(y)] = y
        most[0] = max(most[0], len(alive))
        return y

    class Watch(dask.callbacks.Callback):
        def _posttask(self, key, result, graph, state, worker):
            held = (getattr(x, "size", 0) for x in state["cache"].values())
            sizes.append(sum(held))

    t = da.linspace(0, 4, count * height, chunks=height)
    y = t.map_blocks(chunk, new_axis=1, chunks=(height, 3), meta=np.empty((0, 0)))
    with dask.config.set(scheduler="synchronous"), Watch():
        fit = qd.varpro(
            lambda x: [da.exp(-x[0] * t), 1],
            y,
            0.5,
            basis_jac=lambda x: {(0, 0): -t * da.exp(-x[0] * t)},
            weights=1 + t,
            nan_policy="omit",
            coef_bounds=(0, None),
            gtol=1e-2,
        )
        widest, scatter = dask.compute(fit.stderr_fit().max(), da.nanstd(fit.residual))
    assert_converged(fit)
    assert abs(fit.x - 0.5) < 5 * fit.stderr_x
    assert 0 < widest < 2e-3
    assert scatter == pytest.approx(0.01, 0.05)
    assert most[0] <= 3
    assert max(sizes) < y.size / 4

"""What varpro_batch accepts and refuses, its libraries, and how it can be watched."""

import pickle
import sys
import threading

import numpy as np
import pytest
from array_api_compat import array_namespace

import qr_wy_diff as qd
from qr_wy_diff._varpro import blocks

from ..support.batches import X0, T, assert_same_fits, decays, decays_jac, image
from ..support.common import random
from ..support.libraries import LIBRARIES, Dask

Y = image((3, 4))[0]


def fit_with(options):
    return qd.varpro_batch(**{"basis": decays, "y": Y, "x0": X0} | options)


def dense_jac(x):
    slow, fast = decays_jac(x).values()
    return np.stack([np.stack([slow, 0 * slow], -1), np.stack([0 * fast, fast], -1)])


def reusing_buffers(x, buffers={}):  # noqa: B006
    out = buffers.setdefault(x.shape, np.empty((2, x.shape[1], len(T))))
    return list(np.exp(-x * T, out=out))


ONE = {"basis": lambda x: decays([x[0], 0])[:1], "x0": [1.0]}
# What people write, and the same fit as it is spelt out.
SPELLINGS = {
    "an array": ({"basis": lambda x: np.stack(decays(x), axis=-1)}, {}),
    "unpacking x": ({"basis": lambda x: tuple(np.exp(-rate * T) for rate in x)}, {}),
    "one buffer": ({"basis": reusing_buffers}, {}),
    "a dense derivative": ({"basis_jac": dense_jac}, {}),
    "a derivative in lists": (
        {"basis_jac": lambda x: [[decays_jac(x)[0, 0], 0], [0, decays_jac(x)[1, 1]]]},
        {},
    ),
    "one column": (ONE | {"basis": lambda x: np.exp(-x[0] * T)}, ONE),
    "its derivative": (ONE | {"basis_jac": lambda x: -T * np.exp(-x[0] * T)}, ONE),
    "a scalar start": (ONE | {"x0": 1}, ONE),
    "a start for each row": ({"x0": np.tile(X0, (3, 1, 1))}, {}),
    "a start for each column": ({"x0": [X0] * 4}, {}),
    "lists": ({"y": Y.tolist(), "weights": list(1 + T)}, {"weights": 1 + T + 0 * Y}),
    "an axis for each row": ({"basis": decays, "args": [np.tile(T, (3, 1, 1))]}, {}),
    "an index as an argument": (
        {
            "basis": lambda x, i: decays(x, np.tile(T, (2, 1))[i[:, 0]]),
            "args": (np.eye(3, 4, dtype=int),),
        },
        {},
    ),
    "a masked array": ({"y": np.ma.array(Y, mask=Y > 6)}, {"weights": Y <= 6}),
    "lists of masked arrays": (
        {"y": [list(row) for row in np.ma.array(Y, mask=Y > 6)]},
        {"weights": Y <= 6},
    ),
    "masked weights": (
        {"weights": np.ma.array(3.5 - T, mask=T > 3.5)},
        {"weights": np.maximum(3.5 - T, 0)},
    ),
}


@pytest.mark.parametrize(("short", "long"), SPELLINGS.values(), ids=SPELLINGS)
def test_what_people_write(short, long):
    fits = fit_with(short)
    assert (fits.status == qd.FitStatus.CONVERGED).all()
    assert_same_fits(fits, fit_with(long))


@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 0), (24,), (2, 1, 2)])
def test_any_leading_axes(shape):
    y = image(shape)[0]
    y.flags.writeable = False
    fits = qd.varpro_batch(decays, y, X0, args=(T + 0 * y,))
    assert (fits.status == qd.FitStatus.CONVERGED).all()
    assert (fits.x.shape, fits.cov_x.shape) == ((*shape, 2), (*shape, 2, 2))
    assert fits.rss.shape == fits.success.shape == fits.nfev.shape == shape
    assert f"in the shape {shape}" in str(fits)


CALLED = r".*with x of the shape \(2, 3, 1\)"
BAD = [
    (
        rf"basis\(x\) has shape \(24, 6\), but must broadcast to \(3, 24\){CALLED}",
        {"basis": lambda x: np.exp(-np.outer(T, x))},
    ),
    (
        r"has shape \(3, 48\), but must broadcast to \(3, 24\)",
        {"basis": lambda x: np.column_stack(decays(x))},
    ),
    (r"has shape \(2, 3, 24\), .*\(3, 24\) \+ \(n,\)", {"basis": lambda x: np.exp(-x * T)}),
    (r"basis\(x\)\[1\] has shape \(23,\)", {"basis": lambda x: [x[0] * T, T[1:]]}),
    (r"basis\(x\)\[0\] has shape \(3,\)", {"basis": lambda x: [x[0, :, 0], T]}),
    (r"has shape \(5, 24\), but must broadcast to \(5, 3\)", {"y": Y[:, 0].T}),
    (
        f"(?s)varpro_batch called basis{CALLED}",
        {"basis": lambda x: np.exp(-T[:, None] * x)},
    ),
    (
        "Column 1 of basis.x. mixes the fits",
        {"basis": lambda x: [1, decays(x)[0] / decays(x)[0].sum()]},
    ),
    ("Column 0 of basis.x. mixes the fits", {"basis": lambda x: decays(x[:, 0])}),
    (
        "Column 0 of basis.x. mixes the fits",
        {"basis": lambda x, t: decays(x, t - t.mean()), "args": (T + random((3, 4, 1)),)},
    ),
    ("had 2 at the start", {"basis": lambda x: decays(x)[: 1 + (x.shape[1] < 4)]}),
    (r"offset\(x\) has shape \(3, 4, 24\)", {"offset": Y}),
    (
        r"basis_jac\(x\) has shape \(3, 24\), .*\(2, 3, 24, 2\)",
        {"basis_jac": lambda x: x[0] * T},
    ),
    (r"the key \(2, 0\)", {"basis_jac": lambda x: {(2, 0): T}}),
    (r"y has shape \(\)", {"y": 1.0}),
    (
        "too few points along its last axis: 3",
        {"y": Y[..., :3], "basis": lambda x: decays(x, T[:3])},
    ),
    (r"x0 has shape \(2, 3, 4\)", {"x0": np.ones((2, 3, 4))}),
    ("x0 is array", {"x0": [np.nan, 1]}),
    ("x0 is complex", {"x0": 1j * np.ones((3, 4, 2))}),
    (r"x0\[0\] is 0.7, outside the bounds", {"bounds": (1, 9)}),
    (r"weights has shape \(3, 4\).*mask\[..., None\]", {"weights": np.ones((3, 4))}),
    ("negative or NaN, and serves every curve", {"weights": T - 1}),
    (r"args\[0\] has shape \(24,\), but must begin with .*\(3, 4\)", {"args": (T,)}),
    ("args is a ndarray", {"args": Y}),
    ("coef_bounds must be a pair", {"coef_bounds": ([0, 0, 0], 9)}),
    ("coef_bounds is given, but the fit is complex", {"y": Y + 0j, "coef_bounds": (0, 9)}),
    ("nan_policy='drop'", {"nan_policy": "drop"}),
    ("max_nfev is 0", {"max_nfev": 0}),
]


@pytest.mark.parametrize(("message", "options"), BAD, ids=[message for message, _ in BAD])
def test_bad_input_names_its_cause(message, options):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_with(options)


@pytest.mark.parametrize("name", ["strict", "cupy", "torch", "dask", "dask-cupy"])
@pytest.mark.extended_if("strict", "dask-cupy")
def test_every_feature_on_each_library(name):
    library, y = LIBRARIES[name](), image((4, 3))[0]
    y[0, 0], y[0, 1], y[1, 1, 5], y[2, 2] = (
        np.nan,
        0,
        np.nan,
        decays([0.5, 0])[0] - 0.1 * T / 99,
    )
    x0 = np.tile([*X0, 0.0], (4, 3, 1))
    x0[3, 0, :2] = 1
    weights, stretch = 1 + random(y.shape) ** 2, 1 + 0.05 * random((4, 3))

    def fit_on(put, put_small):
        t = put_small(T)
        xp = array_namespace(t)
        return qd.varpro_batch(
            lambda x, s: [*(xp.exp(-x[i, ...] * s * t) for i in (0, 1)), 1],
            put(y),
            put(x0),
            args=(put(stretch),),
            offset=lambda x, s: x[2, ...] * t,
            weights=put(weights),
            nan_policy="omit",
            bounds=([0, 0, 0], [9, 9, 0]),
            coef_bounds=(0, None),
        )

    def put(x):
        return (
            library.put(x).rechunk({0: 2, 1: -1})
            if isinstance(library, Dask)
            else library.put(x)
        )

    expected = fit_on(np.asarray, np.asarray)
    fits = fit_on(put, getattr(library, "chunks", library).put)
    assert {qd.FitStatus(status).name for status in expected.status.flat} >= {
        "CONVERGED",
        "NO_SIGNAL",
        "TOO_FEW_POINTS",
    }
    if isinstance(library, Dask):
        assert fits.x.chunks == ((2, 2), (3,), (3,))
        (fits,) = sys.modules["dask"].compute(fits, scheduler="synchronous")
    get = getattr(library, "chunks", library).get
    assert (get(fits.status) == expected.status).all()
    assert_same_fits(fits, expected, expected.status == 0, 1e-3, get)
    assert str(fits) == str(expected)


@pytest.mark.parametrize("name", ["strict", "cupy", "torch"])
@pytest.mark.extended_if("strict", "cupy")
def test_complex_curves_kinks_and_a_derivative_on_each_library(name):
    library = LIBRARIES[name]()
    t = np.arange(1.0, 11)
    y = (1 + 1j) * np.minimum(t, 4) + 0.3 * (t == 4) + 0.1 * random((4, 10), complex)

    def fit_on(put):
        axis = put(t)
        xp = array_namespace(axis)
        return qd.varpro_batch(
            lambda x: [xp.minimum(axis, x[0, ...]), 1],
            put(y),
            [4.5],
            basis_jac=lambda x: {(0, 0): axis > x[0, ...]},
        )

    expected = fit_on(np.asarray)
    assert expected.success.all()
    assert (abs(expected.x - 4) < 1e-6).any()
    assert_same_fits(fit_on(library.put), expected, ..., 0.2, library.get)


@pytest.mark.parametrize("name", ["jax", "mlx"])
def test_a_library_that_cannot_follow_is_sent_to_numpy(name):
    with pytest.raises(TypeError, match=r"Pass numpy.asarray\(y\)"):
        fit_with({"y": LIBRARIES[name]().put(Y)})


def test_dask_computes_nothing_until_asked_and_each_chunk_once():
    dask, da = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    loaded = []

    def load(chunk):
        loaded.append(chunk.shape)
        return chunk

    y = da.from_array(Y, (2, 2, -1)).map_blocks(load, meta=np.empty((0, 0, 0)))
    options = {"args": (da.from_array(T + 0 * Y, 5),), "weights": Y[..., :1] > 5}
    with pytest.warns(UserWarning, match="ProgressBar"):
        fits = qd.varpro_batch(decays, y, X0, progress=True, **options)
    assert "not yet computed" in str(fits)
    assert not loaded
    with pytest.raises(ValueError, match="must broadcast"):
        qd.varpro_batch(lambda x: np.exp(-x * T), y, X0)
    with pytest.raises(TypeError, match="model returns a Dask array"):
        qd.varpro_batch(lambda x: decays(x, da.from_array(T)), y, X0)
    assert_same_fits(dask.compute(fits)[0], fit_with({"weights": options["weights"]}))
    assert len(loaded) == 4


def test_a_result_survives_pickling():
    stored = pickle.dumps((fits := fit_with({}), qd.FitStatus.STALLED))
    assert b"_varpro" not in stored, "a private module may move"
    copy, status = pickle.loads(stored)
    assert_same_fits(copy, fits, ..., 0)
    assert status is qd.FitStatus.STALLED


def test_progress_shows_a_bar_and_leaves_no_thread(capsys):
    pytest.importorskip("tqdm")
    threads = set(threading.enumerate())
    assert fit_with({"progress": True}).success.all()
    assert "100%" in capsys.readouterr().err
    assert set(threading.enumerate()) <= threads


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm"):
        fit_with({"progress": True})


def test_an_interrupt_ends_the_work_at_once(monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 1)
    calls = []

    def basis(x):
        calls.append(x)
        if len(calls) == 30:
            raise KeyboardInterrupt
        return decays(x)

    with pytest.raises(KeyboardInterrupt):
        fit_with({"basis": basis})
    assert len(calls) == 30


@pytest.mark.parametrize(
    ("package", "kind"), [("pandas", "Series"), ("xarray", "DataArray")]
)
def test_a_labelled_axis_is_told_what_to_change(package, kind):
    t = getattr(pytest.importorskip(package), kind)(T)
    with pytest.raises(ValueError, match=rf"failed in {package}.*t.to_numpy\(\)"):
        fit_with({"basis": lambda x: decays(x, t)})
    assert fit_with({"basis": lambda x: decays(x, t.to_numpy())}).success.all()

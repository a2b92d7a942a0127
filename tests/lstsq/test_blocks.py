"""A large batch in NumPy, which goes block by block."""

import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import qr_wy_diff as qd
from qr_wy_diff._api import blocks

from ..support.common import assert_close, random
from ..support.libraries import Dask


@pytest.fixture
def in_blocks(monkeypatch):
    """Return a function that makes its call with tiny blocks, and asserts that they ran."""

    def call(function, *args, **options):
        seen, part = [], blocks._part
        with monkeypatch.context() as patch:
            patch.setattr(blocks, "_BLOCK_ENTRIES", 60)
            patch.setattr(blocks, "_part", lambda *x: seen.append(x[2]) or part(*x))
            found = function(*args, **options)
        assert seen[0] != seen[-1]
        return found

    return call


@pytest.mark.parametrize(
    "batches",
    [
        ((11,), (11,), (), ()),
        ((11,), (), (11,), (11,)),
        ((), (), (11,), ()),
        ((3, 1, 5), (2, 5), (3, 1, 1), (4, 1, 1, 1)),
        ((7, 2), (1, 1), (), (7, 1)),
    ],
    ids=str,
)
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)], ids=str)
def test_the_results_are_those_of_the_whole_batch(in_blocks, batches, shape):
    cores = shape, (shape[0], 2), shape[:1], shape
    a, b, w, da = (random((*x, *y), seed=1) for x, y in zip(batches, cores, strict=True))
    options = {"sample_weight": w**2, "ridge": 0.5}
    value, tangent = qd.lstsq_jvp(a, b, da, b, **options)
    assert_close(in_blocks(qd.lstsq, a, b, **options), value)
    found = in_blocks(qd.lstsq_jvp, a, b, da, b, **options)
    assert_close((*found[0], *found[1]), (*value, *tangent), 1e-11)


def test_integers_a_vector_and_mixed_ranks(in_blocks):
    a = np.random.default_rng(0).integers(0, 2, (30, 4, 3))
    found, expected = in_blocks(qd.lstsq, a, [1, 2, 3, 5]), qd.lstsq(a, [1, 2, 3, 5])
    assert [x.dtype for x in found] == [x.dtype for x in expected]
    assert len(set(found.rank)) > 1
    assert_close(found, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_error_names_the_problem_of_the_whole_batch(in_blocks, lazy):
    a, b = random((40, 5, 3)), random((5,))
    a[37, 0, 0] = np.nan
    a = Dask().xp.from_array(a, (20, 5, 3)) if lazy else a
    with pytest.raises(ValueError, match=r"^a at batch index 37 contains NaN"):
        in_blocks(lambda: np.asarray(qd.lstsq(a, b).x))


@pytest.mark.parametrize("length", [5_000, 50_000])
def test_rolling_regression_needs_little_beyond_its_results(length):
    X, y = random((length, 4)) + np.r_[0, 0, 0, 100], random((length, 1))
    a, b = (sliding_window_view(x, 250, 0).mT for x in (X, y))
    tracemalloc.start()
    found = qd.lstsq(a, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - sum(x.nbytes for x in found) < 25e6
    for i in 0, 1234, -1:
        assert_close(found.x[i], np.linalg.lstsq(a[i], b[i])[0], 1e-10)

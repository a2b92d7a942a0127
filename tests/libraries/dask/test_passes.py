"""How often Dask reads its input, and what stays lazy."""

import io
from collections import Counter

import numpy as np
import pytest

import qr_wy_diff as qd

from ...support.common import (
    FORMS,
    assert_close,
    parts,
    pull,
    random,
)
from ...support.lazy import computed
from ...support.singular import rank_rises

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


class Counted:
    """A lazy 40-row array that counts how often each chunk is produced."""

    def __init__(self, columns=3, seed=0):
        self.reads = Counter()
        data = random((40, columns), seed=seed)

        def read(i):
            self.reads[i] += 1
            return data[10 * i : 10 * i + 10]

        name = f"counted-{id(self)}"
        graph = {(name, i, 0): (read, i) for i in range(4)}
        self.array = da.Array(graph, name, ((10,) * 4, (columns,)), dtype=float)

    def passes(self):
        """Return the reads of the last chunk since the previous call."""
        assert self.reads[0] <= self.reads[3] + 1
        count = self.reads[3]
        self.reads.clear()
        return count


@pytest.mark.parametrize("form", FORMS)
def test_passes_of_the_factorisations(form):
    a, tangent, bar = (Counted(seed=i) for i in range(3))
    FORMS[form].value(a.array)
    assert a.passes() == 1
    results = FORMS[form].jvp(a.array, tangent.array)
    assert (a.passes(), tangent.passes()) == (1, 1)
    dask.compute(results)
    assert (a.passes(), tangent.passes()) == ((0, 0) if form == "r" else (1, 1))

    value, pullback = FORMS[form].vjp(a.array)
    assert a.passes() == 1
    pull(pullback, [None] * (len(parts(value)) - 1) + [np.ones(parts(value)[-1].shape)])
    assert a.passes() == 0
    if form in ("reduced", "factored", "wy"):
        pull(pullback, [bar.array, *[None] * (len(value) - 1)])
        assert (a.passes(), bar.passes()) == (1, 1)


@pytest.mark.parametrize(
    "mixing",
    [None, np.diag([1.0, 0, 1]), [[1, 0, 1], [0, 1e9, 1e9], [0, 0, 0]]],
    ids=["full rank", "least norm as given", "least norm as scaled"],
)
def test_passes_of_lstsq(mixing):
    inputs = [Counted(seed=i) for i in range(4)]
    a, *others = (x.array for x in inputs)
    a, count = (a, 1) if mixing is None else (a @ np.array(mixing), 2)
    dask.compute(qd.lstsq(a, others[0]))
    assert [x.passes() for x in inputs] == [count, count, 0, 0]
    dask.compute(qd.lstsq_jvp(a, *others))
    assert [x.passes() for x in inputs] == [count] * 4
    value, pullback = qd.lstsq_vjp(a, others[0])
    bars = pullback(value[:2])
    assert [x.passes() for x in inputs] == [count, count, 0, 0]
    assert [x.chunks for x in bars] == [a.chunks] * 2
    dask.compute(bars)
    assert [x.passes() for x in inputs] == [1, 1, 0, 0]


def test_passes_of_apply_q():
    inputs = [Counted(seed=i) for i in range(4)]
    a, c, bar, _ = arrays = [x.array for x in inputs]
    qd.apply_q_jvp(*arrays)
    assert [x.passes() for x in inputs] == [1, 1, 1, 1]
    _, pullback = qd.apply_q_vjp(a, c)
    assert [x.passes() for x in inputs] == [1, 1, 0, 0]
    pullback(bar)
    assert [x.passes() for x in inputs] == [1, 0, 1, 0]
    qd.omega(a, c)
    assert [x.passes() for x in inputs] == [1, 1, 0, 0]


@pytest.mark.parametrize("factorise", [qd.qr_wy, qd.qr_factored])
def test_factors_passed_back_are_not_recomputed(factorise):
    a, tangent, c = (Counted(seed=i) for i in range(3))
    factors = factorise(a.array)
    a.passes()
    qd.qr(factors)
    assert a.passes() == (factorise is qd.qr_factored)
    (factors,) = dask.persist(factors)
    a.passes()
    results = qd.apply_q_jvp(factors, c.array, tangent.array)
    assert (a.passes(), tangent.passes(), c.passes()) == (0, 1, 1)
    assert_close(
        computed(results), qd.apply_q_jvp(*dask.compute(a.array, c.array, tangent.array))
    )


def test_tall_results_keep_the_row_chunks_and_the_complete_q_is_lazy():
    a = da.random.default_rng(0).standard_normal((200_000, 3), chunks=(50_000, 3))
    assert qd.qr(a).Q.chunks == a.chunks
    Q = qd.qr(a, "complete").Q
    assert Q.shape == (200_000, 200_000)
    assert max(Q.chunksize) <= 4096
    unit = np.eye(200_000, 1, -123_456)[:, 0]
    assert_close(Q[:9000, 123_456].compute(), qd.apply_q(a.compute(), unit)[:9000], 1e-9)


class Store:
    """An array on disk, which counts the bytes that are read from it."""

    def __init__(self, data):
        self._data, self.bytes_read = data, 0
        self.shape, self.ndim, self.dtype = data.shape, data.ndim, data.dtype

    def __getitem__(self, index):
        self.bytes_read += self._data[index].nbytes
        return self._data[index]


def test_a_slice_of_columns_reads_what_a_sum_does():
    stores = Store(random((400, 100))), Store(random((400, 100), seed=1))
    a, tangent = (da.from_array(x, (100, 100), name=False)[:, :8] for x in stores)
    dask.compute(a.sum(), tangent.sum())
    once = stores[0].bytes_read
    dQ = qd.qr_jvp(a, tangent)[1].Q
    assert [x.bytes_read for x in stores] == [2 * once] * 2
    dQ.compute()
    assert [x.bytes_read for x in stores] == [3 * once] * 2


def test_the_progress_bar_shows_a_pass():
    from dask.diagnostics import ProgressBar

    out = io.StringIO()
    with ProgressBar(out=out):
        qd.qr(da.from_array(random((40, 3)), (10, 3)))
    assert out.getvalue().count("100% Completed") == 1


def test_an_xarray_over_dask_stays_out_of_core():
    xarray, a = pytest.importorskip("xarray"), Counted()
    Q = qd.qr(xarray.DataArray(a.array, dims=("time", "station"))).Q
    assert (Q.chunks, a.passes()) == (a.array.chunks, 1)
    assert_close(Q.compute(), qd.qr(xarray.DataArray(a.array.compute())).Q)


def test_a_dask_dataframe_stays_out_of_core():
    frames, a = pytest.importorskip("dask.dataframe"), Counted()
    table = frames.from_dask_array(a.array, columns=[*"xyz"])
    Q = qd.qr(table).Q
    # One pass more finds the heights of the partitions.
    assert (Q.chunks, a.passes()) == (a.array.chunks, 2)
    assert_close(Q.compute(), qd.qr(a.array.compute()).Q)


def test_pivoting_and_singular_input_take_one_pass():
    a, tangent = Counted(), Counted(seed=1)
    singular = a.array * np.array([1, 0, 1])
    with rank_rises():
        (Q, _, P), (dQ, _) = qd.qr_jvp(
            singular, tangent.array, pivoting=True, allow_singular=True
        )
    assert (a.passes(), tangent.passes()) == (1, 1)
    assert Q.chunks == dQ.chunks == a.array.chunks
    assert P.compute()[-1] == 1


@pytest.mark.parametrize("rcond", [None, 0.85])
@pytest.mark.parametrize("ridge", [None, 0.5])
def test_weights_a_ridge_and_rcond_take_no_further_pass(ridge, rcond):
    lazy = [Counted(x, i) for i, x in enumerate((3, 1, 3, 1))]

    def run(a, b, tangent, roots):
        options = {"sample_weight": roots[:, 0] ** 2, "ridge": ridge, "rcond": rcond}
        yield qd.lstsq(a, b, **options)
        yield qd.lstsq_jvp(a, b, tangent, **options)[1]
        yield qd.lstsq_vjp(a, b, **options)[1]((np.ones((3, 1)), np.ones(1)))

    expected = run(*dask.compute(*(x.array for x in lazy)))
    for x in lazy:
        x.passes()
    for found, reads in zip(run(*(x.array for x in lazy)), (0, 1, 0), strict=True):
        assert [x.reads[3] for x in lazy] == [1, 1, reads, 1]
        assert_close(dask.compute(*found), tuple(next(expected)))
        for x in lazy:
            x.reads.clear()

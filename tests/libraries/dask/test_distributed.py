"""The Dask adapter on a cluster of worker processes, on loopback."""

import logging
import os
import time
import warnings

import numpy as np
import pytest
import zarr

import qr_wy_diff as qd

from ...support.common import assert_close, random

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

# Sockets of a worker that has ended are closed whenever they are collected.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

A, DA = random((4000, 6), "complex128"), random((4000, 6), "complex128", 1)
A[:, 0], A[:, 1] = 1, np.arange(4000) < 1700


@pytest.fixture(scope="module")
def client():
    # Without a port of its own, the scheduler warns if another test has the default one.
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with (
        # The cluster would close a worker for good that is slow to restart.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def bytes_sent(client):
    """Return how much the workers have sent to each other, and to the client."""
    sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    return sum(sent.values())


@pytest.mark.parametrize("mean", [0, 1000], ids=["well conditioned", "ill conditioned"])
@pytest.mark.extended_if("well")
def test_chunks_stay_on_the_worker_that_read_them(client, tmp_path, mean):
    for seed, name in enumerate("ab"):
        x = random((120_000, 8), seed=seed) + mean
        zarr.create_array(tmp_path / name, data=x, chunks=(5000, 8))
    a, b = da.from_zarr(tmp_path / "a"), da.from_zarr(tmp_path / "b")
    for call in (
        lambda: [x.Q for x in qd.qr_jvp(a, b)],
        lambda: [x.Y for x in qd.qr_wy_jvp(a, b)],
        lambda: [qd.qr_vjp(a)[1]((b, None))],
        lambda: qd.lstsq_vjp(a, b)[1]((np.eye(8), None)),
    ):
        before = bytes_sent(client)
        dask.compute([x.sum() for x in call()])
        assert 0 < bytes_sent(client) - before < 0.05 * a.nbytes


@pytest.fixture
def scheduler_log():
    """The warnings of the scheduler, whose logger does not propagate."""
    messages, logger = [], logging.getLogger("distributed.scheduler")
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    logger.addHandler(handler)
    yield messages
    logger.removeHandler(handler)


def test_parquet_gives_no_warning(client, tmp_path, scheduler_log):
    pytest.importorskip("pyarrow")
    frames = pytest.importorskip("dask.dataframe")
    x = random((4000, 4))
    frames.from_array(x, 500, [*"abcd"]).to_parquet(tmp_path)
    a = frames.read_parquet(tmp_path).to_dask_array()
    assert_close(dask.compute(*qd.qr_jvp(a, 2 * a + 1)[1]), qd.qr_jvp(x, 2 * x + 1)[1])
    found, expected = (qd.qr_vjp(y)[1]((y + 1, None)) for y in (a, x))
    assert_close(found.compute(), expected)
    assert not [message for message in scheduler_log if "run_spec" in message]


def test_an_ill_conditioned_matrix_makes_no_large_graph(client):
    """The constants of these chunks take 13 MB, at which Dask would warn."""
    a = da.random.default_rng(0).standard_normal((50 * 256, 128), chunks=(256, 128)) + 100
    Q = qd.qr(a).Q.compute()
    assert_close(Q.T @ Q, np.eye(128))


def test_a_stack(client):
    a = A.reshape(100, 40, 6)[..., 2:]
    value, pullback = qd.qr_vjp(da.from_array(a, (7, -1, -1)))
    assert_close(pullback(value).compute(), qd.qr_vjp(a)[1](qd.qr(a)))


@pytest.mark.parametrize("persist", [False, True])
def test_same_results_as_numpy(client, persist):
    a, tangent = da.from_array(A, (300, 6)), da.from_array(DA, (450, 3))
    if persist:
        a, tangent = client.persist([a, tangent])
    for function in qd.qr_jvp, qd.qr_wy_jvp:
        for found, expected in zip(function(a, tangent), function(A, DA), strict=True):
            assert_close(dask.compute(*found), expected)
    found = qd.apply_q_vjp(a, tangent)[1](a)
    assert_close(dask.compute(*found), qd.apply_q_vjp(A, DA)[1](A))
    found, expected = (qd.lstsq_vjp(*x) for x in ((a, tangent), (A, DA)))
    assert_close(dask.compute(*found[0]), expected[0])
    assert_close(dask.compute(*found[1](found[0][:2])), expected[1](expected[0][:2]))
    corner = qd.qr_jvp(a, tangent, "complete")[1].Q[:500, -500:]
    assert_close(corner.compute(), qd.apply_q_jvp(A, np.eye(4000, 500, -3500), DA)[1][:500])


@pytest.mark.parametrize(
    ("during", "room"),
    [
        ("the reduction", "10 MB"),
        ("the lazy result", "10 MB"),
        ("the lazy result", "20 kB"),
    ],
)
def test_a_worker_ends_in_mid_run(client, tmp_path, during, room):
    """With little room in the graph, the worker takes persisted constants with it."""
    armed = tmp_path / "armed"

    def end_once(block, block_id=None):
        time.sleep(0.02)
        if block_id[0] == 7 and armed.exists():
            armed.unlink()
            os._exit(1)
        return block

    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    a = da.from_array(A, (300, 6)).map_blocks(end_once, meta=A[:0, :0])
    if during == "the reduction":
        armed.touch()
    setting = {"distributed.admin.large-graph-warning-threshold": room}
    with dask.config.set(setting), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # It holds A itself.
        _, tangent = qd.qr_jvp(a, DA)
    held = [x for x in dict(tangent.Q.dask).values() if isinstance(x, distributed.Future)]
    assert bool(held) == (room == "20 kB")
    distributed.wait(held)
    if during == "the lazy result":
        armed.touch()
    assert_close(dask.compute(*tangent), qd.qr_jvp(A, DA)[1])
    client.wait_for_workers(2)
    assert not armed.exists()
    # The scheduler may still list the worker that ended.
    assert set(client.run(os.getpid, on_error="ignore").values()) != before

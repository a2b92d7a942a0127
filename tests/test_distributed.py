"""The Dask adapter on a cluster of worker processes, on loopback."""

import os
import time

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import assert_close, random

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

# Sockets of a worker that has ended are closed whenever they are collected.
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

A, DA = random((4000, 6), "complex128"), random((4000, 6), "complex128", 1)
A[:, 0], A[:, 1] = 1, np.arange(4000) < 1700


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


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


@pytest.mark.parametrize("during", ["the reduction", "the lazy result"])
def test_a_worker_ends_in_mid_run(client, tmp_path, during):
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
    _, tangent = qd.qr_jvp(a, DA)
    if during == "the lazy result":
        armed.touch()
    assert_close(dask.compute(*tangent), qd.qr_jvp(A, DA)[1])
    client.wait_for_workers(2)
    assert not armed.exists()
    assert set(client.run(os.getpid).values()) != before

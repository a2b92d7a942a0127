"""The user's threads, limits and allocator are respected, and left as they were."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import qr_wy_diff as qd
from qr_wy_diff._backends.numpy.sweeps import Sweep
from qr_wy_diff._backends.numpy.threads import in_threads

from ...support.common import assert_close, conditioned, random

A, DA = conditioned((200_000, 8), 1e4), random((200_000, 8))
has_limits = pytest.mark.skipif(not threadpool_info(), reason="BLAS has no known limit")


def limits():
    return [x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"]


def tangent():
    return qd.qr_jvp(A, DA)[1]


@pytest.fixture
def slabs(monkeypatch):
    """Record the thread of each slab that is read, after calling the hooks in the list."""
    reader, seen, hooks = Sweep._reader, [], []

    def spy(self, rows):
        if len(self._slabs) > 1:  # A sample of the rows is one slab, and no pass.
            seen.append(threading.current_thread())
            for hook in hooks:
                hook()
        return reader(self, rows)

    monkeypatch.setattr(Sweep, "_reader", spy)
    return seen, hooks


@has_limits
def test_threads_follow_the_limit_and_do_not_change_the_result(slabs):
    with threadpool_limits(1):
        alone = tangent()
    assert set(slabs[0]) == {threading.current_thread()}
    slabs[1].append(lambda: threading.Event().wait(1e-3))
    with threadpool_limits(3):
        assert_close(tangent(), alone, 1e-11)
        assert limits() == [3] * len(limits())
    assert len(set(slabs[0])) > 1
    assert not any(x.is_alive() for x in slabs[0] if x is not threading.current_thread())


def test_inside_the_threads_of_the_user():
    expected, pullback = tangent(), qd.qr_vjp(A)[1]
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: tangent(), range(4)):
            assert_close(found, expected, 1e-11)
        gradients = list(pool.map(lambda i: pullback((DA * i, None)), range(4)))
    for i, found in enumerate(gradients):
        assert_close(found, gradients[1] * i, 1e-11)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.slow
def test_after_fork():
    code = """
import os, numpy as np, qr_wy_diff as qd
a = np.random.default_rng(0).standard_normal((200_000, 8))
before = qd.qr(a).Q
if not os.fork():
    os._exit(0 if np.allclose(qd.qr(a).Q, before) else 1)
raise SystemExit(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize("cause", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=has_limits)])
def test_an_interrupt_or_a_failure_stops_every_thread(slabs, cause, threads):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread alone")
    seen, hooks = slabs
    tangent()
    whole, once, all_at_work = len(seen), threading.Lock(), threading.Barrier(threads)
    seen.clear()

    def strike():
        if seen.count(threading.current_thread()) == 1:
            all_at_work.wait(60)
        elif once.acquire(blocking=False):
            if cause is MemoryError:
                raise MemoryError
            signal.raise_signal(signal.SIGINT)
        else:
            threading.Event().wait(0.02)  # The first thread gets time to stop the rest.

    hooks.append(strike)
    before, handler = limits(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with threadpool_limits(threads), pytest.raises(cause):
            tangent()
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(set(seen)) == threads
    assert len(seen) < whole / 4
    assert not [x for x in threading.enumerate() if x.name == "qr_wy_diff"]
    assert limits() == before


@has_limits
@pytest.mark.parametrize("failure", [None, ZeroDivisionError, KeyboardInterrupt])
def test_dask_never_touches_the_limit(slabs, failure):
    da = pytest.importorskip("dask.array")
    before, during = limits(), []
    slabs[1].append(lambda: during.append(limits()) if len(during) < 8 else None)

    def chunk(x, block_id=None):
        if failure and block_id[0] == 5:
            raise failure
        return x

    def job(_):
        a = da.from_array(A[:16_000], (2000, 8)).map_blocks(chunk, meta=A[:0, :0])
        return qd.qr(a).Q.sum().compute(scheduler="threads")

    with ThreadPoolExecutor(3) as pool:
        errors = [pool.submit(job, i) for i in range(3)]
    assert {type(x.exception()) for x in errors} == {failure or type(None)}
    assert during or failure
    assert all(x == before for x in (*during, limits()))
    with threadpool_limits(before[0] + 1):
        assert limits() == [before[0] + 1] * len(before)


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs Linux")
@pytest.mark.slow
def test_importing_leaves_the_allocator_alone():
    """Freed arrays of a few MB go back to the system, as they do without the package."""
    code = """
import numpy as np, qr_wy_diff
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * 4096
before, kept = resident(), []
for _ in range(40):
    kept.append([np.ones(10**6), np.ones(10**4)])
for pair in kept:
    del pair[0]
print(resident() - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 40e6


def test_numpy_error_settings_are_kept():
    with np.errstate(all="raise"):
        assert np.isnan(qd.qr(A * np.nan).Q).any()
        assert set(np.geterr().values()) == {"raise"}


@pytest.mark.parametrize("method", ["start", "join"])
def test_an_interrupt_as_a_thread_starts_or_is_awaited_leaves_none(monkeypatch, method):
    real, main = getattr(threading.Thread, method), threading.current_thread()
    has_begun = threading.Event()

    def interrupted(thread):
        if method == "start":
            real(thread)
            has_begun.wait(60)
        raise KeyboardInterrupt

    def work(_):
        if threading.current_thread() is main:
            has_begun.wait(60)
        else:
            has_begun.set()
            threading.Event().wait(0.2)

    monkeypatch.setattr(threading.Thread, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        in_threads(work, 2, 2)
    assert not [x for x in threading.enumerate() if x.name == "qr_wy_diff"]

"""Threads of our own, within the user's limits, for the length of one pass."""

import os
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

# Beyond this, the threads would wait for the GIL and for memory.
_MOST_THREADS = 8
_T = TypeVar("_T")


@cache
def _blas_libraries() -> Any:
    # Only very tall matrices need it, and its import sets a variable of the environment.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def allowed_threads() -> int:
    """Return the threads that the user allows BLAS just now. Nothing is changed."""
    limits = [library.num_threads or 1 for library in _blas_libraries()]
    return min(*(limits or [os.cpu_count() or 1]), _MOST_THREADS)


def in_threads(work: Callable[[int], _T], count: int, threads: int) -> list[_T]:
    """Return ``work(i)`` for each i in order. The caller is one of the threads.

    No thread outlives the call, so there is nothing for ``fork`` to break. An exception
    in any of them, KeyboardInterrupt included, ends the others after their current item.
    """
    if threads <= 1:
        return [work(i) for i in range(count)]
    results: list[Any] = [None] * count
    waiting = iter(range(count))
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            with np.errstate(all="ignore"):
                for i in waiting:
                    if errors:
                        return
                    results[i] = work(i)
        except BaseException as error:
            errors.append(error)

    helpers: list[threading.Thread] = []
    try:
        for _ in range(threads - 1):
            helpers.append(threading.Thread(target=serve, name="qr_wy_diff"))
            try:
                helpers[-1].start()
            except RuntimeError:  # The process may have no more threads.
                helpers.pop()
                break
        serve()
        for helper in helpers:
            helper.join()
    except BaseException as error:
        errors.append(error)
        _outlast(helpers)
    if errors:
        raise errors[0]
    return results


def _outlast(helpers: list[threading.Thread]) -> None:
    """Wait for threads whose ``start`` or ``join`` was interrupted.

    ``join`` may then refuse a thread, or return early. One that is listed but does not
    begin within a second was never handed to the system.
    """
    deadline = time.monotonic() + 1
    for helper in helpers:
        while helper in threading.enumerate() and (
            helper.ident or time.monotonic() < deadline
        ):
            time.sleep(0.001)

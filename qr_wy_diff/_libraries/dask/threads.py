"""Keeps BLAS on one thread while our tasks run.

Dask already runs a task on every core. BLAS threads on top of those compete with them,
which doubles the time of a pass.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_running = 0
_limit: Any = None


@cache
def _controller() -> Any:
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS. The limit holds for the whole process, so the last task lifts it."""
    global _running, _limit
    with _lock:
        if not _running and _controller() is not None:
            _limit = _controller().limit(limits=1, user_api="blas")
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running and _limit is not None:
                _limit.restore_original_limits()

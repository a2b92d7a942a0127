"""Noticing that a chunk is not what an earlier pass read.

The results of one pass are applied to the chunks of the next. If those differ, Q is not
orthogonal and nothing else would show it.
"""

import numpy as np

from ..._protocol.backend import Backend
from ..._protocol.chunks import Chain
from ..._types import Array

_PROBES = 4


def fingerprint(ops: Backend, chunk: Array) -> Array:
    """Return a few fixed, irregular combinations of the rows."""
    shape = chunk.shape[-2], _PROBES
    probes = np.random.default_rng(0).random(shape, np.float32) - np.float32(0.5)
    (product,) = ops.products([(Chain(chunk), Chain(ops.from_host(probes, chunk.dtype)))])
    return product


def require_unchanged(ops: Backend, chunk: Array, before: Array) -> None:
    """Raise unless each column has its earlier fingerprint, to half the digits."""
    xp = ops.xp
    size = xp.max(xp.abs(before), axis=-1, keepdims=True)
    limits, now = xp.finfo(chunk.dtype), fingerprint(ops, chunk)
    allowed = size * float(limits.eps) ** 0.5 + float(limits.smallest_normal)
    if ops.read(xp.any(~(xp.abs(now - before) <= allowed) & xp.isfinite(size))):
        raise RuntimeError(
            "A Dask argument gave different numbers when it was read again, so the "
            "results would be wrong. It may be random without a fixed state, or its "
            "storage may have changed. Call persist() on it first, or store it."
        )

"""Noticing that a chunk is not what an earlier pass read.

The results of one pass are applied to the chunks of the next. If those differ, Q is not
orthogonal and nothing else would show it.
"""

import numpy as np

from ..._core.protocol.library import Library
from ..._core.tolerances import HALF_THE_DIGITS
from ..._core.types import Array

_PROBES = 4
# The probes repeat after this many rows, with a new factor. To draw them whole would cost
# more than to factorise a narrow chunk.
_PERIOD = 256


def fingerprint(library: Library, chunk: Array) -> Array:
    """Return a few fixed, irregular combinations of the rows."""
    xp, rng, (*batch, m, n) = library.xp, np.random.default_rng(0), chunk.shape
    count, rest = divmod(m, _PERIOD)
    probes = library.from_host(rng.random((_PROBES, _PERIOD)) - 0.5, chunk.dtype)
    factors = library.from_host(rng.random((count, 1, 1)) + 0.5, chunk.dtype)
    slabs = xp.reshape(chunk[..., rest:, :], (*batch, count, _PERIOD, n))
    first = library.matmul(probes[:, :rest], chunk[..., :rest, :])
    return first + xp.sum(factors * library.matmul(probes, slabs), axis=-3)


def require_unchanged(library: Library, chunk: Array, before: Array) -> None:
    """Raise unless each column has its earlier fingerprint, to half the digits."""
    xp = library.xp
    size = xp.max(xp.abs(before), axis=-2, keepdims=True)
    limits, now = xp.finfo(chunk.dtype), fingerprint(library, chunk)
    allowed = size * float(limits.eps) ** HALF_THE_DIGITS + float(limits.smallest_normal)
    if xp.any(~(xp.abs(now - before) <= allowed) & xp.isfinite(size)):
        raise RuntimeError(
            "A Dask argument gave different numbers when it was read again, so the "
            "results would be wrong. It may be random without a fixed state, or its "
            "storage may have changed. Call persist() on it first, or store it."
        )

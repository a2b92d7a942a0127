"""The rows of a weighted problem, written once, by as many threads as will read them."""

import numpy as np

from ..._core.types import Array
from .threads import allowed_threads, in_threads

# The entries in the slab of one thread. Fewer than two slabs are not worth a thread.
_SLAB_ENTRIES = 2**19


def stack_scaled(top: Array | None, x: Array, factors: Array | None) -> Array:
    """Do as `Library.stack_scaled` does."""
    (m, n), skip = x.shape[-2:], 0 if top is None else top.shape[-2]
    batch = np.broadcast_shapes(*(y.shape[:-2] for y in (top, x, factors) if y is not None))
    out = np.empty((*batch, skip + m, n), x.dtype)
    if top is not None:
        out[..., :skip, :] = top
    count = max(min(out.size // _SLAB_ENTRIES, m), 1)

    def write(i: int) -> None:
        rows = ..., slice(i * m // count, (i + 1) * m // count), slice(None)
        slab = out[..., skip:, :][rows]
        if factors is None:
            slab[...] = x[rows]
            return
        np.multiply(x[rows], factors[rows], out=slab)
        if not (own := factors[rows][..., 0]).all():
            slab[np.nonzero(np.broadcast_to(own == 0, slab.shape[:-1]))] = 0

    in_threads(write, count, min(count, allowed_threads()) if count > 1 else 1)
    return out

"""One pass over the rows of tall arrays, in slabs that stay in cache, on several threads.

A narrow slab is viewed as a stack of blocks so small that BLAS keeps each product on the
calling thread. One ``matmul`` then does the whole stack without the GIL, our threads do
not compete with those of BLAS, and no setting has to change. Where the matrices are too
wide for that, a single thread hands whole slabs to BLAS.
"""

import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._core.protocol.library import Library
from ..._core.protocol.matrices import Triangular, upper
from ..._core.types import Array
from ..engine.chunks import Chain, Chunks, Pairs, Sum
from .algebra import NumpyAlgebra
from .blas import ONE_THREAD, new_together, one_thread
from .threads import in_threads

_SLAB_ENTRIES = 2**17
WIDE_SLAB_ROWS = 4096
# Below this many slabs for each, another thread costs more than it saves.
_SLABS_PER_THREAD = 2


def block_height(n: int, is_complex: bool) -> int:
    """Return the rows of a block with n columns, or 0 if that is too wide for blocks."""
    height = min(one_thread(is_complex) // max(n * n, 1), 1024) // 8 * 8
    return height if height >= 32 else 0


class Sweeps(Chunks):
    """The kernels for NumPy. Up to `threads` work on stacks of blocks; 0 means slabs."""

    ops: NumpyAlgebra

    def __init__(self, library: Library, ops: NumpyAlgebra, threads: int) -> None:
        super().__init__(library, ops)
        self.threads = threads

    def block_height(self, x: Array) -> int:
        """Return the rows of a block of `x`, or 0 if it goes to BLAS in slabs."""
        return block_height(x.shape[-1], x.dtype.kind == "c") if self.threads else 0

    def thin_qr(self, a: Array) -> tuple[Array, Array]:
        return np.linalg.qr(a)

    def products(self, pairs: Pairs) -> list[Array]:
        chains = [x for pair in pairs for x in pair]
        width = max((w.X.shape[-1] for _, w in pairs), default=0)
        return Sweep(self, chains, width).products(pairs) if pairs else []

    def sums(self, height: int, wanted: Sequence[Sum]) -> list[Array]:
        skip = wanted[0].top.shape[-2]
        outputs = new_together(
            [((*x.shape[:-2], skip + height, x.shape[-1]), x.dtype) for x, _ in wanted]
        )
        for out, (top, terms) in zip(outputs, wanted, strict=True):
            out[..., :skip, :] = top
            if not terms:
                out[..., skip:, :] = 0
        if chains := [chain for _, terms in wanted for chain, _ in terms]:
            sweep = Sweep(self, chains, max(x.shape[-1] for x in outputs))
            sweep.sums(wanted, [x[..., skip:, :] for x in outputs])
        return outputs


class Sweep:
    """One pass over some chains of equal height. The first decides the blocks.

    A chain with steps must round the same way in each pass, or its columns would not
    stay orthogonal. So its blocks depend on nothing but its own shape.
    """

    def __init__(self, owner: Sweeps, chains: Iterable[Chain], width: int) -> None:
        arrays = {id(c.X): c.X for c in sorted(chains, key=lambda c: not c.steps)}
        lead, *_ = arrays.values()
        m, self._ops, self._evaluate = lead.shape[-2], owner.ops, owner.evaluate
        self._height = height = owner.block_height(lead)
        per_row = max(max(x.size // max(m, 1) for x in arrays.values()), 1)
        if height:
            step = max(_SLAB_ENTRIES // (per_row * height), 1) * height
            whole = m - m % height
        else:
            step, whole = WIDE_SLAB_ROWS, m
        self._slabs = [slice(i, min(i + step, whole)) for i in range(0, whole, step)]
        if whole < m or not m:
            self._slabs.append(slice(whole, m))
        narrow = height and height * lead.shape[-1] * width <= ONE_THREAD
        self._threads = (
            min(owner.threads, len(self._slabs) // _SLABS_PER_THREAD) if narrow else 1
        )
        self._buffers: dict[Any, Array] = {}

    def _product(self, use: Any, x: Array, c: Array) -> Array:
        """Return a product of blocks, in this thread's buffer for that `use`.

        A new array for each slab would go back to the system, and be faulted in again.
        """
        key = threading.get_ident(), use, x.shape, x.dtype, c.shape, c.dtype
        self._buffers[key] = out = np.matmul(x, c, out=self._buffers.get(key))
        return out

    def _view(self, x: Array, rows: slice) -> Array:
        """Return a slab, with an axis for its blocks if it has any."""
        x, height = x[..., rows, :], self._height
        if not height:
            return x
        count = (rows.stop - rows.start) // height
        shape = (count, height) if count else (1, rows.stop - rows.start)
        return x.reshape(*x.shape[:-2], *shape, x.shape[-1])

    def _small(self, C: Any) -> Any:
        """Return a small matrix with the axis that `_view` adds."""
        return C[..., None, :, :] if self._height and C.ndim > 2 else C

    def _reader(self, rows: slice) -> Callable[[Chain], Array]:
        """Return the function from a chain to its slab, which evaluates each once."""
        done: dict[int, Array] = {}

        def read(chain: Chain) -> Array:
            if id(chain) not in done:
                X = self._view(chain.X, rows)
                if chain.steps or not _suits_blas(X):
                    X = np.require(X, requirements=["C", "A"])
                if not self._height:
                    X = self._evaluate(Chain(X, chain.steps))
                for i, step in enumerate(chain.steps if self._height else ()):
                    X = self._product((id(chain), i), X, self._small(step))
                done[id(chain)] = X
            return done[id(chain)]

        return read

    def products(self, pairs: Pairs) -> list[Array]:
        """Return the inner products, summed in double precision and in a fixed order."""
        dtype = pairs[0][0].X.dtype
        double = np.promote_types(dtype, np.float64)

        def slab(rows: slice) -> list[Array]:
            read = self._reader(rows)
            found = [self._ops.inner(read(x), read(w)) for x, w in pairs]
            return [x.sum(-3, double) if self._height else x.astype(double) for x in found]

        def group(i: int) -> list[Array]:
            totals = slab(self._slabs[i])
            for rows in self._slabs[i + groups :: groups]:
                for total, part in zip(totals, slab(rows), strict=True):
                    total += part
            return totals

        # Few groups, so that the partial sums take no room. One thread needs just one.
        groups = min(len(self._slabs), 64 if self._height else 1)
        parts = zip(*in_threads(group, groups, self._threads), strict=True)
        return [sum(part[1:], part[0]).astype(dtype, copy=False) for part in parts]

    def sums(self, wanted: Sequence[Sum], outputs: Sequence[Array]) -> None:
        """Write the sum of the terms of each of `wanted` to its output."""
        jobs = [
            (out, chain, self._coefficient(C), i > 0)
            for out, (_, terms) in zip(outputs, wanted, strict=True)
            for i, (chain, C) in enumerate(terms)
        ]

        def slab(i: int) -> None:
            rows = self._slabs[i]
            read = self._reader(rows)
            for out, chain, C, add in jobs:
                target = self._view(out, rows)
                if C is not None and add and self._height:
                    target += self._product(None, read(chain), C)
                elif C is not None:
                    self._ops.matmul_into(target, read(chain), C, add)
                elif add:
                    target += read(chain)
                else:
                    target[...] = read(chain)

        in_threads(slab, len(self._slabs), self._threads)

    def _coefficient(self, C: Array | None) -> Array | Triangular | None:
        if C is None or self._height:
            return C if C is None else self._small(np.ascontiguousarray(C))
        is_upper = C.ndim == 2 and len(C) == C.shape[1] and not self._ops.tril(C, -1).any()
        return upper(C) if is_upper else C


def _suits_blas(x: Array) -> bool:
    """Return whether ``matmul`` can pass `x` to BLAS, and not to its own slow loop."""
    rows, columns = x.strides[-2:]
    return bool(x.flags.aligned and min(rows, columns) == x.itemsize)

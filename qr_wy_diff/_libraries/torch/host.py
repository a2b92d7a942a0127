"""Running a rule through the NumPy adapter, on the memory of plain CPU tensors.

That wins where PyTorch's cost for each operation dominates, and for tall matrices. In
between, PyTorch's own LAPACK is faster, and the threads of the two would compete.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch.autograd import forward_ad

from ..._protocol.library import Backend
from ..._protocol.rule import Rule
from ..._types import Array
from ..numpy import NUMPY
from ..numpy.in_memory import TallBackend, is_tall
from ..numpy.sweeps import block_height

# OpenBLAS starts its threads for a triangular solve with this many entries.
_SMALL = 1024
PLAIN = torch.Tensor, torch.nn.Parameter


def is_untransformed() -> bool:
    """Return whether no transformation or tracer is watching the operations."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_torch_function_mode_enabled()
        or torch._C._get_tracing_state()
        or forward_ad._current_level >= 0
    )


def view(x: Array) -> Array | None:
    """Return a NumPy array on the memory of `x`, if it is a plain CPU tensor."""
    if type(x) not in PLAIN or not x.is_cpu:
        return None
    try:
        return x.numpy(force=True)
    except RuntimeError:  # It is a wrapper with no memory, such as a batched cotangent.
        return None


def _backend(a: Array | None) -> Backend | None:
    if a is None or a.ndim > 2 or not a.size:
        return None
    if a.size < _SMALL:
        return NUMPY.plan(a)
    return (
        TallBackend(a, torch.get_num_threads()) if is_tall(a) and block_height(a) else None
    )


def value(rule: Rule, a: Array) -> list[Array] | None:
    """Return the results of `rule`, or None if PyTorch should compute them."""
    host = view(a)
    if (ops := _backend(host)) is None:
        return None
    with ops.context():
        return [*map(torch.from_numpy, ops.finish_all(rule.value(ops, ops.load(host))))]


def vjp(rule: Rule, results: Sequence[Array], cotangents: Sequence[Array]) -> Array | None:
    """Return the cotangent, which has no derivative itself, or None as in `value`."""
    first: Array = view(results[0])
    if (ops := _backend(first)) is None:
        return None
    bars: list[Any] = [None if x is None else view(x) for x in cotangents]
    if any(bar is None and x is not None for bar, x in zip(bars, cotangents, strict=True)):
        return None
    outputs = rule.outputs(*first.shape)

    def load(arrays: Sequence[Array | None]) -> tuple[Any, ...]:
        pairs = zip(arrays, outputs, strict=True)
        return tuple(ops.load(x) if out.tall and x is not None else x for x, out in pairs)

    with ops.context():
        point = rule.linearise(ops, load([*map(view, results)]))
        return torch.from_numpy(ops.finish(rule.vjp(ops, point, load(bars))))

"""An identity on tangents that shows their cotangents to a function.

JAX never calls a reverse rule of ours, so this is the only place to look at them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._core.types import Array

_primitive = Primitive("qr_wy_diff_watch")
_primitive.multiple_results = True


def watch(audit: Callable[[Any], None], tangents: Sequence[Array]) -> Sequence[Array]:
    """Return `tangents`. Reverse mode calls `audit` if their cotangents have values."""
    return tuple(_primitive.bind(*tangents, audit=audit))


def _transpose(cotangents: Any, *_: Any, audit: Callable[[Any], None]) -> Any:
    if not any(isinstance(x, jax.core.Tracer) for x in cotangents):
        audit([None if type(x) is ad.Zero else x for x in cotangents])
    return cotangents


_primitive.def_impl(lambda *x, audit: x)
_primitive.def_abstract_eval(lambda *x, audit: x)
mlir.register_lowering(_primitive, lambda context, *x, audit: x)
ad.primitive_jvps[_primitive] = lambda x, dx, audit: (watch(audit, x), dx)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = lambda x, axes, audit: (watch(audit, x), axes)

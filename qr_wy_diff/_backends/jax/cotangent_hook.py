"""An identity on tangents that shows their cotangents to a function.

JAX never calls a reverse rule of ours, so this is the only place to look at them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._core.types import Array

_primitive = Primitive("qr_wy_diff_cotangent_hook")
_primitive.multiple_results = True


def with_cotangent_hook(
    hook: Callable[[Any], None], tangents: Sequence[Array]
) -> Sequence[Array]:
    """Return `tangents`. Reverse mode calls `hook` if their cotangents have values."""
    return tuple(_primitive.bind(*tangents, hook=hook))


def _transpose(cotangents: Any, *_: Any, hook: Callable[[Any], None]) -> Any:
    if not any(isinstance(x, jax.core.Tracer) for x in cotangents):
        hook([None if type(x) is ad.Zero else x for x in cotangents])
    return cotangents


_primitive.def_impl(lambda *x, hook: x)
_primitive.def_abstract_eval(lambda *x, hook: x)
mlir.register_lowering(_primitive, lambda context, *x, hook: x)
ad.primitive_jvps[_primitive] = lambda x, dx, hook: (with_cotangent_hook(hook, x), dx)
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = lambda x, axes, hook: (
    with_cotangent_hook(hook, x),
    axes,
)

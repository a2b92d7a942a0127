"""The product of two tiny matrices, as a primitive that is spelt out when JAX compiles.

On the CPU, XLA's batched product makes a call for each matrix, and takes up to 30 times
as long as a sum of elementwise products. But the batch is not known until `vmap` has had
its say, and the transpose of such a sum is a slow one. A primitive puts the choice off.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._types import Array

_LONGEST, _MANY = 16, 1000
_primitive = Primitive("qr_wy_diff_product")


def _elementwise(x: Array, c: Array) -> Array:
    """Return ``x @ c`` by operations that XLA fuses."""
    return sum(x[..., j, None] * c[..., None, j, :] for j in range(x.shape[-1]))


def _is_sharded(x: Array) -> bool:
    sharding = getattr(jax.typeof(x), "sharding", None)
    return not (sharding is None or sharding.mesh.empty)


def product(x: Array, c: Array) -> Array:
    """Return ``x @ c``."""
    lengths = (*x.shape[-2:], c.shape[-1])
    is_tiny = all(isinstance(n, int) and 0 < n <= _LONGEST for n in lengths)
    is_traced = isinstance(x, jax.core.Tracer) or isinstance(c, jax.core.Tracer)
    if not (is_tiny and is_traced and x.shape[:-2] == c.shape[:-2] and x.dtype == c.dtype):
        return x @ c
    return x @ c if _is_sharded(x) or _is_sharded(c) else _primitive.bind(x, c)


def _dot(x: Array, c: Array) -> Array:
    return jax.lax.batch_matmul(x, c, precision="highest")


def _on_cpu(x: Array, c: Array) -> Array:
    # For one matrix it saves a call, and for a few it gains too little to be compiled.
    count = math.prod(x.shape[:-2])
    spelt_out = x.shape[-1] <= 2 or (isinstance(count, int) and not 1 < count < _MANY)
    return _elementwise(x, c) if spelt_out else _dot(x, c)


def _batch(args: Any, axes: Any) -> Any:
    if None in axes:
        return jax.vmap(_dot, tuple(axes))(*args), 0
    x, c = (jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True))
    return (_dot if _is_sharded(x) or _is_sharded(c) else _primitive.bind)(x, c), 0


_primitive.def_impl(_dot)
_primitive.def_abstract_eval(
    lambda x, c: x.update(shape=(*x.shape[:-1], c.shape[-1]), weak_type=False)
)
_lower = partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_primitive, _lower(_dot))
mlir.register_lowering(_primitive, _lower(_on_cpu), platform="cpu")
ad.defbilinear(
    _primitive,
    lambda bar, x, c: _primitive.bind(bar, c.mT),
    lambda bar, x, c: _primitive.bind(x.mT, bar),
)
batching.primitive_batchers[_primitive] = _batch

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

from ..._core.types import Array

_LONGEST, _MANY = 16, 1000
_primitive = Primitive("qr_wy_diff_product")


def elementwise(x: Array, c: Array) -> Array:
    """Return ``x @ c`` by operations that XLA fuses."""
    return sum(x[..., j, None] * c[..., None, j, :] for j in range(x.shape[-1]))


def _is_sharded(x: Array) -> bool:
    sharding = getattr(jax.typeof(x), "sharding", None)
    return not (sharding is None or sharding.mesh.empty)


def product(x: Array, c: Array, even_alone: bool) -> Array:
    """Return ``x @ c``. With `even_alone`, it needs no batch to be spelt out."""
    lengths = (*x.shape[-2:], c.shape[-1])
    # XLA would fuse a product with a vector into an outer one, and repeat it in each row.
    is_tiny = all(isinstance(n, int) and 1 < n <= _LONGEST for n in lengths)
    is_traced = isinstance(x, jax.core.Tracer) or isinstance(c, jax.core.Tracer)
    if not (is_tiny and is_traced and x.shape[:-2] == c.shape[:-2] and x.dtype == c.dtype):
        return x @ c
    return _bind(x, c, even_alone)


def _bind(x: Array, c: Array, even_alone: bool) -> Array:
    if _is_sharded(x) or _is_sharded(c):
        return _dot(x, c)
    return _primitive.bind(x, c, even_alone=even_alone)


def _dot(x: Array, c: Array, even_alone: bool = False) -> Array:
    return jax.lax.batch_matmul(x, c, precision="highest")


def _on_cpu(x: Array, c: Array, even_alone: bool) -> Array:
    # For one small product it saves a call. For a few it gains too little to be compiled.
    count = math.prod(x.shape[:-2])
    is_many = isinstance(count, int) and count >= _MANY
    is_one = even_alone and x.ndim == 2 and x.size * c.shape[-1] <= 1024
    spelt_out = x.shape[-1] == 2 or is_one or is_many
    return elementwise(x, c) if spelt_out else _dot(x, c)


def _batch(args: Any, axes: Any, even_alone: bool) -> Any:
    if None in axes:
        return jax.vmap(_dot, tuple(axes))(*args), 0
    x, c = (jnp.moveaxis(x, axis, 0) for x, axis in zip(args, axes, strict=True))
    return _bind(x, c, even_alone), 0


_primitive.def_impl(_dot)
_primitive.def_abstract_eval(
    lambda x, c, even_alone: x.update(shape=(*x.shape[:-1], c.shape[-1]), weak_type=False)
)
_lower = partial(mlir.lower_fun, multiple_results=False)
mlir.register_lowering(_primitive, _lower(_dot))
mlir.register_lowering(_primitive, _lower(_on_cpu), platform="cpu")
ad.defbilinear(
    _primitive,
    lambda bar, x, c, even_alone: _bind(bar, c.mT, even_alone),
    lambda bar, x, c, even_alone: _bind(x.mT, bar, even_alone),
)
batching.primitive_batchers[_primitive] = _batch

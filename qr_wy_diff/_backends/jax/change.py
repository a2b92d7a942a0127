"""Zeros that have the derivative of an array.

``x - stop_gradient(x)`` would make XLA work out a value that nobody needs. A `custom_jvp`
would lose its rule inside ``scan``, and with it every second derivative.
"""

import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_primitive = Primitive("qr_wy_diff_change")
change = _primitive.bind

_primitive.def_impl(jnp.zeros_like)
_primitive.def_abstract_eval(lambda x: x)
mlir.register_lowering(_primitive, mlir.lower_fun(jnp.zeros_like, multiple_results=False))
ad.primitive_jvps[_primitive] = lambda x, dx: (change(*x), *dx)
batching.primitive_batchers[_primitive] = lambda x, axes: (change(*x), *axes)

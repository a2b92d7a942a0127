"""The rules as a ``jax.custom_jvp``. JAX gets reverse mode by transposing the formula."""

from functools import partial
from typing import Any

import jax

from ..._checks import require_full_rank
from ..._rules import Rule
from ..._types import Array
from .jax_adapter import JaxBackend

jvp = jax.jvp


# Outside jit, these two run as one compiled call each instead of one per operation.
@partial(jax.jit, static_argnums=0)
def _value(rule: Rule[Any], a: Array) -> Any:
    return rule.value(JaxBackend(), a)


@partial(jax.jit, static_argnums=0)
def _tangent(rule: Rule[Any], factors: Any, da: Array) -> Any:
    return rule.jvp(JaxBackend(), factors, da)


def _factorise(rule: Rule[Any], check: bool, a: Array) -> Any:
    with JaxBackend().context():
        return _value(rule, a)


def _jvp(rule: Rule[Any], check: bool, primals: Any, tangents: Any) -> Any:
    (a,), (da,), ops = primals, tangents, JaxBackend()
    with ops.context():
        factors = differentiable(rule, check, a)
        R = require_full_rank(ops, a.shape[-2], factors.R) if check else factors.R
        return factors, _tangent(rule, factors._replace(R=R), da)


differentiable = jax.custom_jvp(_factorise, nondiff_argnums=(0, 1))
differentiable.defjvp(_jvp)

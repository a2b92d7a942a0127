"""Any `Rule` as a JAX primitive. JAX gets reverse mode by transposing the forward rule.

A ``custom_jvp`` would not do: reverse mode through a loop drops it, and a second
derivative then meets the bare LAPACK call.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..._protocol.householder import Householder
from ..._protocol.library import Plan
from ..._protocol.rule import Rule
from ..._rules import Pivots
from ..._types import Array
from .watching import watch

_primitive = Primitive("qr_wy_diff")
_primitive.multiple_results = True


def apply(library: Any, rule: Rule, a: Array) -> tuple[Array, ...]:
    """Return the results of `rule`. `library` is the class `Jax`."""
    return tuple(_primitive.bind(a, library=library, rule=rule))


def batch_sharding(kind: Any, axes: int) -> Any:
    """Return the sharding for `axes` whole axes after the batch axes of a matrix type.

    It is None unless the type itself says how it is sharded.
    """
    sharding = getattr(kind, "sharding", None)
    if sharding is None or sharding.mesh.empty:
        return None
    spec = jax.sharding.PartitionSpec(
        *tuple(sharding.spec)[: kind.ndim - 2], *[None] * axes
    )
    return jax.sharding.NamedSharding(sharding.mesh, spec)


def _types(a: Any, *, library: Any, rule: Rule) -> list[Any]:
    sharding = batch_sharding(a, 0)
    if sharding is not None and any(sharding.spec) and jax.__version_info__ < (0, 10):
        raise TypeError(
            "a is sharded over an explicit mesh axis, which needs JAX 0.10 or later, but "
            f"this is {jax.__version__}. Upgrade it, or use AxisType.Auto or shard_map."
        )
    # Updating the argument's type keeps the mesh axes along which it varies in shard_map.
    types = []
    for axes, dtype, _ in rule.outputs(*a.shape[-2:]):
        sharding = batch_sharding(a, len(axes))
        types.append(
            a.update(
                shape=(*a.shape[:-2], *axes),
                dtype=jax.dtypes.canonicalize_dtype(dtype or a.dtype),
                weak_type=False,
                **({} if sharding is None else {"sharding": sharding}),
            )
        )
    return types


def _lower(platform: str, context: Any, a: Any, *, library: Any, rule: Rule) -> Any:
    exporting = context.module_context.lowering_parameters.for_export

    def value(a: Array) -> tuple[Array, ...]:
        target = library(a, platform)
        shape = target.shape(a)
        plan = Plan(target, shape, next(target.matching(shape)))
        with target.context():
            if exporting and isinstance(rule, Pivots):
                # JAX refuses to serialise a call of geqp3.
                return (Householder.pivots(plan.route.householder, plan.ops, a),)
            return tuple(rule.value(plan, a))

    # Loops and branches refuse sharded types, and the compiler needs none to partition.
    plain = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    return mlir.lower_fun(value, multiple_results=True)(context.replace(avals_in=plain), a)


# Outside jit, these two run as one compiled call each instead of one per operation.
_compiled = jax.jit(apply, static_argnums=(0, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _tangents(library: Any, rule: Rule, point: Any, da: Array) -> tuple[Array, ...]:
    return tuple(rule.jvp(library().plan(da), point, da))


def _run(a: Array, *, library: Any, rule: Rule) -> Any:
    with jax.disable_jit(False):
        return _compiled(library, rule, a)


def _jvp(primals: Any, tangents: Any, *, library: Any, rule: Rule) -> Any:
    results, plan = apply(library, rule, *primals), library().plan(*primals)
    with plan.library.context():
        point = rule.linearise(plan, results)
        audits = not isinstance(results[0], jax.core.Tracer) and rule.audits(plan, point)
        if audits and not isinstance(tangents[0], jax.core.Tracer):
            return results, tuple(rule.jvp(plan, point, *tangents))
        tangents = _tangents(library, rule, point, *tangents)
        if audits:
            tangents = watch(partial(_audit, plan, rule, point), tangents)
        return results, tangents


def _audit(plan: Any, rule: Rule, point: Any, cotangents: Any) -> None:
    # JAX's complex cotangents are the conjugates of ours.
    with plan.library.context():
        rule.vjp(plan, point, tuple(None if x is None else x.conj() for x in cotangents))


def _batch(args: Any, axes: Any, *, library: Any, rule: Rule) -> Any:
    results = apply(library, rule, jnp.moveaxis(args[0], axes[0], 0))
    return results, (0,) * len(results)


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, partial(_lower, "accelerator"))
mlir.register_lowering(_primitive, partial(_lower, "cpu"), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch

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

from ..._core.checks.reads import ReadingOnce
from ..._core.protocol.householder import Householder
from ..._core.protocol.library import Plan
from ..._core.protocol.rule import AnyRule, Rule, describe, map_over_rhs, point_of
from ..._core.rules.factorisations import Pivots, Thin
from ..._core.types import Array
from .cotangent_hook import with_cotangent_hook

_primitive = Primitive("qr_wy_diff")
_primitive.multiple_results = True


def apply(library: Any, rule: AnyRule, *args: Array) -> tuple[Array, ...]:
    """Return the results of `rule`. `library` is the class `Jax`."""
    return tuple(_primitive.bind(*args, library=library, rule=rule))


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


def _types(a: Any, *rhs: Any, library: Any, rule: AnyRule) -> list[Any]:
    sharding = batch_sharding(a, 0)
    if sharding is not None and any(sharding.spec) and jax.__version_info__ < (0, 10):
        raise TypeError(
            "a is sharded over an explicit mesh axis, which needs JAX 0.10 or later, but "
            f"this is {jax.__version__}. Upgrade it, or use AxisType.Auto or shard_map."
        )
    # Updating an argument's type keeps the mesh axes along which it varies in shard_map.
    types, dtypes = [], {None: a.dtype, "real": jnp.finfo(a.dtype).dtype}
    for axes, dtype, _, per_rhs in describe(rule, a, *rhs):
        like = rhs[0] if per_rhs else a
        sharding = batch_sharding(like, len(axes))
        types.append(
            like.update(
                shape=(*a.shape[:-2], *axes),
                dtype=jax.dtypes.canonicalize_dtype(dtypes.get(dtype, dtype)),
                weak_type=False,
                **({} if sharding is None else {"sharding": sharding}),
            )
        )
    return types


def _lower(platform: str, context: Any, *args: Any, library: Any, rule: AnyRule) -> Any:
    exporting = context.module_context.lowering_parameters.for_export

    def value(*args: Array) -> tuple[Array, ...]:
        target = library(args[0], platform)
        shape = target.shape(*args)
        plan = Plan(target, shape, next(target.matching(shape)))
        with target.context():
            if exporting and isinstance(rule, Pivots):
                # JAX refuses to serialise a call of geqp3.
                return (Householder.pivots(plan.route.householder, plan.ops, *args),)
            return tuple(rule.value(plan, *args))

    # Loops and branches refuse sharded types, and the compiler needs none to partition.
    unsharded = [jax.core.ShapedArray(x.shape, x.dtype) for x in context.avals_in]
    lowered = mlir.lower_fun(value, multiple_results=True)
    return lowered(context.replace(avals_in=unsharded), *args)


# Outside jit, these two run as one compiled call each instead of one per operation.
_compiled = jax.jit(apply, static_argnums=(0, 1))


@partial(jax.jit, static_argnums=(0, 1))
def _tangents(library: Any, rule: AnyRule, point: Any, *tangents: Array) -> Any:
    # A derivative takes nothing from its plan that depends on the columns.
    like = next(x for x in tangents if x is not None)
    is_short = type(rule) is Thin and not (rule.returns_q and rule.dependence)
    plan = library(few_products=is_short).plan(like)
    return tuple(rule.jvp(plan, point, *tangents))


def _run(*args: Array, library: Any, rule: AnyRule) -> Any:
    with jax.disable_jit(False):
        return _compiled(library, rule, *args)


def _jvp(primals: Any, tangents: Any, *, library: Any, rule: Any) -> Any:
    results, plan = apply(library, rule, *primals), library().plan(*primals[:2])
    tangents = [None if type(x) is ad.Zero else x for x in tangents]
    with plan.library.context(), ReadingOnce(plan, results[0]):
        point = point_of(plan, rule, results, *primals)
        may_warn = not isinstance(results[0], jax.core.Tracer) and rule.may_warn(
            plan, point
        )
        if may_warn and not isinstance(tangents[0], jax.core.Tracer):
            return results, tuple(rule.jvp(plan, point, *tangents))
        tangents = _tangents(library, rule, point, *tangents)
        if may_warn:
            tangents = with_cotangent_hook(
                partial(_warn_of_cotangents, plan, rule, point), tangents
            )
    return results, tuple(
        ad.Zero(jax.typeof(x).to_tangent_aval()) if dx is None else dx
        for x, dx in zip(results, tangents, strict=True)
    )


def _warn_of_cotangents(plan: Any, rule: Rule, point: Any, cotangents: Any) -> None:
    # JAX's complex cotangents are the conjugates of ours.
    with plan.library.context():
        rule.vjp(plan, point, tuple(None if x is None else x.conj() for x in cotangents))


def _transpose(cotangents: Any, *args: Any, library: Any, rule: Any) -> Any:
    """Transpose a solver in its right-hand sides, in which the solution is linear."""
    x_bar, *others = (None if type(x) is ad.Zero else x for x in cotangents)
    wanted = [*map(ad.is_undefined_primal, args)]
    if wanted[0] or any(wanted[2:]) or any(x is not None for x in others[1:]):
        raise TypeError(
            "A function that JAX has to transpose must be linear. Of our results only the "
            "x of lstsq is, and only in b. Use jax.vjp for the others."
        )
    args = args[0], ad.zeros_like_aval(args[1].aval), *args[2:]
    plan = library().plan(*args[:2])
    with plan.library.context():
        point = rule.linearise(plan, apply(library, rule, *args), *args)
        # JAX's complex cotangents are the conjugates of ours.
        bars = [None if x is None else x.conj() for x in (x_bar, *others)]
        return [
            None if x is None else x.conj() for x in rule.vjp(plan, point, bars, wanted)
        ]


def _batch(args: Any, axes: Any, *, library: Any, rule: AnyRule) -> Any:
    if all(axis is None for axis in (axes[0], *axes[2:])):
        b = jnp.moveaxis(args[1], axes[1], -2)
        return map_over_rhs(partial(apply, library, rule), rule, args[0], b, *args[2:])
    moved = [
        x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(args, axes, strict=True)
    ]
    results = apply(library, rule, *library().ops.same_batch(moved))
    return results, (0,) * len(results)


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_types)
mlir.register_lowering(_primitive, partial(_lower, "accelerator"))
for _platform in "cpu", "gpu":
    mlir.register_lowering(_primitive, partial(_lower, _platform), platform=_platform)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch

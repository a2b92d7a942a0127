"""Any `Rule` or `Solver` as a PyTorch operator that behaves like a built-in one.

It has a kernel each for values, shapes, vmap and autograd. So every transformation meets
it one level at a time, and a traced or exported program holds it and stays differentiable.
``torch.library.register_autograd`` would not do: it has no forward mode and refuses
``torch.func``. Hence the names from `private`.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import torch
from torch.autograd.forward_ad import unpack_dual

from ..._core.checks.reads import ReadingOnce
from ..._core.protocol.library import Plan
from ..._core.protocol.rule import AnyRule, Solver, describe, map_over_rhs, point_of
from ..._core.types import QR, Array, CompactWY, Factored, LeastSquares, PivotedQR
from . import host, private
from .saved import decode, encode


def apply(plan: Plan, rule: AnyRule, args: Sequence[Array]) -> tuple[Array, ...]:
    """Return the results of `rule`."""
    if not (private.is_untransformed() and all(map(_has_values, args))):
        return tuple(_dispatch(*args, *encode(rule)))
    # The dispatcher would take as long as a small factorisation.
    batch, m, n = plan.shape[:3]
    nrhs = args[1].shape[-1] if len(args) > 1 else 0
    if (args[0].shape, nrhs) != ((*batch, m, n), plan.shape.nrhs):
        plan = Plan(plan.library, plan.library.shape(*args), needs_tall=plan.needs_tall)
    if torch.is_grad_enabled() and any(x.requires_grad for x in args):
        return _Derivatives.apply(plan, rule, host.value, *args)  # type: ignore[no-any-return]
    return tuple(host.value(plan, rule, args))


def _has_values(x: Array) -> bool:
    return type(x) in host.ORDINARY and not x.is_meta


def _dispatch(*args: Any) -> Any:
    """Call the operator that takes these tensors, which a name and options follow."""
    return _OPERATORS[len(args) - 3](*args)


def _compute(library: Any, *args: Any) -> list[Array]:
    *tensors, name, options = args
    plan = library(args[0]).plan(*tensors[:2])
    results = host.value(plan, decode(name, options), tensors)
    return [x.contiguous() for x in results]


def _describe(a: Array, *rest: Any) -> list[Array]:
    *rhs, name, options = rest
    dtypes = {None: a.dtype, "real": a.dtype.to_real()}
    return [
        a.new_empty(
            (*a.shape[:-2], *axes), dtype=dtypes.get(dtype) or getattr(torch, str(dtype))
        )
        for axes, dtype, *_ in describe(decode(name, options), a, *rhs)
    ]


def _batch(info: Any, axes: Any, *args: Any) -> Any:
    *tensors, name, options = args
    if all(axis is None for axis in (axes[0], *axes[2:])):
        rule, b = decode(name, options), args[1].movedim(axes[1], -2)
        return map_over_rhs(
            lambda *x: _dispatch(*x, name, options), rule, args[0], b, *tensors[2:]
        )
    batched = [
        x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)
        for x, axis in zip(tensors, axes, strict=False)
    ]
    results = _dispatch(*batched, name, options)
    return results, [0] * len(results)


class _Derivatives(private.Function):  # type: ignore[misc]
    """The derivatives of ``compute(plan, rule, args)``, for one level of transformation."""

    @staticmethod
    def forward(ctx: Any, plan: Plan, rule: AnyRule, compute: Any, *args: Array) -> Any:
        results = tuple(compute(plan, rule, args))
        incomplete = not plan.needs_tall and any(x is None for x in results)
        ctx.plan, ctx.rule, wanted = plan, rule, ctx.needs_input_grad[3:]
        ctx.reverse, ctx.count = host.Backward(rule, incomplete, wanted), len(results)
        ctx.set_materialize_grads(False)
        kept = rule.kept(plan, results, args, wanted) if isinstance(rule, Solver) else ()
        ctx.save_for_backward(*(args if incomplete else (*results, *kept)))
        ctx.save_for_forward(*results, *args)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Any:
        if all(x is None for x in cotangents):
            return (None,) * len(ctx.needs_input_grad)
        plan, reverse, saved, found = ctx.plan, ctx.reverse, ctx.saved_tensors, None
        if not torch.is_grad_enabled() and private.is_untransformed():
            found = host.vjp(plan, reverse, saved, cotangents)
        if found is None:
            if reverse.has_arguments:
                saved = *apply(plan.library.plan(*saved), ctx.rule, saved), *saved
            plan = copy(plan)  # Several threads may pull back through one graph.
            with plan.library.context(), ReadingOnce(plan, saved[0]):
                found = reverse.pull(plan, saved, cotangents)
        return None, None, None, *found

    @staticmethod
    def jvp(ctx: Any, *tangents: Array) -> Any:
        plan, rule, saved = ctx.plan, ctx.rule, ctx.saved_tensors
        results, args = saved[: ctx.count], saved[ctx.count :]
        with (
            plan.library.context(),
            private.set_forward_mode(True),
            ReadingOnce(plan, results[0]),
        ):
            # Unlike the results, the arguments have their tangents at this level already.
            # It is always level 0, which a compiled program leaves unannounced.
            primals = (unpack_dual(x, level=0).primal for x in args)
            point = point_of(plan, rule, results, *primals)
            found = rule.jvp(plan, point, *tangents[3:])
            # PyTorch takes None for an integer result alone.
            return tuple(
                torch.zeros_like(x) if dx is None and x.dtype != torch.int32 else dx
                for x, dx in zip(results, found, strict=True)
            )


def _differentiate(library: Any, *args: Any) -> list[Array]:
    *tensors, name, options = args
    # PyTorch turns autodiff off in forward and jvp, for every level of nesting. Unless it
    # is turned on again, an outer level sees constants and silently returns zero.
    reverse, forward = torch.is_grad_enabled(), private.is_forward_mode_on()

    def next_level(plan: Plan, rule: AnyRule, args: Sequence[Array]) -> Any:
        with (
            torch.set_grad_enabled(reverse),
            private.set_forward_mode(forward),
            private.below_autograd(),
        ):
            return _dispatch(*args, name, options)

    with private.allow_single_level():
        plan = library(args[0]).plan(*tensors[:2])
        return list(_Derivatives.apply(plan, decode(name, options), next_level, *tensors))


def register(library: Any) -> None:
    """Give the operators their kernels. ``library(a)`` makes the `Library` of a tensor."""
    for name in _TENSORS:
        _library.impl(name, partial(_compute, library), "CompositeExplicitAutograd")
        _library.impl(name, partial(_differentiate, library), "Autograd")


#: The tensors that each operator takes.
_TENSORS = {
    "rule": "Tensor a",
    "solver": "Tensor a, Tensor b",
    "weighted_solver": "Tensor a, Tensor b, Tensor w",
}
_library = torch.library.Library("qr_wy_diff", "DEF")
for _name, _tensors in _TENSORS.items():
    # Some rules read a value or take an SVD, which a CUDA graph cannot record.
    _library.define(
        f"{_name}({_tensors}, str name, float[] options) -> Tensor[]",
        tags=(torch.Tag.cudagraph_unsafe,),
    )
    torch.library.register_fake(f"qr_wy_diff::{_name}", _describe, lib=_library)
    torch.library.register_vmap(f"qr_wy_diff::{_name}", _batch, lib=_library)
_OPERATORS = [getattr(torch.ops.qr_wy_diff, name).default for name in _TENSORS]

for _result in QR, PivotedQR, Factored, CompactWY, LeastSquares:
    private.register_result(_result)

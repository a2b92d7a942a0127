"""Any `Rule` as a PyTorch operator that behaves like a built-in one.

It has a kernel each for values, shapes, vmap and autograd. So every transformation meets
it one level at a time, and a traced or exported program holds it and stays differentiable.
``torch.library.register_autograd`` would not do: it has no forward mode and refuses
``torch.func``. Hence the private names here, each of which a test depends on.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.autograd.function import _SingleLevelFunction
from torch.utils._pytree import _register_namedtuple

from ..._protocol.library import Plan
from ..._protocol.rule import Rule
from ..._types import QR, Array, CompactWY, Factored, PivotedQR
from . import host
from .saved import decode, encode


def apply(plan: Plan, rule: Rule, a: Array) -> tuple[Array, ...]:
    """Return the results of `rule`."""
    if host.is_untransformed() and type(a) in host.PLAIN and not a.is_meta:
        # The dispatcher would take as long as a small factorisation.
        return _Derivatives.apply(a, plan.library.plan(a), rule, host.value)  # type: ignore[no-any-return]
    return tuple(_operator(a, *encode(rule)))


def _compute(library: Any, a: Array, name: str, options: Sequence[float]) -> list[Array]:
    results = host.value(library(a).plan(a), decode(name, options), a)
    return [x.contiguous() for x in results]


def _describe(a: Array, name: str, options: Sequence[float]) -> list[Array]:
    return [
        a.new_empty((*a.shape[:-2], *axes), dtype=dtype and getattr(torch, dtype))
        for axes, dtype, _ in decode(name, options).outputs(*a.shape[-2:])
    ]


def _batch(info: Any, axes: Any, a: Array, name: str, options: Sequence[float]) -> Any:
    results = _operator(a.movedim(axes[0], 0), name, options)
    return results, [0] * len(results)


class _Derivatives(_SingleLevelFunction):  # type: ignore[misc]
    """The derivatives of ``compute(plan, rule, a)``, for one level of transformation."""

    @staticmethod
    def forward(ctx: Any, a: Array, plan: Plan, rule: Rule, compute: Any) -> Any:
        results = tuple(compute(plan, rule, a))
        ctx.plan, ctx.rule = plan, rule
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*results)
        ctx.save_for_forward(*results)
        return results

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Any:
        if all(x is None for x in cotangents):
            return None, None, None, None
        plan, rule, results, a_bar = ctx.plan, ctx.rule, ctx.saved_tensors, None
        if not torch.is_grad_enabled() and host.is_untransformed():
            a_bar = host.vjp(plan, rule, results, cotangents)
        if a_bar is None:
            with plan.library.context():
                a_bar = rule.vjp(plan, rule.linearise(plan, results), cotangents)
        return a_bar, None, None, None

    @staticmethod
    def jvp(ctx: Any, da: Array, *_: None) -> Any:
        plan, rule = ctx.plan, ctx.rule
        with plan.library.context(), _set_fwd_grad_enabled(True):
            return tuple(rule.jvp(plan, rule.linearise(plan, ctx.saved_tensors), da))


def _differentiate(
    library: Any, a: Array, name: str, options: Sequence[float]
) -> list[Array]:
    # PyTorch turns autodiff off in forward and jvp, for every level of nesting. Unless it
    # is turned on again, an outer level sees constants and silently returns zero.
    reverse, forward = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()

    def next_level(plan: Plan, rule: Rule, a: Array) -> Any:
        with (
            torch.set_grad_enabled(reverse),
            _set_fwd_grad_enabled(forward),
            torch._C._AutoDispatchBelowAutograd(),
        ):
            return _operator(a, name, options)

    with enable_single_level_autograd_function():
        return list(
            _Derivatives.apply(a, library(a).plan(a), decode(name, options), next_level)
        )


def register(library: Any) -> None:
    """Give the operator its kernels. ``library(a)`` makes the `Library` of a tensor."""
    _library.impl("rule", partial(_compute, library), "CompositeExplicitAutograd")
    _library.impl("rule", partial(_differentiate, library), "Autograd")


_library = torch.library.Library("qr_wy_diff", "DEF")
_library.define("rule(Tensor a, str name, float[] options) -> Tensor[]")
torch.library.register_fake("qr_wy_diff::rule", _describe, lib=_library)
torch.library.register_vmap("qr_wy_diff::rule", _batch, lib=_library)
_operator = torch.ops.qr_wy_diff.rule.default

# A saved program may return these.
for _result in QR, PivotedQR, Factored, CompactWY:
    _register_namedtuple(_result, serialized_type_name=f"qr_wy_diff.{_result.__name__}")

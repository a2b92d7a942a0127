"""The rules as a ``torch.autograd.Function``, for autograd and for ``torch.func``."""

from typing import Any

import torch
from torch.autograd import forward_ad

from ..._checks import require_full_rank
from ..._rules import THIN, Rule
from ..._types import Array
from .torch_adapter import TorchBackend

jvp = torch.func.jvp


def _saved_factors(ctx: Any, ops: TorchBackend) -> Any:
    factors = ctx.rule.result(*ctx.saved_tensors)
    if not ctx.check:
        return factors
    return factors._replace(R=require_full_rank(ops, factors[0].shape[-2], factors.R))


class Factorise(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(rule: Rule[Any], check: bool, a: Array) -> Any:
        return tuple(rule.value(TorchBackend(a.device), a))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule, ctx.check, a = inputs
        ctx.device = a.device
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Any:
        if all(x is None for x in cotangents):
            return None, None, None
        rule, ops = ctx.rule, TorchBackend(ctx.device)
        with ops.context():
            factors = _saved_factors(ctx, ops)
            return None, None, rule.vjp(ops, factors, rule.result(*cotangents))

    @staticmethod
    def jvp(ctx: Any, _rule: None, _check: None, da: Array) -> Any:
        ops = TorchBackend(ctx.device)
        # PyTorch turns forward mode off in here, for every level of nesting. An outer
        # jvp would then see this tangent as a constant, and silently return zero.
        with ops.context(), forward_ad._set_fwd_grad_enabled(True):
            return tuple(ctx.rule.jvp(ops, _saved_factors(ctx, ops), da))

    @staticmethod
    def vmap(info: Any, in_dims: Any, rule: Rule[Any], check: bool, a: Array) -> Any:
        factors = Factorise.apply(rule, check, a.movedim(in_dims[2], 0))
        return factors, (0,) * len(factors)


def differentiable(rule: Rule[Any], check: bool, a: Array) -> Any:
    """Return the factors of `a` as a tuple of tensors that carry the rule."""
    if torch.compiler.is_compiling():
        from .traced_rule import factorise

        return factorise(rule is THIN, check, a)
    return Factorise.apply(rule, check, a)

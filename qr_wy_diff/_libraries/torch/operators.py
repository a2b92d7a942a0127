"""Any `Rule` as a PyTorch operator that behaves like a built-in one.

It has a kernel each for values, shapes, vmap and autograd. So every transformation meets
it one level at a time, and a traced or exported program holds it and stays differentiable.
``torch.library.register_autograd`` would not do: it has no forward mode and refuses
``torch.func``. Hence the private names here, each of which a test depends on.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled
from torch.autograd.function import _SingleLevelFunction
from torch.utils._pytree import _register_namedtuple

from ..._protocol.rule import Rule
from ..._rules import RULES
from ..._types import QR, Array, CompactWY, Factored, PivotedQR
from .torch_adapter import TorchVerbs


class TorchBackend(TorchVerbs):
    """Tensors on one device, with our rules in place of PyTorch's own."""

    def apply(self, rule: Rule, a: Array) -> tuple[Array, ...]:
        fields: tuple[str, ...] = rule.__match_args__
        options = [float(getattr(rule, field)) for field in fields]
        return tuple(
            _operator(a.detach() if rule.constant else a, type(rule).__name__, options)
        )


def _compute(a: Array, name: str, options: Sequence[float]) -> list[Array]:
    ops = TorchBackend(a.device)
    with ops.context():
        return [x.contiguous() for x in RULES[name](*options).value(ops, a)]


def _describe(a: Array, name: str, options: Sequence[float]) -> list[Array]:
    return [
        a.new_empty((*a.shape[:-2], *axes), dtype=dtype and getattr(torch, dtype))
        for axes, dtype in RULES[name](*options).outputs(*a.shape[-2:])
    ]


def _batch(info: Any, axes: Any, a: Array, name: str, options: Sequence[float]) -> Any:
    results = _operator(a.movedim(axes[0], 0), name, options)
    return results, [0] * len(results)


class _Derivatives(_SingleLevelFunction):  # type: ignore[misc]
    """PyTorch turns autodiff off in `forward` and `jvp`, for every level of nesting.

    An outer level would then see the results as constants, and silently return zero.
    """

    @staticmethod
    def forward(
        ctx: Any, a: Array, name: str, options: Sequence[float], modes: tuple[bool, bool]
    ) -> Any:
        with (
            torch.set_grad_enabled(modes[0]),
            _set_fwd_grad_enabled(modes[1]),
            torch._C._AutoDispatchBelowAutograd(),
        ):
            results = _operator(a, name, options)
        ctx.rule, ctx.device = RULES[name](*options), a.device
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*results)
        ctx.save_for_forward(*results)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: Array) -> Any:
        rule, ops, a_bar = ctx.rule, TorchBackend(ctx.device), None
        if any(x is not None for x in cotangents):
            with ops.context():
                a_bar = rule.vjp(ops, rule.linearise(ops, ctx.saved_tensors), cotangents)
        return a_bar, None, None, None

    @staticmethod
    def jvp(ctx: Any, da: Array, *_: None) -> Any:
        rule, ops = ctx.rule, TorchBackend(ctx.device)
        with ops.context(), _set_fwd_grad_enabled(True):
            return tuple(rule.jvp(ops, rule.linearise(ops, ctx.saved_tensors), da))


def _differentiate(a: Array, name: str, options: Sequence[float]) -> list[Array]:
    modes = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()
    with enable_single_level_autograd_function():
        return list(_Derivatives.apply(a, name, options, modes))


_library = torch.library.Library("qr_wy_diff", "DEF")
_library.define("rule(Tensor a, str name, float[] options) -> Tensor[]")
_library.impl("rule", _compute, "CompositeExplicitAutograd")
_library.impl("rule", _differentiate, "Autograd")
torch.library.register_fake("qr_wy_diff::rule", _describe, lib=_library)
torch.library.register_vmap("qr_wy_diff::rule", _batch, lib=_library)
_operator = torch.ops.qr_wy_diff.rule.default

# A saved program may return these.
for _result in QR, PivotedQR, Factored, CompactWY:
    _register_namedtuple(_result, serialized_type_name=f"qr_wy_diff.{_result.__name__}")

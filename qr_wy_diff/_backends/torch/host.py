"""Running a rule on NumPy's view of the memory of ordinary CPU tensors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._core.protocol.library import Plan
from ..._core.protocol.rule import AnyRule, Solver, describe, point_of
from ..._core.rules.factorisations import Thin
from ..._core.types import Array
from . import private

ORDINARY = torch.Tensor, torch.nn.Parameter


class _Exported:
    """A tensor's memory for DLPack, without the checks that take longer than a small QR."""

    def __init__(self, x: Array) -> None:
        self._x = x

    def __dlpack__(self, **_: Any) -> Any:
        return torch.to_dlpack(self._x)


def view(x: Array) -> Array | None:
    """Return a NumPy array on the memory of `x`, if it is an ordinary CPU tensor with any.

    ``x.numpy()`` would mark that memory for good as one that cannot be resized.
    """
    if type(x) not in ORDINARY or not x.is_cpu:
        return None
    try:
        if not x.data_ptr():  # It is empty, or autograd's stand-in for zeros.
            return None
    except RuntimeError:  # It is a wrapper, such as a batched cotangent.
        return None
    is_lazy = x.is_conj() or x.is_neg()
    return np.from_dlpack(_Exported(x.resolve_conj().resolve_neg() if is_lazy else x))


def to_numpy(x: Array) -> Array:
    """Return a copy of any tensor as a NumPy array."""
    x = x.detach().to("cpu", copy=True)
    try:
        return x.numpy(force=True)
    except RuntimeError:  # Under torch.func it is a wrapper, with no memory of its own.
        with private.outside_torch_func():
            return torch.func.debug_unwrap(x).numpy(force=True).reshape(x.shape)


class Backward(NamedTuple):
    """What the backward pass of one call knows, besides the tensors that were saved."""

    rule: AnyRule
    #: Whether those are the arguments, and not the results and then what the rule kept.
    has_arguments: bool
    #: For each argument, whether its cotangent is wanted.
    wanted: tuple[bool, ...]

    def pull(self, plan: Plan, saved: Any, bars: Any) -> Sequence[Any]:
        """Return the cotangent of each argument, from the results and what was kept."""
        rule, count = self.rule, len(bars)
        point = point_of(plan, rule, saved[:count], *saved[count:])
        if isinstance(rule, Solver):
            return rule.vjp(plan, point, bars, self.wanted)
        return (rule.vjp(plan, point, bars),)


def _delegates(rule: AnyRule) -> bool:
    return isinstance(rule, Solver) and rule.delegates


def value(plan: Plan, rule: AnyRule, args: Sequence[Array]) -> Sequence[Array]:
    """Return the results of `rule`, by the quickest route that can reach its arguments.

    A symbolic result that is not needed is None. To write it out for the backward pass
    would take longer than to find it again.
    """
    library, shape, route = plan.library, plan.shape, plan.route
    if route.runs_on and not _delegates(rule) and (arrays := views(args)) is not None:
        needs_tall, plan = plan.needs_tall, Plan(route.runs_on, shape, route)
        with plan.library.context():
            results: Sequence[Any] = rule.value(plan, *map(plan.ops.load, arrays))
            in_passes = plan.ops.in_passes
            if in_passes and not needs_tall:
                pairs = zip(results, describe(rule, *args), strict=True)
                results = [None if output.tall else x for x, output in pairs]
            # A pass spreads NaN to every column, where PyTorch spares the earlier ones.
            if not (in_passes and isinstance(rule, Thin) and np.isnan(results[1]).any()):
                return _tensors(plan, results)
    if route.runs_on:
        route = next(x for x in library.matching(shape) if not x.runs_on)
    with library.context():
        return rule.value(Plan(library, shape, route), *args)


def views(tensors: Sequence[Array | None]) -> list[Array | None] | None:
    """Return the view of each tensor that is not None, if each has one."""
    found = []
    for x in tensors:
        found.append(None if x is None else view(x))
        if found[-1] is None and x is not None:
            return None
    return found


def _tensors(plan: Plan, results: Sequence[Any]) -> list[Array | None]:
    return [None if x is None else torch.from_numpy(x) for x in plan.ops.evaluate(results)]


def vjp(
    plan: Plan, backward: Backward, saved: Sequence[Array], bars: Sequence[Array]
) -> list[Array | None] | None:
    """Return the cotangents, which have no derivative, or None if NumPy should not."""
    shape, route, rule = plan.shape, plan.route, backward.rule
    if not (route.runs_on and shape.k) or _delegates(rule):
        return None
    if (arrays := views([*saved, *bars])) is None:
        return None
    plan = Plan(route.runs_on, shape, route)
    saved, bars = arrays[: len(saved)], arrays[len(saved) :]

    def load(parts: Sequence[Array | None]) -> list[Any]:
        rhs = [shape.nrhs] if isinstance(rule, Solver) else []
        pairs = zip(parts, rule.outputs(shape.m, shape.n, *rhs), strict=True)
        return [
            x if x is None or (plan.ops.in_passes and not out.tall) else plan.load(x)
            for x, out in pairs
        ]

    with plan.library.context():
        if backward.has_arguments:
            args = [*map(plan.load, saved)]
            saved, bars = [*rule.value(plan, *args), *args], load(bars)
        elif plan.ops.in_passes or shape.batch:
            kept = [x if x is None else plan.load(x) for x in saved[len(bars) :]]
            saved, bars = [*load(saved[: len(bars)]), *kept], load(bars)
        return _tensors(plan, backward.pull(plan, saved, bars))

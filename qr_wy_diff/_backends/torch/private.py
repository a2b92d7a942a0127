"""Every private name of PyTorch that we use, and what to do in a release that lacks it.

Eager use needs none of them. What cannot do without one raises when it is first tried.
"""

import sys
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, NoReturn, TypeVar

import torch
from torch.autograd import forward_ad

_TESTED = "2.8 to 2.16"
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _find(name: str, default: Any = None) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return default


def _refuse(name: str, purpose: str) -> NoReturn:
    raise RuntimeError(
        f"PyTorch {torch.__version__} lacks {name.replace(':', '.')}, which qr_wy_diff "
        f"needs for {purpose}. Upgrade qr_wy_diff, or use PyTorch {_TESTED}."
    )


def _for_transforms(name: str) -> Any:
    """Return a function, or one that says that it is missing."""
    purpose = "forward mode, torch.func, compiling and tracing"
    return _find(name, lambda *_: _refuse(name, purpose))


_SINGLE_LEVEL = "torch.autograd.function:_SingleLevelFunction"
#: The base of our derivatives. The public one serves outside any transformation.
Function: Any = _find(_SINGLE_LEVEL, torch.autograd.Function)
allow_single_level = _for_transforms(
    _SINGLE_LEVEL
    if Function is torch.autograd.Function
    else "torch._functorch.utils:enable_single_level_autograd_function"
)
below_autograd = _for_transforms("torch._C:_AutoDispatchBelowAutograd")
outside_torch_func = _for_transforms("torch._C:_DisableFuncTorch")
is_forward_mode_on = _for_transforms("torch._C:_is_fwd_grad_enabled")
set_forward_mode = _for_transforms("torch.autograd.forward_ad:_set_fwd_grad_enabled")

# If one of these is missing, a transformation may be watching. Our operator is right then
# too, and merely slower.
_DISPATCH_MODES = "torch._C:_len_torch_dispatch_stack"
_functorch, _dispatching, _function_mode, _tracing = (
    _find(name, lambda: True)
    for name in (
        "torch._C:_are_functorch_transforms_active",
        _DISPATCH_MODES,
        "torch._C:_is_torch_function_mode_enabled",
        "torch._C:_get_tracing_state",
    )
)
#: The number of active dispatch modes, such as that of fake tensors.
dispatch_modes: Callable[[], int] = _find(_DISPATCH_MODES, lambda: 0)


def is_untransformed(*, allow_function_modes: bool = False) -> bool:
    """Return whether no transformation or tracer is watching the operations.

    A function mode, such as ``with torch.device(...)``, sees them but hides no value.
    """
    return not (
        torch.compiler.is_compiling()
        or _functorch()
        or _dispatching()
        or (not allow_function_modes and _function_mode())
        or _tracing()
        or getattr(forward_ad, "_current_level", 0) >= 0
    )


def uncompiled(function: Any) -> Any:
    """Return a function that ``torch.compile`` leaves alone, if that is loaded."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def constant_when_compiled(function: _Function) -> _Function:
    """Do as ``assume_constant_result`` does, less the seconds to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def on_scripting(function: Any, refuse: Callable[[], NoReturn]) -> None:
    """Have ``torch.jit.script`` call `refuse` when it meets the function."""
    function.__prepare_scriptable__ = refuse


def may_be_view(x: Any) -> bool:
    """Return whether autograd may take a tensor for a view of another."""
    return getattr(x, "_base", x) is not None


_REGISTER = "torch.utils._pytree:_register_namedtuple"
_register = _find(_REGISTER)


def register_result(result: type) -> None:
    """Let a saved program return a named tuple. Loading one needs this beforehand."""
    if _register is not None:
        _register(result, serialized_type_name=f"qr_wy_diff.{result.__name__}")


def require_export() -> None:
    """Raise unless `register_result` has had its effect."""
    if _register is None:
        _refuse(_REGISTER, "torch.export")

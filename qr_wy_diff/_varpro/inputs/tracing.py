"""What a framework may trace in a fit, and the errors for what it may not."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

from ..._api.operands import Operands
from ..._backends import NUMPY, library_for, library_name
from ..._core.types import Array
from ..._core.warnings import warn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_KEYWORD = (
    "a fit cannot be differentiated without differentiable=True{so}. Pass that, or call it "
    "on constants, which {stop} makes."
)
_IN_MLX = (
    "in MLX a fit cannot be differentiated, compiled or mapped. Call it on constants, "
    "which mx.array(x.tolist()) makes. The derivative of the rss at the minimum is that of "
    "the rss of lstsq(basis(fit.x), y), with fit.x held constant."
)
_EAGER = {
    "jax": "varpro cannot be compiled or mapped. Use varpro_batch, which can, and which "
    "takes a single curve too.",
    "torch": "in PyTorch a fit cannot be mapped or exported. Pass all the curves to one "
    "call of varpro_batch, outside vmap. torch.compile works, with a break in its graph.",
}


class TracedError(TypeError):
    """An argument of a fit is being traced."""


class NeedsJax(Exception):
    """A batch began in NumPy, but turns out to depend on something that JAX traces."""


def outside_torch_compile(
    function: Callable[_Arguments, _Result],
) -> Callable[_Arguments, _Result]:
    """Keep ``torch.compile`` out of a search, which reads values at every step."""

    @wraps(function)
    def call(*args: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        # A result's methods may take no tensor, but follow a call that did.
        tensor = getattr(sys.modules.get("torch"), "Tensor", ())
        has_tensor = any(isinstance(x, tensor) for x in (*args, *options.values()))
        if not (has_tensor or "qr_wy_diff._backends.torch" in sys.modules):
            return function(*args, **options)
        from ..._backends.torch.private import uncompiled

        return uncompiled(function)(*args, **options)  # type: ignore[no-any-return]

    return call


def is_tracer(x: Any) -> bool:
    """Return whether JAX is differentiating, compiling or mapping `x`."""
    return "jax" in sys.modules and isinstance(x, sys.modules["jax"].core.Tracer)


def has_no_value(x: Any) -> bool:
    """Return whether JAX is compiling or mapping `x`."""
    return is_tracer(x) and not library_for(x).can_read(x)


def refuse(name: str, reason: str) -> NoReturn:
    """Raise, since an argument is being traced."""
    raise TracedError(f"{name} is being traced, but {reason}")


def refuse_tracing(
    operands: Operands, differentiable: bool = False, is_compiled: bool = False
) -> None:
    """Raise if a framework expects what the fit cannot give, such as a derivative.

    A tensor that merely requires a gradient gets a warning: it may be a network's output,
    whose fit is never differentiated. A minimum does not depend on the start.
    """
    for name in operands if operands.library is not NUMPY else ():
        x, may_vary = operands[name], differentiable or name in ("x0", "starts")
        library = library_name(x)
        if is_tracer(x):
            if has_no_value(x) and not is_compiled:
                refuse(name, _EAGER["jax"])
            if not may_vary:
                _refuse_derivative_in_jax(name, x)
        if library == "mlx.core" and name not in ("x0", "starts") and _is_traced_by_mlx(x):
            refuse(name, _IN_MLX)
        if library == "torch" and _is_hidden_by_torch(x):
            refuse(name, _EAGER["torch"])
        if library == "torch" and not may_vary and _is_recorded_by_torch(name, x):
            reason = _KEYWORD.format(so=", so its results are detached", stop="detach()")
            warn(f"{name} requires a gradient, but {reason}", UserWarning)
            differentiable = True  # One warning will do.


def _refuse_derivative_in_jax(name: str, x: Array) -> None:
    """Raise when `x` is differentiated, which may be after its program has been traced."""
    same = sys.modules["jax"].custom_jvp(lambda x: x)
    reason = _KEYWORD.format(so="", stop="jax.lax.stop_gradient")
    same.defjvp(lambda *_: refuse(name, reason))
    same(x)


def _is_recorded_by_torch(name: str, x: Array) -> bool:
    """Return whether autograd follows `x`. Raise if anything else differentiates it."""
    from ..._backends.torch.private import is_untransformed

    torch = sys.modules["torch"]
    is_recorded = bool(x.requires_grad and torch.is_grad_enabled())
    has_tangent = torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    is_transformed = not is_untransformed(allow_function_modes=True)
    if has_tangent or (is_transformed and (is_recorded or _is_wrapped(x))):
        refuse(name, _KEYWORD.format(so="", stop="detach()"))
    return is_recorded


def _is_wrapped(x: Array) -> bool:
    """Return whether ``torch.func`` has wrapped a tensor."""
    try:
        x.detach().data_ptr()
    except RuntimeError:
        return True
    return False


def _is_hidden_by_torch(x: Array) -> bool:
    """Return whether a tensor has no values to read, as under ``vmap``."""
    from ..._backends.torch.private import is_untransformed

    if is_untransformed(allow_function_modes=True):
        return False
    try:
        bool(x.detach().isnan().any())
    except RuntimeError:
        return True
    return False


def _is_traced_by_mlx(x: Array) -> bool:
    """MLX has no type for a traced array, but refuses to start work on one."""
    try:
        sys.modules["mlx.core"].async_eval(x + 0)
    except ValueError:
        return True
    return False

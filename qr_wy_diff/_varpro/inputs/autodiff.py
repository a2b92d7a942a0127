"""The fitter and the caller's autodiff: it differentiates the model, but not the fit.

The search runs on the host, where no framework can follow it.
"""

import sys
from collections.abc import Callable
from typing import NoReturn

from ..._api.operands import Operands
from ..._backends import NUMPY, library_name
from ..._core.types import Array
from ..._core.warnings import warn

_REMEDY = (
    "Call it on constants, which {stop} makes. The derivative of the rss at the minimum is "
    "that of the rss of lstsq(basis(fit.x), y), with fit.x held constant."
)
_STOP = {
    "jax": "jax.lax.stop_gradient",
    "torch": "detach()",
    "mlx.core": "mx.array(x.tolist())",
}


class TracedError(TypeError):
    """An argument of a fit is being traced."""


def pushforward(function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
    """Differentiate the caller's `function` by the forward mode of its library."""
    if library_name(x) == "mlx.core":
        return sys.modules["mlx.core"].jvp(function, [x], [dx])[1][0]
    jvp = sys.modules["torch.func" if library_name(x) == "torch" else "jax"].jvp
    return jvp(function, (x,), (dx,))[1]


def _refuse(name: str, library: str) -> NoReturn:
    raise TracedError(
        f"{name} is being traced, but a fit cannot be differentiated, compiled or mapped. "
        + _REMEDY.format(stop=_STOP[library])
    )


def refuse_tracing(operands: Operands) -> None:
    """Raise if a framework expects a derivative of the fit, which would be zero.

    A tensor that merely requires a gradient gets a warning: it may be a network's output,
    whose fit is never differentiated.
    """
    for name in operands if operands.library is not NUMPY else ():
        x = operands[name]
        library = library_name(x)
        if library == "jax" and isinstance(x, sys.modules["jax"].core.Tracer):
            _refuse(name, library)
        if library == "mlx.core" and _is_traced_by_mlx(x):
            _refuse(name, library)
        if library == "torch":
            from ..._backends.torch.private import is_untransformed

            torch = sys.modules["torch"]
            is_recorded = x.requires_grad and torch.is_grad_enabled()
            has_tangent = torch.autograd.forward_ad.unpack_dual(x).tangent is not None
            is_watched = not is_untransformed(allow_function_modes=True)
            if has_tangent or (is_watched and (is_recorded or _is_wrapped(x))):
                _refuse(name, library)
            if is_recorded:
                warn(
                    f"{name} requires a gradient, but a fit cannot be differentiated, so "
                    "its results are detached. " + _REMEDY.format(stop=_STOP[library]),
                    UserWarning,
                )
                return


def _is_wrapped(x: Array) -> bool:
    """Return whether ``torch.func`` hides the numbers of a tensor."""
    try:
        x.detach().data_ptr()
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

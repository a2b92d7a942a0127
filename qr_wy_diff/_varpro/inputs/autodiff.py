"""The autodiff of the caller's framework, as the fitter uses it."""

import sys
from collections.abc import Callable
from typing import Any

from ..._backends import library_for, library_name
from ..._core.types import Array


def pushforward(function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
    """Differentiate the caller's `function` by the forward mode of its library."""
    if library_name(x) == "mlx.core":
        return sys.modules["mlx.core"].jvp(function, [x], [dx])[1][0]
    jvp = sys.modules["torch.func" if library_name(x) == "torch" else "jax"].jvp
    return jvp(function, (x,), (dx,))[1]


def pullback(function: Callable[..., Array], *points: Array) -> tuple[Array, Any]:
    """Return a value and its pullback in JAX or PyTorch. Autodiff can follow both."""
    if library_name(points[0]) == "jax":
        return sys.modules["jax"].vjp(function, *points)  # type: ignore[no-any-return]
    from ..._backends.torch.private import is_untransformed

    torch = sys.modules["torch"]
    if not is_untransformed(allow_function_modes=True):
        return torch.func.vjp(function, *points)  # type: ignore[no-any-return]
    # torch.func would refuse a network with buffers, hooks or a Function of the old kind.
    points = tuple(x.clone().requires_grad_() for x in points)
    value = function(*points)
    return value, lambda cotangent: torch.autograd.grad(
        value, points, cotangent, create_graph=True, materialize_grads=True
    )


def change(x: Array) -> Array:
    """Return zeros that have the derivative of `x`, in JAX or PyTorch."""
    if library_name(x) == "torch":
        return x - x.detach()
    from ..._backends.jax import change as in_jax

    return in_jax.change(x)


def in_framework(x: Any) -> bool:
    """Return whether `x` is of JAX or PyTorch, in which a fit has derivatives."""
    return library_name(x) in ("jax", "torch")


def on_host(x: Array) -> Array:
    """Return the value of any array as NumPy's, without its derivative."""
    library = library_for(x)
    return library.to_host(library.constant(x))

"""All that concerns JAX."""

from ..._protocol.backend import Backend
from ..._types import Array
from .jax_adapter import JaxBackend


def backend(x: Array) -> Backend:
    """Return the adapter for the device of `x`."""
    return JaxBackend()

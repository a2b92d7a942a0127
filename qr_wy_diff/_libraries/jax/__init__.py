"""All that concerns JAX."""

from ..._protocol.library import Backend
from ..._types import Array
from .algebra import JaxBackend


def backend(x: Array) -> Backend:
    """Return the adapter for the device of `x`."""
    return JaxBackend()

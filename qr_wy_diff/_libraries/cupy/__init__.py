"""All that concerns CuPy."""

from ..._protocol.backend import Backend
from ..._types import Array
from .cupy_adapter import CupyBackend


def backend(x: Array) -> Backend:
    """Return the adapter for the device of `x`."""
    return CupyBackend(x.device)

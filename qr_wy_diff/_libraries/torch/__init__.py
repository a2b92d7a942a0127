"""All that concerns PyTorch."""

from ..._protocol.library import Backend
from ..._types import Array
from .operators import TorchBackend


def backend(x: Array) -> Backend:
    """Return the adapter for the device of `x`."""
    return TorchBackend(x.device)

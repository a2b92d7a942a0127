"""Whether PyTorch has been told to multiply float32 matrices in a shorter format."""

import torch

from .private import constant_when_compiled


@constant_when_compiled
def _has_autocast(device_type: str) -> bool:
    return bool(torch.amp.is_autocast_available(device_type))


def is_autocasting(device_type: str) -> bool:
    """Return whether autocast is on for this kind of device."""
    return _has_autocast(device_type) and bool(torch.is_autocast_enabled(device_type))


@constant_when_compiled
def is_reduced(device_type: str) -> bool:
    """Return whether float32 products on this kind of device lose precision."""
    if device_type not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    setting = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if setting is None:
        return bool(torch.get_float32_matmul_precision() != "highest")
    return setting not in ("none", "ieee")

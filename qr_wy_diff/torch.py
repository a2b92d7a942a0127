"""Our functions, in place of ``torch.linalg.qr``, ``linalg.lstsq`` and ``torch.geqrf``.

Importing this module also registers the operators that exported programs call, so do that
before ``torch.export.load``.
"""

from ._api.spellings.torch import geqrf, lstsq, qr

__all__ = ["geqrf", "lstsq", "qr"]

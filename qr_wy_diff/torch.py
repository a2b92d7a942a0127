"""`qr` and `geqrf`, to use in place of ``torch.linalg.qr`` and ``torch.geqrf``.

Importing this module also registers the operator that exported programs call, so do that
before ``torch.export.load``.
"""

from ._api.spellings.torch import geqrf, qr

__all__ = ["geqrf", "qr"]

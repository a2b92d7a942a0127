"""Importing this module registers the operator that exported PyTorch programs call.

Do so before ``torch.export.load``. Nothing else needs it.
"""

from ._libraries.torch import operators as _operators  # noqa: F401

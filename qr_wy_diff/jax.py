"""`qr`, to use in place of ``jax.numpy.linalg.qr``."""

from ._api.spellings.jax import qr

__all__ = ["qr"]

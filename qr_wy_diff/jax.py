"""Our functions, in place of those in ``jax.numpy.linalg`` and ``jax.lax.linalg``."""

from ._api.spellings.jax import lstsq, qr
from ._api.spellings.jax_reflections import householder_product, ormqr

__all__ = ["householder_product", "lstsq", "ormqr", "qr"]

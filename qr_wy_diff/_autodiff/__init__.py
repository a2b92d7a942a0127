"""Factorisations that JAX and PyTorch can differentiate.

Two rules cover everything: the thin factors and the compact WY form. The complete Q and
the products with Q are matrix products of Y and T, which a framework differentiates by
itself. Each rule is written in terms of its own output, so it nests to any order.
"""

from .rule import THIN, WY, pushforward

__all__ = ["THIN", "WY", "pushforward"]

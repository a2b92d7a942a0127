"""The fitter's adapter for JAX, in which a batch is one compiled program."""

from functools import cache

import jax


@cache
def register(result: type) -> None:
    """Make a dataclass of arrays a pytree."""
    jax.tree_util.register_dataclass(result)

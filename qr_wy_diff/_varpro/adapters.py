"""The algebra and the model of a batch, by its library."""

from collections.abc import Mapping
from typing import Any

from .._backends import library_for, library_name
from .._core.types import Array
from .algebra import Lockstep
from .model.block import BlockModel


def lockstep_for(x: Array) -> Lockstep:
    """Return the algebra for fits of the data `x`. JAX's has its precision."""
    library = library_for(x)
    if library.device_kind == "mps":
        raise TypeError(
            "y is on MPS, which has no float64, but a batch is fitted in double precision. "
            "Move the tensors to the CPU."
        )
    if library_name(x) != "jax":
        return Lockstep(library)
    from .in_jax.algebra import Traced

    return Traced(library, library.xp.finfo(x.dtype).bits)


def block_model(functions: Mapping[str, Any], ops: Lockstep, *rest: Any) -> BlockModel:
    """Return the model that suits the algebra, from the arguments of `BlockModel`."""
    if not ops.is_traced:
        return BlockModel(functions, ops, *rest)
    from .in_jax.model import TracedModel

    return TracedModel(functions, ops, *rest)

"""A batch of fits in Dask arrays: one task for each chunk along the leading axes."""

from collections.abc import Callable, Sequence
from functools import partial

import dask.array as da
import numpy as np

from .._backends import library_for, library_name
from .._core.types import Array
from .blocks import Batch, Settings
from .inputs.batch import Inputs


def _unflatten(has_weights: bool, masks: int, arrays: Sequence[Array]) -> Inputs:
    y, x0, *rest = arrays
    weights = rest.pop(0) if has_weights else None
    return Inputs(y, x0, weights, tuple(rest[:masks]), tuple(rest[masks:]))


def _fit_chunk(
    settings: Settings, unflatten: Callable[..., Inputs], *chunks: Array
) -> dict[str, Array]:
    with library_for(chunks[0]).context(), np.errstate(all="ignore"):
        return Batch(settings, unflatten(chunks)).run()


def fit_lazily(settings: Settings, inputs: Inputs) -> dict[str, Array]:
    """Return the results as Dask arrays. Nothing is computed."""
    optional = [] if inputs.weights is None else [inputs.weights]
    arrays = [inputs.y, inputs.x0, *optional, *inputs.masks, *inputs.args]
    lazy = [x for x in arrays if library_name(x) == "dask"]
    axes, lead, local = inputs.y.ndim - 1, inputs.y.shape[:-1], library_for(lazy[0]).local
    chunks = next((x.chunks for x in lazy if x.shape[:axes] == lead), lead)[:axes]

    def example(x: Array) -> Array:
        """Return one fit's worth of an input. Ones stand in for lazy numbers."""
        if library_name(x) != "dask":
            return x[(slice(1),) * axes]
        fill = np.full((1,) * axes + x.shape[axes:], x.dtype.kind in "fc")
        return local.from_host(fill, x.dtype)

    # The model's errors are raised now, and not in a task.
    unflatten = partial(_unflatten, bool(optional), len(inputs.masks))
    layout = Batch(settings, unflatten([*map(example, arrays)])).layout()

    index, operands = tuple(range(axes)), []
    for place, x in enumerate(arrays, 1):
        cuts = tuple(-1 if x.shape[i] != lead[i] else chunks[i] for i in index)
        cuts += (-1,) * (x.ndim - axes)
        x = (
            x.rechunk(cuts)
            if library_name(x) == "dask"
            else da.from_array(x, cuts, asarray=False)
        )
        operands += [x, (*index, *(100 * place + i for i in range(axes, x.ndim)))]
    task = partial(_fit_chunk, settings, unflatten)
    tables = da.blockwise(
        task,
        index,
        *operands,
        concatenate=True,
        meta=np.empty((0,) * axes, object),
        token="varpro_batch",
    )
    results = {}
    for name, (shape, dtype) in layout.items():
        extra = dict(enumerate(shape, axes))
        meta = local.from_host(np.empty((0,) * (axes + len(shape))), dtype)
        field = partial(_field, name)
        results[name] = da.blockwise(
            field, (*index, *extra), tables, index, new_axes=extra, meta=meta
        )
    return results


def _field(name: str, table: dict[str, Array]) -> Array:
    return table[name]

"""A `Blockwise` job on Dask arrays: one task for each chunk along the leading axes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._backends import library_for, library_name
from .._core.protocol.library import Library
from .._core.types import Array
from .algebra.states import arrays_of, map_arrays, with_arrays
from .blockwise import Blockwise


def _job_on(
    job: Callable[[Any], Blockwise], form: Any, arrays: Sequence[Array]
) -> Blockwise:
    """Return the job for inputs that are nested as `form` is."""
    return job(with_arrays(form, arrays))


def _run_chunk(job_on: Callable[..., Blockwise], *chunks: Array) -> dict[str, Array]:
    with library_for(chunks[0]).context(), np.errstate(all="ignore"):
        return job_on(chunks).run()


def run(
    job: Callable[[Any], Blockwise], inputs: Any, lead: tuple[int, ...], library: Library
) -> dict[str, Array]:
    """Return the results of ``job(inputs)``. If the library is Dask, none is computed."""
    if library.local is library:
        return job(inputs).run()
    import dask.array as da

    arrays = arrays_of(inputs)
    lazy = [x for x in arrays if library_name(x) == "dask"]
    axes, local = len(lead), library_for(lazy[0]).local
    chunks = next((x.chunks for x in lazy if x.shape[:axes] == lead), lead)[:axes]

    def example(x: Array) -> Array:
        """Return one fit's worth of an input. Ones stand in for lazy numbers."""
        if library_name(x) != "dask":
            return x[(slice(1),) * axes]
        fill = np.full((1,) * axes + x.shape[axes:], x.dtype.kind in "fc")
        return local.from_host(fill, x.dtype)

    # The model's errors are raised now, and not in a task.
    job_on = partial(_job_on, job, map_arrays(lambda _: np.empty(0), inputs))
    layout = job_on([*map(example, arrays)]).layout()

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
    task = partial(_run_chunk, job_on)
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

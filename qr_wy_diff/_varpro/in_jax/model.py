"""The caller's functions in JAX, for a block of fits, with their derivatives by autodiff.

`vmap` calls them for one fit at a time, so that no fit's columns can depend on another's.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.types import Array
from ..model.base import Entry
from ..model.block import BlockModel


def _parameters_of_results(program: Any) -> list[set[int]]:
    """Return the rows of the first argument of a jaxpr on which each result may depend."""
    x = program.invars[0]
    rows = {id(x): set(range(x.aval.shape[0]))}
    for step in program.eqns:
        used = set().union(*(rows.get(id(operand), ()) for operand in step.invars))
        each = [used] * len(step.outvars)
        if step.invars and step.invars[0] is x:
            name, options = step.primitive.name, step.params
            if name == "slice":
                each = [
                    set(range(options["start_indices"][0], options["limit_indices"][0]))
                ]
            elif name == "unstack" and options["axis"] == 0:
                each = [{i} for i in range(len(each))]
        rows.update(zip(map(id, step.outvars), each, strict=True))
    return [rows.get(id(result), set()) for result in program.outvars]


class TracedModel(BlockModel):
    """See `BlockModel`."""

    def _each_fit(
        self, function: Callable[..., Any], x: Array, args: Sequence[Array]
    ) -> Any:
        def alone(x: Array, args: Sequence[Array]) -> Any:
            found = function(x[..., None], [arg[None] for arg in args])
            return jax.tree.map(lambda column: column[..., 0], found)

        try:
            return jax.vmap(alone, (-1, 0), -1)(x, args)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "The basis or the offset cannot be traced, as it must be for JAX arrays. "
                "Write it in jax.numpy, with no `if` on a value. Pass numpy.asarray(y) "
                "instead, outside jit, to fit a model that is written in NumPy."
            ) from error

    def _refuse_coupling(self, x: Array, args: Sequence[Array]) -> None:
        pass

    def join(self, blocks: Sequence[Array]) -> Array:
        return jnp.concatenate(blocks, axis=1)

    def columns_with_any(self, found: Array) -> Sequence[int]:
        return range(found.shape[1])

    def values(self, x: Array, args: Sequence[Array], names: Sequence[str]) -> Array:
        return self._each_fit(partial(super().values, names=names), x, args)

    def matrix(self, x: Array, args: Sequence[Array]) -> Array:
        whole = super().matrix
        return self._each_fit(lambda x, args: whole(x[:, :, None], args), x[:, :, 0], args)

    def _tangents(self, name: str, x: Array, args: Sequence[Array]) -> dict[Any, Array]:
        if name in self.supplied:
            return {(i, j): column for i, j, column in super().derivative(name, x, args)}

        def columns(x: Array) -> list[Array]:
            return self._blocks(name, self._functions[name](x, *args), x)

        whole, first, found = self.argument(x), self.span([name]).start, {}
        movers = _parameters_of_results(jax.make_jaxpr(columns)(whole).jaxpr)
        for place, i in self.parameters.places.items():
            axis = self.ops.asarray(np.eye(len(whole))[place, :, None, None])
            for j, (value, slope) in enumerate(
                zip(*jax.jvp(columns, (whole,), (axis,)), strict=True)
            ):
                if place in movers[j]:
                    # This is 0 * inf where the model is level, as (t / x)^p is at t = 0.
                    is_level = jnp.isnan(slope) & jnp.isfinite(value)
                    found[i, first + j] = jnp.where(is_level, 0, slope)
        return found

    def derivative(self, name: str, x: Array, args: Sequence[Array]) -> list[Entry]:
        found = self._each_fit(partial(self._tangents, name), x, args)
        return [(i, j, column) for (i, j), column in found.items()]

    def find_analytic(self) -> tuple[str, ...]:
        return tuple(filter(self._has_derivative, self.varying))

    def _has_derivative(self, name: str) -> bool:
        try:
            program = jax.make_jaxpr(partial(self.derivative, name))(*self._example)
        except Exception:  # The function itself has just run, so the fault is autodiff's.
            return False
        # A `custom_vjp`, as in `odeint`, leaves this, which fails when it is compiled.
        return "custom_lin" not in str(program)

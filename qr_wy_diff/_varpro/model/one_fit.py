"""The caller's functions for one fit, with values of the data's library and type."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._backends import NUMPY, home
from ..._core.tolerances import epsilon
from ..._core.types import Array
from ..algebra import ONE_FIT
from ..inputs.autodiff import pushforward
from ..inputs.bounds import Box
from ..inputs.intake import count_columns, data_shape, pieces, without_labels
from ..inputs.parameters import Parameters
from ..inputs.tracing import refuse_tracing
from .base import Entry, Model

ModelFunction = Callable[[Array], Any]
_SEQUENCES = list, tuple


class OneFitModel(Model):
    """The functions get a vector x. Their first values, at `x0`, settle the library.

    `n` is the number of columns, if that is known.
    """

    def __init__(
        self,
        functions: Mapping[str, Any],
        data: Operands,
        x0: Array,
        bounds: Box,
        differentiable: bool,
        n: int | None = None,
    ) -> None:
        self._local = data.library.local
        # NumPy promotes a float32 model to the type of x, which only helps.
        double = home(data["y"])[0] == "numpy" or data.bits == 64
        self._real = self._local.xp.float64 if double else self._local.xp.float32
        super().__init__(functions, Parameters(ONE_FIT, bounds, 64 if double else 32))
        self.start = self.parameters.nearest(x0[self.parameters.free], None)
        self.m = data_shape(data["y"])[0]
        #: The length of a list that holds the rows of the basis, and not its columns.
        self._rows = -1 if self.m == n else self.m

        first = {name: self._call(name, self.start, ()) for name in self.names}
        parts = {name: pieces(name, value, self._rows) for name, value in first.items()}
        returned = {what: x for part in parts.values() for what, x in part.items()}
        # Python's numbers have become NumPy's, which most libraries would refuse.
        read = data.__getitem__ if home(data["y"])[0] in ("numpy", "jax") else data.as_given
        given = {name: read(name) for name in ("y", "sigma", "weights") if name in data}
        #: The data and the first values, which together decide the library and the type.
        self.operands = operands = Operands(given | returned)
        self.library, self.bits = operands.library, operands.bits
        refuse_tracing(operands, differentiable)
        self.is_complex = operands.is_complex("y", *returned)
        self.dtype = operands.dtype(self.is_complex)
        self.eps = epsilon(Operands(returned).bits if operands.bits == 64 else 32)

        self.n = count_columns(operands, list(parts["basis"]))
        self.width = self.n + ("offset" in first)
        self._widths = {"basis": self.n, "offset": 1}
        #: The type of an array that needs no conversion, given its shape and dtype.
        self._array_type = type(operands.get("y", self.is_complex))
        self.first_values = self.join([self._matrix(n, first[n]) for n in self.names])

    def export(self, array: Array) -> Array:
        """Return a host array in the library and the type of the caller's x."""
        return self._local.from_host(array, self._real)

    def argument(self, x: Array) -> Array:
        if self._local is NUMPY and self.parameters.k == self.parameters.count:
            return x.copy()
        return self.export(self.parameters.whole(x))

    def _convert(self, what: str, value: Any, shape: tuple[int, ...]) -> Array:
        """Return `value` in `shape`, whose axis of m rows it may lack if it is constant."""
        if type(value) is self._array_type and value.dtype == self.dtype:
            if value.shape == shape:
                return value
            if (*value.shape, 1) == shape:
                return value[..., None]
        is_constant = type(value) in (int, float) and what != "basis(x)"
        if is_constant and self.library is NUMPY and shape == (self.m, 1):
            return np.full(shape, value, self.dtype)
        operands, xp = self.operands.later({what: without_labels(value)}), self.library.xp
        self._refuse_complex(operands, what)
        found, value = tuple(operands[what].shape), operands.get(what, self.is_complex)
        axes, lead = [size for size in found if size != 1], shape[:-2]
        if axes == [size for size in shape if size != 1]:
            return value if found == shape else xp.reshape(value, shape)
        if shape[-1] == 1 and what != "basis(x)" and math.prod(found) == math.prod(lead):
            y = self.operands.get("y", self.is_complex)
            # These zeros wait for y. Dask would make all chunks of plain ones at the start.
            zeros = xp.isnan(y[:, None] if y.ndim == 1 else y[:, :1]) & False
            zeros = xp.astype(zeros, self.dtype)
            return xp.reshape(value, (*lead, 1, 1)) + zeros
        expected = shape if what in ("basis(x)", "basis_jac(x)") else shape[:-1]
        if what == "basis(x)" and found[:1] != (self.m,):
            raise ValueError(
                f"basis(x) has shape {found}, but y has {self.m} rows. Return a matrix "
                f"with {self.m} rows, a list of its columns, or its only column."
            )
        raise ValueError(
            f"{what} has shape {found}, but must have {expected}: y has {self.m} rows, "
            f"the basis {self.n} columns and x {self.parameters.count} entries."
        )

    def _matrix(self, name: str, value: Any) -> Array:
        """Return a value of the function `name` as a matrix. Autodiff can follow this."""
        if not isinstance(value, _SEQUENCES) or f"{name}(x)" in (
            columns := pieces(name, value, self._rows)
        ):
            return self._convert(f"{name}(x)", value, (self.m, self._widths[name]))
        self._require_count(len(columns))
        blocks = [self._convert(what, x, (self.m, 1)) for what, x in columns.items()]
        return self.library.xp.concat(blocks, axis=1)

    def _blocks(self, name: str, value: Any, x: Array) -> list[Array]:
        return [self._matrix(name, value)]

    def _column(self, what: str, value: Any, x: Array) -> Array:
        return self._convert(what, value, (self.m, 1))

    def _by_parameter(self, name: str, value: Any, x: Array) -> list[Array]:
        shape = self.parameters.count, self.m, self._widths[name]
        whole = self.library.constant(self._convert(f"{name}_jac(x)", value, shape))
        return [whole[i, ...] for i in range(shape[0])]

    def join(self, blocks: Sequence[Array]) -> Array:
        library = self.library
        whole = (
            library.xp.concat(blocks, axis=1) if blocks[1:] else library.ops.copy(blocks[0])
        )
        return library.constant(whole)

    def times(self, D: Array, G: Array) -> Array:
        return self.library.matmul(D, self.library.from_host(G, self.dtype))

    def _tangent(self, name: str, x: Array, direction: Array) -> Array:
        def function(point: Array) -> Array:
            return self._matrix(name, self._functions[name](point))

        tangent = pushforward(function, self.argument(x), self.export(direction))
        return self.library.constant(tangent)

    def find_analytic(self) -> tuple[str, ...]:
        if not self.library.has_autodiff:
            return self.supplied
        return tuple(filter(self._has_derivative, self.varying))

    def _has_derivative(self, name: str) -> bool:
        try:
            if name not in self.supplied:
                self._tangent(name, self.start, np.ones(self.parameters.count))
        except Exception:  # The function itself has just run, so the fault is autodiff's.
            return False
        return True

    def derivative(self, name: str, x: Array, args: Sequence[Array]) -> list[Entry]:
        if name in self.supplied:
            return super().derivative(name, x, args)
        axes = np.eye(self.parameters.count)[self.parameters.free]
        return self._entries(name, [self._tangent(name, x, axis) for axis in axes])

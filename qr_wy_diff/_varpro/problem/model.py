"""The caller's functions: checked, and of the data's library and type.

The offset counts as one more column of the basis, column n, whose coefficient is one.
Fixed parameters are hidden here: elsewhere, x is the vector of the free ones.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._libraries import home
from ..._tolerances import epsilon
from ..._types import Array
from .curves import pushforward
from .intake import count_columns, data_shape, from_table, pieces
from .options import Box

Function = Callable[[Array], Any]
_SEQUENCES = list, tuple


class Parameters:
    """The passage from the free parameters on the host to the x of the caller."""

    def __init__(self, data: Operands, x0: Array, bounds: Box) -> None:
        self._library = data.library.local
        # NumPy promotes a float32 model to the type of x, which only helps.
        double = home(data["y"])[0] == "numpy" or data.bits == 64
        self.type = np.float64 if double else np.float32
        self.eps = epsilon(64 if double else 32)
        self._dtype = self._library.xp.float64 if double else self._library.xp.float32
        self._x0 = x0
        #: The place in the caller's x of each free parameter.
        self.free = (bounds.low < bounds.high).nonzero()[0]
        self.count = len(x0)
        low, high = self.box = Box(bounds.low[self.free], bounds.high[self.free])
        if not double:
            self.box = Box(self._inside(low, np.inf), self._inside(high, -np.inf))
        self.bounded = self.box.is_finite_anywhere()
        self.start = self.nearest(x0[self.free])

    def _inside(self, bound: Array, inwards: float) -> Array:
        """Return bounds that the type of x can hold, and that are no wider."""
        rounded = bound.astype(self.type)
        outside = rounded < bound if inwards > 0 else rounded > bound
        return np.where(outside, np.nextafter(rounded, inwards), rounded).astype(float)

    def nearest(self, x: Array) -> Array:
        """Return the point nearest to `x` at which the model can be evaluated."""
        x = x if self.type is np.float64 else x.astype(self.type).astype(float)
        return x.clip(*self.box) if self.bounded else x

    def export(self, array: Array) -> Array:
        """Return a host array in the library and the type of the caller's x."""
        return self._library.from_host(array, self._dtype)

    def __call__(self, x: Array) -> Array:
        """Return a new vector for the caller's functions, with the fixed parameters too."""
        whole = self._x0.copy()
        whole[self.free] = x
        return self.export(whole)

    def names(self, indices: Sequence[int] | Array) -> str:
        """Return some free parameters as a message names them."""
        *others, last = (f"x[{i}]" for i in self.free[indices])
        return f"{', '.join(others)} and {last}" if others else last


class Model:
    """Evaluates ``basis`` and ``offset``, and the derivatives that need no differences."""

    def __init__(
        self,
        functions: Mapping[str, Function],
        data: Operands,
        parameters: Parameters,
    ) -> None:
        self._functions = functions
        self.parameters, self.k = parameters, len(parameters.free)
        self.names = tuple(name for name in ("basis", "offset") if name in self._functions)
        self.m = data_shape(data["y"])[0]

        x0 = parameters.start
        first = {name: self._functions[name](parameters(x0)) for name in self.names}
        parts = {name: pieces(name, value, self.m) for name, value in first.items()}
        returned = {what: x for part in parts.values() for what, x in part.items()}
        given = {name: data[name] for name in ("y", "sigma", "weights") if name in data}
        #: The data and the first values, which together decide the library and the type.
        self.operands = operands = Operands(given | returned)
        self.library = operands.library
        self.is_complex = operands.is_complex("y", *returned)
        self.dtype = operands.dtype(self.is_complex)
        #: The precision of the type of the values. They may well be less accurate.
        self.eps = epsilon(Operands(returned).bits if operands.bits == 64 else 32)

        self.n = count_columns(operands, list(parts["basis"]))
        self.width = self.n + ("offset" in first)
        self._widths = {"basis": self.n, "offset": 1}
        #: The functions whose derivatives must come from differences.
        self.differenced = tuple(
            name
            for name in self.names
            if f"{name}_jac" not in self._functions and not self.library.has_autodiff
        )
        #: The type of an array that needs no conversion, given its shape and dtype.
        self._array_type = type(operands.get("y", self.is_complex))
        self.first_values = self._join([self._matrix(n, first[n]) for n in self.names])

    def _convert(self, what: str, value: Any, shape: tuple[int, ...]) -> Array:
        """Return `value` in `shape`, whose axis of m rows it may lack if it is constant."""
        if (
            type(value) is self._array_type
            and value.shape == shape
            and value.dtype == self.dtype
        ):
            return value
        operands, xp = self.operands.later({what: from_table(value)}), self.library.xp
        if operands.is_complex(what) and not self.is_complex:
            raise TypeError(
                f"{what} is complex, but the fit began as real. Make y complex."
            )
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
            columns := pieces(name, value, self.m)
        ):
            return self._convert(f"{name}(x)", value, (self.m, self._widths[name]))
        if len(columns) != self.n:
            raise ValueError(
                f"basis(x) has {len(columns)} columns, but had {self.n} at the start. "
                "Return the same number at every x."
            )
        blocks = [self._convert(what, x, (self.m, 1)) for what, x in columns.items()]
        return self.library.xp.concat(blocks, axis=1)

    def _join(self, blocks: list[Array]) -> Array:
        # Always a copy, since a function may well return the same buffer every time.
        library = self.library
        whole = (
            library.xp.concat(blocks, axis=1) if blocks[1:] else library.ops.copy(blocks[0])
        )
        return library.constant(whole)

    def values(self, x: Array, names: Sequence[str] | None = None) -> Array:
        """Return the basis with the offset beside it, or only the functions `names`."""
        point = self.parameters
        blocks = [
            self._matrix(n, self._functions[n](point(x))) for n in names or self.names
        ]
        return self._join(blocks)

    def span(self, names: Sequence[str]) -> slice:
        """Return where the functions `names` are among the columns of `values`."""
        return slice(0 if "basis" in names else self.n, self.n + ("offset" in names))

    def derivative(self, name: str, x: Array) -> list[tuple[int, int, Array]]:
        """Return (parameter, column, m x 1 derivative) for what may not be zero."""
        library, parameters, first = self.library, self.parameters, self.span([name]).start
        places = {place: i for i, place in enumerate(parameters.free.tolist())}
        if f"{name}_jac" not in self._functions:
            blocks = (self._autodiff(name, x, place) for place in places)
        else:
            given = self._functions[f"{name}_jac"](parameters(x))
            if name == "basis" and isinstance(given, Mapping):
                found = [self._entry(key, vector) for key, vector in given.items()]
                return [(places[i], j, column) for i, j, column in found if i in places]
            shape = parameters.count, self.m, self._widths[name]
            given = library.constant(self._convert(f"{name}_jac(x)", given, shape))
            blocks = (given[place, ...] for place in places)
        return [
            (i, first + j, block[:, j : j + 1])
            for i, block in enumerate(blocks)
            for j in self._moving(block)
        ]

    def _autodiff(self, name: str, x: Array, place: int) -> Array:
        def function(point: Array) -> Array:
            return self._matrix(name, self._functions[name](point))

        direction = self.parameters.export(np.eye(self.parameters.count)[place])
        tangent = pushforward(function, self.parameters(x), direction)
        return self.library.constant(tangent)

    def _moving(self, block: Array) -> Sequence[int]:
        """Return the columns that may not be zero."""
        library = self.library
        if library.local is not library:
            # To look for zeros in a lazy array would cost a pass of its own.
            return range(block.shape[1])
        return list(
            np.flatnonzero(library.to_host(library.xp.any(block != 0, axis=0))).tolist()
        )

    def _entry(self, key: Any, vector: Any) -> tuple[int, int, Array]:
        k = self.parameters.count
        try:
            i, j = map(operator.index, key)
        except (TypeError, ValueError):
            i = j = -1
        if not (0 <= i < k and 0 <= j < self.n):
            raise ValueError(
                f"basis_jac(x) has the key {key!r}. Use pairs (parameter, column), from "
                f"(0, 0) to ({k - 1}, {self.n - 1})."
            )
        if (
            type(vector) is self._array_type
            and vector.ndim == 1 < vector.shape[0] == self.m
        ):
            vector = vector[:, None]
        column = self._convert(f"basis_jac(x)[{key}]", vector, (self.m, 1))
        return i, j, self.library.constant(column)

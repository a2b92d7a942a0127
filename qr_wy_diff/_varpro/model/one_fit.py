"""The caller's functions: checked, and of the data's library and type.

The offset counts as one more column of the basis, column n, whose coefficient is one.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._libraries import NUMPY, home
from ..._tolerances import epsilon
from ..._types import Array
from ..algebra import ONE_FIT
from ..inputs.autodiff import pushforward, refuse_tracing
from ..inputs.intake import count_columns, data_shape, pieces, plain, read_key
from ..inputs.options import Box
from ..inputs.parameters import Parameters
from .base import Columns

Function = Callable[[Array], Any]
_SEQUENCES = list, tuple


class Model(Columns):
    """Evaluates ``basis`` and ``offset``, and the derivatives that need no differences."""

    def __init__(
        self, functions: Mapping[str, Function], data: Operands, x0: Array, bounds: Box
    ) -> None:
        super().__init__(functions)
        self._local = data.library.local
        # NumPy promotes a float32 model to the type of x, which only helps.
        double = home(data["y"])[0] == "numpy" or data.bits == 64
        self._real = self._local.xp.float64 if double else self._local.xp.float32
        self.parameters = parameters = Parameters(ONE_FIT, bounds, 64 if double else 32)
        self.k, self.start = parameters.k, parameters.nearest(x0[parameters.free])
        self.m = data_shape(data["y"])[0]

        first = {name: functions[name](self.argument(self.start)) for name in self.names}
        parts = {name: pieces(name, value, self.m) for name, value in first.items()}
        returned = {what: x for part in parts.values() for what, x in part.items()}
        given = {name: data[name] for name in ("y", "sigma", "weights") if name in data}
        #: The data and the first values, which together decide the library and the type.
        self.operands = operands = Operands(given | returned)
        self.library = operands.library
        refuse_tracing(operands)
        self.is_complex = operands.is_complex("y", *returned)
        self.dtype = operands.dtype(self.is_complex)
        #: The precision of the type of the values. They may well be less accurate.
        self.eps = epsilon(Operands(returned).bits if operands.bits == 64 else 32)

        self.n = count_columns(operands, list(parts["basis"]))
        self.width = self.n + ("offset" in first)
        self._widths = {"basis": self.n, "offset": 1}
        #: The type of an array that needs no conversion, given its shape and dtype.
        self._array_type = type(operands.get("y", self.is_complex))
        self._column, self._basis = ((self.m,), self.dtype), ((self.m, self.n), self.dtype)
        self.first_values = self._join([self._matrix(n, first[n]) for n in self.names])

    def export(self, array: Array) -> Array:
        """Return a host array in the library and the type of the caller's x."""
        return self._local.from_host(array, self._real)

    def argument(self, x: Array) -> Array:
        """Return a new vector for the caller's functions, with the fixed parameters too."""
        if self._local is NUMPY and self.k == self.parameters.count:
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
        operands, xp = self.operands.later({what: plain(value)}), self.library.xp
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
            columns := pieces(name, value, self.m)
        ):
            return self._convert(f"{name}(x)", value, (self.m, self._widths[name]))
        self._require_count(len(columns))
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
        names, functions = names or self.names, self._functions
        if names == ("basis",) and self.library is NUMPY:
            # The commonest value needs no conversion, and a small fit is mostly overhead.
            value = functions["basis"](self.argument(x))
            if type(value) is np.ndarray and (value.shape, value.dtype) == self._basis:
                return value.copy("K")
            return self._join([self._matrix("basis", value)])
        return self._join([self._matrix(n, functions[n](self.argument(x))) for n in names])

    def derivative(self, name: str, x: Array) -> list[tuple[int, int, Array]]:
        """Return (parameter, column, m x 1 derivative) for what may not be zero."""
        library, parameters, first = self.library, self.parameters, self.span([name]).start
        places = parameters.places
        if f"{name}_jac" not in self._functions:
            blocks = (self._autodiff(name, x, place) for place in places)
        else:
            given = self._functions[f"{name}_jac"](self.argument(x))
            if name == "basis" and isinstance(given, (dict, Mapping)):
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

        direction = self.export(np.eye(self.parameters.count)[place])
        tangent = pushforward(function, self.argument(x), direction)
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
        i, j = read_key(key, self.parameters.count, self.n)
        if (
            type(vector) is self._array_type
            and (vector.shape, vector.dtype) == self._column
        ):
            return i, j, self.library.constant(vector[:, None])
        column = self._convert(f"basis_jac(x)[{key}]", vector, (self.m, 1))
        return i, j, self.library.constant(column)

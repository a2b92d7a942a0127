"""The caller's functions as one matrix of m rows, for one fit and for a block alike.

Its columns are those of the basis, and then the offset, whose coefficient is one. The two
subclasses differ in how the functions are called, and in the shapes that they may return.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ..._api.operands import Operands
from ..._core.protocol.library import Library
from ..._core.types import Array
from ..inputs.intake import read_key
from ..inputs.parameters import Parameters

#: A free parameter, a column of the model, and the derivative of the one by the other.
Entry: TypeAlias = tuple[int, int, Array]


class Model(ABC):
    """Evaluates the functions, and those derivatives that need no differences."""

    # What the first values show.
    library: Library
    m: int
    #: The columns of the basis, and of the whole model.
    n: int
    width: int
    is_complex: bool
    dtype: Any
    #: The bits that the linear problem is given in.
    bits: int
    #: The precision of the type of the values. They may well be less accurate.
    eps: float

    def __init__(self, functions: Mapping[str, Any], parameters: Parameters) -> None:
        self._functions, self.parameters = functions, parameters
        self.names = tuple(name for name in ("basis", "offset") if name in functions)
        #: The functions that depend on x, and those whose derivative the caller gives.
        self.varying = tuple(name for name in self.names if callable(functions[name]))
        self.supplied = tuple(name for name in self.varying if f"{name}_jac" in functions)

    @abstractmethod
    def argument(self, x: Array) -> Array:
        """Return a new x as the caller's functions take it, fixed parameters included."""

    @abstractmethod
    def _blocks(self, name: str, value: Any, x: Array) -> list[Array]:
        """Return a value of the function `name`, checked, as matrices of its columns."""

    @abstractmethod
    def _column(self, what: str, value: Any, x: Array) -> Array:
        """Return one column, checked, as a matrix."""

    @abstractmethod
    def _by_parameter(self, name: str, value: Any, x: Array) -> list[Array]:
        """Return a dense derivative of `name`, as a matrix for each entry of x."""

    @abstractmethod
    def join(self, blocks: Sequence[Array]) -> Array:
        """Put matrices side by side in a new one. A function may reuse its own buffer."""

    @abstractmethod
    def times(self, D: Array, G: Array) -> Array:
        """Return the product of a matrix of m rows with a small one of the fitter's."""

    def span(self, names: Sequence[str]) -> slice:
        """Return where the functions `names` are among the columns."""
        return slice(0 if "basis" in names else self.n, self.n + ("offset" in names))

    def _call(self, name: str, x: Array, args: Sequence[Array]) -> Any:
        function = self._functions[name]
        return function(self.argument(x), *args) if callable(function) else function

    def values(self, x: Array, args: Sequence[Array], names: Sequence[str]) -> Array:
        """Return the columns of the functions `names`."""
        blocks = []
        for name in names:
            blocks += self._blocks(name, self._call(name, x, args), x)
        return self.join(blocks)

    def matrix(self, x: Array, args: Sequence[Array]) -> Array:
        """Return all the columns, for autodiff to follow. x is as the functions take it."""
        blocks = []
        for name in self.names:
            given = self._functions[name]
            blocks += self._blocks(name, given(x, *args) if callable(given) else given, x)
        return self.library.xp.concat(blocks, axis=1)

    def find_analytic(self) -> tuple[str, ...]:
        """Return the functions whose derivative is known, from the caller or autodiff."""
        return self.supplied

    def derivative(self, name: str, x: Array, args: Sequence[Array]) -> list[Entry]:
        """Return the entries that may not be zero, if the derivative is known."""
        places, given = self.parameters.places, self._call(f"{name}_jac", x, args)
        if not (name == "basis" and isinstance(given, (dict, Mapping))):
            matrices = self._by_parameter(name, given, x)
            return self._entries(name, [matrices[place] for place in places])
        entries = []
        for key, value in given.items():
            i, j = read_key(key, self.parameters.count, self.n)
            column = self._column(f"basis_jac(x)[{key}]", value, x)
            entries += [(places[i], j, column)] if i in places else []
        return entries

    def _entries(self, name: str, matrices: Sequence[Array]) -> list[Entry]:
        first = self.span([name]).start
        return [
            (i, first + j, matrix[:, j : j + 1, ...])
            for i, matrix in enumerate(matrices)
            for j in self.columns_with_any(matrix != 0)
        ]

    def columns_with_any(self, found: Array) -> Sequence[int]:
        """Return the columns that may have a true entry, for some fit."""
        library = self.library
        if library.local is not library:
            # To look for zeros in a lazy array would cost a pass of its own.
            return range(found.shape[1])
        found = library.xp.any(found, axis=(0, *range(2, found.ndim)))
        return library.to_host(found).nonzero()[0].tolist()

    def _require_count(self, count: int) -> None:
        if count != self.n:
            raise ValueError(
                f"basis(x) has {count} columns, but had {self.n} at the start. "
                "Return the same number at every x."
            )

    def _refuse_complex(self, operands: Operands, what: str) -> None:
        if operands.is_complex(what) and not self.is_complex:
            raise TypeError(
                f"{what} is complex, but the fit began as real. Make y complex."
            )

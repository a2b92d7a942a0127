"""From what the caller passed to arrays of one library, one device and one precision."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._backends import NUMPY, home, library_for, library_name
from .._core.protocol.library import Library
from .._core.types import Array
from .arguments import check_size
from .conversion import as_array
from .units import require_like_units


def _number_kind(xp: Any, name: str, x: Array) -> tuple[int, bool]:
    """Return the precision in bits, 0 for integers, and whether `x` is complex."""
    dtype = x.dtype
    if dtype == xp.float64:
        return 64, False
    if dtype == xp.float32:
        return 32, False
    if dtype == xp.complex128:
        return 64, True
    if dtype == xp.complex64:
        return 32, True
    if getattr(dtype, "kind", "i") in "biu" and xp.isdtype(dtype, ("bool", "integral")):
        return 0, False
    raise TypeError(
        f"{name} has the unsupported dtype {dtype}. Convert it to float32, float64, "
        "complex64 or complex128."
    )


def _describe(x: Array) -> str:
    name, device = home(x)
    text = (
        f"a dask array of {name} chunks" if library_name(x) == "dask" else f"a {name} array"
    )
    return text if device is None else f"{text} on {device}"


class Operands:
    """The array arguments of one call.

    The first of them is the matrix. Floating arrays decide the precision, the highest
    winning. Integers and nested lists follow them, except that a matrix of integers
    counts as the library's default float. Arguments that arrive after `earlier` ones
    must follow their library and precision.
    """

    #: If `get` has nothing to convert in a real call, or in a complex one, this says which.
    _ready_for: bool | None = None

    def __init__(self, named: dict[str, Any], earlier: "Operands | None" = None) -> None:
        self._arrays: dict[str, Array] = {}
        self._python_data: set[str] = set()
        self._complex: set[str] = set()
        self._lead: tuple[str, Array] | None = None if earlier is None else earlier._lead
        self.library: Library = NUMPY if earlier is None else earlier.library
        self.bits: int
        in_double = earlier is None or (self.library is NUMPY and earlier.bits == 64)
        if in_double and all(map(NUMPY.needs_no_conversion, named.values())):
            # The commonest call has nothing to settle, and a small one is mostly overhead.
            self._arrays, self.bits, self._ready_for = named, 64, False
            self._lead = self._lead or next(iter(named.items()), None)
            return
        precisions = self._take(named, may_change_library=earlier is None)
        if earlier is not None:
            self.bits = earlier.bits
            return
        first = next(iter(named))
        if not precisions[first] and (
            first not in self._python_data or not any(precisions.values())
        ):
            precisions[first] = (
                32 if self.library.default_float() == self.library.xp.float32 else 64
            )
        self.bits = max(precisions.values())

    def _take(self, named: dict[str, Any], *, may_change_library: bool) -> dict[str, int]:
        """Store the arrays, and return the precision that each asks for."""
        arrays = self._arrays
        for name, value in named.items():
            arrays[name], is_python = as_array(name, value)
            if is_python:
                self._python_data.add(name)
            else:
                self._place(name, arrays[name], may_change_library)

        if any(arrays[name] is not value for name, value in named.items()):
            require_like_units(named)

        precisions = {}
        for name in named:
            x = arrays[name]
            if not (is_python := name in self._python_data):
                x = arrays[name] = self.library.validate(name, x)
            bits, is_complex = _number_kind(np if is_python else self.library.xp, name, x)
            precisions[name] = 0 if is_python else bits
            if is_complex:
                self._complex.add(name)
            check_size(self.library, name, x.shape, "Pass a Dask array in chunks of rows.")
        return precisions

    def _place(self, name: str, x: Array, may_change_library: bool) -> None:
        """Check that `x` lives with the other arrays.

        Dask takes over from the library of its chunks, and JAX from NumPy.
        """
        if self._lead is None and may_change_library:
            self._lead, self.library = (name, x), library_for(x)
            return
        other, lead = self._lead or ("a", np.empty(0))
        if type(x) is type(lead) is np.ndarray:
            return
        names = library_name(lead), library_name(x)
        takes_over = names[1] == "dask" != names[0] or names == ("numpy", "jax")
        apart = home(x) != home(lead) and names not in (("numpy", "jax"), ("jax", "numpy"))
        if apart or (takes_over and not may_change_library):
            raise TypeError(
                f"{name} is {_describe(x)}, but {other} is {_describe(lead)}. Convert or "
                "move one of them, so that all arrays share a library and a device."
            )
        if takes_over:
            self._lead, self.library = (name, x), library_for(x)

    def __getitem__(self, name: str) -> Array:
        """Return an argument as it was passed, for its shape."""
        return self._arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def is_stack(self) -> bool:
        """Return whether the call is on a lazy stack of matrices."""
        library = self.library
        return library.local is not library and library.is_stack(*self._arrays.values())

    def as_given(self, name: str) -> Array:
        """Return an argument in the call's library, but in its own precision if any."""
        if name in self._python_data:
            return self.get(name, self.is_complex(name))
        return self.library.cast(self[name], self[name].dtype)

    def is_complex(self, *names: str) -> bool:
        """Return whether any of the named arguments is complex."""
        return not self._complex.isdisjoint(names)

    def is_floating(self, name: str) -> bool:
        """Return whether an argument is an array of the library, and not of integers."""
        is_array = name not in self._python_data
        return is_array and _number_kind(self.library.xp, name, self[name])[0] > 0

    def least_bits(self, *names: str) -> int:
        """Return the lowest precision in which any of the named arguments was passed."""
        single = (self.library.xp.float32, self.library.xp.complex64)
        given = (self._arrays[name] for name in names if name not in self._python_data)
        return 32 if any(x.dtype in single for x in given) else self.bits

    def dtype(self, is_complex: bool) -> Any:
        """Return the real or the complex type of the call's precision."""
        xp = self.library.xp
        if self.bits == 64:
            return xp.complex128 if is_complex else xp.float64
        return xp.complex64 if is_complex else xp.float32

    def get(self, name: str, is_complex: bool) -> Array:
        """Return an argument in the call's library and precision."""
        if is_complex is self._ready_for:
            return self._arrays[name]
        x, is_python = self._arrays[name], name in self._python_data
        if name in self._complex and not is_complex:
            # Only a cotangent gets here: its imaginary part pairs with nothing.
            x = (
                x.real
                if is_python
                else self.library.xp.real(self.library.cast(x, self.dtype(True)))
            )
        convert = self.library.from_host if is_python else self.library.cast
        return convert(x, self.dtype(is_complex))

    def with_arrays(self, arrays: dict[str, Array], is_complex: bool) -> "Operands":
        """Return these operands for other such arrays, which need no conversion."""
        operands = object.__new__(Operands)
        operands.__dict__ = self.__dict__.copy()
        operands._arrays, operands._ready_for = arrays, is_complex
        operands._lead = ("a", arrays["a"]) if arrays else None
        return operands

    def later(self, named: dict[str, Any]) -> "Operands":
        """Return arguments that arrive after the library and the precision are fixed."""
        return Operands(named, self)

"""The caller's functions, called for f fits at once.

They get x as (k, f, 1), and their columns must broadcast to (f, m). As for one fit, the
offset counts as one more column.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._tolerances import epsilon
from ..._types import Array
from ..algebra import Lockstep
from ..inputs.autodiff import refuse_tracing
from ..inputs.intake import broadcasts, plain, read_key
from ..inputs.parameters import Parameters
from .base import Columns

# The fits of one call may differ by this share from the same fits in another.
_SAME = 1e-4
#: The most fits that the first calls take.
EXAMPLES = 7


class BlockModel(Columns):
    """Evaluates ``basis``, ``offset`` and ``basis_jac`` for curves of m points.

    `x` and `args` are those of `EXAMPLES` fits, for the calls that show its shape.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        ops: Lockstep,
        parameters: Parameters,
        m: int,
        is_complex: bool,
        x: Array,
        args: Sequence[Array],
    ) -> None:
        super().__init__(functions)
        self.ops, self.parameters, self.m = ops, parameters, m
        self.differenced = tuple(name for name in self.names if name not in self.supplied)
        self._like, xp = ops.asarray(np.zeros(1)), ops.xp

        # So many fits that their axis cannot be taken for another.
        f = next(size for size in (3, 5, EXAMPLES) if size not in (m, parameters.count))
        x, args = x[:, :f], [arg[:f, ...] for arg in args]
        x = x + ops.asarray(np.linspace(0, 0.05, f)) * xp.where(x == 0, x + 1, x)
        x = parameters.nearest(x)
        first = {name: self._first_call(name, x, args) for name in self.names}
        self.n = len(self._pieces("basis", first["basis"], f))
        self.width = self.n + ("offset" in first)
        returned = {
            what: plain(column)
            for name, value in first.items()
            for what, column in self._pieces(name, value, f).items()
        }
        operands = Operands({"y": self._like} | returned)
        refuse_tracing(operands)
        if operands.library.local is not operands.library:
            raise TypeError(
                "The model returns a Dask array, but is called for one chunk at a time. "
                "Compute what it refers to, or pass each curve's own part in args."
            )
        self.is_complex = is_complex or operands.is_complex(*returned)
        self.dtype = operands.dtype(self.is_complex)
        #: The precision of the type of the values. They may well be less accurate.
        self.bits = Operands(returned).bits if returned else 64
        self.eps = epsilon(self.bits)
        self._refuse_coupling(x, args)
        if self.has_derivative:
            self.derivative(x, args)

    def _call(self, name: str, x: Array, args: Sequence[Array]) -> Any:
        return self._functions[name](self.parameters.whole(x)[:, :, None], *args)

    def _first_call(self, name: str, x: Array, args: Sequence[Array]) -> Any:
        try:
            return self._call(name, x, args)
        except Exception as error:
            error.add_note(f"varpro_batch called {name} for {self._convention(x.shape[1])}")
            raise

    def _convention(self, f: int) -> str:
        return (
            f"{f} fits at once, with x of the shape {(self.parameters.count, f, 1)}. Write "
            f"each column to broadcast to {(f, self.m)}, as np.exp(-x[0] * t) does."
        )

    def _refuse_coupling(self, x: Array, args: Sequence[Array]) -> None:
        """Raise if a fit has other values by itself than among the others."""
        xp, f = self.ops.xp, x.shape[1]

        def whole(fits: slice) -> list[Array]:
            columns = self.columns(x[:, fits], [arg[fits, ...] for arg in args])
            zeros = self.ops.zeros((fits.stop - fits.start, self.m), self._like)
            return [column + zeros for column in columns]

        among, alone = whole(slice(0, f)), [whole(slice(i, i + 1)) for i in range(f)]
        for j, a in enumerate(among):
            b = xp.concat([columns[j] for columns in alone], axis=0)
            size = xp.max(xp.abs(self.ops.keep(xp.isfinite(b), b)), axis=1, keepdims=True)
            if self.ops.some(xp.abs(a - b) > _SAME * size):
                raise ValueError(
                    f"{f'Column {j} of basis(x)' if j < self.n else 'offset(x)'} mixes the "
                    "fits of one call: its values for one depend on the others. Give any "
                    "sum, maximum or the like axis=-1 and keepdims=True. It was called for "
                    + self._convention(x.shape[1])
                )

    def _pieces(self, name: str, value: Any, f: int) -> dict[str, Any]:
        """Return the columns in a value of a function, by their names in messages."""
        if name == "basis" and isinstance(value, list | tuple):
            return {f"basis(x)[{j}]": column for j, column in enumerate(value)}
        shape = tuple(getattr(value, "shape", ()))
        if name == "basis" and len(shape) == 3 and broadcasts(shape[:2], (f, self.m)):
            return {f"basis(x)[..., {j}]": value[..., j] for j in range(shape[2])}
        return {f"{name}(x)": value}

    def _array(self, what: str, value: Any) -> Array:
        if type(value) is not type(self._like) or value.dtype != self.dtype:
            operands = Operands({"y": self._like, what: plain(value)})
            self._refuse_complex(operands, what)
            value = operands.get(what, self.is_complex)
        return self.ops.library.constant(value)

    def _column(self, what: str, value: Any, f: int) -> Array:
        """Return a value as a matrix that broadcasts to (f, m)."""
        value = self._array(what, value)
        shape = tuple(value.shape)
        if not broadcasts(shape, (f, self.m)):
            whole = (
                f", or the whole basis as {(f, self.m)} + (n,)"
                if what == "basis(x)"
                else ""
            )
            raise ValueError(
                f"{what} has shape {shape}, but must broadcast to {(f, self.m)}{whole}: y "
                f"has curves of {self.m} points along its last axis. It was called for "
                + self._convention(f)
            )
        return value if len(shape) == 2 else self.ops.xp.reshape(value, (1, -1))

    def columns(
        self, x: Array, args: Sequence[Array], names: Sequence[str] | None = None
    ) -> list[Array]:
        """Return the columns of the basis and then the offset, or of some of the two."""
        f, found = x.shape[1], []
        for name in self.names if names is None else names:
            pieces = self._pieces(name, self._call(name, x, args), f)
            found += [self._column(what, value, f) for what, value in pieces.items()]
            if name == "basis":
                self._require_count(len(pieces))
        return found

    @property
    def has_derivative(self) -> bool:
        """Whether the caller gives the derivative of the basis."""
        return "basis" in self.supplied

    def derivative(self, x: Array, args: Sequence[Array]) -> list[tuple[int, int, Array]]:
        """Return (free parameter, column, derivative) for what ``basis_jac`` gives."""
        count, f, given = (
            self.parameters.count,
            x.shape[1],
            self._call("basis_jac", x, args),
        )
        places = self.parameters.places
        if not isinstance(given, Mapping):
            given = self._entries(given, f)
        entries = (
            (*read_key(key, count, self.n), key, value) for key, value in given.items()
        )
        return [
            (places[i], j, self._column(f"basis_jac(x)[{key}]", value, f))
            for i, j, key, value in entries
            if i in places
        ]

    def _entries(self, given: Any, f: int) -> dict[tuple[int, int], Any]:
        """Return a dense derivative as a sparse one."""
        k, n = self.parameters.count, self.n
        if isinstance(given, list | tuple) and len(given) == k:
            by_parameter = [self._pieces("basis", part, f) for part in given]
        else:
            given = self._array("basis_jac(x)", given)
            is_whole = given.ndim > 2 and given.shape[0] == k
            parts = [given[i, ...] for i in range(k)] if is_whole else [given]
            by_parameter = [self._pieces("basis", part, f) for part in parts]
        if len(by_parameter) != k or any(len(part) != n for part in by_parameter):
            found = (
                f"shape {tuple(given.shape)}" if hasattr(given, "shape") else "other parts"
            )
            raise ValueError(
                f"basis_jac(x) has {found}, but must broadcast to {(k, f, self.m, n)}. Or "
                "return a mapping from (parameter, column) to a column. It was called for "
                + self._convention(f)
            )
        return {
            (i, j): column
            for i, part in enumerate(by_parameter)
            for j, column in enumerate(part.values())
        }

"""The caller's functions, called for f fits at once.

They get x as (k, f, 1), and their columns must broadcast to (f, m).
"""

import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._api.operands import Operands
from ..._core.tolerances import epsilon
from ..._core.types import Array
from ..algebra import Lockstep
from ..blockwise import EXAMPLES
from ..inputs.intake import broadcasts, without_labels
from ..inputs.parameters import Parameters
from ..inputs.tracing import NeedsJax, is_tracer, refuse_tracing
from .base import Model

# The fits of one call may differ by this share from the same fits in another.
_SAME = 1e-4


def _count_points(value: Any) -> int:
    if isinstance(value, list | tuple):
        return max(map(_count_points, value))
    shape = (1, *getattr(value, "shape", ()))
    return int(shape[-2] if len(shape) == 4 else shape[-1])


class BlockModel(Model):
    """The model for curves of m points. In memory, the points are the fastest axis.

    `x` and `args` are those of `EXAMPLES` fits, for the calls that show its shape. They
    show m too, if that is None.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        ops: Lockstep,
        parameters: Parameters,
        m: int | None,
        is_complex: bool,
        x: Array,
        args: Sequence[Array],
        differentiable: bool,
    ) -> None:
        super().__init__(functions, parameters)
        self.ops, self.library, self.m = ops, ops.library, m or 0
        self._like, xp = ops.asarray(np.zeros(1)), ops.xp

        # So many fits that their axis cannot be taken for another.
        f = next(size for size in (3, 5, EXAMPLES) if size not in (m, parameters.count))
        shares = ops.asarray(np.linspace(0, 0.05, f)[np.arange(EXAMPLES) % f])
        x = x + shares * xp.where(x == 0, x + 1, x)
        x = parameters.nearest(x, ops.places(EXAMPLES))[:, :f]
        args = [arg[:f, ...] for arg in args]
        self._example = x, args
        first = {name: self._first_call(name, x, args) for name in self.names}
        shape = tuple(getattr(first["basis"], "shape", ()))
        #: Whether the basis is one m x n matrix for all fits, as a linear model may have.
        self._is_matrix = (
            not parameters.count and len(shape) == 2 and shape[0] not in (1, f)
        )
        if self._is_matrix:
            self.m = m or shape[0]
        elif m is None:
            self.m = max(map(_count_points, first.values()))
        self.n = len(self._pieces("basis", first["basis"], f))
        self.width = self.n + ("offset" in first)
        returned = {
            what: without_labels(column)
            for name, value in first.items()
            for what, column in self._pieces(name, value, f).items()
        }
        operands = Operands({"y": self._like} | returned)
        if not ops.is_traced and any(map(is_tracer, returned.values())):
            raise NeedsJax
        refuse_tracing(operands, differentiable, ops.is_traced)
        if operands.library.local is not operands.library:
            raise TypeError(
                "The model returns a Dask array, but is called for one chunk at a time. "
                "Compute what it refers to, or pass each curve's own part in args."
            )
        #: Whether autodiff may follow these values, by way of x, `args` or a closure.
        self.may_vary = any(
            operands.library.may_vary(operands.as_given(name)) for name in operands
        )
        self.is_complex = is_complex or operands.is_complex(*returned)
        self.dtype = Operands({"y": self._like}).dtype(self.is_complex)
        self.bits = min(Operands(returned).bits if returned else 64, ops.bits)
        self.eps = epsilon(self.bits)
        self._refuse_coupling(x, args)
        for name in self.supplied:
            self.derivative(name, x, args)

    def argument(self, x: Array) -> Array:
        return self.parameters.whole(x)[:, :, None]

    def _first_call(self, name: str, x: Array, args: Sequence[Array]) -> Any:
        try:
            return self._call(name, x, args)
        except Exception as error:
            for frame, _ in traceback.walk_tb(error.__traceback__):
                package = frame.f_globals.get("__name__", "").partition(".")[0]
                if package in ("pandas", "xarray"):
                    raise ValueError(
                        f"{name}(x) failed in {package}, whose objects do not broadcast "
                        "over fits. Convert the axis first: t = t.to_numpy(). It was "
                        f"called for {self._convention(x.shape[1])}"
                    ) from error
            error.add_note(f"varpro_batch called {name} for {self._convention(x.shape[1])}")
            raise

    def _convention(self, f: int) -> str:
        return (
            f"{f} fits at once, with x of the shape {(self.parameters.count, f, 1)}. Write "
            f"each column to broadcast to ({f}, {self.m or 'm'}), as "
            "np.exp(-x[0] * t) does."
        )

    def _refuse_coupling(self, x: Array, args: Sequence[Array]) -> None:
        """Raise if a fit has other values by itself than among the others."""
        xp, f = self.ops.xp, x.shape[1]

        def values(fits: slice) -> Array:
            return self.values(x[:, fits], [arg[fits, ...] for arg in args], self.names)

        among = values(slice(0, f))
        alone = xp.concat([values(slice(i, i + 1)) for i in range(f)], axis=-1)
        size = xp.max(xp.abs(self.ops.keep(xp.isfinite(alone), alone)), axis=0)
        for j in self.columns_with_any(xp.abs(among - alone) > _SAME * size):
            raise ValueError(
                f"{f'Column {j} of basis(x)' if j < self.n else 'offset(x)'} mixes the "
                "fits of one call: its values for one depend on the others. Give any "
                "sum, maximum or the like axis=-1 and keepdims=True. It was called for "
                + self._convention(f)
            )

    def _pieces(self, name: str, value: Any, f: int) -> dict[str, Any]:
        """Return the columns in a value of a function, by their names in messages."""
        if name == "basis" and isinstance(value, list | tuple):
            return {f"basis(x)[{j}]": column for j, column in enumerate(value)}
        shape = tuple(getattr(value, "shape", ()))
        is_whole = len(shape) == 3 and broadcasts(shape[:2], (f, self.m))
        if name == "basis" and (is_whole or self._is_matrix):
            value = without_labels(value)
            return {f"basis(x)[..., {j}]": value[..., j] for j in range(shape[-1])}
        return {f"{name}(x)": value}

    def _array(self, what: str, value: Any) -> Array:
        if type(value) is not type(self._like) or value.dtype != self.dtype:
            operands = Operands({"y": self._like, what: without_labels(value)})
            self._refuse_complex(operands, what)
            value = self.library.cast(operands.get(what, self.is_complex), self.dtype)
        return value

    def _column(self, what: str, value: Any, x: Array) -> Array:
        xp, f, value = self.ops.xp, x.shape[1], self._array(what, value)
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
        value = value if shape == (f, self.m) else xp.broadcast_to(value, (f, self.m))
        return xp.matrix_transpose(value)[:, None, :]

    def _blocks(self, name: str, value: Any, x: Array) -> list[Array]:
        pieces = self._pieces(name, value, x.shape[1])
        if name == "basis":
            self._require_count(len(pieces))
        return [self._column(what, column, x) for what, column in pieces.items()]

    def join(self, blocks: Sequence[Array]) -> Array:
        xp, start, first = self.ops.xp, 0, blocks[0]
        shape = sum(block.shape[1] for block in blocks), first.shape[2], self.m
        room = xp.empty(shape, dtype=self.dtype, device=self.library.ops.device)
        whole = xp.permute_dims(room, (2, 0, 1))
        for block in blocks:
            whole[:, start : start + block.shape[1], :] = self.library.constant(block)
            start += block.shape[1]
        return whole

    def times(self, D: Array, G: Array) -> Array:
        return self.ops.matmul(D, G)

    def _by_parameter(self, name: str, given: Any, x: Array) -> list[Array]:
        k, n, f = self.parameters.count, self.n, x.shape[1]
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
        return [
            self.join(
                [
                    self._column(f"basis_jac(x)[{i, j}]", y, x)
                    for j, y in enumerate(part.values())
                ]
            )
            for i, part in enumerate(by_parameter)
        ]

"""The caller's data and functions: checked, weighted, and of one library and type.

The offset counts as one more column of the basis, column n, whose coefficient is one.
"""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._api.operands import Operands
from .._checks import epsilon
from .._libraries import home
from .._protocol.matrices import lower
from .._types import Array
from .differences import Differences

Function = Callable[[Array], Any]


class Derivative(NamedTuple):
    """The derivatives of the columns that are not zero, as m x q blocks."""

    blocks: list[Array]
    #: The parameter and the column for each column of the blocks.
    places: list[tuple[int, int]]


class Model:
    """Evaluates ``basis`` and ``offset``, and their derivatives, at host vectors x."""

    def __init__(
        self,
        functions: dict[str, Function | None],
        data: dict[str, Any],
        x0: Array,
        bounds: tuple[Array, Array],
    ) -> None:
        self._functions = {name: f for name, f in functions.items() if f is not None}
        self.k = len(x0)
        self._adopt(Operands(data))
        # NumPy promotes a float32 model to the type of x, which only helps.
        in_numpy = home(self._operands["y"])[0] == "numpy"
        self._x_type = np.dtype("f8" if in_numpy or self._operands.bits == 64 else "f4")
        self._x_ops = self.ops.local

        names: list[str] = [name for name in ("basis", "offset") if name in self._functions]
        first = {f"{name}(x)": self._call(name, x0) for name in names}
        operands = Operands(data | first)
        self._adopt(operands)
        self.is_complex = operands.is_complex("y", *first)
        self.dtype, self.real_dtype = operands.dtype(self.is_complex), operands.dtype(False)
        #: The relative accuracy of the model's values.
        self.eps = epsilon(Operands(first).bits if operands.bits == 64 else 32)

        self._read_data(operands)
        basis = operands["basis(x)"]
        self.n = basis.shape[1] if basis.ndim == 2 else 1
        self._shapes = {"basis": (self.m, self.n), "offset": (self.m,)}
        self._last = x0.copy(), {n: self._accept(n, first[f"{n}(x)"]) for n in names}
        if self.dof < 0:
            raise ValueError(
                f"y has too few rows: {self.m}, for {self.n} linear and {self.k} "
                "non-linear parameters. Add data or simplify the model."
            )
        self._differences = {
            name: Differences(self.ops, bounds, self.eps, self._x_type)
            for name in names
            if f"{name}_jac" not in self._functions and not self.ops.has_autodiff
        }
        #: The relative accuracy of the derivatives.
        self.derivative_eps = self.eps ** (2 / 3) if self._differences else self.eps

    def _adopt(self, operands: Operands) -> None:
        self._operands, self.ops = operands, operands.ops

    @property
    def dof(self) -> int:
        """The number of real residuals, less the number of real parameters."""
        return int((1 + self.is_complex) * (self.m - self.n) * self.s - self.k)

    def _read_data(self, operands: Operands) -> None:
        ops, shape = self.ops, tuple(operands["y"].shape)
        if len(shape) not in (1, 2) or 0 in shape:
            raise ValueError(
                f"y has shape {shape}. Pass m values, or an m x s matrix of s curves."
            )
        self.single_curve = len(shape) == 1
        self.m, self.s = (*shape, 1)[:2]
        y = ops.constant(operands.get("y", self.is_complex))
        self.y = y[:, None] if self.single_curve else y
        self._read_sigma(operands)
        weighted = self.weigh(self.y)
        largest = float(ops.to_host(ops.largest_entry(weighted)))
        if not math.isfinite(largest):
            raise ValueError("y contains NaN or infinity. Drop those rows from the fit.")
        #: The data is divided by this, so that its squares stay in range.
        self.unit = 2.0 ** math.frexp(largest)[1]
        self.weighted_y = weighted / self.unit

    def _read_sigma(self, operands: Operands) -> None:
        self._sigma: Array | None = None
        self._cholesky: Array | None = None
        if "sigma" not in operands:
            return
        ops, m, shape = self.ops, self.m, tuple(operands["sigma"].shape)
        if shape not in ((), (1,), (m,), (m, m)) or operands.is_complex("sigma"):
            raise ValueError(
                f"sigma has shape {shape} and type {operands['sigma'].dtype}. Pass one "
                f"real number, {m} of them, or a real {m} x {m} covariance matrix. All "
                "curves share it."
            )
        xp, sigma = ops.native, ops.constant(operands.get("sigma", False))
        if len(shape) < 2:
            if not ops.all_true((sigma > 0) & xp.isfinite(sigma)):
                raise ValueError(
                    "sigma must be positive and finite. Drop the rows where it is not."
                )
            self._sigma = xp.reshape(sigma, (-1, 1))
            return
        try:
            factor = scipy.linalg.cholesky(ops.to_host(ops.load_small(sigma)), lower=True)
        except ValueError as error:
            raise ValueError(
                "sigma is a matrix, so it must be a finite, positive definite covariance. "
                "For independent errors, pass their standard deviations as a vector."
            ) from error
        self._cholesky = ops.load_small(ops.from_host(factor, self.dtype))

    def weigh(self, x: Array) -> Array:
        """Return the m-row matrix `x` with errors made independent and of equal size."""
        ops = self.ops
        if self._cholesky is not None:
            return ops.finish(ops.solve(lower(self._cholesky), ops.load_small(x)))
        return x if self._sigma is None else x / self._sigma

    def parameters(self, x: Array) -> Array:
        """Return the host vector `x` as the caller's functions get it."""
        xp = self._x_ops.xp
        return self._x_ops.from_host(x.copy(), getattr(xp, self._x_type.name))

    def _call(self, name: str, x: Array) -> Any:
        return self._functions[name](self.parameters(x))

    def _convert(self, what: str, value: Any, shape: tuple[int, ...]) -> Array:
        operands = self._operands.later({what: value})
        if tuple(operands[what].shape) != shape:
            raise ValueError(
                f"{what} has shape {tuple(operands[what].shape)}, but must have {shape}: "
                f"y has {self.m} rows, the basis {self.n} columns and x {self.k} entries."
            )
        if operands.is_complex(what) and not self.is_complex:
            raise TypeError(
                f"{what} is complex, but the fit began as real. Make y complex."
            )
        return self.ops.constant(operands.get(what, self.is_complex))

    def _accept(self, name: str, value: Any) -> Array:
        """Return a value of the function `name` as a matrix of our own."""
        value = self._convert(f"{name}(x)", value, self._shapes[name])
        # The function may well return the same buffer every time.
        return self.ops.copy(value if name == "basis" else value[:, None])

    def values(self, x: Array) -> dict[str, Array]:
        """Return the basis and, if there is one, the offset as a column."""
        if not np.array_equal(x, self._last[0]):
            self._last = (
                x.copy(),
                {n: self._accept(n, self._call(n, x)) for n in self._last[1]},
            )
        return self._last[1]

    def derivative(self, x: Array) -> Derivative:
        """Return the derivatives of the basis and the offset."""
        found = Derivative([], [])
        for name, value in self.values(x).items():
            first = 0 if name == "basis" else self.n
            given = (
                self._call(f"{name}_jac", x) if f"{name}_jac" in self._functions else None
            )
            if name == "basis" and isinstance(given, Mapping):
                for key, vector in given.items():
                    found.places.append(self._place(key))
                    column = self._convert(f"basis_jac(x)[{key}]", vector, (self.m,))
                    found.blocks.append(column[:, None])
                continue
            if f"{name}_jac" in self._functions:
                given = self._convert(
                    f"{name}_jac(x)", given, (self.k, *self._shapes[name])
                )
            for i in range(self.k):
                block, columns = self._partial(name, x, i, value, given)
                found.blocks.extend(block[:, j : j + 1] for j in columns)
                found.places.extend((i, first + j) for j in columns)
        return found

    def _partial(
        self, name: str, x: Array, i: int, value: Array, given: Array | None
    ) -> tuple[Array, list[int]]:
        """Return the derivative by parameter `i`, and the columns that may be non-zero."""
        ops = self.ops
        if name in self._differences:
            return self._differences[name].partial(
                lambda point: self._accept(name, self._call(name, point)), x, i, value
            )
        if given is not None:
            block = given[i, ...] if name == "basis" else given[i, :, None]
        else:
            point, direction = self.parameters(x), self.parameters(np.eye(self.k)[i])
            tangent = ops.pushforward(self._functions[name], point, direction)
            block = self._accept(name, tangent)
        if ops.local is not ops:
            # To look for zeros in a lazy array would cost a pass of its own.
            return block, list(range(block.shape[1]))
        return block, np.flatnonzero(ops.to_host(ops.xp.any(block != 0, axis=0))).tolist()

    def _place(self, key: Any) -> tuple[int, int]:
        try:
            i, j = map(operator.index, key)
        except (TypeError, ValueError):
            i = j = -1
        if not (0 <= i < self.k and 0 <= j < self.n):
            raise ValueError(
                f"basis_jac(x) has the key {key!r}. Use pairs (parameter, column), from "
                f"(0, 0) to ({self.k - 1}, {self.n - 1})."
            )
        return i, j

"""The derivative of the model for many fits, from the caller or from differences."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._types import Array
from ..algebra import Number
from ..data.block import Curves
from ..model.block import BlockModel
from ..model.differences import Function, Sample, axes
from ..model.verification import Claim


class BlockDerivative(NamedTuple):
    """The derivative of the columns for some fits, and how good it is."""

    #: (parameter, column, change of that column over the parameter's step), if not zero.
    entries: list[tuple[int, int, Array]]
    steps: Array
    #: The relative error for each parameter, and the relative noise in the values.
    errors: Array
    noise: Number
    #: Whether the noise of a difference over `steps` is still to be added to the errors.
    is_forward: bool


class BlockDerivatives:
    """Differentiates the model for any of a block's `curves`, which start at `x0`."""

    def __init__(self, model: BlockModel, curves: Curves, x0: Array) -> None:
        self._model, self._ops, self._curves, self._x0 = model, model.ops, curves, x0

    def _typical(self, fits: Array, x: Array) -> Array:
        """Return a guess at the scale of each parameter, which may pass through zero."""
        xp = self._ops.xp
        size = xp.maximum(xp.abs(x), xp.abs(xp.take(self._x0, fits, axis=1)))
        return self._ops.select(size > 0, size, 1.0)

    def forward(
        self, fits: Array, x: Array, curves: Curves, values: list[Array]
    ) -> BlockDerivative:
        """Return the given derivatives, and forward differences for the rest.

        `curves` are those of the `fits`, and `values` the model's columns at `x`.
        """
        ops, model, names = self._ops, self._model, self._model.differenced
        root, first = math.sqrt(model.eps), model.span(names).start
        entries, offsets, guesses = [], [], root * self._typical(fits, x)
        for i, line in enumerate(axes(self._function(names))):
            offset, moved = line.inwards(x, guesses[i, :])
            offsets.append(offset)
            for j, column in enumerate(model.columns(moved, curves.args, names), first):
                if ops.some(column != values[j]):
                    entries.append((i, j, column - values[j]))
        steps = ops.stack(offsets, curves.unit)
        if model.has_derivative:
            given = model.derivative(x, curves.args)
            entries += [(i, j, column * steps[i, :, None]) for i, j, column in given]
        noise = ops.full(fits, model.eps)
        return BlockDerivative(entries, steps, 0 * steps + root, noise, bool(names))

    def calibrated(
        self, fits: Array, x: Array, curves: Curves, values: list[Array]
    ) -> BlockDerivative:
        """Return the same, with differences whose steps and errors are measured."""
        ops, xp, model = self._ops, self._ops.xp, self._model
        entries = model.derivative(x, curves.args) if model.has_derivative else []
        span, here = (
            model.span(model.differenced),
            Sample(x, self._matrix(values, fits), fits),
        )
        errors, noise = [], ops.full(fits, model.eps)
        guesses = model.eps ** (1 / 3) * self._typical(fits, x)
        for i, line in enumerate(axes(self._function(model.names))):
            found = line.calibrate(here, guesses[i, :])
            noise = ops.maximum(noise, ops.largest(found.noise))
            error = ops.keep(ops.any(found.moves[span, :]), ops.minimum(found.error, 1.0))
            errors.append(error)
            entries += [
                (i, j, xp.matrix_transpose(found.derivative[:, j, :]))
                for j in range(span.start, span.stop)
                if ops.some(found.moves[j, :])
            ]
        floor = ops.maximum(noise, math.sqrt(model.m) / 2 * model.eps)
        error = ops.maximum(ops.stack(errors, noise), floor)
        return BlockDerivative(entries, xp.ones_like(error), error, noise, False)

    def _matrix(self, columns: Sequence[Array], fits: Array) -> Array:
        """Return columns as the m-row matrix of each fit."""
        xp, shape = self._ops.xp, (self._model.m, fits.shape[0])
        return xp.stack(
            [xp.broadcast_to(xp.matrix_transpose(x), shape) for x in columns], axis=1
        )

    def _args(self, fits: Array) -> list[Array]:
        return [self._ops.xp.take(arg, fits, axis=0) for arg in self._curves.args]

    def _function(self, names: Sequence[str]) -> Function:
        ops, xp, kept = self._ops, self._ops.xp, self._curves.kept

        def values(x: Array, fits: Array) -> Array:
            return self._matrix(self._model.columns(x, self._args(fits), names), fits)

        def largest(matrices: list[Array], fits: Array) -> Array:
            if kept is not None:
                used = xp.matrix_transpose(xp.take(kept, fits, axis=0))[:, None, :]
                matrices = [ops.keep(used, matrix) for matrix in matrices]
            return xp.stack([xp.max(xp.abs(matrix), axis=0) for matrix in matrices])

        return Function(ops, self._model.parameters, self._model.eps, values, largest)

    def sample(
        self, fits: Array, x: Array, names: Sequence[str]
    ) -> tuple[Function, Sample]:
        """Return some of the caller's functions, and their value at `x`."""
        function = self._function(names)
        return function, Sample(x, function.values(x, fits), fits)

    def claim(self, fits: Array, x: Array) -> tuple[Claim, Sample]:
        """Return the basis with its given derivative, and its value at `x`."""

        def along(x: Array, step: Array, fits: Array) -> Array:
            columns = [self._ops.zeros((1, 1), self._curves.z)] * self._model.n
            for i, j, column in self._model.derivative(x, self._args(fits)):
                columns[j] = columns[j] + column * step[i, :, None]
            return self._matrix(columns, fits)

        function, at = self.sample(fits, x, ["basis"])
        return Claim(function, along), at

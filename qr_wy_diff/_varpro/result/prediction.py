"""A fitted model on any axis, with the standard error of the curve.

A result holds a factor F of the covariance F F^H of x and the coefficients. Each column of
F is an independent error, and moves the curve by the model's Jacobian times that column.
So the variance is a sum of squares, which loses nothing where parameters are correlated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._api.conversion import as_array
from ..._api.operands import Operands
from ..._backends import library_for, library_name
from ..._core.types import Array
from ..adapters import block_model, lockstep_for
from ..algebra import ONE_FIT, Ops
from ..blockwise import Blockwise, Rows, as_rows
from ..inputs.autodiff import in_framework, on_host
from ..inputs.batch import from_host, name_args, read_args
from ..inputs.bounds import Box, read_box
from ..inputs.intake import without_labels
from ..inputs.options import read_functions
from ..inputs.parameters import Parameters
from ..layer.changes import change_of_curves, in_precision, stand_ins
from ..lazy_blocks import run
from ..model.base import Model
from ..model.differences import Function, Sample, axes, calibrate
from ..model.one_fit import OneFitModel

# The entries of the model and its derivative in one block.
_BLOCK = 2**19


def read_model(basis: Any, offset: Any, had_offset: bool) -> dict[str, Any]:
    """Return the functions of a prediction."""
    if had_offset and offset is None:
        raise ValueError(
            "offset is missing, but the fit had one. Pass it for the new axis, or pass "
            "offset=0 to leave it out."
        )
    return read_functions(basis=basis, offset=offset)


def _curves(
    ops: Ops,
    parameters: Parameters,
    model: Model,
    args: Callable[[Any], Sequence[Array]],
    at: Sample,
    coef: Array,
    factor: Array,
) -> tuple[Array, Array]:
    """Return c curves and their errors. Each entry of `factor` is a vector of c."""
    xp, library, k, n = ops.xp, model.library, parameters.count, model.n
    if coef.shape[0] != n:
        raise ValueError(
            f"basis(x) has {n} columns, but the fit has {coef.shape[0]} coefficients. Pass "
            "the model that was fitted."
        )

    def largest(matrices: list[Array], _: Any) -> Array:
        lib, is_finite = library.xp, library.xp.isfinite(matrices[0])
        kept = (lib.where(is_finite, x, lib.zeros_like(x)) for x in matrices)
        sizes = lib.stack([lib.max(lib.abs(x), axis=0) for x in kept])
        return library.to_host(sizes).astype(float) if ops is ONE_FIT else sizes

    def values(x: Array, fits: Any) -> Array:
        return model.values(x, args(fits), model.names)

    function = Function(ops, parameters, model.eps, values, largest)
    coef = xp.concat([coef, xp.ones_like(coef[: model.width - n, ...])])
    columns, weights = [at.value[:, :n, ...]], [factor[k:, ...]]
    if ops.is_traced and model.find_analytic() == model.varying:
        entries = [
            y for name in model.varying for y in model.derivative(name, at.x, args(at.fits))
        ]
    else:
        entries = [
            (i, j, found.derivative[:, j : j + 1, ...])
            for i, found in enumerate(map(partial(calibrate, function), axes(function, at)))
            for j in range(model.width)
            if ops.some(found.moves[j, ...])
        ]
    for i, j, column in entries:
        place = int(parameters.free[i])
        columns.append(column)
        weights.append(factor[place : place + 1, ...] * coef[j, ...])
    D, G = model.join(columns), xp.concat(weights)
    value = model.times(at.value, coef)
    error = library.xp.zeros_like(library.xp.abs(value))
    for j in range(G.shape[1]):
        error = library.xp.hypot(error, library.xp.abs(model.times(D, G[:, j, ...])))
    return value, error


def _zeros_for(values: Sequence[Any], coef: Array) -> Array:
    """Return a y with as many rows as the `values` of the functions have."""
    n = coef.shape[0]
    parts: list[Any] = []
    for value in values:
        is_list = isinstance(value, list | tuple)
        has_rows = is_list and len(value) != n and {*map(np.size, value)} <= {n}
        parts += value if is_list and not has_rows else [value]
    arrays = (as_array("basis(x)", without_labels(part))[0] for part in parts)
    tallest = max(arrays, key=lambda x: tuple(x.shape[:1]))
    if library_name(tallest) != "dask":
        return library_for(coef).ops.zeros(tuple(tallest.shape[:1]) or (1,), coef)
    column = tallest[:, 0] if tallest.ndim > 1 else tallest
    return library_for(column).xp.zeros_like(column, dtype=coef.dtype)


def predict_one(
    functions: Mapping[str, Any],
    args: Any,
    x: Array,
    coef: Array,
    factor: Array,
    bounds: Box,
    success: bool,
) -> tuple[Array, Array]:
    """Return the m x s curves of one fit and their errors. `factor` is on the host."""
    local, n = library_for(coef), coef.shape[0]
    name_args(args)
    functions = {
        name: (lambda x, given=given: given(x, *args)) if callable(given) else given
        for name, given in functions.items()
    }
    first = [f(local.ops.copy(x)) if callable(f) else f for f in functions.values()]
    like = _zeros_for(first, coef)
    start = on_host(x).astype(float)
    model = OneFitModel(functions, Operands({"y": like}), start, bounds, True, n)
    at, library = Sample(model.start, model.first_values, None), model.library
    coef = local.xp.reshape(coef, (n, math.prod(coef.shape[1:])))
    value, error = _curves(
        ONE_FIT, model.parameters, model, lambda _: (), at, on_host(coef), factor
    )
    if in_framework(coef):
        matrix, coef = model.matrix(x, ())[:, :, None], library.cast(coef, model.dtype)
        is_used = library.from_host(np.array([success]), library.xp.bool)
        value = (
            value + change_of_curves(library, matrix, coef[:, :, None], is_used)[:, :, 0]
        )
    return value, error


class _Minimum(NamedTuple):
    """What a prediction needs of a batch. Each has its leading axes."""

    x: Array
    coef: Array
    factor: Array
    bounds: Array
    has_offset: Array
    success: Array
    args: tuple[Array, ...]


class _Prediction(Blockwise):
    def __init__(self, basis: Any, offset: Any, fitted: _Minimum) -> None:
        ops, (*lead, k) = lockstep_for(fitted.x), fitted.x.shape
        super().__init__(ops, lead)
        self._fitted, xp = fitted, ops.xp
        functions = read_model(basis, offset, fitted.has_offset.shape[-1] > 0)
        self._parameters = Parameters(ops, read_box("bounds", None, k), ops.bits)
        x = ops.library.cast(ops.batch_last(self._few(fitted.x)), ops.real)
        args = [*map(self._few, fitted.args)]
        parameters = self._within(self._few(fitted.bounds))
        x = ops.select(xp.isfinite(x), x, 1.0)
        is_complex = ops.is_complex(fitted.coef)
        self._model = block_model(
            functions, ops, parameters, None, is_complex, x, args, True
        )

    def _within(self, bounds: Array) -> Parameters:
        bounds = self.ops.batch_last(bounds)
        return self._parameters.within(Box(bounds[0, ...], bounds[1, ...]))

    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        shape = (self._model.m,)
        return {"value": (shape, self._model.dtype), "stderr": (shape, self.ops.real)}

    def _size(self) -> int:
        return _BLOCK // (self._model.m * self._model.width * (self._parameters.k + 1))

    def _block(self, rows: Rows) -> dict[str, Array]:
        ops, xp, model, fitted = self.ops, self.ops.xp, self._model, self._fitted
        x, coef, factor = (ops.batch_last(rows(y)) for y in fitted[:3])
        x, coef = ops.library.cast(x, ops.real), ops.library.cast(coef, factor.dtype)
        parameters, args = self._within(rows(fitted.bounds)), [*map(rows, fitted.args)]

        def args_of(fits: Array) -> list[Array]:
            return args if fits is None else [xp.take(arg, fits, axis=0) for arg in args]

        def predict(_: Any, fits: Array, x: Array, coef: Array, factor: Array) -> Any:
            at = Sample(x, model.values(x, args_of(fits), model.names), fits)
            given = coef[:, None, :], ops.keep(~xp.isinf(factor), factor)[:, :, None, :]
            value, error = _curves(ops, parameters, model, args_of, at, *given)
            is_unknown = xp.isinf(factor[0, 0, :])
            return value[:, 0, :], ops.select(is_unknown, math.inf, error[:, 0, :])

        nothing = ops.repeat(np.full(model.m, np.nan), x)
        blank, fits = (xp.astype(nothing, model.dtype), nothing), ops.places(x.shape[1])
        found = ops.branch(~ops.any(xp.isnan(x)), predict, blank, fits, x, coef, factor)
        return dict(zip(self.layout(), found, strict=True))

    def may_vary(self) -> bool:
        """Return whether autodiff may follow the curves."""
        return self._model.may_vary or self.ops.library.may_vary(self._fitted.coef)

    def change(self) -> Array:
        """Return zeros that have the derivative of the curves."""
        ops, xp, library, fitted = self.ops, self.ops.xp, self.ops.library, self._fitted
        rows = partial(as_rows, xp, lead=self._lead)
        success, x, bounds = map(rows, (fitted.success, fitted.x, fitted.bounds))
        guess = xp.minimum(
            xp.maximum(xp.ones_like(bounds[:, 0]), bounds[:, 0]), bounds[:, 1]
        )
        x = xp.where(xp.isnan(x), guess, library.cast(x, ops.real))
        x, args = stand_ins(library, success, x, [*map(rows, fitted.args)])
        matrix = self._model.matrix(x.T[:, :, None], args)
        coef = library.cast(rows(fitted.coef), self._model.dtype).T[:, None, :]
        found = change_of_curves(library, matrix, coef, success)[:, 0, :]
        return xp.reshape(found.T, (*self._lead, self._model.m))


def predict_batch(
    basis: Any, args: Any, offset: Any, *results: Array
) -> tuple[Array, Array]:
    """Return the curves of a batch and their errors, from the arrays of `_Minimum`."""
    operands = Operands({"x": results[0]} | name_args(args))
    library, lead = operands.library, tuple(results[0].shape[:-1])
    with library.context(), np.errstate(all="ignore"):
        arrays = {name: from_host(library.local, operands[name]) for name in operands}
        fitted = _Minimum(*results, args=read_args(arrays, lead))  # type: ignore[misc]
        if not in_framework(fitted.x) or 0 in lead:
            found = run(partial(_Prediction, basis, offset), fitted, lead, library)
            return found["value"], found["stderr"]
        job = _Prediction(basis, offset, fitted)
        found, bits = job.run(), library.xp.finfo(fitted.x.dtype).bits
        value = found["value"] + job.change() if job.may_vary() else found["value"]
        return in_precision(bits, value), in_precision(bits, found["stderr"])

"""The fits of a batch in memory, a block at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._backends import library_for
from .._core.types import Array
from .algebra import Lockstep
from .blockwise import Blockwise
from .data.block import BlockData
from .inputs.batch import Inputs
from .inputs.options import Box, read_coef_bounds, read_tolerances
from .inputs.parameters import Parameters
from .model.block import BlockModel
from .result.estimates import estimate
from .separable.evaluation import first_projection
from .separable.problem import Accuracy, SeparableProblem
from .solver.solve import solve
from .status import USABLE, FitStatus

# The entries of the basis and its derivative in one block, by the kind of device.
_BLOCK, _GPU_BLOCK = 2**21, 2**25
# The entries of one column in a slice of a block, on a CPU, whose cache holds those.
_SLICE = 2**17
# A fit has converged within this share of a standard error.
_ACCURACY = 1e-3


class Settings(NamedTuple):
    """What all the fits of a batch share."""

    functions: Mapping[str, Callable[..., Any]]
    bounds: Box
    coef_bounds: Any
    omit: bool
    absolute_sigma: bool
    max_nfev: int


class Batch(Blockwise):
    """Fits `inputs` that are in memory."""

    def __init__(self, settings: Settings, inputs: Inputs) -> None:
        self._settings, self._inputs = settings, inputs
        ops, (*lead, m) = Lockstep(library_for(inputs.y)), inputs.y.shape
        super().__init__(ops, lead)
        self._parameters = parameters = Parameters(ops, settings.bounds)
        is_complex = ops.library.ops.is_complex(inputs.y)
        self.model = model = BlockModel(
            settings.functions, ops, parameters, m, is_complex, *self._examples()
        )
        self._coef_box = box = read_coef_bounds(
            settings.coef_bounds, model.n, model.is_complex
        )
        n = int(np.count_nonzero(box.low < box.high))
        #: The real numbers that a fit needs at the least.
        self._fewest = unknowns = (1 + model.is_complex) * n + parameters.k
        if box.limits_any():
            self._fewest = min(unknowns, box.count_unbounded() + parameters.k + 1)
        dof = (1 + model.is_complex) * m - unknowns
        if (1 + model.is_complex) * m < self._fewest:
            raise ValueError(
                f"y has too few points along its last axis: {m}, for {model.n} linear and "
                f"{parameters.k} non-linear parameters. Add data or simplify the model."
            )
        gtol = _ACCURACY / math.sqrt(dof if dof > 0 else m)
        self._tolerances = read_tolerances(model.eps, dof, settings.max_nfev, gtol=gtol)

    def _examples(self) -> tuple[Array, list[Array]]:
        """Return the starts and the `args` of a few fits from all over the batch."""
        ops, few = self.ops, self._few
        x = self._free(few(self._inputs.x0))
        return ops.select(ops.xp.isfinite(x), x, 1.0), [*map(few, self._inputs.args)]

    def _free(self, x0: Array) -> Array:
        """Return the free parameters of starts in rows, with the fits last."""
        ops, xp = self.ops, self.ops.xp
        x0 = xp.matrix_transpose(ops.library.cast(x0, xp.float64))
        return xp.take(x0, ops.asarray(self._parameters.free), axis=0)

    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        xp, k, n = self.ops.xp, self._parameters.count, self.model.n
        return {
            "x": ((k,), xp.float64),
            "coef": ((n,), self.model.dtype),
            "rss": ((), xp.float64),
            "stderr_x": ((k,), xp.float64),
            "stderr_coef": ((n,), xp.float64),
            "cov_x": ((k, k), xp.float64),
            "status": ((), xp.int8),
            "nfev": ((), xp.int32),
        }

    def _size(self) -> int:
        entries = _BLOCK if self.ops.library.device_kind == "cpu" else _GPU_BLOCK
        return entries // (self.model.m * max(self.model.width + self._parameters.k, 4))

    def _block(self, index: tuple[slice, ...], shape: tuple[int, ...]) -> dict[str, Array]:
        ops, xp, inputs, cast = self.ops, self.ops.xp, self._inputs, self.ops.library.cast
        y, x0, *masks = (
            self._rows(x, index, shape) for x in (inputs.y, inputs.x0, *inputs.masks)
        )
        weights = inputs.weights
        if weights is not None:
            is_shared = math.prod(weights.shape[:-1]) == 1
            weights = self._rows(weights, index, (1,) * len(shape) if is_shared else shape)
            weights = cast(weights, xp.float64)
        args = tuple(self._rows(x, index, shape) for x in inputs.args)
        model = self.model
        y, omit = cast(y, model.dtype), self._settings.omit
        data = BlockData(ops, y, weights, masks, omit, args)
        status = ops.select(data.is_valid, USABLE, FitStatus.INVALID_INPUT.value)
        is_short = (1 + model.is_complex) * data.points < self._fewest
        status = ops.select(is_short, FitStatus.TOO_FEW_POINTS.value, status)
        x0, (low, high) = cast(x0, xp.float64), map(ops.asarray, self._settings.bounds)
        is_inside = xp.all((low <= x0) & (x0 <= high) & xp.isfinite(x0), axis=1)
        status = ops.select(
            is_inside | (status != USABLE), status, FitStatus.INVALID_INPUT.value
        )

        count = status.shape[0]
        is_cpu = ops.library.device_kind == "cpu"
        fit = SeparableProblem(
            ops,
            self._parameters,
            model,
            data,
            self._free(x0),
            self._coef_box,
            self._tolerances,
            model.analytic,
            final_accuracy=Accuracy.FORWARD,
            slice_size=max(_SLICE // model.m, 1) if is_cpu else count,
        )

        def solved(_: tuple[Array, ...], fits: Array) -> tuple[Array, ...]:
            state = solve(fit, first_projection(fit, fits)).state
            found = estimate(fit, state, self._settings.absolute_sigma)[0]
            found = found._replace(
                coef=found.coef[:, 0, :], stderr_coef=found.stderr_coef[:, 0, :]
            )
            has_started = state.point.obstacle == USABLE
            numbers = (xp.where(has_started, x, x * math.nan) for x in found)
            return *numbers, state.status, state.nfev

        *floats, _, _ = self.layout().values()
        blank = [
            xp.astype(ops.asarray(np.full((*rest, count), np.nan)), dtype)
            for rest, dtype in floats
        ]
        fits = ops.asarray(np.arange(count))
        found = ops.branch(status == USABLE, solved, (*blank, status, 0 * status), fits)
        return dict(zip(self.layout(), found, strict=True))

"""The fits of a batch in memory, a block at a time."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Array
from .adapters import block_model, lockstep_for
from .algebra import Number
from .blockwise import Blockwise, Rows
from .data.block import BlockData
from .inputs.batch import Inputs
from .inputs.bounds import Box, read_coef_bounds, refuse_complex_bounds
from .inputs.options import read_loss, read_tolerances
from .inputs.parameters import Parameters
from .result.errors import joint_factor
from .result.estimates import estimate
from .separable.evaluation import first_projection
from .separable.problem import Accuracy, SeparableProblem
from .solver.search import Outcome
from .solver.several_starts import solve_from
from .status import USABLE, FitStatus

# The entries of the basis and its derivative in one block, by the kind of device.
_BLOCK, _GPU_BLOCK = 2**21, 2**25
# The same on a CPU under JAX, where all the fits of a block take the steps of the slowest.
_COMPILED_BLOCK = 2**17
# The entries of one column in a slice of a block, on a CPU, whose cache holds those.
_SLICE = 2**17
# A fit has converged within this share of a standard error.
_ACCURACY = 1e-3
# A derivative is only as accurate as its minimum, so a layer aims at this `gtol`.
_GTOL_OF_LAYER = 1e-5


class Settings(NamedTuple):
    """What all the fits of a batch share."""

    functions: Mapping[str, Callable[..., Any]]
    bounds: Box
    coef_bounds: Any
    omit: bool
    absolute_sigma: bool
    loss: str
    f_scale: float
    starts: Array | None
    max_nfev: int
    differentiable: bool


class Batch(Blockwise):
    """Fits `inputs` that are in memory."""

    def __init__(self, settings: Settings, inputs: Inputs) -> None:
        self._settings, self._inputs = settings, inputs
        ops, (*lead, m) = lockstep_for(inputs.y), inputs.y.shape
        super().__init__(ops, lead)
        self._parameters = parameters = Parameters(ops, settings.bounds, ops.bits)
        is_complex = ops.library.ops.is_complex(inputs.y)
        x, args = self._free(self._few(inputs.x0)), [*map(self._few, inputs.args)]
        if (box := self._own_box("bounds", parameters.k, self._few)) is not None:
            parameters = parameters.within(box)
        x = ops.select(ops.xp.isfinite(x), x, 1.0)
        self.model = model = block_model(
            settings.functions,
            ops,
            parameters,
            m,
            is_complex,
            x,
            args,
            settings.differentiable,
        )
        if inputs.coef_bounds is not None and model.is_complex:
            refuse_complex_bounds()
        self.loss = read_loss(
            settings.loss, settings.f_scale, m, model.eps, model.is_complex
        )
        self._own_box("coef_bounds", model.n, self._few)
        shared = settings.coef_bounds if inputs.coef_bounds is None else None
        self._coef_box = box = read_coef_bounds(shared, model.n, model.is_complex)
        reals, k = 1 + model.is_complex, parameters.k
        is_shared = inputs.bounds is None and inputs.coef_bounds is None
        if is_shared and reals * m < _fewest(np, k, box, reals):
            raise ValueError(
                f"y has too few points along its last axis: {m}, for {model.n} linear and "
                f"{k} non-linear parameters. Add data or simplify the model."
            )
        dof = reals * (m - int(np.count_nonzero(box.low < box.high))) - k
        gtol = _ACCURACY / math.sqrt(dof if dof > 0 else m)
        self._tolerances = read_tolerances(model.eps, dof, settings.max_nfev, gtol=gtol)
        self._is_layer = settings.differentiable and ops.library.has_autodiff
        wanted = max(_GTOL_OF_LAYER, math.sqrt(model.eps)) if self._is_layer else gtol
        self._polish = min(wanted / gtol, 1.0)

    def _own_box(self, name: str, size: int, rows: Rows) -> Box | None:
        """Return the bounds `name` of some fits, with those last, if each has its own."""
        if (box := getattr(self._inputs, name)) is None:
            return None
        xp, sides = self.ops.xp, []
        for side in map(rows, box):
            if side.shape[1] not in (1, size):
                raise ValueError(
                    f"{name} has {side.shape[1]} entries along its last axis. Pass one, or "
                    f"one for each of the {size} numbers that it bounds."
                )
            side = xp.matrix_transpose(self.ops.library.cast(side, self.ops.real))
            sides.append(xp.broadcast_to(side, (size, side.shape[1])))
        return Box(*sides)

    def _free(self, x0: Array) -> Array:
        """Return the free parameters of starts in rows, with the fits last."""
        ops, xp = self.ops, self.ops.xp
        x0 = xp.matrix_transpose(ops.library.cast(ops.library.constant(x0), ops.real))
        return xp.take(x0, ops.asarray(self._parameters.free), axis=0)

    def layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        xp, real, k, n = self.ops.xp, self.ops.real, self._parameters.count, self.model.n
        return {
            "x": ((k,), real),
            "coef": ((n,), self.model.dtype),
            "rss": ((), real),
            "stderr_x": ((k,), real),
            "stderr_coef": ((n,), real),
            "cov_x": ((k, k), real),
            "status": ((), xp.int8),
            "nfev": ((), xp.int32),
            "active_x": ((k,), xp.int8),
            "active_coef": ((n,), xp.int8),
            "dof": ((), xp.int32),
            "_factor": ((k + n, k + n), self.model.dtype),
            "_bounds": ((2, k), real),
            # Its length says it, since a tracer has no value.
            "_has_offset": ((self.model.width - n,), xp.bool),
        }

    def _size(self) -> int:
        on_cpu = _COMPILED_BLOCK if self.ops.is_traced else _BLOCK
        entries = on_cpu if self.ops.library.device_kind == "cpu" else _GPU_BLOCK
        return entries // (self.model.m * max(self.model.width + self._parameters.k, 4))

    def _block(self, rows: Rows) -> dict[str, Array]:
        ops, xp, inputs, cast = self.ops, self.ops.xp, self._inputs, self.ops.library.cast
        model = self.model
        y, x0, *masks = map(rows, (inputs.y, inputs.x0, *inputs.masks))
        weights = inputs.weights
        if weights is not None:
            is_shared = math.prod(weights.shape[:-1]) == 1
            weights = xp.reshape(weights, (1, -1)) if is_shared else rows(weights)
            weights = cast(ops.library.constant(weights), ops.real)
        y, args = cast(y, model.dtype), tuple(map(rows, inputs.args))
        data = BlockData(
            ops,
            y,
            weights,
            masks,
            self._settings.omit,
            args,
            self._settings.loss == "poisson",
        )

        def shared(box: Box) -> Box:
            return Box(*(ops.repeat(side, data.points) for side in box))

        own_box = self._own_box("bounds", self._parameters.k, rows)
        own_coef_box = self._own_box("coef_bounds", model.n, rows)
        box = own_box or shared(self._settings.bounds)
        coef_box = own_coef_box or shared(self._coef_box)
        status = self._first_status(data, cast(x0, ops.real), box, coef_box)

        count = status.shape[0]
        is_cpu = ops.library.device_kind == "cpu"
        fit = SeparableProblem(
            ops,
            self._parameters if own_box is None else self._parameters.within(own_box),
            model,
            data,
            self._free(x0),
            coef_box if self._coef_box.is_finite_anywhere() else own_coef_box,
            own_coef_box is not None or self._coef_box.limits_any(),
            self._tolerances,
            model.find_analytic(),
            final_accuracy=Accuracy.FORWARD,
            slice_size=max(_SLICE // model.m, 1) if is_cpu else count,
            loss=self.loss,
            polish=self._polish,
            allows_kinks=not self._is_layer,
        )
        known = {
            "_bounds": xp.stack([*box]),
            "_has_offset": ops.repeat(np.ones(model.width - model.n, bool), status),
        }
        # What a fit that does not start has for its other results.
        blank = {
            name: xp.astype(ops.repeat(np.full(rest, _blank(name)), status), dtype)
            for name, (rest, dtype) in self.layout().items()
            if name not in (*known, "status")
        } | {"status": status}

        def solved(before: tuple[Array, ...], fits: Array) -> tuple[Array, ...]:
            outcome = solve_from(fit, first_projection(fit, fits), self._settings.starts)
            found = self._results(fit, outcome)
            has_started = outcome.state.point.obstacle == USABLE
            return tuple(
                xp.astype(found[name], x.dtype)
                if name in ("status", "nfev")
                else xp.where(has_started, xp.astype(found[name], x.dtype), x)
                for name, x in zip(blank, before, strict=True)
            )

        fits = ops.places(count)
        found = ops.branch(status == USABLE, solved, tuple(blank.values()), fits)
        return known | dict(zip(blank, found, strict=True))

    def _first_status(self, data: BlockData, x0: Array, box: Box, coef_box: Box) -> Array:
        """Return why each fit cannot start, if it cannot. The starts are in rows."""
        ops, xp, reals = self.ops, self.ops.xp, 1 + self.model.is_complex
        x0, (low, high) = xp.matrix_transpose(x0), coef_box
        is_valid = data.is_valid & ~ops.any(~((box.low <= x0) & (x0 <= box.high)))
        is_valid = is_valid & ~ops.any(~xp.isfinite(x0))
        is_valid = is_valid & ~ops.any(~((low < high) | (low == high) & xp.isfinite(low)))
        k = ops.sum(xp.astype(~(box.low == box.high), ops.real))
        status = ops.select(is_valid, USABLE, FitStatus.INVALID_INPUT.value)
        is_short = reals * data.points < _fewest(xp, k, coef_box, reals)
        return ops.select(is_short, FitStatus.TOO_FEW_POINTS.value, status)

    def _results(self, fit: SeparableProblem, outcome: Outcome) -> dict[str, Array]:
        estimates, factors = estimate(fit, outcome, self._settings.absolute_sigma)
        found = estimates._asdict()
        for name in "coef", "stderr_coef", "active_coef":
            found[name] = found[name][:, 0, :]
        found["_factor"] = joint_factor(self.ops, factors)
        return found | {"status": outcome.state.status, "nfev": outcome.state.nfev}


def _fewest(xp: Any, k: Number, coef_box: Box, reals: int) -> Number:
    """Return the real numbers that a fit needs at the least. Bounds can stand for some."""
    low, high = coef_box
    free, unbounded = (
        xp.sum(xp.astype(which, low.dtype), axis=0)
        for which in (low < high, xp.isinf(low) & xp.isinf(high))
    )
    return k + xp.minimum(reals * free, reals * unbounded + 1)


def _blank(name: str) -> float:
    return 0 if name in ("active_x", "active_coef", "dof", "nfev") else math.nan

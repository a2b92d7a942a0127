"""A block of independent fits, each to a short curve of its own.

The solver's small arrays cover the whole block, so that a few slow fits cost little. The
arrays of m points exist for only as many fits at a time as the cache holds: a *tile*.
"""

from copy import copy
from functools import partial
from typing import NamedTuple, Self, cast

from ..._types import Array
from ..algebra import Flag, Number
from ..algebra.lockstep import map_arrays
from ..data.block import Curves
from ..derivatives.block_derivatives import BlockDerivatives
from ..derivatives.block_jacobian import BlockLinearisation, linearisation, without
from ..inputs.options import Box, Tolerances
from ..linear.coefficients import Coefficients
from ..linear.gram_schmidt import least_squares, squared_norms
from ..model.block import BlockModel
from ..model.differences import Function, Sample
from ..model.verification import Claim
from ..solver.objective import Point, Region
from ..solver.quadratic import Quadratic, quadratic
from ..solver.trust_region import is_far, is_untrusted
from ..status import USABLE, FitStatus

# The entries of one column in a tile, on a CPU.
_TILE = 2**16


class BlockProjection(NamedTuple):
    """See `solver.objective.Projection`."""

    #: The place of each fit in the block.
    fits: Array
    x: Array
    coef_box: Box | None
    norm: Number
    obstacle: Number
    dof: Number
    independence: Number
    column_norms: Array
    #: The coefficients of all the columns, and the free ones that have no error.
    coef: Array
    active_for_errors: Array
    #: Its linearisation, if that was made along with it and is not yet taken.
    ahead: BlockLinearisation | None

    @property
    def vanished(self) -> Array:
        return self.column_norms == 0


class BlockFit:
    """See `Objective`. The `curves` have `dof` degrees of freedom, and start at `x0`."""

    is_careful = False

    def __init__(
        self,
        model: BlockModel,
        coefficients: Coefficients,
        tolerances: Tolerances,
        curves: Curves,
        dof: Array,
        x0: Array,
    ) -> None:
        self.ops, self.parameters, self.eps = model.ops, model.parameters, model.eps
        self.tolerances, self.coefficients, self.curves = tolerances, coefficients, curves
        self._model, self._dof, self._x0 = model, dof, x0
        self._derivatives = BlockDerivatives(model, curves, x0)
        is_cpu = self.ops.library.device_kind == "cpu"
        self._tile = max(_TILE // model.m, 1) if is_cpu else dof.shape[0]

    def first_projection(self, fits: Array) -> BlockProjection:
        """Return the projection of some fits at their starts."""
        ops, box = self.ops, self.coefficients.box
        if box is not None:
            unit = ops.xp.take(self.curves.unit, fits)
            box = Box(*(ops.constant(side) / unit for side in box))
        return self._in_tiles(fits, ops.xp.take(self._x0, fits, axis=1), box, True)

    def careful(self) -> Self:
        fit = copy(self)
        fit.is_careful = True
        return fit

    def project(
        self,
        near: BlockProjection,
        x: Array,
        *,
        coef_box: Box | None = None,
        for_step: bool = False,
    ) -> BlockProjection:
        # A quick Jacobian costs less than to evaluate the basis again.
        ahead = for_step and not self.is_careful
        return self._in_tiles(near.fits, x, coef_box or near.coef_box, ahead)

    def linearise(
        self, projection: BlockProjection, check: Flag
    ) -> tuple[BlockProjection, BlockLinearisation, Number]:
        ops, linear = self.ops, projection.ahead or self._linearisation(projection)
        projection = projection._replace(ahead=None)

        def is_broken(linear: BlockLinearisation) -> Flag:
            return ~ops.xp.isfinite(ops.norm(ops.norms(linear.K)) + ops.norm(linear.r))

        if not ops.some(is_broken(linear)):
            return projection, linear, projection.obstacle
        if not self.is_careful:  # A difference may have left the model's domain.
            is_worth = is_broken(linear) & (projection.obstacle == USABLE)
            again = self.careful()._linearisation
            linear = ops.branch(is_worth, lambda _, at: again(at), linear, projection)
        is_fine = ~is_broken(linear)
        K, r, error = (ops.keep(is_fine, x) for x in linear[:3])
        is_known = is_fine | (projection.obstacle != USABLE)
        obstacle = ops.select(is_known, projection.obstacle, FitStatus.NOT_FINITE.value)
        return projection, linear._replace(K=K, r=r, error=error), obstacle

    def _linearisation(self, at: BlockProjection) -> BlockLinearisation:
        return cast(
            BlockLinearisation, self._in_tiles(at.fits, at.x, at.coef_box, True).ahead
        )

    def _in_tiles(
        self, fits: Array, x: Array, box: Box | None, linearise: bool
    ) -> BlockProjection:
        parts, count = [], fits.shape[0]
        size = -(-count // -(-count // self._tile))
        for start in range(0, count, size):
            cut = partial(_cut, slice(start, min(start + size, count)))
            parts.append(self._evaluate(linearise, *map_arrays(cut, (fits, x, box))))
        return self.ops.concat(parts)

    def _evaluate(
        self, linearise: bool, fits: Array, x: Array, box: Box | None
    ) -> BlockProjection:
        ops, xp, model, coefficients = self.ops, self.ops.xp, self._model, self.coefficients
        curves = self.curves.rows(ops, fits)
        values = model.columns(x, curves.args)
        if linearise:  # A function may well return the same buffer every time.
            values = [xp.asarray(column, copy=True) for column in values]
        z, coef, fixed = curves.z, {}, coefficients.fixed_values[:, 0].tolist()
        for j, value in zip(coefficients.fixed, fixed, strict=True):
            coef[j] = xp.astype(value / curves.unit, model.dtype)
            z = z - coef[j][:, None] * curves.weigh(ops, values[j])
        A = [curves.weigh(ops, values[j]) for j in coefficients.free]
        found = least_squares(ops, A, z, box, model.bits, model.eps)
        coef |= {j: found.coef[i, :] for i, j in enumerate(coefficients.free)}
        active = xp.sum(xp.astype(found.active_for_errors, xp.float64), axis=0)
        projection = BlockProjection(
            fits,
            x,
            box,
            found.norm,
            found.obstacle,
            xp.take(self._dof, fits) + (1 + model.is_complex) * active,
            found.independence,
            found.column_norms,
            ops.stack([coef[j] for j in range(model.width)], z[:, 0]),
            found.active_for_errors,
            None,
        )
        if not linearise:
            return projection
        derivatives = self._derivatives
        differentiate = derivatives.calibrated if self.is_careful else derivatives.forward
        derivative = differentiate(fits, x, curves, values)
        ahead = linearisation(ops, curves, found, projection.coef, coefficients, derivative)
        return projection._replace(ahead=ahead)

    def is_checked(self, point: Point) -> bool:
        return True

    def for_errors(self, point: Point) -> BlockLinearisation:
        linear = cast(BlockLinearisation, point.linearisation)
        if linear.bottom is None:
            return linear
        active = cast(BlockProjection, point.projection).active_for_errors
        top, rest = without(self.ops, linear.top, linear.bottom, active)
        return linear._replace(K=-rest[:, :-1, :], r=rest[:, -1, :], top=top)

    def for_step(self, point: Point, region: Region) -> Quadratic:
        ops, xp = self.ops, self.ops.xp

        def golub_pereyra(
            plain: Quadratic, K: Array, r: Array, error: Array, rows: Array
        ) -> Quadratic:
            rows = ops.keep(xp.isfinite(ops.norm(ops.norms(rows))), rows)
            J = xp.concat([K, rows], axis=0)
            r = xp.concat([r, xp.zeros_like(rows[:, 0, :])], axis=0)
            return quadratic(ops, J, r, error, ~plain.is_free)

        linear = cast(BlockLinearisation, point.linearisation)
        is_due = is_far(ops, point, region) | is_untrusted(ops, point, region)
        return ops.branch(
            is_due, golub_pereyra, point.quadratic, *linear[:3], linear.more_rows
        )

    def observe(self, point: Point) -> bool:
        return False

    def amplitudes(self, projection: BlockProjection) -> Array:
        return self.ops.xp.abs(projection.coef)

    def in_box(self, x: Array) -> Array:
        return self.ops.xp.take(x, self.ops.asarray(self.coefficients.free), axis=0)

    def data_norms(self, projection: BlockProjection) -> tuple[Number, Number]:
        ops, z = self.ops, self.ops.xp.take(self.curves.z, projection.fits, axis=0)
        variation = z - ops.xp.sum(z, axis=1, keepdims=True) / z.shape[1]
        return squared_norms(ops, z) ** 0.5, squared_norms(ops, variation) ** 0.5

    def model(self, projection: BlockProjection) -> tuple[Function, Sample]:
        return self._derivatives.sample(projection.fits, projection.x, self._model.names)

    def claim(self, point: Point) -> tuple[Claim, Sample, slice] | None:
        if not (self._model.has_derivative and self.parameters.k):
            return None
        at = cast(BlockProjection, point.projection)
        return *self._derivatives.claim(at.fits, at.x), slice(0, self._model.n)

    def distrust(self) -> None:
        """Do nothing: no autodiff is in use that could be given up."""


def _cut(fits: slice, x: Array) -> Array:
    return x[..., fits]

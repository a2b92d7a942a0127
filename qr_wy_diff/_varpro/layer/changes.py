"""The changes of the results of f fits, of which some may have failed or be on bounds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._backends import library_for
from ..._core.protocol.library import Library
from ..._core.types import Array
from ..inputs.autodiff import change
from ..inputs.bounds import Box
from ..losses import Loss
from .implicit import conjugate_axes, follow, joined
from .objective import Measurements, SumOfLosses, model_curves

# The share of a standard error by which a result may move, untested.
_SLIGHT = 0.01
_NEEDS = (
    "differentiable=True needs a basis and an offset that the framework can differentiate "
    "twice in reverse mode."
)


class Fitted(NamedTuple):
    """The x or the coefficients that were found, with the fits last."""

    value: Array
    stderr: Array
    active: Array
    #: As autodiff can follow them.
    bounds: Box


def in_precision(bits: int, x: Array) -> Array:
    """Return an array of floats in at most so many bits, and any other as it is."""
    library = library_for(x)
    xp = library.xp
    if bits == 64 or x.dtype not in (xp.float64, xp.complex128):
        return x
    return library.cast(x, xp.complex64 if library.ops.is_complex(x) else xp.float32)


def _on_bounds(library: Library, found: Fitted, success: Array) -> tuple[Array, Array]:
    """Return which entries are free, and the change of the others."""
    xp, is_fixed = library.xp, found.bounds.low == found.bounds.high
    low, high = (change(xp.where(xp.isfinite(x), x, 0)) for x in found.bounds)
    moves = xp.where(found.active < 0, low, xp.where(found.active > 0, high, 0))
    moves = xp.where(success, xp.where(is_fixed, (low + high) / 2, moves), 0)
    return success & ~is_fixed & (found.active == 0), moves


def stand_ins(
    library: Library, success: Array, x: Array, args: Sequence[Array]
) -> tuple[Array, list[Array]]:
    """Return x and `args` in rows, with those of a success in place of each failure's.

    Zero times NaN would otherwise reach all that the model closes over. Where no fit has
    succeeded, as under ``vmap``, each keeps its own, with ones for what is not finite.
    """
    xp = library.xp
    donor, is_any = xp.argmax(xp.astype(success, xp.int8))[None], xp.any(success)

    def replaced(rows: Array) -> Array:
        own = xp.where(xp.isfinite(rows), rows, xp.ones_like(rows))
        other = xp.where(is_any, xp.take(rows, donor, axis=0), own)
        return xp.where(success[(..., *[None] * (rows.ndim - 1))], rows, other)

    return replaced(x), [*map(replaced, args)]


def changes_of_minimum(
    library: Library,
    model: Callable[[Array], Array],
    data: Measurements,
    loss: Loss | None,
    x: Fitted,
    coef: Fitted,
    success: Array,
    refine: bool = False,
) -> tuple[Array, Array, Array] | None:
    """Return the changes of x, the coefficients and the rss, unless nothing varies.

    The model must be finite at the x of a failure too, which gets zeros. To `refine` is
    to add the last Newton step. It rids a minimum of the noise of forward differences,
    which would fail a check of the derivative such as PyTorch's ``gradcheck``.
    """
    xp, n, matrix = library.xp, coef.value.shape[0], model(x.value)
    is_used = success & ~xp.any(xp.isnan(coef.value), axis=0)
    data = data._replace(kept=data.kept & is_used)
    objective = SumOfLosses(library, model, library.constant(matrix), n, data, loss)
    x_is_free, x_moves = _on_bounds(library, x, success)
    coef_is_free, coef_moves = _on_bounds(library, coef, is_used)
    if not any(map(library.may_vary, (matrix, objective.z, x_moves, coef_moves))):
        return None

    # A column that vanishes on the data is left out.
    coef_is_free = coef_is_free & ~((coef.value == 0) & xp.isinf(coef.stderr))
    start = objective.real(xp.where(is_used, coef.value, 0))
    if start.shape[0] > n:  # Complex coefficients have no bounds.
        coef_is_free, coef_moves = xp.concat([coef_is_free] * 2), 0
    is_free = joined(xp, coef_is_free, x_is_free)
    try:
        axes = conjugate_axes(objective, x.value, start, is_free)
        found = follow(objective, axes, is_free, x.value + x_moves, start + coef_moves)
    except Exception as error:
        error.add_note(_NEEDS)
        raise
    is_unseen = axes.has_no_effect[start.shape[0] :, 0] & xp.isfinite(x.stderr)
    _require_sound(
        library, is_unseen, xp.isnan(xp.sum(axes.compliances) + xp.sum(found[0]))
    )
    dx, dcoef, drss = map(change, found[:3])
    if refine:
        x_step, coef_step = found[3][len(start) :, 0], found[3][: len(start)]
        is_safe = _is_slight(xp, x, x_step) & _is_slight(
            xp, coef, objective.complex(coef_step)
        )
        dx = dx + xp.where(is_safe, x_step, 0)
        dcoef = dcoef + xp.where(is_safe, coef_step, 0)
    return dx, objective.complex(dcoef), drss


def _is_slight(xp: Any, found: Fitted, step: Array) -> Array:
    """Return for each fit whether a step is far below its errors, and within its bounds."""
    (low, high), there = found.bounds, xp.real(found.value + step)
    is_slight = (xp.abs(step) <= _SLIGHT * found.stderr) & (low <= there) & (there <= high)
    return xp.all(is_slight, axis=(*range(step.ndim - 1),))


def _require_sound(library: Library, is_unseen: Array, is_nan: Array) -> None:
    xp = library.xp
    if library.read(xp.any(is_unseen)):
        raise ValueError(
            "The fit depends on an entry of x in which autodiff sees no effect: it may "
            f"pass through math, NumPy or a detached copy. {_NEEDS}"
        )
    if library.read(is_nan):
        raise ValueError(
            "The model's first or second derivative is not finite at a minimum. A power "
            "of t at t = 0 does that, as does a dropped point whose t is NaN: give the "
            f"axis a harmless value there. {_NEEDS}"
        )


def change_of_curves(library: Library, matrix: Array, coef: Array, success: Array) -> Array:
    """Return the change of the fitted curves, as m x s x f, from the model's `matrix`."""
    xp, is_used = library.xp, success & ~library.xp.any(library.xp.isnan(coef), axis=0)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    curves = model_curves(library, matrix, xp.where(is_used, coef, 0))
    return change(xp.where(is_used, curves, 0))

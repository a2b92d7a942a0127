"""The derivative of a minimum, from the condition that the gradient g stays as it is.

With H the whole Hessian there, as a constant, the step -H^-1 (g - the value of g) is zero,
and has the derivative of the minimum. A second such step makes second derivatives right
too, and refines the first ones.

H is not formed, which would square the condition number. It is J^T D J - S, where J is the
Jacobian of the curves, D the curvature of the loss, and S that of the curves times the
score. Modified Gram-Schmidt in this inner product makes the parameters' axes conjugate.

The f fits are the last axis, and each has s curves of r real rows. So x is k x f, the
coefficients are n x s x f, and p is the coefficients above a copy of x for each curve.
"""

from typing import Any, NamedTuple, Protocol

from ..._core.protocol.library import Library
from ..._core.tolerances import FEW_ROUNDINGS
from ..._core.types import Array
from ..inputs.autodiff import change, pullback


class Objective(Protocol):
    """The sum that a fit has minimised."""

    library: Library
    #: The derivative of `curves` by each coefficient at the minimum, as n x r x s x f.
    columns: Array

    def curves(self, x: Array, coef: Array) -> Array:
        """Return the weighted model, as r x s x f."""

    def score(self, curves: Array) -> Array:
        """Return the derivative of half the sum by the curves, with its sign changed."""

    def total(self, curves: Array) -> Array:
        """Return the sum for each fit."""


class Axes(NamedTuple):
    """Steps in p, along the first axis, that are conjugate in the Hessian."""

    steps: Array
    #: One over the curvature along each. It is zero for one that is held, or is flat.
    compliances: Array
    #: Which entries of p are free, although autodiff sees no effect of them at all.
    has_no_effect: Array


def joined(xp: Any, coef: Array, x: Array) -> Array:
    """Return p, or the like of it."""
    return xp.concat([coef, xp.broadcast_to(x[:, None, :], (x.shape[0], *coef.shape[1:]))])


def _pooled(xp: Any, values: Array, n: int) -> Array:
    """Sum over the curves all but the first n values, since those share their x."""
    return joined(xp, values[:n, ...], xp.sum(values[n:, ...], axis=1))


def conjugate_axes(objective: Objective, x: Array, coef: Array, is_free: Array) -> Axes:
    """Return the axes at a minimum, for the entries of p that are free."""
    library, xp, (n, s, _), k = objective.library, objective.library.xp, coef.shape, len(x)
    curves = library.constant(objective.curves(x, coef))
    J, S = objective.columns, xp.zeros_like(xp.stack([coef] * n)) if n else coef[:, None]

    def descent(x: Array, coef: Array, score: Array) -> Array:
        return pullback(objective.curves, x, coef)[1](score)[0]

    identity = xp.eye(n + k, dtype=x.dtype, device=library.ops.device)
    if k:
        pull = pullback(descent, x, coef, library.constant(objective.score(curves)))[1]
        parts = [pull(xp.broadcast_to(axis[n:, None], x.shape)) for axis in identity[n:]]
        by_x, by_coef, J_x = (
            library.constant(xp.stack(y)) for y in zip(*parts, strict=True)
        )
        by_x = xp.broadcast_to(by_x[:, :, None, :] / s, (k, k, *coef.shape[1:]))
        above = xp.concat([S, xp.permute_dims(by_coef, (1, 0, 2, 3))], axis=1)
        J, S = xp.concat([J, J_x]), xp.concat([above, xp.concat([by_coef, by_x], axis=1)])
    J, S = xp.where(is_free[:, None], J, 0), xp.where(is_free[:, None] & is_free, S, 0)

    # In these units no square overflows.
    own = xp.sum(xp.where(identity[:, :, None, None] > 0, xp.abs(S), 0), axis=1)
    sizes = _pooled(xp, xp.max(xp.abs(J), axis=1) + xp.sqrt(own), n)
    units = 1 / xp.where(sizes == 0, 1, sizes)[:, None]
    J, S, P = J * units, S * units, identity[:, :, None, None] * units
    (minus_DJ,) = pullback(objective.score, xp.broadcast_to(curves, J.shape))[1](J)
    DJ = -library.constant(minus_DJ)
    flat = xp.sum(xp.abs(DJ * J), axis=1) + xp.sum(xp.abs(S * P), axis=1)
    flat = _pooled(xp, flat, n) * (FEW_ROUNDINGS * xp.finfo(x.dtype).eps) ** 2

    # P holds the steps that are left, and the others hold their products with each.
    steps, compliances = [], []
    for j in range(n + k):
        products = xp.sum(DJ[:1] * J, axis=1) - xp.sum(S[:1] * P, axis=1)
        products = products if j < n else _pooled(xp, products, 0)
        steps.append(P[0])
        compliances.append(xp.where(xp.abs(products[0]) <= flat[j], 0, 1 / products[0]))
        shares = (products[1:] * compliances[-1])[:, None]
        P, J, DJ, S = (M[1:] - shares * M[:1] for M in (P, J, DJ, S))
    return Axes(xp.stack(steps), xp.stack(compliances), is_free & (sizes == 0))


def _newton_step(
    objective: Objective, axes: Axes, is_free: Array, x: Array, coef: Array
) -> tuple[Array, Array]:
    """Return the step in p, and the curves at its start."""
    xp, (n, s, _) = objective.library.xp, coef.shape
    curves, pull = pullback(objective.curves, x, coef)
    by_x, by_coef = pull(objective.score(curves))
    descent = xp.where(is_free, joined(xp, by_coef, by_x / s), 0)
    amounts = _pooled(xp, xp.sum(axes.steps * descent, axis=1), n) * axes.compliances
    return xp.where(is_free, xp.sum(axes.steps * amounts[:, None], axis=0), 0), curves


def follow(
    objective: Objective, axes: Axes, is_free: Array, x: Array, coef: Array
) -> tuple[Array, Array, Array, Array]:
    """Return a minimum and its sum with their derivatives, and what the search left of p.

    What is held keeps the derivative that it has.
    """
    n, left = coef.shape[0], _newton_step(objective, axes, is_free, x, coef)[0]
    first = change(left)
    # Third derivatives would be wrong. This makes them NaN, and changes no others.
    first = first + abs(first) ** 2.5
    x, coef = x + first[n:, 0], coef + first[:n]
    second, curves = _newton_step(objective, axes, is_free, x, coef)
    second = change(second)
    # At a minimum, the second step changes the sum by too little to show.
    found = x + second[n:, 0], coef + second[:n], objective.total(curves)
    return *found, objective.library.constant(left)

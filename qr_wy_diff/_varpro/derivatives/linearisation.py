"""The three Jacobians of the projected residual, on the host.

With basis = Q R, the best coefficients are c = R^-1 Q_mn^H z and the residual has the
coordinates r = Q_mp^H z. Let F be the derivative of the model at fixed c. Then:

kaufman
    -Q_mp^H F.
exact
    The derivative of Q_mp^H z, which is Kaufman's minus Omega_pp r.
golub-pereyra
    The derivative of Q_mp r, the residual itself. In the basis Q it is Kaufman's, with
    n more rows -Omega_pn^H r.

All three give the same gradient, and differ in the curvature that they imply. A column
whose coefficient is fixed or on a bound is no part of Q, but it does count in F.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._formulas.complement import omega_pp_times
from ..._types import Array
from ..algebra import TINY
from ..algebra.one_fit import norm, norms, r_factor, svd
from ..data.reduction import reduce
from ..linear.coefficients import constrain, one_per_curve
from ..linear.elimination import Elimination
from ..linear.projection import Projection


class Layout:
    """Where each of q derivative columns belongs, from pairs (direction, column)."""

    def __init__(self, places: list[tuple[int, int]], k: int) -> None:
        self.places = places
        #: The direction of each one, and the column of the model that it moves.
        self.directions, self.columns = np.array(places, int).reshape(-1, 2).T
        #: A q x k matrix with a one at the direction of each.
        self.selector = np.eye(k)[self.directions]


class Derivative(NamedTuple):
    """The derivatives of the model's columns along k directions, without the zeros."""

    #: The m-row matrix of the model's values, followed by the q derivative columns.
    matrix: Array
    layout: Layout
    #: The error of the derivative along each direction, relative to its size. Only the
    #: part outside the span of the basis counts.
    errors: Array
    #: The matrix that gives the amount of each direction in a step. Mostly the identity.
    amounts: Array


def _over_curves(sizes: Array) -> Array:
    return norms(sizes) if sizes.ndim > 1 else sizes


def _real_columns(x: Array) -> Array:
    """Return a real matrix that has the last axis of `x`."""
    x = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
    return np.vstack([x.real, x.imag]) if x.dtype.kind == "c" else x


class Linearisation:
    """The residual `r` and Kaufman's Jacobian `K` at one x, as real arrays of few rows.

    With `relaxed`, the coefficients that are on a bound count as free where they can.
    The attributes that the solver reads are described by `solver.objective.Linearisation`.
    """

    #: Whether the steps of its differences and its weak directions were examined.
    is_checked = False
    #: Whether its error is too small to matter.
    is_sharp = False
    #: The relative noise in each column of the model.
    noise: Array
    #: The derivative as far as it is given or comes from autodiff.
    analytic_entries: list[tuple[int, int, Array]]

    def __init__(
        self,
        projection: Projection,
        derivative: Derivative,
        *,
        relaxed: bool = False,
    ) -> None:
        self.projection, self.derivative = projection, derivative
        #: The quadratic models that steps from here have used, by their Jacobian.
        self.models: dict[str, Any] = {}
        problem, layout = projection.problem, derivative.layout
        coefficients, width = problem.coefficients, problem.model.width
        n, q = len(coefficients.free), len(layout.places)
        M, _ = reduce(problem.data, derivative.matrix, n)
        self._values, self._columns = M[..., :width], layout.columns
        M, C = coefficients.without_fixed(M, M.shape[-1] - width - q), projection.coef
        self._active = projection.active_for_errors if relaxed else projection.active
        if self._active is not None:
            M = constrain(one_per_curve(M, n + q), self._active)
        elif M.ndim < C.ndim:
            C = C[..., 0].T
        self._M, self._C, self.solved = M, C, Elimination(M, n)
        self._outside, self._few, self._r = outside, C, r = self._blocks(self.solved)
        #: The share of each derivative column in the derivative by each parameter.
        self.shares = derivative.amounts.take(layout.directions, 0)
        amounts = -C.take(layout.columns, -2)
        if (
            r.shape[1:] == (1,) and r.dtype.kind == "f"
        ):  # One real curve, the commonest fit.
            self.K, self.r = outside.dot(amounts * self.shares), r[:, 0]
            return
        self.K = _real_columns(self._times(outside, amounts))
        self.r = _real_columns(r[..., None])[:, 0]

    @property
    def for_errors(self) -> "Linearisation":
        """The same, with only the coefficients held that must be."""
        is_same = self.projection.active is self.projection.active_for_errors
        return self if is_same else self._relaxed

    @cached_property
    def _relaxed(self) -> "Linearisation":
        return Linearisation(self.projection, self.derivative, relaxed=True)

    def is_finite(self) -> bool:
        """Return whether the derivative is finite. If not, neither is anything else."""
        return math.isfinite(norm(self.solved.rotated))

    @cached_property
    def sizes(self) -> Array:
        """The size of the terms of the model's derivative along each direction."""
        moves = norms(self.solved.rotated[..., : len(self._columns)], -2)
        moves = _over_curves(moves * norms(self._few, -1).take(self._columns, -1))
        return norms(self.derivative.layout.selector * moves[:, None])

    @cached_property
    def full_error(self) -> Array:
        """The same as `error`, however small it is."""
        return (self.sizes * self.derivative.errors)[:, None] * self.derivative.amounts

    @property
    def error(self) -> Array | None:
        return None if self.is_sharp else self.full_error

    @cached_property
    def rounding(self) -> float:
        terms = _over_curves(norms(self._values, -2) * norms(self._few, -1))
        return norm(self.noise * terms)  # type: ignore[no-any-return]

    @property
    def moves(self) -> Array:
        moves = np.zeros((self.K.shape[1], self._values.shape[-1]), bool)
        np.logical_or.at(moves.T, self._columns, self.shares != 0)
        return moves

    def _blocks(self, solved: Elimination) -> tuple[Array, Array, Array]:
        """Return Q_mp^H times the derivative columns, the coefficients, and r."""
        outside, q = solved.rotated[..., solved.n :, :], len(self._columns)
        C, r = self._C, outside[..., q:]
        # Curves enter only through sums over them, so many curves can be rotated into few.
        if r.ndim == 2 and r.shape[1] > len(C) + len(r):
            few = r_factor(np.vstack([C, r]).conj().T).conj().T
            C, r = few[: len(C)], few[len(C) :]
        return outside[..., :q], C, r

    def _times(self, moves: Array, C: Array) -> Array:
        """Return ``moves @ C`` for each parameter, along a new last axis.

        The q columns of `moves` and rows of C are those of the derivative columns.
        """
        weights = C[..., None] * self.shares[:, None, :]
        *batch, q, curves, k = weights.shape
        product = moves @ weights.reshape(*batch, q, curves * k)
        return product.reshape(*product.shape[:-1], curves, k)

    def _inverse_rows(self, solved: Elimination) -> Array:
        """Return the row of R^-1 for the column that each derivative column moves."""
        inverse, coefficients = solved.inverse(), self.projection.problem.coefficients
        if self._active is not None:
            inverse = inverse * np.isnan(self._active)[..., None]
        return coefficients.with_fixed(inverse, 0.0).take(self._columns, -2)

    def golub_pereyra(self) -> tuple[Array, Array]:
        """Return that Jacobian, and the residual in the same rows."""
        rows = self._inverse_rows(self.solved)
        inside = _real_columns(
            self._times(-rows.conj().mT, self._outside.conj().mT @ self._r)
        )
        return np.concat([self.K, inside]), np.concat([self.r, np.zeros(len(inside))])

    def exact(self) -> tuple[Array, Array]:
        """Return that Jacobian, and the residual in the same rows."""
        solved = Elimination(self._M, self.solved.n, reflections=True)
        ops, n, (outside, C, r) = solved.ops, solved.n, self._blocks(solved)
        moves = solved.rotated[..., : len(self._columns)]
        QB = np.moveaxis(self._times(moves, self._inverse_rows(solved)), -1, 0)
        padded = ops.stack_rows(ops.zeros((n, r.shape[-1]), r), r)
        turn = omega_pp_times(ops, solved.Y, QB, padded)[..., n:, :]
        J = self._times(outside, -C.take(self._columns, -2)) - np.moveaxis(turn, 0, -1)
        return _real_columns(J), _real_columns(r[..., None])[:, 0]

    def weak_directions(self, below: float) -> list[tuple[float, Array]]:
        """Return the steps that change the projected model `below` times less than they
        change its terms, each with that ratio. The directions must be the parameters.
        """
        weights = (self.sizes > TINY) / (self.sizes + TINY)
        live = weights.nonzero()[0]
        _, ratios, V_T = svd((self.K * weights).take(live, 1))
        found = []
        for i, ratio in enumerate(ratios.tolist()):
            if ratio < below:
                step = np.zeros_like(weights)
                step[live] = V_T[i] * weights[live]
                found.append((ratio, step))
        return found

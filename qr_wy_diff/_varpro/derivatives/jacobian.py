"""The derivative of the model, from the caller, from autodiff or from differences.

Only the part of the derivative outside the span of the basis moves the residual. That
can be a millionth of it: on an axis of Julian dates, a frequency mostly turns its sine
and cosine into each other. Steps short enough for that rotation leave the rest to
rounding. So along such a *weak direction* the rest is differenced by itself. With

    basis(x + h) = basis(x) (I + G) + N,        N orthogonal to basis(x),

the matrix N (I + G)^-1 depends on the span at x + h alone, and allows long steps. Its
derivative is the part that is wanted.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from ..._libraries import NUMPY
from ..._types import Array
from ..algebra import ONE_FIT
from ..algebra.one_fit import norm
from ..data.curves import largest_entries
from ..data.reduction import few_rows
from ..linear.elimination import Elimination
from ..linear.projection import Projection, Separable
from ..model.differences import UNUSABLE, Estimate, Function, Line, Sample, axes
from ..model.verification import Claim
from .linearisation import Derivative, Layout, Linearisation
from .partials import Partial

#: (direction, column of the model, m x 1 derivative)
Entry = tuple[int, int, Array]

# A direction is weak only if no more than this share of its derivative moves the residual.
_WEAK = 1e-2
# The relative error of a Jacobian that is not worth improving.
_ACCURATE = 1e-5
# A direction with less than this share has phases of a million radians, and their noise.
_ROTATING = 1e-5


class Derivatives:
    """Linearises one fit, and keeps what it learns of steps and noise on the way."""

    def __init__(self, problem: Separable) -> None:
        self._problem = problem
        self._model = model = problem.model
        self._axes, self._layout = np.eye(model.k), Layout([], model.k)
        #: The last good step along other lines, by the kind of function and the pivot.
        self._steps: dict[tuple[str, int], float] = {}
        self._refining = False
        #: The relative noise in each column of the model, as far as it is known.
        self._noise = np.full(model.width, model.eps)
        #: The least relative error of a derivative: by its type, and by its noise too.
        self._floor = self._least_error = math.sqrt(model.m) / 2 * model.eps
        #: Whether the last checked Jacobian was far above its error in every direction.
        self._is_sharp = False
        self._use(model.names if model.library.has_autodiff else model.supplied)

    def _use(self, analytic: tuple[str, ...]) -> None:
        """Take the derivatives of these functions as given, and difference the others."""
        self.analytic = analytic
        self._differenced = tuple(
            name for name in self._model.names if name not in analytic
        )
        function = self.function(self._differenced)
        lines = axes(function) if self._differenced else ()
        self._partials = [Partial(function, line) for line in lines]

    def give_up_autodiff(self) -> bool:
        """Difference what autodiff has served. Return whether there was anything."""
        if self.analytic == self._model.supplied:
            return False
        self._use(self._model.supplied)
        return True

    def function(self, names: Sequence[str]) -> Function:
        """Return the columns of some of the caller's functions, to take differences of."""
        values = self._model.values
        return self._function(lambda x, _: values(x, names))

    def _function(self, values: Callable[[Array, None], Array]) -> Function:
        model, data = self._model, self._problem.data

        def largest(matrices: list[Array], _: None) -> Array:
            sizes = largest_entries(data.keep(model.library.xp.concat(matrices, axis=1)))
            return data.host(sizes).astype(float, copy=False).reshape(len(matrices), -1)

        return Function(ONE_FIT, model.parameters, model.eps, values, largest)

    def claim(self, at: Linearisation, names: Sequence[str]) -> tuple[Claim, Sample]:
        """Return the derivatives of some `analytic` functions, and where to verify them."""
        model, span = self._model, self._model.span(names)
        here = Sample(at.projection.x, at.projection.values[:, span])

        def along(x: Array, step: Array, _: None) -> Array:
            entries = at.analytic_entries if x is here.x else self._analytic_entries(x)
            entries = [entry for entry in entries if span.start <= entry[1] < span.stop]
            weights = np.zeros((len(entries), span.stop - span.start))
            for row, (i, j, _) in enumerate(entries):
                weights[row, j - span.start] = step[i]
            if not entries:
                return 0 * here.value
            columns = model.library.xp.concat([entry[2] for entry in entries], axis=1)
            return columns @ model.library.from_host(weights, model.dtype)

        return Claim(self.function(names), along), here

    def _analytic_entries(self, x: Array) -> list[Entry]:
        return [
            entry for name in self.analytic for entry in self._model.derivative(name, x)
        ]

    def linearise(
        self, projection: Projection, check: bool, measure: bool
    ) -> Linearisation:
        """Linearise at a point. Without `check`, earlier steps may be taken on trust.

        With `measure`, the noise of the functions that are not differenced is found too.
        """
        model, check = self._model, check or self._refining
        analytic = self._analytic_entries(projection.x)
        entries, errors = list(analytic), [0.0] * model.k
        if self._partials:
            span = model.span(self._differenced)
            at = Sample(projection.x, projection.values[:, span])
        for i, partial in enumerate(self._partials):
            block, errors[i] = partial.derivative(at, check)
            entries += _entries(i, block, partial.columns, span.start)
        if check:
            self._noise, self._floor = np.full(model.width, model.eps), self._least_error
            for partial in self._partials:
                self._noise[span] = np.maximum(self._noise[span], partial.noise)
        found = self._assemble(
            projection, entries, np.maximum(errors, self._floor), self._axes
        )
        if not found.is_finite():
            # Autodiff gives 0 * inf = NaN at points where the model is smooth.
            is_worth = self.give_up_autodiff() or not check
            return self.linearise(projection, True, measure) if is_worth else found
        if check:
            weak = found.weak_directions(_WEAK)
            if self.analytic and (measure or any(ratio < _ROTATING for ratio, _ in weak)):
                self._measure(found)
                floored = np.maximum(errors, self._floor)
                found = self._assemble(projection, entries, floored, self._axes)
            self._is_sharp = not weak and max([self._floor, *errors]) < _WEAK * _WEAK
            found = self._refine(found, entries, weak)
        found.is_checked, found.is_sharp = check, self._is_sharp
        found.noise, found.analytic_entries = self._noise, analytic
        return found

    def _assemble(
        self,
        projection: Projection,
        entries: list[Entry],
        errors: Array,
        amounts: Array,
    ) -> Linearisation:
        if (places := [entry[:2] for entry in entries]) != self._layout.places:
            self._layout = Layout(places, self._model.k)
        blocks = [projection.values, *(block for _, _, block in entries)]
        matrix = self._model.library.xp.concat(blocks, axis=1)
        derivative = Derivative(matrix, self._layout, errors, amounts)
        return Linearisation(projection, derivative)

    def _along(self, at: Projection, step: Array, sizes: Array) -> tuple[Line, Estimate]:
        """Return the line through a step, and the differences of the whole model on it."""
        pivot = int(np.argmax(np.abs(step) * sizes))
        line = Line(self.function(self._model.names), step / step[pivot], pivot)
        return line, self._calibrate("whole", line, at)

    def _calibrate(
        self, kind: str, line: Line, at: Projection, guess: float | None = None
    ) -> Estimate:
        key = kind, line.pivot
        found = line.calibrate(Sample(at.x, at.values), self._steps.get(key, guess))
        if found.error < UNUSABLE:
            self._steps[key] = found.step
        return found

    def _measure(self, linearisation: Linearisation) -> None:
        """Find the noise, on a line along which every parameter matters equally."""
        at, sizes = linearisation.projection, linearisation.sizes
        low, high = self._model.parameters.box
        inwards = np.where(high - at.x >= at.x - low, 1.0, -1.0)
        step = np.nan_to_num(inwards / sizes, posinf=0, neginf=0)
        if step.any():
            found = self._along(at, step, sizes)[1]
            # Values that follow no smooth curve at any scale are mostly noise.
            is_erratic = UNUSABLE <= found.error < math.inf
            self._noise = np.maximum(self._noise, 1 if is_erratic else found.noise)
            supplied = self._noise[self._model.span(self.analytic)]
            self._floor = supplied.max(initial=self._least_error)

    def _refine(
        self, rough: Linearisation, entries: list[Entry], weak: list[tuple[float, Array]]
    ) -> Linearisation:
        """Difference anew along the weak directions where the Jacobian is inaccurate."""
        at, sizes, eps = rough.projection, rough.sizes, self._model.eps
        better: list[tuple[Array, Array, float]] = []
        for ratio, step in weak:
            error = norm(rough.full_error @ step) / max(ratio, eps * eps)
            if error > max(_ACCURATE, 100 * eps ** (2 / 3)):
                line, plain = self._along(at, step, sizes)
                if plain.error < UNUSABLE:
                    better += self._split(at, line, plain, min(error / 10, UNUSABLE))
        self._refining = bool(better)
        if not better:
            return rough
        # Each direction takes the place of a parameter, such that the k stay independent.
        scaled = np.array([direction * sizes for direction, _, _ in better])
        scaled /= np.abs(scaled).max(axis=1, keepdims=True)
        places = scipy.linalg.qr(scaled, mode="r", pivoting=True)[1][: len(better)].tolist()
        directions, errors = self._axes.copy(), rough.derivative.errors.copy()
        entries = [entry for entry in entries if entry[0] not in places]
        for i, (direction, derivative, error) in zip(places, better, strict=True):
            directions[:, i], errors[i] = direction, error
            entries += _entries(i, derivative, self._moved(rough, direction), 0)
        amounts = NUMPY.ops.solve_general(directions, self._axes)
        return self._assemble(at, entries, errors, amounts)

    def _moved(self, rough: Linearisation, direction: Array) -> list[int]:
        """Return the columns of the model that change along a direction."""
        return sorted({j for i, j in rough.derivative.layout.places if direction[i]})

    def _split(
        self, at: Projection, line: Line, plain: Estimate, to_beat: float
    ) -> list[tuple[Array, Array, float]]:
        """Return (direction, derivative, error) with the outer part differenced apart."""
        model, values = self._model, at.values

        def from_host(G: Array) -> Array:
            return model.library.from_host(G, model.dtype)

        def aligned(x: Array, _: None) -> Array:
            change = model.values(x) - values
            G = self._inside(at, change)
            identity = np.eye(len(G), dtype=G.dtype)
            back = NUMPY.ops.solve_general(identity + G, identity)
            return values + (change - values @ from_host(G)) @ from_host(back)

        outer = self._calibrate(
            "outer",
            Line(self._function(aligned), line.direction, line.pivot),
            at,
            plain.step,
        )
        if not outer.error < to_beat:
            return []
        inner = values @ from_host(self._inside(at, plain.derivative))
        share = (outer.first / outer.step) / (plain.first / plain.step)
        error = max(outer.error * min(share, 1), 4 * model.eps)
        return [(line.direction, inner + outer.derivative, error)]

    def _inside(self, at: Projection, change: Array) -> Array:
        """Return the G for which ``at.values @ G`` is the part of `change` in the span."""
        library, free, values = (
            self._model.library,
            self._problem.coefficients.free,
            at.values,
        )
        if at.active_for_errors is not None:
            free = free[np.isnan(at.active_for_errors).any(axis=0)]
        width = values.shape[1]
        both = self._problem.data.keep(library.xp.concat([values, change], axis=1))
        M = few_rows(library, both)[:, np.r_[free, width : 2 * width]]
        G = np.zeros((width, width), np.promote_types(M.dtype, np.float64))
        G[free] = Elimination(M.astype(G.dtype), len(free)).solve()
        return G


def _entries(direction: int, block: Array, columns: list[int], first: int) -> list[Entry]:
    return [(direction, first + j, block[:, j : j + 1]) for j in columns]

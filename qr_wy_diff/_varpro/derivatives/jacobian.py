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

import numpy as np
import scipy.linalg

from ..._libraries import NUMPY
from ..._types import Array
from ..linear.elimination import Elimination, length
from ..linear.projection import Projection, Separable
from ..linear.reduction import few_rows
from ..problem.model import Function
from .differences import UNUSABLE, Differences, Estimate, Line
from .linearisation import Derivative, Layout, Linearisation
from .partials import Partial

#: (direction, column of the model, m x 1 derivative)
Entry = tuple[int, int, Array]

# A direction is weak only if no more than this share of its derivative moves the residual.
_WEAK = 1e-2
# The relative error of a Jacobian that is not worth improving.
_ACCURATE = 1e-5


class Derivatives:
    """Linearises the problem, and keeps what it learns of steps and noise on the way."""

    def __init__(self, problem: Separable) -> None:
        self._problem = problem
        self._model = model = problem.model
        self._differences = Differences(model, problem.data)
        self._axes, self._layout = np.eye(model.k), Layout([], model.k)
        self._partials = [
            Partial(model, self._differences, axis, i)
            for i, axis in enumerate(self._axes if model.differenced else ())
        ]
        #: The last good step along other lines, by the kind of function and the pivot.
        self._steps: dict[tuple[str, int], float] = {}
        self._supplied = [name for name in model.names if name not in model.differenced]
        self._measuring = self._refining = False
        #: The relative noise in each column of the model, as far as it is known.
        self.noise = np.full(model.width, model.eps)
        #: The least relative error of a derivative: by its type, and by its noise too.
        self._floor = self._least_error = math.sqrt(model.m) / 2 * model.eps
        #: Whether the last linearisation was checked.
        self.is_checked = False
        #: Whether the last checked Jacobian was far above its error in every direction.
        self.is_sharp = False

    def start_measuring(self) -> bool:
        """Measure the noise of functions that are not differenced. Say if that is new."""
        is_new, self._measuring = not self._measuring, True
        return is_new and bool(self._supplied)

    def linearise(self, projection: Projection, check: bool) -> Linearisation:
        """Linearise at a point. Without `check`, earlier steps may be taken on trust."""
        model, x = self._model, projection.x
        self.is_checked = check = check or self._refining
        entries = [e for name in self._supplied for e in model.derivative(name, x)]
        errors, span = [0.0] * model.k, model.span(model.differenced)
        for i, partial in enumerate(self._partials):
            block, errors[i] = partial.derivative(x, projection.values[:, span], check)
            entries += _entries(i, block, partial.columns, span.start)
        if check:
            self.noise, self._floor = np.full(model.width, model.eps), self._least_error
            for partial in self._partials:
                self.noise[span] = np.maximum(self.noise[span], partial.noise)
        rough = self._assemble(
            projection, entries, np.maximum(errors, self._floor), self._axes
        )
        if not rough.is_finite():
            return rough if check else self.linearise(projection, check=True)
        if not check:
            return rough
        weak = rough.weak_directions(_WEAK)
        # Rotation makes noise: a ratio of 1e-6 comes with phases of a million radians.
        suspect = self._measuring or any(ratio < _ACCURATE for ratio, _ in weak)
        if suspect and self._supplied:
            self._measure(rough)
            rough = self._assemble(
                projection, entries, np.maximum(errors, self._floor), self._axes
            )
        self.is_sharp = not weak and max([self._floor, *errors]) < _WEAK * _WEAK
        return self._refine(rough, entries, weak)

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
        line = Line(at.x, step / step[pivot], pivot)
        return line, self._calibrate("whole", self._model.values, line, at.values)

    def _calibrate(
        self, kind: str, function: Function, line: Line, value: Array, guess: float = 0
    ) -> Estimate:
        key = kind, line.pivot
        found = self._differences.calibrate(
            function, line, value, self._steps.get(key, guess)
        )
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
            self.noise = np.maximum(self.noise, 1 if is_erratic else found.noise)
            supplied = self.noise[self._model.span(self._supplied)]
            self._floor = supplied.max(initial=self._least_error)

    def reach(self, at: Projection) -> Array:
        """Return about how far each parameter must move to change the model thoroughly."""
        reach = np.where(at.x == 0, 1, np.abs(at.x))
        for i, axis in enumerate(self._axes):
            found = self._along(at, axis, axis)[1]
            if found.error < UNUSABLE:
                reach[i] = found.step / max(found.slope, math.sqrt(found.bend))
        return reach

    def _refine(
        self, rough: Linearisation, entries: list[Entry], weak: list[tuple[float, Array]]
    ) -> Linearisation:
        """Difference anew along the weak directions where the Jacobian is inaccurate."""
        at, sizes, eps = rough.projection, rough.sizes, self._model.eps
        better: list[tuple[Array, Array, float]] = []
        for ratio, step in weak:
            error = length(rough.blur @ step) / max(ratio, eps * eps)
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

        def aligned(x: Array) -> Array:
            change = model.values(x) - values
            G = self._inside(values, change)
            identity = np.eye(len(G), dtype=G.dtype)
            back = NUMPY.ops.solve_general(identity + G, identity)
            return values + (change - values @ from_host(G)) @ from_host(back)

        outer = self._calibrate("outer", aligned, line, values, plain.step)
        if not outer.error < to_beat:
            return []
        inner = values @ from_host(self._inside(values, plain.derivative))
        share = (outer.slope / outer.step) / (plain.slope / plain.step)
        error = max(outer.error * min(share, 1), 4 * model.eps)
        return [(line.direction, inner + outer.derivative, error)]

    def _inside(self, values: Array, change: Array) -> Array:
        """Return the G for which ``values @ G`` is the part of `change` in the span."""
        library, free = self._model.library, self._problem.coefficients.free
        width = values.shape[1]
        both = self._problem.data.keep(library.xp.concat([values, change], axis=1))
        M = few_rows(library, both)[:, np.r_[free, width : 2 * width]]
        G = np.zeros((width, width), np.promote_types(M.dtype, np.float64))
        G[free] = Elimination(M.astype(G.dtype), len(free)).solve()
        return G


def _entries(direction: int, block: Array, columns: list[int], first: int) -> list[Entry]:
    return [(direction, first + j, block[:, j : j + 1]) for j in columns]

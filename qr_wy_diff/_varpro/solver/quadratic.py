"""The linearised sum of squares ||r + J p||^2, and its minima within limits on p."""

import math

import numpy as np

from ..._types import Array
from ..linear.coefficients import bounded_least_squares
from ..linear.elimination import TINY, length, lengths, svd
from ..problem.options import Box

_EPS = float(np.finfo(float).eps)


class Quadratic:
    """The sum of squares as a function of the step p, less what no step can change.

    That is ||B p - pull||^2. The error of J p is about the norm of ``blur @ p``, and
    directions in which J p is less than `margin` times that are left out: there the
    Jacobian is noise. None says that there are no such directions. Also left out are the
    parameters that are `frozen`.
    """

    def __init__(
        self,
        J: Array,
        r: Array,
        blur: Array | None,
        frozen: Array | None = None,
        margin: float = 1,
    ) -> None:
        #: The effect of each parameter on the residual.
        self.sizes = sizes = lengths(J)
        #: The parameters that may move.
        self.live = sizes > (TINY if blur is None else margin * lengths(blur) + TINY)
        if frozen is not None:
            self.live &= ~frozen
        weights = self.live / (sizes + TINY)
        U, singular, V_T = svd(J * weights)
        steps = V_T * weights
        noise = 0 if blur is None else margin * lengths(blur @ steps.T)
        known = singular > noise + 4 * _EPS
        if False in known.tolist():
            U, singular, V_T, steps = U[:, known], singular[known], V_T[known], steps[known]
        singular = singular[:, None]
        self._V_T, self._pull, self._B = (
            V_T,
            -r.dot(U),
            singular * V_T * (sizes * self.live),
        )
        #: Steps, in rows, whose effects on the residual are orthonormal.
        self.axes = steps / singular
        self._newton = self._pull.dot(self.axes)

    def undetermined(self) -> list[int]:
        """Return the parameters that take part in a direction that was left out."""
        if len(self.axes) == len(self.live):
            return []
        outside = 1 - (self._V_T**2).sum(axis=0)
        return [int(i) for i in np.flatnonzero(~self.live | (outside > 1e-4))]

    def effect(self, step: Array) -> float:
        """Return the norm of the change that a step makes in the residual."""
        return length(self._B @ step)

    def fall(self, step: Array) -> float:
        """Return by how much a step lowers the sum of squares."""
        change = self._B.dot(step)
        return float(change.dot(2 * self._pull - change))

    def best(self, room: Box | None) -> tuple[Array, float]:
        """Return the Gauss-Newton step within `room`, and the root of its fall."""
        step = self._newton
        if _fits(step, room):
            return step, length(self._pull)
        step = self._bounded(np.zeros_like(step), room)
        return step, math.sqrt(max(self.fall(step), 0))

    def damped(self, room: Box | None, scale: Array, radius: float) -> Array:
        """Return the best step within `room` for which ||scale * p|| is about `radius`."""
        step, damping = self._newton, 0.0
        if length(scale * step) > 1.1 * radius:
            U, singular, V_T = svd(self._B / scale)
            gradient, squares = singular * (self._pull @ U), singular**2
            # Newton's method on 1 / ||step||, which is concave and so never overshoots.
            damping = max(float((np.abs(gradient) / radius - squares).max()), 1e-300)
            while (size := length(parts := gradient / (squares + damping))) > 1.01 * radius:
                rate = length(parts / size / np.sqrt(squares + damping))
                damping += (size / radius - 1) / rate / rate
            step = parts @ V_T / scale * self.live
        return (
            step if _fits(step, room) else self._bounded(math.sqrt(damping) * scale, room)
        )

    def _bounded(self, penalty: Array, room: Box | None) -> Array:
        assert room is not None
        step = np.zeros_like(penalty)
        live = self.live & self._B.any(axis=0)
        A = np.vstack([self._B, np.diag(penalty)])[:, live]
        b = np.r_[self._pull, step]
        step[live] = bounded_least_squares(A, b, room.low[live], room.high[live])[0]
        return step


def _fits(step: Array, room: Box | None) -> bool:
    return room is None or bool(((room.low <= step) & (step <= room.high)).all())

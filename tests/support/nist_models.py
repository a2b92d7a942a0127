"""NIST's 25 separable problems, as bases with complex-step derivatives."""

from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin

from . import nist


class Separable(NamedTuple):
    #: The numbers of NIST's parameters b1, b2, ... that are linear, in column order.
    linear: tuple[int, ...]
    columns: Any
    offset: Any = None


def _rational(degree):
    def columns(t, *b):
        denominator = 1 + sum(c * t ** (i + 1) for i, c in enumerate(b))
        return [t**i / denominator for i in range(degree + 1)]

    return Separable(tuple(range(1, degree + 2)), columns)


def _enso(t, *periods):
    return [1, *(f(2 * pi * t / period) for period in (12, *periods) for f in (cos, sin))]


def _gauss(t, b2, b4, b5, b7, b8):
    return [exp(-b2 * t), exp(-(((t - b4) / b5) ** 2)), exp(-(((t - b7) / b8) ** 2))]


def _single(column):
    return Separable((1,), lambda t, *b: [column(t, *b)])


_SATURATION = _single(lambda t, b: 1 - exp(-b * t))
MODELS = {
    "Bennett5": _single(lambda t, b2, b3: (b2 + t) ** (-1 / b3)),
    "BoxBOD": _SATURATION,
    "DanWood": _single(lambda t, b: t**b),
    "ENSO": Separable((1, 2, 3, 5, 6, 8, 9), _enso),
    "Eckerle4": _single(lambda t, b2, b3: exp(-0.5 * ((t - b3) / b2) ** 2) / b2),
    **{f"Gauss{i}": Separable((1, 3, 6), _gauss) for i in (1, 2, 3)},
    "Hahn1": _rational(3),
    "Kirby2": _rational(2),
    **{
        f"Lanczos{i}": Separable((1, 3, 5), lambda t, *b: [exp(-c * t) for c in b])
        for i in (1, 2, 3)
    },
    "MGH09": _single(lambda t, b2, b3, b4: (t**2 + t * b2) / (t**2 + t * b3 + b4)),
    "MGH10": _single(lambda t, b2, b3: exp(b2 / (t + b3))),
    "MGH17": Separable((1, 2, 3), lambda t, b4, b5: [1, exp(-t * b4), exp(-t * b5)]),
    "Misra1a": _SATURATION,
    "Misra1b": _single(lambda t, b: 1 - (1 + b * t / 2) ** -2),
    "Misra1c": _single(lambda t, b: 1 - (1 + 2 * b * t) ** -0.5),
    "Misra1d": _single(lambda t, b: b * t / (1 + b * t)),
    "Nelson": Separable((1, 2), lambda t, b: [1, -t[:, 0] * exp(-b * t[:, 1])]),
    "Rat42": _single(lambda t, b2, b3: 1 / (1 + exp(b2 - b3 * t))),
    "Rat43": _single(lambda t, b2, b3, b4: (1 + exp(b2 - b3 * t)) ** (-1 / b4)),
    "Roszman1": Separable(
        (1, 2), lambda t, *b: [1, -t], lambda t, b3, b4: -np.arctan(b3 / (t - b4)) / pi
    ),
    "Thurber": _rational(3),
}


def complex_step(function):
    """Return the derivative of an analytic function, exact to rounding."""

    def derivative(x):
        steps = 1e-30 * np.where(
            np.abs(x) < 1e-200, 1, np.abs(x)
        )  # Else it would underflow.
        points = x + 1j * np.diag(steps)
        return np.stack([function(p).imag / h for p, h in zip(points, steps, strict=True)])

    return derivative


class Fit:
    """One problem from one start, as arguments for varpro."""

    def __init__(self, name, start):
        model, self.data = MODELS[name], nist.load("nonlinear", name)
        t = self.data.x
        self.y = np.log(self.data.y) if name == "Nelson" else self.data.y
        self.linear = np.array(model.linear) - 1
        self.nonlinear = np.setdiff1d(np.arange(len(self.data.certified)), self.linear)
        self.start = self.data.starts[start]
        self.x0 = self.start[self.nonlinear]
        self.basis = lambda x: np.stack(np.broadcast_arrays(*model.columns(t, *x)), axis=1)
        self.offset = model.offset and (lambda x: model.offset(t, *x))
        self.derivatives = {
            "basis_jac": complex_step(self.basis),
            "offset_jac": self.offset and complex_step(self.offset),
        }

    def in_nist_order(self, nonlinear, linear):
        b = np.empty(len(self.start))
        b[self.nonlinear], b[self.linear] = nonlinear, linear
        return b

    def digits(self, result):
        """Return the correct digits of the parameters and of their standard errors."""
        return (
            nist.digits(self.in_nist_order(result.x, result.coef), self.data.certified),
            nist.digits(
                self.in_nist_order(result.stderr_x, result.stderr_coef), self.data.stderr
            ),
        )

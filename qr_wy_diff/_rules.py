"""A factorisation together with its two derivative formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Generic, TypeVar

from ._formulas.factors import factorise_thin, factorise_wy
from ._formulas.thin import thin_jvp, thin_vjp
from ._formulas.wy import wy_jvp, wy_vjp
from ._protocol.backend import Backend
from ._protocol.matrices import Tall
from ._types import QR, Array, CompactWY

Factors = TypeVar("Factors", QR, CompactWY)


@dataclass(frozen=True)
class Rule(Generic[Factors]):
    """What a framework needs to know about one factorisation."""

    result: type[Factors]
    value: Callable[[Backend, Tall], Factors]
    jvp: Callable[[Backend, Factors, Tall], Factors]
    vjp: Callable[[Backend, Factors, Factors], Tall]

    def factorise(self, ops: Backend, A: Tall, check: bool | None) -> Factors:
        """Factorise A. A framework's derivative tests the rank unless `check` is False."""
        if ops.framework is None or 0 in A.shape:
            return self.value(ops, A)
        return self.result(*_framework(ops).differentiable(self, check is not False, A))


def _framework(ops: Backend) -> ModuleType:
    if ops.framework == "jax":
        from ._libraries.jax import primitives

        return primitives
    from ._libraries.torch import function

    return function


def pushforward(
    ops: Backend, function: Callable[[Array], Array], x: Array, dx: Array
) -> Array:
    """Return the derivative of the caller's `function` by the framework's forward mode."""
    return _framework(ops).jvp(function, (x,), (dx,))[1]


THIN = Rule(QR, factorise_thin, thin_jvp, thin_vjp)
WY = Rule(CompactWY, factorise_wy, wy_jvp, wy_vjp)

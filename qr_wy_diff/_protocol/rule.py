"""The unit that a framework is given in place of the steps of a computation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._types import Array
from .matrices import Tall


class Output(NamedTuple):
    """The axes of one result after the batch axes, and its type."""

    axes: tuple[int, ...]
    #: The name of an integer type, or None for the type of the argument.
    dtype: str | None = None
    #: Whether it is a tall matrix, and not a small one.
    tall: bool = False


@dataclass(frozen=True)
class Rule(ABC):
    """A function of one matrix, with any batch axes, and its two derivatives.

    The derivatives see the results and not the argument. A framework can therefore
    differentiate them in turn, by this same rule, to any order. The fields of a subclass
    are its options. `ops` is always a `Backend`.
    """

    #: Whether the results are locally constant, so that no derivative is asked for.
    constant = False

    @abstractmethod
    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        """Describe the results for an m x n matrix."""

    @abstractmethod
    def value(self, ops: Any, A: Tall) -> tuple[Array, ...]:
        """Return the results."""

    def linearise(self, ops: Any, results: tuple[Array, ...]) -> Any:
        """Return the point that `jvp` and `vjp` take. This step may read values."""
        return results

    def jvp(self, ops: Any, point: Any, dA: Tall) -> tuple[Array, ...]:
        """Return the tangents of the results."""
        raise TypeError(f"{self} has no derivative.")

    def vjp(self, ops: Any, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        """Return the cotangent of the matrix."""
        raise TypeError(f"{self} has no derivative.")

    def audits(self, ops: Any, point: Any) -> bool:
        """Return whether `vjp` reads the cotangents at this point, to warn about them."""
        return False


@dataclass(frozen=True)
class Inverse(Rule):
    """The base of the rules whose result G has the tangent -G dA G."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((n, m)),)

    def jvp(self, ops: Any, point: Any, dA: Array) -> tuple[Array]:
        (G,) = point
        return (-ops.mul(ops.mul(G, dA), G),)

    def vjp(self, ops: Any, point: Any, cotangents: tuple[Array | None, ...]) -> Array:
        G_H = ops.adjoint(point[0])
        return -ops.mul(ops.mul(G_H, cotangents[0]), G_H)

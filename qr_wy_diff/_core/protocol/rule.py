"""The unit that a framework is given in place of the steps of a computation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from ..types import Array
from .library import Plan
from .matrices import Tall


class Output(NamedTuple):
    """The axes of one result after the batch axes, and its type."""

    axes: tuple[int, ...]
    #: The name of an integer type, None for the type of the argument, or "real" for the
    #: real type of its precision.
    dtype: str | None = None
    #: Whether it is a tall matrix, and not a small one.
    tall: bool = False
    #: Whether it has a column for each right-hand side of a `Solver`.
    per_rhs: bool = False


@dataclass(frozen=True)
class Rule(ABC):
    """A function of one matrix, with any batch axes, and its two derivatives.

    The derivatives see the results and not the argument. A framework can therefore
    differentiate them in turn, by this same rule, to any order. The fields of a subclass
    are its options. `plan` is that of the argument.
    """

    #: Whether the results are locally constant, so that no derivative is asked for.
    constant = False

    @abstractmethod
    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        """Describe the results for an m x n matrix."""

    @abstractmethod
    def value(self, plan: Plan, A: Tall) -> tuple[Array, ...]:
        """Return the results."""

    def linearise(self, plan: Plan, results: tuple[Array, ...]) -> Any:
        """Return the point that `jvp` and `vjp` take. This step may read values."""
        return results

    def jvp(self, plan: Plan, point: Any, dA: Tall) -> tuple[Array, ...]:
        """Return the tangents of the results."""
        raise TypeError(f"{self} has no derivative.")

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Tall:
        """Return the cotangent of the matrix."""
        raise TypeError(f"{self} has no derivative.")

    def may_warn(self, plan: Plan, point: Any) -> bool:
        """Return whether `jvp` and `vjp` may read their arguments here, to warn of them."""
        return False


@dataclass(frozen=True)
class Solver(ABC):
    """As a `Rule`, but of a matrix A and of right-hand sides B with the same batch axes.

    Each column of B is solved for by itself, so a batch of B alone becomes more columns.
    A third argument, if there is one, belongs with A. None stands for a tangent or a
    cotangent that is zero.
    """

    constant = False
    #: Whether `value` applies another rule, and so takes the arrays of its own library.
    delegates = False

    @abstractmethod
    def outputs(self, m: int, n: int, s: int) -> tuple[Output, ...]:
        """Describe the results for an m x n matrix and s right-hand sides."""

    @abstractmethod
    def value(self, plan: Plan, A: Tall, B: Tall, *rest: Array) -> tuple[Array, ...]:
        """Return the results."""

    def kept(
        self, plan: Plan, results: tuple[Array, ...], args: Any, wanted: Sequence[bool]
    ) -> tuple[Array | None, ...]:
        """Return the arguments, or None for one that the `wanted` cotangents do not need.

        This step may read values.
        """
        return tuple(args)

    @abstractmethod
    def linearise(self, plan: Plan, results: tuple[Array, ...], A: Tall, *rest: Any) -> Any:
        """Return the point that `jvp` and `vjp` take. This step may read values."""

    @abstractmethod
    def jvp(self, plan: Plan, point: Any, *tangents: Any) -> tuple[Array | None, ...]:
        """Return the tangents of the results."""

    @abstractmethod
    def vjp(
        self, plan: Plan, point: Any, cotangents: Any, wanted: Sequence[bool]
    ) -> tuple[Tall | None, ...]:
        """Return a cotangent for each argument. One that is not `wanted` may be None."""

    def may_warn(self, plan: Plan, point: Any) -> bool:
        """Return False: a solver warns of nothing."""
        return False


AnyRule: TypeAlias = Rule | Solver


def describe(rule: AnyRule, a: Array, *rhs: Array) -> tuple[Output, ...]:
    """Describe the results of a rule for arguments of these shapes."""
    return rule.outputs(*a.shape[-2:], *(b.shape[-1] for b in rhs[:1]))


def point_of(plan: Plan, rule: AnyRule, results: Sequence[Array], *args: Tall) -> Any:
    """Return the point at which to differentiate a rule of either kind."""
    if isinstance(rule, Solver):
        return rule.linearise(plan, tuple(results), *args)
    return rule.linearise(plan, tuple(results))


def map_over_rhs(
    solve: Callable[..., Sequence[Array]], rule: AnyRule, a: Array, b: Array, *rest: Array
) -> tuple[list[Array], list[int | None]]:
    """Do a framework's vmap over `b` alone, whose mapped axis stands before its last.

    That axis becomes more columns, so `a` is factorised once. The results come with the
    place of the axis in each, or None.
    """
    *lead, count, s = b.shape
    results = solve(a, b.reshape(*lead, count * s), *rest)
    axes = [a.ndim - 1 if output.per_rhs else None for output in describe(rule, a, b)]
    pairs = zip(results, axes, strict=True)
    return [x if i is None else x.reshape(*x.shape[:i], count, s) for x, i in pairs], axes


@dataclass(frozen=True)
class Inverse(Rule):
    """The base of the rules whose result G has the tangent -G dA G."""

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((n, m)),)

    def jvp(self, plan: Plan, point: Any, dA: Array) -> tuple[Array]:
        ops, (G,) = plan.ops, point
        return (-ops.matmul(ops.matmul(G, dA), G),)

    def vjp(self, plan: Plan, point: Any, cotangents: tuple[Array | None, ...]) -> Array:
        ops = plan.ops
        G_H = ops.adjoint(point[0])
        return -ops.matmul(ops.matmul(G_H, cotangents[0]), G_H)

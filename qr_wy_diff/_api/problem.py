"""The argument ``a`` of one call, be it a matrix or its factors."""

from collections.abc import Mapping
from typing import Any, TypeVar

from .._core.checks import factor_faults, report, require_full_rank
from .._core.formulas.factors import t_factor, thin_q
from .._core.protocol.matrices import Tall
from .._core.rules.factorisations import WY, Pivots, Thin
from .._core.types import QR, Array, CompactWY, Factored, PivotedQR
from .arguments import broadcast_batches, check_axes, check_matrix, check_size
from .cotangents import name_cotangents
from .operands import Operands
from .stacks import Stack

_Factors = TypeVar("_Factors", QR, CompactWY)


class Problem:
    """The matrix of a call, with its plan and the call's other arrays.

    A call that is `value_only` returns no derivative, and tests values only where that is
    cheap. Load every tall operand before asking for factors: a route that works in passes
    then reads them all in one.
    """

    def __init__(
        self, a: Any, check: bool, *, value_only: bool = False, **others: Any
    ) -> None:
        self.given = isinstance(a, (Factored, CompactWY))
        if isinstance(a, (QR, PivotedQR)):
            raise TypeError(
                f"a is a {type(a).__name__}, which does not hold the reflections. Pass the "
                "matrix, or the result of qr_wy or qr_factored."
            )
        parts = {f"a.{k}": x for k, x in a._asdict().items()} if self.given else {"a": a}
        self.operands = operands = Operands(parts | others)
        self.is_complex = operands.is_complex(*parts, "da")
        self._names, self.check, self._value_only = list(parts), bool(check), value_only
        #: What is wrong with given factors, if that is still to be reported.
        self.faults: Array | None = None
        self._pivoted: Tall | None = None

        lead = operands[self._names[0]]
        check_matrix(self._names[0], lead)
        self.batch: tuple[int, ...] = tuple(lead.shape[:-2])
        self.m, self.n = lead.shape[-2:]
        if self.given:
            self._check_factor_shapes()
        self.k = min(self.m, self.n)
        self.library = operands.library
        #: If the call is on a lazy stack, this does it, and nothing below is used.
        self.stack = Stack(operands) if operands.is_stack() else None
        bits = operands.least_bits(*parts) if self.given else operands.bits
        plan = self.library.plan(lead, bits=bits)
        self.plan = plan if value_only else plan.for_pair()
        self.ops = self.plan.ops

    def with_arrays(self, arrays: dict[str, Array]) -> "Problem":
        """Return the same problem for other arrays, of the same kinds and shapes."""
        problem = object.__new__(Problem)
        problem.__dict__ = self.__dict__.copy()
        problem.operands = self.operands.with_arrays(arrays, self.is_complex)
        return problem

    def _check_factor_shapes(self) -> None:
        operands, middle = self.operands, self._names[1]
        check_matrix("a.R", operands["a.R"])
        self.n = operands["a.R"].shape[-1]
        k = min(self.m, self.n)
        expected = (self.m, k), (k,) if middle == "a.tau" else (k, k), (k, self.n)
        for name, axes in zip(self._names, expected, strict=True):
            shape = tuple(operands[name].shape)
            if shape != self.batch + axes:
                raise ValueError(
                    f"{name} has shape {shape}, but the factors of a {self.m} x {self.n} "
                    f"matrix need {self.batch + axes}. Pass the factors of one matrix, "
                    "unchanged."
                )
        if self.is_complex and self.m <= self.n and not operands.is_complex(*self._names):
            raise TypeError(
                "da is complex, but a holds the real factors of a square or wide matrix, "
                "whose last reflection differs. Factorise the matrix as a complex one."
            )

    def _get(self, name: str) -> Array:
        return self.operands.get(name, self.is_complex)

    def matrix(self) -> Tall:
        """Return the matrix, loaded. It must not have been given as factors."""
        return self.plan.load(self._get("a")) if self._pivoted is None else self._pivoted

    def pivot(self) -> Array:
        """Put the columns of the matrix in the order of pivoting, and return that order."""
        ops = self.ops
        A = ops.matmul(*self.thin()) if self.given else self.matrix()
        (P,) = self.plan.apply(Pivots(), A)
        self._pivoted, self.given = ops.take_columns(A, P), False
        return P

    def tangent(self) -> Tall:
        """Return ``da``, checked and loaded."""
        batch = check_axes("da", self.operands["da"], (self.m, self.n), "a")
        if batch != self.batch:
            broadcast_batches({"a": self.batch, "da": batch})
        return self.plan.load(self._get("da"))

    def wy(self) -> CompactWY:
        """Return the compact WY form. Its Y may be the caller's own array."""
        ops = self.ops
        if not self.given:
            return CompactWY(*self.plan.apply(WY(self.check), self.matrix()))
        Y = self.plan.load(self._get("a.Y"))
        T, R = (ops.copy(self.plan.load_small(self._get(name))) for name in self._names[1:])
        if self._names[1] == "a.tau":
            T = t_factor(ops, Y, T)
        factors = CompactWY(Y, T, R)
        if self.check and (self.library.cheap_reads or not self._value_only):
            self.faults = factor_faults(self.plan, factors)
            if self._value_only:
                report(self.plan, "a", self.faults, 0, R)
        return factors

    def thin(self, rule: Thin | None = None) -> QR:
        """Return the thin factors."""
        ops = self.ops
        if not self.given:
            return QR(*self.plan.apply(rule or Thin(self.check), self.matrix()))
        Y, T, R = self.wy()
        return QR(thin_q(ops, Y, T), R)

    def checked(self, factors: _Factors) -> _Factors:
        """Return the factors as derivatives may use them, or raise."""
        if not self.check:
            return factors
        *others, R = factors
        parts = [*others, require_full_rank(self.plan, R, self.faults)]
        return factors if parts[-1] is R else type(factors)(*parts)

    def kept(self, factors: _Factors) -> _Factors:
        """Return checked factors for a pullback, safe from the caller's later writes."""
        return type(factors)(*map(self.ops.copy, self.checked(factors)))

    def allow_square(self, what: str) -> None:
        """Refuse an m x m result that the library cannot index."""
        remedy = "apply_q gives products with Q, and their derivatives, without forming it."
        check_size(self.library, what, (self.m, self.m), remedy)

    def cotangents(
        self, values: Any, shapes: Mapping[str, tuple[int, ...]]
    ) -> list[Array | None]:
        """Return a pullback's tuple of cotangents, checked against `shapes`."""
        named = name_cotangents(values, shapes)
        more = self.operands.later(named)
        batches = {k: check_axes(k, more[k], shapes[k], k[:-4]) for k in named}
        broadcast_batches({"a": self.batch} | batches)
        return [more.get(k, self.is_complex) if k in named else None for k in shapes]

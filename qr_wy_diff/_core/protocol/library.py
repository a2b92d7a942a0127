"""An array library, and the plan that it makes for one call."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from copy import copy
from typing import Any

import numpy as np

from ..rounding import Rounding
from ..tolerances import epsilon
from ..types import Array
from .algebra import Algebra
from .matrices import Square, Tall
from .routes import Route, Shape


class Library:
    """One library on one device: the edge of a call, which formulas never see."""

    #: The table of routes. Its last row takes any matrix.
    routes: Sequence[Route]
    #: Whether the library differentiates by itself.
    has_autodiff = False
    #: Whether reading a value is cheap, so that it may be done without being asked.
    cheap_reads = False
    #: The most entries that the library's kernels can index in one matrix.
    max_entries: int | None = None

    def __init__(self, ops: Algebra, device_kind: str) -> None:
        #: The algebra that takes any of the library's arrays.
        self.ops, self.xp, self.device_kind = ops, ops.xp, device_kind
        #: The library of small matrices. It is another only for a lazy library.
        self.local: Library = self

    # Routes and rules

    def shape(self, a: Array, b: Array | None = None, *_: Array) -> Shape:
        """Describe the matrix of a call, and its right-hand sides if it has any."""
        shape, nrhs = tuple(a.shape), 0 if b is None else b.shape[-1]
        kind = self.ops.is_complex(a), self.device_kind
        return Shape(shape[:-2], shape[-2], shape[-1], *kind, (), nrhs)

    def matching(self, shape: Shape) -> Iterator[Route]:
        """Yield the routes for a shape, the quickest first."""
        return (x for x in self.routes if x.takes(shape) and x.when(shape))

    def plan(self, a: Array, b: Array | None = None, **options: Any) -> Plan:
        """Return the plan for a call on the matrix `a`, with the right-hand sides `b`."""
        shape = self.shape(a, b)
        # A framework may yet batch the matrix, so its route is chosen inside each rule.
        route = None if self.has_autodiff else next(self.matching(shape))
        return Plan(self, shape, route, **options)

    def is_stack(self, a: Array, *others: Array) -> bool:
        """Return whether a call goes block by block, by a lazy library's ``map_stack``."""
        return False

    def is_column_stack(self, a: Array, b: Array) -> bool:
        """Return whether each block of the columns of a lazy `b` is solved by itself."""
        return False

    def apply(self, plan: Plan, rule: Any, *args: Tall) -> tuple[Any, ...]:
        """Return the results of a `Rule`, to which a framework attaches its derivatives."""
        return rule.value(plan, *args)  # type: ignore[no-any-return]

    def run_check(
        self, plan: Plan, test: Callable[..., Any], x: Array, *options: Any
    ) -> Any:
        """Return ``test(plan, x, *options)``: an int32 per matrix, or None for zeros."""
        return test(plan, self.constant(x), *options)

    # Arrays in and out

    def context(self) -> AbstractContextManager[Any]:
        """Return the context in which all work for one call is done."""
        # Many libraries compute with NumPy, whose warnings would precede our errors.
        return np.errstate(all="ignore")

    def default_float(self) -> Any:
        """Return the type that integers and booleans become."""
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.ops.device)["real floating"]

    def validate(self, name: str, x: Array) -> Array:
        """Refuse an unsupported kind of array, and return any other with a known shape."""
        return x

    def cast(self, x: Array, dtype: Any) -> Array:
        """Return a caller's array in `dtype`, without a copy where that is possible."""
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def from_host(self, x: np.ndarray[Any, Any], dtype: Any) -> Array:
        """Return a NumPy array as one of this library."""
        return self.xp.asarray(x, dtype=dtype, device=self.ops.device)

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        """Return an array as a NumPy array."""
        return np.from_dlpack(x, device="cpu")

    def compute(self, x: Array) -> Array:
        """Return a caller's array as one of the `local` library."""
        return x

    def finish(self, x: Array) -> Array:
        """Return a result as the caller expects it."""
        return x

    def constant(self, x: Array) -> Array:
        """Return `x`, hidden from the library's autodiff."""
        return x

    def may_vary(self, x: Array) -> bool:
        """Return whether the library's autodiff may ask for a derivative in `x`."""
        return self.has_autodiff

    def matmul(self, a: Array, b: Array) -> Array:
        """Return ``a @ b`` for arrays of the library, in the precision of their type."""
        return self.ops.in_full_precision(operator.matmul, a, b)

    def stack_scaled(self, top: Array | None, x: Array, factors: Array | None) -> Array:
        """Return a small matrix above `x` times a column, where None is neither.

        A factor of zero clears its row, NaN included.
        """
        if factors is not None:
            x = factors * (x if self.is_finite(x) else self.xp.where(factors == 0, 0.0, x))
        return x if top is None else self.ops.stack_rows(self.finish(top), x)

    # Reading values

    def can_read(self, x: Array) -> bool:
        """Return False if `x` is known to have no value yet. This reads nothing."""
        return True

    def read(self, x: Array) -> int | None:
        """Return a 0-d array as an integer, or None if it has no value yet."""
        return int(x) if self.can_read(x) else None

    def has_large_pivots(self, R: Array, rounding: Rounding) -> bool:
        """Return True if a cheap test finds each pivot far above the rounding of R."""
        return False

    def all_true(self, x: Array) -> bool:
        """Return whether every entry of `x` is known to be true."""
        return bool(self.read(self.xp.all(x)))

    def is_finite(self, x: Array) -> bool:
        """Return True if one cheap pass, which writes nothing, shows `x` to be finite."""
        may_read = self.cheap_reads and self.can_read(x)
        return may_read and self.all_true(self.xp.isfinite(self.xp.sum(self.constant(x))))

    def unless_all(
        self, clear: Array, compute: Callable[[], Any], may_wait: bool = False
    ) -> Any:
        """Return ``compute()``. If all is `clear`, zeros or None may stand in for it.

        `clear` is looked at only where that is cheap, unless the host `may_wait` for it.
        """
        may_read = self.cheap_reads or may_wait
        return None if may_read and self.all_true(clear) else compute()

    def amend_unless_all(
        self, clear: Array, amend: Callable[[Any], Any], results: Any
    ) -> Any:
        """Return `results` if all is `clear`, for which the host waits, or amend them."""
        return self.unless_all(clear, lambda: amend(results), may_wait=True) or results


class Plan:
    """A route, set up for one call. Without one, `ops` is the library's own algebra."""

    #: While reading is put off, the values to read, and what to do about each.
    unread: list[tuple[Array, Callable[[int], None]]] | None = None
    _rounding: Rounding | None = None

    def __init__(
        self,
        library: Library,
        shape: Shape,
        route: Route | None = None,
        *,
        bits: int = 64,
        needs_tall: bool = True,
    ) -> None:
        self.library, self.shape, self._route = library, shape, route
        #: The most precision that the factors have. Given ones may be below their type.
        self.bits = bits
        #: Whether the caller uses the tall results of a rule. If not, they may be None.
        self.needs_tall = needs_tall
        self.ops = library.ops if route is None else route.algebra(library, shape)

    @property
    def route(self) -> Route:
        if self._route is None:
            self._route = next(self.library.matching(self.shape))
        return self._route

    def rounding(self, R: Array) -> Rounding:
        """Return how the route rounded `R`."""
        if self._rounding is None:
            double = R.dtype in (self.ops.xp.float64, self.ops.xp.complex128)
            eps = epsilon(self.bits if double else 32)
            self._rounding = Rounding(self.route.level, self.shape.m, self.shape.n, eps)
        return self._rounding

    def for_pair(self) -> Plan:
        """Return the plan for one call that keeps two new matrices as large as its own."""
        if (ops := self.ops.for_pair(self.shape)) is self.ops:
            return self
        plan = copy(self)
        plan.ops = ops
        return plan

    def apply(self, rule: Any, *args: Tall) -> tuple[Any, ...]:
        """Return the results of a `Rule` or a `Solver`."""
        return self.library.apply(self, rule, *args)

    def load(self, x: Array) -> Tall:
        """Take a caller's array of m rows as a tall matrix."""
        return self.ops.load(x if self.ops.in_passes else self.library.compute(x))

    def load_small(self, x: Array) -> Array:
        """Take a caller's array as a small one."""
        return self.library.compute(x) if self.ops.in_passes else self.load(x)

    def finish(self, *results: Tall | Square) -> list[Array]:
        """Return matrices of any kind as arrays of the caller's type."""
        return [*map(self.library.finish, self.ops.evaluate(results))]

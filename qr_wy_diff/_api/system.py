"""The arguments of one call of `lstsq`, and the way from its rule to what is returned."""

from collections.abc import Callable
from typing import Any

from .._core.checks import Fault, flag, report
from .._core.checks.reads import needs_synchronisation
from .._core.formulas.least_squares import LstsqPoint, Solution, solution_jvp, solution_vjp
from .._core.lstsq.rule import Lstsq
from .._core.protocol.matrices import Tall
from .._core.types import Array, LeastSquares
from .arguments import broadcast_batches, check_axes, check_matrix, check_rtol
from .cotangents import name_cotangents, unbroadcast
from .operands import Operands
from .right_hand_sides import Batch, RightHandSides
from .stacks import ColumnStack, Stack


class System:
    """A least-squares problem with any tangents. `solve` comes before the derivatives."""

    def __init__(self, a: Any, b: Any, rtol: Any, check: bool, **tangents: Any) -> None:
        check_rtol(rtol, has_effect=True)
        self._rule = Lstsq(bool(check), None if rtol is None else float(rtol))
        self._operands = operands = Operands({"a": a, "b": b, **tangents})
        self.library = operands.library
        self._is_complex = operands.is_complex("a", "b", *tangents)
        check_matrix("a", operands["a"])
        a_shape, b_shape = tuple(operands["a"].shape), tuple(operands["b"].shape)
        m, self._n = a_shape[-2:]
        if not b_shape or b_shape[-2:][0] != m:
            raise ValueError(
                f"b has shape {b_shape}, but a is {m} x {self._n}. Pass a vector of {m} "
                f"entries or a matrix of {m} rows. For a batch of vectors, pass "
                "b[..., None]."
            )
        self._batches = batches = {"a": a_shape[:-2], "b": b_shape[:-2]}
        for name in tangents:
            axes = a_shape[-2:] if name == "da" else b_shape[-2:]
            batches[name] = check_axes(name, operands[name], axes, name[1:])
        self._tangent_batch = broadcast_batches(batches)
        self._rhs = RightHandSides(b_shape, batches["a"], batches.get("da", ()))
        #: If the call goes block by block, this does it.
        self.stack: Stack | ColumnStack | None = None
        if self.library.is_column_stack(operands["a"], operands["b"]):
            self.stack = ColumnStack(operands)
        elif operands.is_stack():
            self.stack = Stack(operands)

    def _get(self, name: str) -> Array:
        x = self._operands.get(name, self._is_complex)
        return self._rhs.fold(self.library.xp, x) if name in ("b", "db") else x

    def solve(self, *, value_only: bool = False) -> LeastSquares:
        """Return the result. With `value_only`, no derivative will be asked for."""
        library, a, b = self.library, self._get("a"), self._get("b")
        if library.has_autodiff:
            a, b = library.ops.same_batch([a, b])
        self._plan = plan = library.plan(a, b, needs_tall=not value_only)
        # A route that works in passes reads all that is loaded in one.
        A, B = plan.load(a), plan.load(b)
        self._tangents: dict[str, Tall] = {}
        for name in "da", "db":
            if name in self._operands:
                self._tangents[name] = plan.load(self._get(name))
                plan.ops.expect_inner(B, self._tangents[name])
        self._A, checked = A, self._apply(A, B)
        x, _, rss, rank = self._results[:4]
        # The batch of a tangent may have broadcast the matrix beyond its own.
        own = self._batches["a"]
        index = (*(0,) * (rank.ndim - 2 - len(own)), *map(slice, own))
        rank = (rank if tuple(rank.shape[:-2]) == own else rank[(*index, ...)])[..., 0, 0]
        if self._rule.check and not checked:
            self._require_finite(x, rss, rank)
        return LeastSquares(*self._present(x, rss, self._rhs.batch), *plan.finish(rank))

    def _apply(self, A: Tall, B: Tall) -> bool:
        """Find the results, and return whether they are known to be finite.

        On a GPU, the rank and the finiteness are checked with one synchronisation.
        """
        plan, library, rule = self._plan, self.library, self._rule
        if rule.check and needs_synchronisation(library, A, B):
            self._results = plan.apply(
                Lstsq(False, rule.rtol, skip_svd_fallback=True), A, B
            )
            xp, (x, _, rss, rank) = library.xp, self._results[:4]
            finite = xp.all(xp.isfinite(x if self._n else rss))
            if sound := library.read(finite & xp.all(rank >= 0)):
                return True
            rule = rule if sound is None else Lstsq(False, rule.rtol)
        self._results = plan.apply(rule, A, B)
        return False

    def _require_finite(self, x: Array, rss: Array, rank: Array) -> None:
        """Raise unless a, b and x are finite. Either of the first two would reach x."""
        plan, batch = self._plan, self._rhs.batch
        ops, xp = plan.ops, plan.ops.xp
        finite = xp.isfinite(x if self._n else rss)
        if self.library.local.read(xp.all(finite)) != 0:
            return
        report(plan, "a", flag(ops, rank < 0, Fault.NOT_FINITE), 0, x)
        broken = ~xp.all(finite, axis=-2, keepdims=True)
        for name, found, fault in (
            ("b", broken & ~xp.isfinite(rss), Fault.NOT_FINITE),
            ("x", broken, Fault.OVERFLOW),
        ):
            counts = self._rhs.unfold(xp, xp.astype(found, xp.int32), batch)
            counts = xp.sum(xp.reshape(counts, (*batch, -1)), axis=-1)
            counts = unbroadcast(xp, counts, self._batches.get(name, batch), batch, 0)
            report(plan, name, flag(ops, counts > 0, fault), 0, x)

    def _present(self, x: Array, rss: Array, batch: Batch) -> tuple[Array, Array]:
        """Return x and rss, or their tangents, as the caller expects them."""
        ops, rhs, finish = self._plan.ops, self._rhs, self.library.finish
        x, rss = (rhs.unfold(ops.xp, y, batch) for y in ops.evaluate([x, rss]))
        return finish(x), finish(rss[..., 0, :] if rhs.columns else rss[..., 0])

    def _point(self) -> LstsqPoint:
        return self._rule.linearise(self._plan, self._results, self._A)

    def jvp(self) -> tuple[Array, Array]:
        """Return the tangents of x and rss."""
        ops, point = self._plan.ops, self._point()
        if given := self._tangents:
            dx, _, drss = solution_jvp(ops, point, given.get("da"), given.get("db"))
        else:
            dx, drss = map(ops.xp.zeros_like, (point.solution.x, point.solution.rss))
        return self._present(dx, drss, self._tangent_batch)

    def pullback(self) -> Callable[[Any], tuple[Array, Array]]:
        """Return the pullback of `lstsq_vjp`."""
        ops = self._plan.ops
        A, inverse, (x, r, rss), scalings = self._point()
        # The caller may write to a and x, and a symbolic matrix reads the caller's arrays.
        if ops.in_passes:
            inverse, r = inverse._replace(Q=ops.copy(inverse.Q)), ops.copy(r)
        A = None if A is None else ops.copy(A)
        point, self._A = (
            LstsqPoint(A, inverse, Solution(ops.copy(x), r, rss), scalings),
            None,
        )

        def pullback(cotangents: Any) -> tuple[Array, Array]:
            with self.library.context():
                return self._pull(point, name_cotangents(cotangents, ("x_bar", "rss_bar")))

        return pullback

    def _pull(self, point: LstsqPoint, named: dict[str, Any]) -> tuple[Array, Array]:
        plan, xp, rhs = self._plan, self.library.xp, self._rhs
        given, batches, bars = self._operands.later(named), {"x": rhs.batch}, {}
        batch = rhs.batch
        for name in named:
            axes = (self._n, *rhs.columns) if name == "x_bar" else rhs.columns
            batches[name] = check_axes(name, given[name], axes, name[:-4])
            batch = broadcast_batches(batches)
            bar = given.get(name, self._is_complex and name == "x_bar")
            if name == "rss_bar":
                bar = bar[..., None, :] if rhs.columns else bar[..., None]
            bars[name] = plan.load_small(rhs.fold(xp, bar))
        if not bars:
            bars["rss_bar"] = plan.ops.xp.zeros_like(point.solution.rss)
        ordered = Solution(bars.get("x_bar"), None, bars.get("rss_bar"))
        a_bar, b_bar = plan.finish(*solution_vjp(plan.ops, point, ordered))

        own, b_axes = self._batches, 1 + len(rhs.columns)
        b_bar = unbroadcast(xp, rhs.unfold(xp, b_bar, batch), own["b"], rhs.batch, b_axes)
        a_bar = rhs.sum_for_a(xp, a_bar, own["a"], len(batch))
        return self._as_real("a", a_bar), self._as_real("b", b_bar)

    def _as_real(self, name: str, bar: Array) -> Array:
        """Return a cotangent, or its real part if the argument is real."""
        real = self._is_complex and not self._operands.is_complex(name)
        return self.library.xp.real(bar) if real else bar

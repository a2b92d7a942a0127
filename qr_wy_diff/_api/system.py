"""The arguments of one call of `lstsq`, and the way from its solve to what is returned."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from .._backends import NUMPY
from .._core.checks import Fault, flag, report
from .._core.lstsq.augmented import Augmented
from .._core.lstsq.solves import Direct, Equations, Solve, SolveOptions
from .._core.lstsq.wide import Wide
from .._core.protocol.library import Plan
from .._core.types import Array, LeastSquares
from .arguments import broadcast_batches, check_axes, check_matrix, check_relative_size
from .blocks import BlockwiseBatch, block_shape
from .column_stacks import ColumnStack
from .cotangents import name_cotangents, unbroadcast
from .operands import Operands
from .right_hand_sides import Batch, RightHandSides
from .stacks import Stack
from .weights import WEIGHTS, check_weight_axes, given_weights


class RankRule(NamedTuple):
    """The arguments that decide the rank."""

    rtol: Any = None
    rcond: Any = None
    #: Whether `rcond` is to be multiplied by max(m, n), as the frameworks' default is.
    by_size: bool = False


def checked_rank_rule(rtol: Any, rcond: Any) -> RankRule:
    """Return the rule for the arguments of a public function."""
    if rtol is not None and rcond is not None:
        raise ValueError(
            "rtol and rcond are both given, but they are two rules for the rank. Pass rtol "
            "to judge the columns at norm one, or rcond to judge them as they are."
        )
    return RankRule(check_relative_size("rtol", rtol), check_relative_size("rcond", rcond))


class System:
    """A least-squares problem with any tangents. `solve` comes before the derivatives."""

    def __init__(
        self,
        a: Any,
        b: Any,
        rank_rule: RankRule,
        check: bool,
        sample_weight: Any = None,
        ridge: Any = None,
        **tangents: Any,
    ) -> None:
        self._rank_rule, self._check = rank_rule, bool(check)
        weights = given_weights(sample_weight, ridge)
        self._operands = operands = Operands({"a": a, **weights, "b": b, **tangents})
        self.library = library = operands.library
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
        self._weights_vary = any(
            operands.is_floating(name) and library.may_vary(operands[name])
            for name in weights
        )
        #: The batch axes of the matrix, together with its weights and its ridge.
        self._matrix_batch = batches["a"]
        for name in weights:
            batches[name] = check_weight_axes(name, operands, a_shape, batches)
            self._matrix_batch = broadcast_batches(
                {"a": self._matrix_batch, name: batches[name]}
            )
        for name in tangents:
            axes = a_shape[-2:] if name == "da" else b_shape[-2:]
            batches[name] = check_axes(name, operands[name], axes, name[1:])
        self._tangent_batch = broadcast_batches(batches)
        self._rhs = RightHandSides(b_shape, self._matrix_batch, batches.get("da", ()))
        #: If the call goes block by block, this does it.
        self.stack: Stack | ColumnStack | None = None
        if library.is_column_stack(operands["a"], operands["b"]):
            self.stack = ColumnStack(operands)
        elif operands.is_stack() or (self._matrix_batch and library.local is not library):
            self.stack = Stack(operands)

    def blocks(self) -> BlockwiseBatch | None:
        """Return what does the call block by block, if it is on a large batch of NumPy."""
        if self.library is not NUMPY or not self._matrix_batch:
            return None
        (m, n), s = self._operands["a"].shape[-2:], math.prod(self._rhs.columns)
        shape = block_shape(self._tangent_batch, self._matrix_batch, m, n, s)
        return None if shape is None else BlockwiseBatch(self._operands, shape)

    def _get(self, name: str) -> Array | None:
        """Return an argument as a matrix. The weights and the ridge are columns."""
        if name not in self._operands:
            return None
        if name in WEIGHTS:
            x = self._operands.get(name, False)
            return x[..., None] if x.ndim else x[None, None]
        x = self._operands.get(name, self._is_complex)
        return self._rhs.fold(self.library.xp, x) if name in ("b", "db") else x

    def _solved(self, value_only: bool) -> Solve:
        library, local = self.library, self.library.local
        options = SolveOptions(
            self._check, *self._rank_rule, self._weights_vary, value_only
        )
        given = Equations(*[self._get(name) for name in ("a", "b", "da", "db")])
        w, ridge, m = self._get("sample_weight"), self._get("ridge"), given.a.shape[-2]
        if w is None and ridge is None:
            return Direct(library, options, given)
        if w is not None:
            w = library.xp.broadcast_to(w, (*w.shape[:-2], m, 1))
        ridge = None if ridge is None else library.compute(ridge)
        if not m > self._n > 0:  # Only a tall matrix is worked on out of core.
            *arrays, w = (x if x is None else library.compute(x) for x in (*given, w))
            library, given = local, Equations(*arrays)
        # A cut that the caller has chosen is one for the augmented matrix.
        has_cut = options.rtol is not None or options.rcond is not None
        if ridge is not None and not has_cut and 0 < m < self._n:
            solve = Wide(local, options, given, w, ridge)
            may_read = self._check or local.cheap_reads
            if not (may_read and local.read(local.xp.any(solve.is_unsuited))):
                return solve
        return Augmented(library, options, given, w, ridge)

    def solve(self, *, value_only: bool = False) -> LeastSquares:
        """Return the result. With `value_only`, no derivative will be asked for."""
        self._solve = solve = self._solved(value_only)
        # The batch of a tangent may have broadcast the matrix beyond its own.
        own, rank = self._matrix_batch, solve.rank
        index = (*(0,) * (rank.ndim - 2 - len(own)), *map(slice, own))
        rank = (rank if tuple(rank.shape[:-2]) == own else rank[(*index, ...)])[..., 0, 0]
        if self._check and not solve.is_finite:
            self._require_finite(solve.x, solve.rss, rank)
        x, rss = self._present(solve.x, solve.rss, self._rhs.batch)
        return LeastSquares(x, rss, self.library.finish(rank))

    def orthonormal_factor(self) -> Array:
        """Return the Q of a problem without weights or a ridge, in a framework."""
        return cast(Direct, self._solve).results[4]

    def _require_finite(self, x: Array, rss: Array, rank: Array) -> None:
        """Raise unless the arguments are sound and x is finite. Any fault would reach x."""
        library, batch = self.library.local, self._rhs.batch
        ops, xp = library.ops, library.xp
        finite = xp.isfinite(x if self._n else rss)
        if library.read(xp.all(finite)) != 0:
            return
        plan = Plan(library, library.shape(x))
        for name in WEIGHTS:
            if (w := self._get(name)) is not None:
                own = self.library.xp
                found = ~own.all((w >= 0) & own.isfinite(w), axis=(-2, -1))
                report(
                    plan, name, flag(ops, self.library.compute(found), Fault.NEGATIVE), 0, x
                )
        counts = xp.astype(rank < 0, xp.int32)
        counts = unbroadcast(xp, counts, self._batches["a"], self._matrix_batch, 0)
        report(plan, "a", flag(ops, counts > 0, Fault.NOT_FINITE), 0, x)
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
        rhs, finish = self._rhs, self.library.finish
        x, rss = (rhs.unfold(self.library.local.xp, y, batch) for y in (x, rss))
        return finish(x), finish(rss[..., 0, :] if rhs.columns else rss[..., 0])

    def jvp(self) -> tuple[Array, Array]:
        """Return the tangents of x and rss."""
        solve, zeros_like = self._solve, self.library.local.xp.zeros_like
        if "da" in self._operands or "db" in self._operands:
            return self._present(*solve.jvp(), self._tangent_batch)
        return self._present(
            zeros_like(solve.x), zeros_like(solve.rss), self._tangent_batch
        )

    def pullback(self) -> Callable[[Any], tuple[Array, Array]]:
        """Return the pullback of `lstsq_vjp`."""
        self._solve.keep()

        def pullback(cotangents: Any) -> tuple[Array, Array]:
            with self.library.context():
                return self._pull(name_cotangents(cotangents, ("x_bar", "rss_bar")))

        return pullback

    def _pull(self, named: dict[str, Any]) -> tuple[Array, Array]:
        library, xp, rhs = self.library, self.library.xp, self._rhs
        given, batches, bars = self._operands.later(named), {"x": rhs.batch}, {}
        batch = rhs.batch
        for name in named:
            axes = (self._n, *rhs.columns) if name == "x_bar" else rhs.columns
            batches[name] = check_axes(name, given[name], axes, name[:-4])
            batch = broadcast_batches(batches)
            bar = given.get(name, self._is_complex and name == "x_bar")
            if name == "rss_bar":
                bar = bar[..., None, :] if rhs.columns else bar[..., None]
            bars[name] = library.compute(rhs.fold(xp, bar))
        if not bars:
            bars["rss_bar"] = library.local.xp.zeros_like(self._solve.rss)
        found = self._solve.vjp(bars.get("x_bar"), bars.get("rss_bar"))
        a_bar, b_bar = map(library.finish, found)

        own, b_axes = self._batches, 1 + len(rhs.columns)
        b_bar = unbroadcast(xp, rhs.unfold(xp, b_bar, batch), own["b"], rhs.batch, b_axes)
        a_bar = rhs.sum_for_a(xp, a_bar, own["a"], len(batch))
        return self._as_real("a", a_bar), self._as_real("b", b_bar)

    def _as_real(self, name: str, bar: Array) -> Array:
        """Return a cotangent, or its real part if the argument is real."""
        real = self._is_complex and not self._operands.is_complex(name)
        return self.library.xp.real(bar) if real else bar

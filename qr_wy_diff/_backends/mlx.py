"""MLX, on its CPU stream, which alone has LAPACK. Its QR takes real matrices only."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any

import mlx.core as mx
import numpy as np

from .._core.protocol.algebra import Algebra
from .._core.protocol.library import Library, Plan
from .._core.protocol.matrices import Triangular, upper
from .._core.protocol.rule import Solver, point_of
from .._core.types import Array
from .standard import Standard


def _without_device(create: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *args, device=None, **options: create(*args, **options)


def _signbit(x: Array) -> Array:
    return (x < 0) | (1 / x < 0)


def _hypot(x: Array, y: Array) -> Array:
    size = mx.maximum(mx.abs(x), mx.abs(y))
    scaled = size * mx.sqrt((x / size) ** 2 + (y / size) ** 2)
    return mx.where(mx.isinf(size) | (size == 0), size, scaled)


def _listed(x: Any) -> Any:
    return x if isinstance(x, tuple) else (x,)


#: MLX's namespace, with what it lacks of the standard.
_xp = SimpleNamespace(**vars(mx))
vars(_xp).update(
    {
        name: _without_device(getattr(mx, name))
        for name in ("zeros", "eye", "arange", "full")
    },
    astype=lambda x, dtype, copy=True: x.astype(dtype),
    signbit=_signbit,
    hypot=_hypot,
    copysign=lambda x, sign: mx.where(_signbit(sign), -mx.abs(x), mx.abs(x)),
    bool=mx.bool_,
    complex128=mx.complex64,  # Both are refused.
)


class _MlxAlgebra(Algebra):
    """MLX's solvers invert, and a singular matrix raises long after the call."""

    def diagonal(self, x: Array) -> Array:
        return mx.diagonal(x, 0, -2, -1)

    def real_dots(self, x: Array, w: Array) -> Array:
        # MLX's sum is one running sum.
        terms = x * w
        return self.inner_by_blocks(mx.ones((terms.shape[-2], 1), terms.dtype), terms)

    def solve_triangular(self, t: Triangular, b: Array) -> Array:
        return self.solve_by_halves(t, b)

    def solve_general(self, a: Array, b: Array) -> Array:
        Q, R = self.qr(a)
        return self.solve(upper(R), self.inner(Q, b))

    def svd(self, a: Array) -> Any:
        # MLX hands LAPACK the transpose, in which a small first column loses digits.
        V, s, U_H = mx.linalg.svd(a.mT)
        return U_H[..., : s.shape[-1], :].mT, s, V[..., : s.shape[-1]].mT


class Mlx(Library):
    """MLX arrays, with our rules attached for ``mx.grad``, ``mx.jvp`` and ``mx.vmap``."""

    routes = Standard.routes
    has_autodiff = True

    def __init__(self, x: Array) -> None:
        if [*map(int, re.findall(r"\d+", mx.__version__))] < [0, 32, 5]:
            raise TypeError(
                f"MLX {mx.__version__} is older than 0.32.5, and some older releases give "
                "wrong results here. Upgrade it, or convert the arguments to NumPy."
            )
        super().__init__(_MlxAlgebra(_xp), "cpu")

    def apply(self, plan: Plan, rule: Any, *args: Array) -> tuple[Array, ...]:
        def pullback(primals: Any, cotangents: Any, results: Any) -> Any:
            with self.context():
                point = point_of(plan, rule, results, *_listed(primals))
                if isinstance(rule, Solver):
                    return rule.vjp(plan, point, cotangents, [True] * len(primals))
                return (rule.vjp(plan, point, cotangents),)

        def pushforward(primals: Any, tangents: Any) -> Any:
            with self.context():
                results = self.apply(plan, rule, *_listed(primals))
                point = point_of(plan, rule, results, *_listed(primals))
                found = rule.jvp(plan, point, *_listed(tangents))
                pairs = zip(results, found, strict=True)
                return [mx.zeros_like(x) if dx is None else dx for x, dx in pairs]

        def batched(arrays: Any, axes: Any) -> Any:
            with self.context():
                pairs = zip(_listed(arrays), _listed(axes), strict=True)
                moved = [x[None] if i is None else mx.moveaxis(x, i, 0) for x, i in pairs]
                batch = self.ops.same_batch(moved)
                results = self.apply(self.plan(*batch[:2]), rule, *batch)
                return [*results], [0] * len(results)

        function = mx.custom_function(lambda *x: [*rule.value(plan, *x)])
        function.vjp(pullback)
        function.jvp(pushforward)
        function.vmap(batched)
        return tuple(function(*map(self.constant, args) if rule.constant else args))

    def context(self) -> AbstractContextManager[Any]:
        return mx.stream(mx.cpu)  # type: ignore[no-any-return]

    def default_float(self) -> Any:
        return mx.float32

    def cast(self, x: Array, dtype: Any) -> Array:
        if dtype == mx.complex64:
            raise TypeError(
                "An argument is complex, but MLX's QR takes real matrices only. Convert "
                "the arguments to NumPy."
            )
        return x.astype(dtype)

    def from_host(self, x: Array, dtype: Any) -> Array:
        return self.cast(mx.array(x, dtype=dtype), dtype)

    def to_host(self, x: Array) -> Array:
        return np.array(x)

    def constant(self, x: Array) -> Array:
        return mx.stop_gradient(x)

    def read(self, x: Array) -> int | None:
        try:
            return int(x)
        except ValueError as error:
            if "during function transformations" in str(error):
                return None
            raise

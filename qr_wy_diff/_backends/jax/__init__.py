"""JAX, and the table of its routes. One is chosen when a rule is compiled."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
from jax.extend.source_info_util import register_exclusion

from ..._core.protocol.library import Library, Plan
from ..._core.protocol.routes import Route, Shape, always
from ..._core.protocol.rule import AnyRule, Output, Rule
from ..._core.rounding import partial_sums
from ..._core.types import QR, Array, CompactWY, Factored, LeastSquares, PivotedQR
from .. import cuda
from . import primitives
from .accelerator_algebra import AcceleratorAlgebra
from .algebra import JaxAlgebra
from .cpu_algebras import DeadlockSafeLapack, Elementwise
from .householder import (
    CompiledCholeskyQR,
    CompiledLoop,
    JaxGeqrf,
    JaxGeqrfAlone,
    JaxLapack,
)

# A compiled program then points at the caller's line, as it does for JAX's own functions.
register_exclusion(str(Path(__file__).parents[2]) + os.sep)
for _result in QR, PivotedQR, Factored, CompactWY, LeastSquares:
    jax.export.register_namedtuple_serialization(
        _result, serialized_name=f"qr_wy_diff.{_result.__name__}"
    )


def _known(s: Shape) -> bool:
    """Return whether the matrix is on the CPU, with no symbol among its lengths."""
    return s.device == "cpu" and all(isinstance(x, int) for x in (*s.batch, s.m, s.n))


# The rank is tested before vmap has had its say, so all the routes share one level.
# The first takes a second to compile, which fewer matrices would not repay.
# fmt: off
_ROUTES = (
    Route(
        "column loop", lambda s: s.matrices >= 1000 and s.m <= 16 and s.n <= 4,
        CompiledLoop(), Elementwise, partial_sums, _known,
    ),
    Route(
        "one step of CholeskyQR", lambda s: s.m >= 32 * s.n and s.m * s.n >= 2**17,
        CompiledCholeskyQR(JaxLapack()), DeadlockSafeLapack, partial_sums,
        lambda s: _known(s) and not s.batch and s.m > s.n,
    ),
    Route(
        "geqrf, a few at a time", lambda s: s.device == "cpu",
        JaxLapack(), DeadlockSafeLapack, partial_sums,
    ),
    Route(
        "geqrf and orgqr", cuda.suits_orgqr, JaxGeqrf(), AcceleratorAlgebra, partial_sums,
    ),
    Route("batched geqrf", always, JaxGeqrfAlone(), AcceleratorAlgebra, partial_sums),
)
# fmt: on


@dataclass(frozen=True)
class _Test(Rule):
    """A test of values. As a rule it keeps its branch under vmap, which would run both."""

    test: Callable[..., Array]
    options: tuple[Any, ...]
    constant = True

    def outputs(self, m: int, n: int) -> tuple[Output, ...]:
        return (Output((), "int32"),)

    def value(self, plan: Plan, A: Array) -> tuple[Array]:
        return (self.test(plan, A, *self.options),)


class Jax(Library):
    """Arrays and tracers, which JAX places itself. A rule is compiled for `platform`."""

    routes = _ROUTES
    has_autodiff = True

    def __init__(
        self, x: Array = None, platform: str | None = None, few_products: bool = False
    ) -> None:
        super().__init__(
            JaxAlgebra(self, None, few_products), platform or jax.default_backend()
        )
        self.cheap_reads = self.device_kind == "cpu"

    def apply(self, plan: Plan, rule: AnyRule, *args: Array) -> tuple[Array, ...]:
        a, *rhs = args
        if 0 in a.shape:
            return rule.value(plan, *args)
        # The type of b must vary over each mesh axis that the others do, as its results
        # will, and so must that of a over those of the weights.
        a = sum((self._zero_like(w) for w in rhs[1:]), a)
        rhs[:1] = [b + self._zero_like(a) for b in rhs[:1]]
        return primitives.apply(Jax, rule, self.constant(a) if rule.constant else a, *rhs)

    def _zero_like(self, x: Array) -> Array:
        return jnp.zeros_like(self.constant(x)[..., :1, :1])

    def run_check(
        self, plan: Plan, test: Callable[..., Any], x: Array, *options: Any
    ) -> Any:
        return self.apply(plan, _Test(test, options), x)[0]

    @contextmanager
    def context(self) -> Iterator[None]:
        # Accelerators would otherwise multiply float32 matrices in a shorter format.
        # All three settings belong to this thread alone.
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            yield

    def validate(self, name: str, x: Array) -> Array:
        if not isinstance(x, np.ndarray) or x.dtype.char not in "?bBhHiIlLqQfdFD":
            return x
        return jnp.asarray(x.astype(x.dtype.newbyteorder("="), copy=False))

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)

    def constant(self, x: Array) -> Array:
        return jax.lax.stop_gradient(x)

    def may_vary(self, x: Array) -> bool:
        return isinstance(x, jax.core.Tracer)

    def can_read(self, x: Array) -> bool:
        return not isinstance(x, jax.core.Tracer) or not isinstance(
            self.constant(x), jax.core.Tracer
        )

    def read(self, x: Array) -> int | None:
        return None if isinstance(x, jax.core.Tracer) else int(x)

    def unless_all(
        self, clear: Array, compute: Callable[[], Any], may_wait: bool = False
    ) -> Any:
        # An accelerator waits for the host to choose the branch of a cond.
        if not isinstance(clear, jax.core.Tracer) or not (self.cheap_reads or may_wait):
            return super().unless_all(clear, compute, may_wait)
        zeros = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(compute))
        return jax.lax.cond(clear.all(), zeros, compute)

    def amend_unless_all(
        self, clear: Array, amend: Callable[[Any], Any], results: Any
    ) -> Any:
        # A loop of one round at the most works in place, where a cond would copy Q.
        start = ~clear.all(), results
        return jax.lax.while_loop(lambda x: x[0], lambda x: (False, amend(x[1])), start)[1]

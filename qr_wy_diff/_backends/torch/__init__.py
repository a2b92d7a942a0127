"""PyTorch, and the table of its routes. One is chosen inside our operator."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat.torch as xp
import torch

from ..._core.protocol.cholesky import CholeskyQR
from ..._core.protocol.householder import ColumnLoop, Tsqr
from ..._core.protocol.library import Library, Plan
from ..._core.protocol.routes import Route, always, own_algebra
from ..._core.protocol.rule import AnyRule
from ..._core.rounding import Rounding, block_rows, block_sums, partial_sums, running_sum
from ..._core.types import Array
from .. import cuda, numpy
from ..numpy import NUMPY
from . import host, operators, private
from .algebra import TorchAlgebra
from .devices import CudaAlgebra, OtherDeviceAlgebra
from .householder import TorchGeqrf, TorchGeqrfAlone, TorchLapack
from .precision import is_autocasting


def _long_sum(n: int) -> int:
    return max(1024, 2 * block_rows(n))


# NumPy wins where PyTorch's cost for each operation dominates, and on tall matrices. In
# between, the threads of the two would compete. Its rows have the levels of those that
# vmap would take instead, since the rank is tested before that is known.
# fmt: off
_ROUTES = (
    # OpenBLAS starts its threads for a triangular solve with 1024 entries.
    numpy.TINY._replace(
        name="NumPy's geqrf and orgqr",
        when=lambda s: s.device == "cpu" and s.m * s.n < 1024,
        level=running_sum, runs_on=NUMPY,
    ),
    numpy.THREADED._replace(
        name="NumPy's CholeskyQR in threads",
        when=lambda s: s.device == "cpu" and s.n <= 64 and numpy.THREADED.when(s),
        algebra=lambda own, s: numpy.threaded_engine(own, s, torch.get_num_threads()),
        level=block_sums, runs_on=NUMPY,
    ),
    numpy.COLUMN_LOOP._replace(
        name="NumPy's column loop",
        when=lambda s: s.device == "cpu" and s.matrices >= 1000 and s.m <= 16 and s.n <= 4,
        runs_on=NUMPY,
    ),
    Route(
        "one step of CholeskyQR",
        lambda s: s.device == "cpu" and s.m >= _long_sum(s.n) and s.n >= 16,
        CholeskyQR(TorchLapack(recheck=True)), own_algebra, block_sums, lambda s: s.m > s.n,
    ),
    Route(
        "geqrf, or TSQR at a small pivot",
        lambda s: s.device == "cpu" and s.m >= _long_sum(s.n),
        TorchLapack(recheck=True), own_algebra, block_sums, lambda s: s.m > s.n,
    ),
    Route("geqrf", lambda s: s.device == "cpu", TorchLapack(), own_algebra, running_sum),
    Route(
        "geqrf and orgqr on CUDA", lambda s: s.device == "cuda" and cuda.suits_orgqr(s),
        TorchGeqrf(), own_algebra, partial_sums,
    ),
    Route(
        "geqrf on CUDA", lambda s: s.device == "cuda",
        TorchGeqrfAlone(), own_algebra, partial_sums,
    ),
    # Other devices, such as MPS, have no geqrf.
    Route(
        "TSQR on the column loop", lambda s: s.m - s.n > block_rows(s.n),
        Tsqr(ColumnLoop()), own_algebra, block_sums,
    ),
    Route("column loop", always, ColumnLoop(), own_algebra, running_sum),
)
# fmt: on
_ALGEBRAS = {"cpu": TorchAlgebra, "cuda": CudaAlgebra}
#: For the test of rank in an exported program, which comparing m would bind to one route.
_ANY_ROUTE = {
    "cpu": Route(
        "any",
        always,
        TorchLapack(),
        own_algebra,
        lambda m, n: running_sum(min(m, _long_sum(n)), n),
    ),
    "cuda": Route("any", always, TorchGeqrfAlone(), own_algebra, partial_sums),
}


def is_ordinary(x: Array) -> bool:
    """Return whether `x` is a dense CPU tensor, in eager mode and without autocast."""
    if not (private.is_untransformed() and type(x) in host.ORDINARY and x.is_cpu):
        return False
    return x.layout == torch.strided and not (
        x.is_nested or torch.is_autocast_enabled("cpu")
    )


class Torch(Library):
    """The device of one tensor, with our rules in place of PyTorch's own."""

    routes = _ROUTES
    has_autodiff = True

    def __init__(self, x: Array, kind: str | None = None) -> None:
        kind = kind or x.device.type
        super().__init__(_ALGEBRAS.get(kind, OtherDeviceAlgebra)(xp, x.device, kind), kind)
        self.cheap_reads = kind == "cpu" and not torch.compiler.is_compiling()
        self._autocast = is_autocasting(kind)

    def plan(self, a: Array, b: Array | None = None, **options: Any) -> Plan:
        if not torch.compiler.is_exporting():
            return Plan(self, self.shape(a, b), **options)
        private.require_export()
        return Plan(self, self.shape(a, b), _ANY_ROUTE.get(self.device_kind), **options)

    def apply(self, plan: Plan, rule: AnyRule, *args: Array) -> tuple[Array, ...]:
        return operators.apply(
            plan, rule, [x.detach() for x in args] if rule.constant else args
        )

    def run_check(
        self, plan: Plan, test: Callable[..., Any], x: Array, *options: Any
    ) -> Any:
        # NumPy has less overhead. But from this size on its solve wakes OpenBLAS's threads,
        # which then spin beside PyTorch's.
        values = host.view(x) if private.is_untransformed() else None
        if values is None or min(values.shape[-2:]) >= 100:
            return super().run_check(plan, test, x, *options)
        with NUMPY.context():
            found = test(Plan(NUMPY, plan.shape), values, *options)
        return None if found is None else torch.as_tensor(found)

    def has_large_pivots(self, R: Array, rounding: Rounding) -> bool:
        values = host.view(R) if private.is_untransformed() else None
        return values is not None and NUMPY.has_large_pivots(values, rounding)

    def context(self) -> AbstractContextManager[Any]:
        # Autocast would run the products in half precision.
        if is_autocasting(kind := self.device_kind):
            return torch.autocast(kind, enabled=False)  # type: ignore[no-any-return]
        return nullcontext()

    def default_float(self) -> Any:
        return (
            torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
        )

    def validate(self, name: str, x: Array) -> Array:
        if x.layout != torch.strided or x.is_nested:
            raise TypeError(f"{name} is a sparse or nested tensor. Pass dense ones.")
        if type(x).__name__ == "DTensor":  # To import the class takes about a second.
            raise TypeError(
                f"{name} is a DTensor, for which our operator has no sharding rule. Pass "
                f"{name}.full_tensor(), or {name}.to_local() if only a batch is sharded."
            )
        if x.dtype not in (torch.float16, torch.bfloat16):
            return x
        if not self._autocast:
            raise TypeError(
                f"{name} has the unsupported dtype {x.dtype}, since half precision is too "
                f"coarse to factorise in. Pass {name}.float(), or call under "
                "torch.autocast, which converts it."
            )
        return x.float()

    def from_host(self, x: Array, dtype: Any) -> Array:
        return torch.tensor(x, dtype=dtype, device=self.ops.device)

    def to_host(self, x: Array) -> Array:
        return host.to_numpy(x)

    def can_read(self, x: Array) -> bool:
        traced = torch.compiler.is_compiling() or private.dispatch_modes()
        return not (traced or x.is_meta)

    def read(self, x: Array) -> int | None:
        try:
            return super().read(x)
        except RuntimeError as error:
            if "vmap" in str(error) or "data-dependent" in str(error):
                return None
            raise

    def constant(self, x: Array) -> Array:
        return x.detach()

    def may_vary(self, x: Array) -> bool:
        return bool(x.requires_grad or not private.is_untransformed())

    def finish(self, x: Array) -> Array:
        return x.resolve_conj() if x.is_complex() else x


operators.register(Torch)

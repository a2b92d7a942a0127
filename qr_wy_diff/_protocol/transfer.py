"""Taking the caller's arrays in, giving results back, and reading values."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._types import Array
from .matrices import Tall


class Transfer:
    """The verbs for the edge of a call, which formulas never use."""

    xp: Any
    device: Any
    #: Namespace of the caller's arrays. It differs from `xp` only for lazy libraries.
    native: Any
    #: Whether reading a value is cheap, so that it may be done without being asked.
    cheap_reads = False
    #: The most entries that the library's kernels can index in one matrix.
    max_entries: int | None = None

    # In and out

    def context(self) -> AbstractContextManager[Any]:
        """Return the context in which all work for one call is done."""
        # Many libraries compute with NumPy, whose warnings would precede our errors.
        return np.errstate(all="ignore")

    def default_float(self) -> Any:
        """Return the type that integers and booleans become."""
        info = self.xp.__array_namespace_info__()
        return info.default_dtypes(device=self.device)["real floating"]

    def admit(self, name: str, x: Array) -> Array:
        """Refuse an unsupported kind of array, and return any other with a known shape."""
        return x

    def cast(self, x: Array, dtype: Any) -> Array:
        """Return a caller's array in `dtype`, without a copy where that is possible."""
        return x if x.dtype == dtype else self.native.astype(x, dtype)

    def from_host(self, x: np.ndarray[Any, Any], dtype: Any) -> Array:
        """Return a NumPy array as one of this library."""
        return self.xp.asarray(x, dtype=dtype, device=self.device)

    def to_host(self, x: Array) -> np.ndarray[Any, Any]:
        """Return a small array as a NumPy array."""
        return np.from_dlpack(x, device="cpu")

    def load(self, x: Array) -> Tall:
        """Take a caller's array of m rows as a tall matrix."""
        return x

    def load_small(self, x: Array) -> Array:
        """Take a caller's array as a small one."""
        return x

    def finish(self, x: Tall | Array) -> Array:
        """Return any result as an array of the caller's type."""
        return x

    def finish_all(self, results: Sequence[Tall | Array]) -> list[Array]:
        """Finish several results, which lets them share a pass over their sources."""
        return [*map(self.finish, results)]

    def copy(self, x: Tall | Array) -> Tall | Array:
        """Return a value that later writes to `x` do not reach."""
        return self.xp.asarray(x, copy=True)

    def constant(self, x: Array) -> Array:
        """Return `x`, hidden from the library's autodiff."""
        return x

    # Reading values

    def read(self, x: Array) -> int | None:
        """Return a 0-d array as an integer, or None if it has no value yet."""
        return int(x)

    def all_true(self, x: Array) -> bool:
        """Return whether every entry of `x` is known to be true."""
        return bool(self.read(self.native.all(x)))

    def unless_all(self, clear: Array, compute: Callable[[], Array]) -> Array | None:
        """Return ``compute()``. If all is `clear` that is zero, and None may stand in."""
        return None if self.cheap_reads and self.all_true(clear) else compute()

    def largest_entry(self, wide: Array) -> Array:
        """Return, as a small array, the largest magnitude in each square matrix."""
        return self.load_small(self.native.max(self.native.abs(wide), axis=(-2, -1)))

    def squared_norm(self, x: Tall) -> float:
        """Return the sum of the squared magnitudes of all entries. This synchronises."""
        size = self.native.abs(self.finish(x))
        return float(self.native.sum(size * size))

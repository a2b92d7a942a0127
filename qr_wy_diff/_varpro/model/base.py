"""The columns of a model: those of the basis, and then the offset as one more."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..._api.operands import Operands


class Columns:
    """What the model of one fit and that of a block have in common."""

    #: The number of columns of the basis, and the type of the fit, as the start shows.
    n: int
    is_complex: bool

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._functions = functions
        self.names = tuple(name for name in ("basis", "offset") if name in functions)
        #: The functions whose derivatives the caller gives.
        self.supplied = tuple(name for name in self.names if f"{name}_jac" in functions)

    def span(self, names: Sequence[str]) -> slice:
        """Return where the functions `names` are among the columns."""
        return slice(0 if "basis" in names else self.n, self.n + ("offset" in names))

    def _require_count(self, count: int) -> None:
        if count != self.n:
            raise ValueError(
                f"basis(x) has {count} columns, but had {self.n} at the start. "
                "Return the same number at every x."
            )

    def _refuse_complex(self, operands: Operands, what: str) -> None:
        if operands.is_complex(what) and not self.is_complex:
            raise TypeError(
                f"{what} is complex, but the fit began as real. Make y complex."
            )

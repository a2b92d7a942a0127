"""Any library of the Array API standard, and errors that name what one lacks."""

from typing import Any

import array_api_compat

from .._core.protocol.algebra import Algebra
from .._core.protocol.householder import ColumnLoop, Tsqr
from .._core.protocol.library import Library
from .._core.protocol.routes import Route, always, own_algebra
from .._core.rounding import block_rows, block_sums
from .._core.types import Array

_VERSION = "2024.12"
#: What every derivative needs of the ``linalg`` extension.
_LINALG = ("qr", "solve", "diagonal")
_ONE_BLOCK = Tsqr(ColumnLoop(), blocks=1)


class Standard(Library):
    """A library of which nothing is known but the standard and its ``linalg``."""

    routes = (
        Route(
            "TSQR on linalg.qr",
            lambda s: s.m - s.n > block_rows(s.n),
            Tsqr(_ONE_BLOCK), own_algebra, block_sums,
        ),
        Route("linalg.qr", always, _ONE_BLOCK, own_algebra, block_sums),
    )  # fmt: skip


def _lacks(library: str, what: str) -> TypeError:
    return TypeError(
        f"{library} lacks {what}, which this call needs from the {_VERSION} Array API "
        "standard. Upgrade that library, or convert the input to NumPy."
    )


class _Namespace:
    """A library's namespace, which reports a missing name once a call asks for it."""

    def __init__(self, module: Any, library: str, prefix: str = "") -> None:
        self._module, self.__name__, self._prefix = module, library, prefix

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "__array_namespace_info__":
            raise AttributeError(name)
        if not hasattr(self._module, name):
            raise _lacks(self.__name__, self._prefix + name)
        found = getattr(self._module, name)
        return _Namespace(found, self.__name__, "linalg.") if name == "linalg" else found


def library(x: Array) -> Library:
    """Return the library of `x`, unless it is plainly unfit."""
    xp = array_api_compat.array_namespace(x)
    linalg = getattr(xp, "linalg", None)
    missing = [f"linalg.{name}" for name in _LINALG if not hasattr(linalg, name)]
    if not hasattr(x, "device"):
        missing.append("the attribute device of an array")
    if not missing and getattr(xp, "__array_api_version__", "") < _VERSION:
        # Many libraries had this before the standard did, so the version does not decide.
        zero = xp.zeros((), device=x.device)
        try:
            xp.where(zero == 0, 1.0, zero)
        except (TypeError, AttributeError):
            missing.append("Python scalars as arguments of where")
    if missing:
        raise _lacks(xp.__name__, ", ".join(missing))
    return Standard(Algebra(_Namespace(xp, xp.__name__), x.device), "any")

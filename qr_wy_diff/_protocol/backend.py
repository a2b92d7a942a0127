"""The whole protocol, with a default for every verb in terms of the Array API.

Used as it stands, `Backend` is the adapter for any library that has the standard's
``linalg`` extension. Other adapters override the verbs that they do better.
"""

from __future__ import annotations

from typing import Any

import array_api_compat

from .._types import Array
from .factorising import Factorising
from .transfer import Transfer


class Backend(Transfer, Factorising):
    """One library and one device."""

    #: The autodiff framework that must be given our derivative rules, if any.
    framework: str | None = None

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = self.native = xp
        self.device = device
        #: The backend of small matrices. It is another only for a lazy library.
        self.local: Backend = self

    def plan(self, a: Array) -> Backend:
        """Return the backend for a call whose matrix has the shape and layout of `a`."""
        return self


def generic(x: Array) -> Backend:
    """Return the default backend for the library and the device of `x`."""
    xp = array_api_compat.array_namespace(x)
    if not hasattr(xp, "linalg"):
        raise TypeError(
            f"{xp.__name__} lacks the Array API's linalg extension, which the "
            "factorisation needs. Convert the input to NumPy."
        )
    return Backend(xp, array_api_compat.device(x))

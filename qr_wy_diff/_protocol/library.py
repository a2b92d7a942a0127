"""The whole protocol, with a default for every verb in terms of the Array API.

Used as it stands, `Backend` is the adapter for any library that has the standard's
``linalg`` extension. Other adapters override the verbs that they do better.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._types import Array
from .chunks import Chunks
from .matrices import Tall
from .rule import Rule
from .standard import namespace_and_device
from .transfer import Transfer


class Backend(Transfer, Chunks):
    """One library and one device."""

    #: Whether the library differentiates by itself, and so has `pushforward`.
    has_autodiff = False

    def __init__(self, xp: Any, device: Any = None) -> None:
        self.xp = self.native = xp
        self.device = device
        #: The backend of small matrices. It is another only for a lazy library.
        self.local: Backend = self

    def plan(self, a: Array) -> Backend:
        """Return the backend for a call whose matrix has the shape and layout of `a`."""
        return self

    def plan_two_squares(self) -> Backend:
        """Return the backend for a call whose next two results of `outer` are m x m."""
        return self

    def in_parts(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """Return ``function(*arrays)`` if it pays to divide their batch, and else None."""
        return None

    def apply(self, rule: Rule, a: Tall) -> tuple[Any, ...]:
        """Return the results of `rule`, to which a framework attaches its derivatives."""
        return rule.value(self, a)

    def examine(
        self, test: Callable[..., Array | None], x: Array, *options: Any
    ) -> Array | None:
        """Return ``test(self, x, *options)``: an int32 per matrix, or None for zeros."""
        return test(self, self.constant(x), *options)

    def pushforward(self, function: Callable[[Array], Array], x: Array, dx: Array) -> Array:
        """Differentiate the caller's `function` by the library's forward mode."""
        raise TypeError(f"{self.xp.__name__} has no forward mode.")

    # An m x s array of curves, each with its own use for one `matrix` of m rows. A lazy
    # library calls the function on each block of the curves, with those rows of `matrix`.

    def map_curves(
        self, function: Callable[[Array, Array, slice], Array], matrix: Array, y: Array
    ) -> Array:
        """Return ``function(matrix, y, the columns that y holds)``, shaped like `y`."""
        return function(matrix, y, slice(None))

    def triangles(
        self, build: Callable[..., Array], matrix: Array, *curves: Array
    ) -> Array:
        """Return, as a small array, R of the batch ``build(matrix, *curves)``."""
        batch = build(matrix, *curves)
        ops = self.plan(batch)
        return ops.householder(ops.load(batch)).R


def generic(x: Array) -> Backend:
    """Return the default backend for the library and the device of `x`."""
    return Backend(*namespace_and_device(x))

"""Acting on a value of the device, for which the host waits once in a call at the most."""

from collections.abc import Callable
from typing import Any

from ..protocol.library import Library, Plan
from ..types import Array

#: The code of a warning is below this.
_WARNINGS = 4


def needs_synchronisation(library: Library, *arrays: Array) -> bool:
    """Return whether these arrays can be read, but only by waiting for their device."""
    if library.cheap_reads or library.local is not library:
        return False
    return all(library.can_read(x) for x in arrays)


def act_on(plan: Plan, code: Array, act: Callable[[int], None]) -> bool:
    """Call `act` on a 0-d integer unless it is zero. Return whether it was read."""
    if plan.unread is not None:
        plan.unread.append((code, act))
        return False
    value = plan.library.read(code)
    if value:
        act(value)
    return value is not None


class ReadingOnce:
    """A context that puts off one error and then one warning, for one synchronisation."""

    def __init__(self, plan: Plan, x: Array) -> None:
        self._plan = plan if needs_synchronisation(plan.library, x) else None

    def __enter__(self) -> None:
        if self._plan is not None:
            self._plan.unread = []

    def __exit__(self, error: Any, *_: Any) -> None:
        if (plan := self._plan) is None:
            return
        unread, plan.unread = plan.unread, None
        if error is not None or not unread:
            return
        (packed, first), (code, second) = unread[0], unread[-1]
        if len(unread) == 1:
            act_on(plan, packed, first)
            return

        def both(value: int) -> None:
            for act, part in zip((first, second), divmod(value, _WARNINGS), strict=True):
                if part:
                    act(part)

        act_on(plan, packed * _WARNINGS + plan.ops.xp.astype(code, packed.dtype), both)

"""Warnings that point at the caller's own line."""

import inspect
import warnings

_NOT_THE_CALLER = __name__.partition(".")[0], "jax", "torch", "contextlib"


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn at the caller's own line, since Python shows a warning once for each line."""
    frame, level = inspect.currentframe(), 1
    while (
        frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

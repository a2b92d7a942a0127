"""The tests of options and shapes, which need no values."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from .._core.protocol.library import Library
from .._core.types import Array


def check_size(library: Library, what: str, shape: Sequence[int], remedy: str) -> None:
    """Refuse a matrix that the library's integers cannot index."""
    rows, columns = shape[-2:] if len(shape) > 1 else (1, 1, *shape)[-2:]
    if library.max_entries and (rows or 1) * (columns or 1) > library.max_entries:
        raise ValueError(
            f"{what} is {rows} x {columns}, too large for the 32-bit integers of LAPACK "
            f"and BLAS (at most {library.max_entries} entries). {remedy}"
        )


def broadcast_batches(batches: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Return the common batch shape of the named arguments."""
    # Not np.broadcast_shapes: in a traced program the lengths may be symbols.
    common: tuple[int, ...] = ()
    for batch in batches.values():
        if not batch:
            continue
        rank = max(len(common), len(batch))
        left, right = padded(common, rank), padded(batch, rank)
        if any(not (i == j or i == 1 or j == 1) for i, j in zip(left, right, strict=True)):
            listed = ", ".join(f"{name} has {shape}" for name, shape in batches.items())
            raise ValueError(
                f"The batch axes do not broadcast: {listed}. Give each axis the same "
                "length in every argument, or length 1."
            )
        common = tuple(j if i == 1 else i for i, j in zip(left, right, strict=True))
    return common


def padded(batch: tuple[int, ...], rank: int) -> tuple[int, ...]:
    """Return the batch axes with as many of length one in front as make `rank` axes."""
    return (1,) * (rank - len(batch)) + batch


def check_axes(name: str, x: Array, expected: tuple[int, ...], of: str) -> tuple[int, ...]:
    """Require that the shape of `x` ends in `expected`, and return its batch shape."""
    shape = tuple(x.shape)
    batch = shape[: max(len(shape) - len(expected), 0)]
    if shape != batch + expected:
        raise ValueError(
            f"{name} has shape {shape}, but must end in {expected} to match {of}. Only "
            "the leading batch axes broadcast."
        )
    return batch


def check_matrix(name: str, x: Array) -> None:
    """Require at least two axes."""
    if x.ndim < 2:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, but must be a matrix or a batch of "
            f"matrices. For a single column, pass {name}[:, None]."
        )


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    """Require one of a few strings."""
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name}={value!r} is not known. Use one of {listed}.")


def check_rtol(rtol: Any, has_effect: bool) -> None:
    """Require a usable threshold for dependent columns, or None."""
    if rtol is None:
        return
    if not has_effect:
        raise ValueError(
            "rtol is given, but has no effect without allow_singular=True or independent. "
            "Pass one of those too, or leave rtol out."
        )
    check_relative_size("rtol", rtol)


def check_relative_size(name: str, x: Any) -> float | None:
    """Return a threshold in [0, 1) as a plain number, or None."""
    if x is None:
        return None
    if isinstance(x, bool) or not isinstance(x, Real):
        raise TypeError(
            f"{name} is a {type(x).__name__}. Pass a plain number, which under jit must "
            "be static."
        )
    if not 0 <= float(x) < 1:
        raise ValueError(f"{name} is {x}. Pass a relative size in [0, 1), or None.")
    return float(x)


def check_independent_type(p: Any) -> None:
    """Require an integer as the number of independent columns, or None."""
    if p is not None and (isinstance(p, bool) or not isinstance(p, (int, Integral))):
        raise TypeError(
            f"independent is a {type(p).__name__}, not an integer. Pass the number of "
            "leading columns that are independent, as a plain int, which under jit must "
            "be static."
        )


def check_independent_range(p: int | None, k: int) -> int | None:
    """Return a possible number of independent columns as a plain integer, or None."""
    if p is None:
        return None
    if not 0 <= int(p) <= k:
        raise ValueError(
            f"independent={p} is out of range. Pass a number of leading columns from 0 to "
            f"{k}, which is the smaller side of the matrix."
        )
    return int(p)

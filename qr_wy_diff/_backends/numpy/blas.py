"""SciPy's BLAS on matrices in either memory order.

The wrappers copy anything that is not in column order. A matrix in row order is the
transpose of one in column order, so each function here transposes the equation instead.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..._core.protocol.matrices import Triangular
from ..._core.types import Array

# A block of this many bytes always comes fresh from the system.
MAPPED = 2**25
#: The multiplications up to which OpenBLAS keeps a real product on the calling thread.
ONE_THREAD = 2**18
_PREFIX = {"f": "s", "d": "d", "F": "c", "D": "z"}
_COMPLEX_NAME = {"syrk": "herk", "orgqr": "ungqr"}


def one_thread(is_complex: bool) -> int:
    """Return `ONE_THREAD`, or its like for a complex product."""
    return ONE_THREAD // 8 if is_complex else ONE_THREAD


@cache
def _routine(name: str, char: str) -> Any:
    if char in "FD":
        name = _COMPLEX_NAME.get(name, name)
    name = _PREFIX[char] + name
    name = {"cnrm2": "scnrm2", "znrm2": "dznrm2"}.get(name, name)
    return getattr(blas, name, None) or getattr(lapack, name)


def routine(name: str, x: Array) -> Any:
    """Return the BLAS or LAPACK routine for the type of `x`, given its real name."""
    return _routine(name, x.dtype.char)


def by_rows(x: Array) -> bool:
    """Return whether `x` is closer to row order than to column order."""
    return not x.flags.f_contiguous and abs(x.strides[0]) >= abs(x.strides[1])


def _operand(x: Array) -> tuple[Array, int]:
    return (x.T, 1) if by_rows(x) else (x, 0)


def new_together(wanted: Sequence[tuple[tuple[int, ...], Any]]) -> list[Array]:
    """Return an array for each shape and type: in one allocation, unless they are large.

    glibc gives freed memory back to the system once it exceeds twice the largest block.
    A call's separate results always do, and the next would fault their pages in afresh.
    """
    dtype, *others = {dtype for _, dtype in wanted}
    ends = [*accumulate(math.prod(shape) for shape, _ in wanted)]
    if others or len(ends) == 1 or ends[-1] * dtype.itemsize >= MAPPED:
        return [np.empty(*x) for x in wanted]
    whole = np.empty(ends[-1], dtype)
    places = zip(pairwise([0, *ends]), wanted, strict=True)
    return [whole[start:end].reshape(shape) for (start, end), (shape, _) in places]


def new_for_gemm(
    shapes: Sequence[tuple[int, int]], dtype: Any, order: Any
) -> list[tuple[Array, float]]:
    """Return an array for each result of `gemm`, and the beta that goes with it."""
    if math.prod(shapes[0]) * dtype.itemsize >= MAPPED:
        # Memory this large comes zeroed from the system, so BLAS need not clear it again.
        return [(np.zeros(shape, dtype, order), 1.0) for shape in shapes]
    found = new_together([(x[::-1] if order == "F" else x, dtype) for x in shapes])
    return [(x.T if order == "F" else x, 0.0) for x in found]


def gemm(a: Array, b: Array, out: Array, beta: float) -> Array:
    """Overwrite `out` with ``a @ b + beta * out``."""
    if by_rows(out):
        return gemm(b.T, a.T, out.T, beta).T
    (a, trans_a), (b, trans_b) = _operand(a), _operand(b)
    found = routine("gemm", out)(1.0, a, b, beta, out, trans_a, trans_b, True)
    if found is not out:  # It was not contiguous, so the wrapper has worked on a copy.
        out[...] = found
    return out


def inner(x: Array, w: Array) -> Array:
    """Return ``x^H @ w``."""
    if by_rows(x):
        w, trans = _operand(w.T)
        return routine("gemm", x)(1.0, w, x.T, trans_a=trans, trans_b=2).T
    w, trans = _operand(w)
    return routine("gemm", x)(1.0, x, w, trans_a=2, trans_b=trans)


def gram(x: Array) -> Array:
    """Return ``x^H @ x``, in half the work of `inner`."""
    syrk = routine("syrk", x)
    half = syrk(1.0, x.T, lower=True).T if by_rows(x) else syrk(1.0, x, trans=2)
    np.einsum("ii->i", half)[...] /= 2
    return half + half.T.conj()


def triangular(name: str, x: Array, t: Triangular) -> Array:
    """Overwrite the contiguous `x` with ``x @ t`` ("trmm") or ``x @ t^-1`` ("trsm")."""
    a, trans = _operand(t.matrix)
    lower = t.lower != bool(trans)
    if by_rows(x):
        return routine(name, x)(1.0, a, x.T, 0, lower, 1 - trans, 0, True).T
    return routine(name, x)(1.0, a, x, 1, lower, trans, 0, True)


def transpose(t: Triangular) -> Triangular:
    """Return the transpose, without conjugating."""
    return Triangular(t.matrix.T, not t.lower)


def copy_to_columns(a: Array, out: Array) -> Array:
    """Copy `a` into `out`, in column order, by blocks of rows that stay in cache."""
    m, n = a.shape[-2:]
    step = max(64, 2**15 // n) if a.ndim == 2 and by_rows(a) else m
    for start in range(0, m, step):
        out[..., start : start + step, :] = a[..., start : start + step, :]
    return out

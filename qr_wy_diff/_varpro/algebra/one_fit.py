"""The algebra of one fit: NumPy's scalars, plain control flow, and LAPACK."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from ..._backends import NUMPY
from ..._core.tolerances import epsilon
from ..._core.types import Array
from .factorisations import DEPENDENT, gram_schmidt
from .protocol import TINY, Flag, Number, Ops, State

# To add to these is quicker than to make a scalar.
_ZERO, _INTEGER_ZERO = np.float64(0), np.int64(0)


def norm(x: Array) -> Number:
    """Return the norm of all entries, without overflow or underflow."""
    nrm2 = blas.dznrm2 if x.dtype.kind == "c" else blas.dnrm2
    return _ZERO + nrm2(x if x.ndim == 1 else x.ravel("K")) if x.size else _ZERO


def norms(x: Array, axis: int = 0) -> Array:
    """Return the norms along one axis, without overflow or underflow."""
    return np.hypot.reduce(np.abs(x) if x.dtype.kind == "c" else x, axis, initial=0.0)


@cache
def _below_diagonal(rows: int, columns: int) -> Array:
    return np.flatnonzero(np.tri(rows, columns, -1))


def r_factor(M: Array) -> Array:
    """Return the triangular factor of a matrix in double precision, or of a batch."""
    if M.ndim > 2 or not M.size:
        return np.linalg.qr(M, "r")
    is_complex, k = M.dtype.kind == "c", min(M.shape)
    if k < 16:
        h = (lapack.zgeqrf if is_complex else lapack.dgeqrf)(M)[0]
        if M.shape[1] < 16:
            R = h[:k].copy()
            R.put(_below_diagonal(*R.shape), 0)
            return R
    else:
        h = (lapack.zgeqrt if is_complex else lapack.dgeqrt)(min(k, 32), M)[0]
    return NUMPY.ops.triu(h[:k])


def svd(M: Array) -> tuple[Array, Array, Array]:
    """Return the thin SVD of a real matrix, at less cost per call than NumPy's.

    Where LAPACK fails it is NaN, from which no step follows.
    """
    if not M.size:
        return np.linalg.svd(M, full_matrices=False)
    *factors, info = lapack.dgesdd(M, True, False)
    U, singular, V_T = (x * math.nan for x in factors) if info else factors
    return U, singular, V_T


def _solve(R: Array, B: Array) -> Array:
    if not B.size:
        return B
    return (blas.ztrsm if "c" in (R.dtype.kind, B.dtype.kind) else blas.dtrsm)(1.0, R, B)


class _OneFit:
    """Numbers are NumPy's and not Python's, which would raise on a division by zero."""

    xp, library, is_traced = np, NUMPY, False
    real, bits, eps, tiny = np.float64, 64, epsilon(64), TINY[64]
    some, factor, maximum, minimum = bool, float, max, min
    norm, norms, svd = staticmethod(norm), staticmethod(norms), staticmethod(svd)
    dot = matvec = vecmat = matmul = staticmethod(np.ndarray.dot)
    sum, diagonal_matrix = staticmethod(np.add.reduce), staticmethod(np.diag)
    r_factor, solve = staticmethod(r_factor), staticmethod(_solve)
    diagonal, transpose = staticmethod(np.ndarray.diagonal), attrgetter("T")
    adjoint, is_complex = NUMPY.ops.adjoint, NUMPY.ops.is_complex

    def no(self, flag: Flag) -> Flag:
        return np.False_ if flag else np.True_

    def select(self, flag: Flag, a: Any, b: Any) -> Any:
        return a if flag else b

    def branch(
        self, flag: Flag, function: Callable[..., State], state: State, *others: Any
    ) -> State:
        return function(state, *others) if flag else state

    def iterate(
        self, goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State
    ) -> State:
        while goes_on(state):
            state = step(state)
        return state

    def fold(self, function: Callable[..., State], state: State, *stacks: Array) -> State:
        for entries in zip(*stacks, strict=True):
            state = function(state, *entries)
        return state

    def in_slices(self, size: int, function: Callable[..., State], *others: Any) -> State:
        return function(*others)

    def full(self, like: Number, value: Any) -> Number:
        if isinstance(value, bool):
            return np.True_ if value else np.False_
        return _ZERO + value if isinstance(value, float) else _INTEGER_ZERO + value

    def constant(self, x: Array, _: Any = None) -> Array:
        return x

    repeat = of_fits = batch_first = batch_last = constant

    def zeros(self, shape: tuple[int, ...], like: Array) -> Array:
        return np.zeros(shape, like.dtype)

    def stack(self, numbers: Sequence[Number], like: Number) -> Array:
        return np.array(numbers)

    def keep(self, which: Array, x: Array) -> Array:
        return np.where(which, x, 0.0) if False in which.tolist() else x

    def entry(self, v: Array, i: Number) -> Number:
        return v[i]

    def rows(self, M: Array, places: Array) -> Array:
        return M.take(places, 0)

    def any(self, x: Array) -> Flag:
        if x.ndim > 1:
            return x.any(axis=0)
        return np.True_ if True in x.tolist() else np.False_

    def largest(self, x: Array) -> Number:
        entries = x.tolist()
        return np.float64(math.nan if math.isnan(sum(entries)) else max(entries, default=0))

    def smallest(self, x: Array, most: float) -> Number:
        entries = x.tolist()
        return _ZERO + (math.nan if math.isnan(sum(entries)) else min([most, *entries]))

    def echelon_form(self, M: Array, n: int) -> Array:
        R = r_factor(M)[:n]
        least = DEPENDENT * self.eps * norms(R[:, :n])
        if len(R) == n and False not in (abs(R.diagonal()) > least):
            return R
        return gram_schmidt(self, [*M.T], n)[0]  # type: ignore[arg-type]


ONE_FIT: Ops = _OneFit()  # type: ignore[assignment]

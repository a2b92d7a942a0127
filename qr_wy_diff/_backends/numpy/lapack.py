"""LAPACK's reflections: NumPy's for a batch, and SciPy's for a single matrix."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._core.formulas.factors import factorise_thin, factorise_wy, thin_q
from ..._core.protocol.algebra import Algebra
from ..._core.protocol.householder import Householder
from ..._core.protocol.signs import Reflections, restore_skipped, skipped, unpack
from ..._core.types import QR, Array
from . import blas, drivers
from .algebra import set_unit_lower

# LAPACK's block size, where the whole of T is not wanted.
_BLOCK = 96


def _geqrt(ops: Any, a: Array, block: int) -> tuple[Array, Array]:
    h = ops.in_column_order(a)
    return blas.routine("geqrt", a)(block, h, True)[:2]  # type: ignore[no-any-return]


def _diagonals(T: Array) -> Array:
    """Return tau from the blocks of T, which ``geqrt`` puts side by side."""
    columns = np.arange(T.shape[1])
    return T[columns % len(T), columns]


def _tau_and_r(
    ops: Algebra, h: Array, tau: Array, lapack_signs: bool = False
) -> tuple[Array, Array]:
    top, has_zero = h[: len(tau)], 0 in tau.tolist()
    if has_zero and not lapack_signs and skipped(ops, len(h), tau).any():
        return restore_skipped(ops, len(h), tau, top)
    return tau, ops.triu(top)


class Stacked(Householder):
    """NumPy's ``geqrf``, which loops over a batch in C and releases the GIL."""

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        h, tau = np.linalg.qr(a, mode="raw")
        return unpack(ops, h.mT, tau)

    def pivots(self, ops: Algebra, a: Array) -> Array:
        m, n = a.shape[-2:]
        # geqp3 is slower than the plain factorisation, so it gets as few rows as possible.
        a = self.reflections(ops, a).R if m > 2 * n else a
        geqp3, order = blas.routine("geqp3", a), np.empty((*a.shape[:-2], n), np.intp)
        for index in np.ndindex(a.shape[:-2]):
            order[index] = geqp3(a[index], 2 * n + 32 * (n + 1))[1] - 1
        return order


class Geqrt(Stacked):
    """The recursive ``geqrt`` with a single block, which gives T as well."""

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        k = min(a.shape)
        h, T = _geqrt(ops, a, k)
        own_tau = T.diagonal()
        tau, R = _tau_and_r(ops, h, own_tau)
        Y = h if a.shape[1] == k else h[:, :k].copy(order="F")
        set_unit_lower(Y[:k])
        return Reflections(Y, tau, R, ops.triu(T) if tau is own_tau else None)

    def tau_and_r(self, ops: Algebra, a: Array) -> tuple[Array, Array]:
        k = min(a.shape)
        # OpenBLAS threads the rank-one updates of geqrf beyond this, to no gain.
        if a.size <= 2**13:
            h, tau, _, _ = blas.routine("geqrf", a)(a)
        else:
            h, T = _geqrt(ops, a, min(k, 16))
            tau = _diagonals(T)
        return tau, ops.triu(h[:k])


class Orgqr(Geqrt):
    """The same, but with the thin factors from ``geqrf`` and ``orgqr``."""

    least_squares = staticmethod(drivers.gels)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR:
        k = min(a.shape)
        h, tau, _, _ = blas.routine("geqrf", a)(a)
        tau, R = _tau_and_r(ops, h, tau, lapack_signs)
        return QR(blas.routine("orgqr", h)(h[:, :k], tau, k, a.shape[1] == k)[0], R)


class BlockedGeqrt(Geqrt):
    """The same, but with the thin Q from blocks of T. ``orgqr`` would build each again."""

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR:
        m, k = len(a), min(a.shape)
        size = min(_BLOCK, -(-k // 2))
        h, T = _geqrt(ops, a, size)
        own_tau = _diagonals(T)
        tau, R = _tau_and_r(ops, h, own_tau, lapack_signs)
        set_unit_lower(h[:k, :k])
        Q = np.eye(m, k, dtype=a.dtype, order="F")
        for start in reversed(range(0, k, size)):
            block, rest = slice(start, min(start + size, k)), Q[:, start:]
            Y_j = h[:, block]
            W = ops.matmul(-ops.triu(T[: Y_j.shape[1], block]), ops.inner(Y_j, rest))
            blas.gemm(Y_j, W, rest, 1.0)
        # A reflection that LAPACK skipped, and we do not, negates its column.
        Q[:, tau != own_tau] *= -1
        return QR(Q, R)


class LeadingColumns(Stacked):
    """A wide matrix by its first m columns. The rest of R is then one product."""

    def _extended(self, ops: Algebra, Q: Array, R: Array, a: Array) -> Array:
        whole = ops.inner(Q, a)
        whole[..., : R.shape[-1]] = R
        return whole

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        Y, T, R = factorise_wy(ops, Stacked(), a[..., : a.shape[-2]])
        R = self._extended(ops, thin_q(ops, Y, T), R, a)
        return Reflections(Y, ops.diagonal(T).copy(), R, T)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR:
        Q, R = factorise_thin(ops, Stacked(), a[..., : a.shape[-2]], lapack_signs)
        return QR(Q, self._extended(ops, Q, R, a))


class OneByOne(Stacked):
    """A single matrix or a batch, with each by the method that `choose` gives for it."""

    def __init__(self, choose: Callable[[Array], Householder]) -> None:
        self._choose = choose

    def _each(self, ops: Any, a: Array, factorise: Callable[..., Any]) -> Sequence[Array]:
        batch = a.shape[:-2]
        householder = self._choose(a[(0,) * len(batch)])
        if not batch:
            return factorise(householder, a)  # type: ignore[no-any-return]
        stacks: list[Array] = []
        for index in np.ndindex(batch):
            factors = factorise(householder, a[index])
            if not stacks:  # Each matrix is in column order, as LAPACK leaves it.
                empty = (ops.empty((*batch, *x.T.shape), a.dtype) for x in factors)
                stacks = [x.mT if x.ndim == a.ndim else x for x in empty]
            for stack, x in zip(stacks, factors, strict=True):
                stack[index] = x
        return stacks

    def reflections(self, ops: Algebra, a: Array) -> Reflections:
        Y, T, R = self._each(ops, a, partial(factorise_wy, ops))
        return Reflections(Y, ops.diagonal(T).copy(), R, T)

    def thin_qr(self, ops: Algebra, a: Array, lapack_signs: bool) -> QR:
        factorise = partial(factorise_thin, ops, lapack_signs=lapack_signs)
        return QR(*self._each(ops, a, factorise))

    def tau_and_r(self, ops: Algebra, a: Array) -> tuple[Array, Array]:
        tau, R = self._each(ops, a, lambda method, x: method.tau_and_r(ops, x))
        return tau, R

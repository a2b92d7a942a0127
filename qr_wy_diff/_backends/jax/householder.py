"""The factorisations of JAX. Only the value of a rule runs one, as it is compiled."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax.linalg import householder_product

from ..._core.protocol.cholesky import CholeskyQR, proofs
from ..._core.protocol.columns import Eliminated, Remainder, Step, by_columns
from ..._core.protocol.householder import Householder
from ..._core.protocol.signs import Reflections, thin_factors, unpack
from ..._core.types import QR, Array
from .. import cuda
from .algebra import pad_like

# Bound now, since a program may put our function in its place.
jax_qr = jnp.linalg.qr


def _geqrf(a: Array) -> tuple[Array, Array]:
    h, tau = jax_qr(a, mode="raw")
    return h.mT, tau


class JaxGeqrf(Householder):
    """``geqrf`` and ``orgqr``, called as the algebra calls LAPACK."""

    def reflections(self, ops: Any, a: Array) -> Reflections:
        return unpack(ops, *ops.in_groups(_geqrf, a))

    def thin_qr(self, ops: Any, a: Array, lapack_signs: bool) -> QR | Reflections:
        h, tau = ops.in_groups(_geqrf, a)
        orgqr = partial(ops.in_groups, householder_product)
        return thin_factors(ops, h, tau, orgqr, lapack_signs)


class JaxGeqrfAlone(JaxGeqrf):
    """The same for any other matrix off the CPU, with the thin Q from Y and T."""

    thin_qr = Householder.thin_qr

    def reflections(self, ops: Any, a: Array) -> Reflections:
        if ops.on_gpu:
            cuda.require_size(a)
        return super().reflections(ops, a)


class JaxLapack(JaxGeqrf):
    """`JaxGeqrf` on the CPU, with ``geqp3``. On a GPU, JAX would run that on the host."""

    def pivots(self, ops: Any, a: Array) -> Array:
        geqp3 = partial(jax.lax.linalg.qr, pivoting=True, full_matrices=False)
        return ops.lapack(lambda x: geqp3(x)[2], a).astype(int)


class CompiledLoop(JaxLapack):
    """The loop over the columns, with zeros to keep the shape of what remains.

    Unrolled, XLA computes a column anew in each fusion that reads it. Where the column is
    what a cancellation left, those differ, and y and tau then make no reflection. The
    carry of a loop is computed once. XLA would unroll a loop of one step.
    """

    thin_qr = Householder.thin_qr

    def reflections(self, ops: Any, a: Array) -> Reflections:
        return by_columns(ops, a, _scan)


def _scan(step: Step, remainder: Remainder, count: int) -> list[Eliminated]:
    m, n = remainder.block.shape[-2:]

    def body(before: Remainder, _: None) -> tuple[Remainder, Eliminated]:
        after, eliminated = step(before)
        return pad_like(after, before), eliminated

    Y, tau, R = jax.lax.scan(body, remainder, length=max(count, 2))[1]
    return [(Y[j, ..., : m - j, :], tau[j], R[j, ..., : n - j]) for j in range(count)]


class CompiledCholeskyQR(CholeskyQR):
    """The same choice, as a branch of the program."""

    def thin_qr(self, ops: Any, a: Array, lapack_signs: bool) -> Any:
        # Flat, or the column order that LAPACK needs for these rows would spread to all.
        n = a.shape[-1]
        top = jax.lax.optimization_barrier(a[:n].ravel()).reshape(n, n)
        # XLA would copy the other rows. The proofs see to it that this does not cancel.
        gram = ops.inner(a, a) - ops.inner(top, top)
        R, sure = self.signed_r(ops, top, gram)
        is_proved = jnp.stack([x.all() for x in (sure, *proofs(ops, top, gram))]).all()

        # A flat Q has no layout. Else XLA would copy both into LAPACK's column order.
        def flat(factors: Any) -> QR:
            return QR(factors.Q.ravel(), factors.R)

        Q, R = jax.lax.cond(
            is_proved,
            lambda: flat(self.quotient(ops, a, R)),
            lambda: flat(self.lapack.thin_qr(ops, a, lapack_signs)),
        )
        return QR(Q.reshape(a.shape), R)

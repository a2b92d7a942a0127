"""The factorisations of JAX. Only the value of a rule runs one, as it is compiled."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax.linalg import householder_product

from ..._protocol.columns import Eliminated, Remainder, Step, by_columns, noisy_pivots
from ..._protocol.householder import Householder
from ..._protocol.matrices import upper
from ..._protocol.signs import Reflections, thin_factors, unpack
from ..._tolerances import GRAM_SPREAD
from ..._types import QR, Array
from .algebra import pad_like

# Bound now, since a program may put our function in its place.
jax_qr = jnp.linalg.qr


def _geqrf(a: Array) -> tuple[Array, Array]:
    h, tau = jax_qr(a, mode="raw")
    return h.mT, tau


class Geqrf(Householder):
    """``geqrf`` and ``orgqr``, called as the algebra calls LAPACK."""

    def reflections(self, ops: Any, a: Array) -> Reflections:
        return unpack(ops, *ops.lapack(_geqrf, a))

    def thin_qr(self, ops: Any, a: Array, lapack_signs: bool) -> QR | Reflections:
        h, tau = ops.lapack(_geqrf, a)
        orgqr = partial(ops.lapack, householder_product)
        return thin_factors(ops, h, tau, orgqr, lapack_signs)


class GeqrfAlone(Geqrf):
    """The same, with the thin Q from Y and T."""

    trusts_orgqr = False
    thin_qr = Householder.thin_qr


class Lapack(Geqrf):
    """`Geqrf` on the CPU, with ``geqp3``. On a GPU, JAX would run that on the host."""

    def pivots(self, ops: Any, a: Array) -> Array:
        geqp3 = partial(jax.lax.linalg.qr, pivoting=True, full_matrices=False)
        return ops.lapack(lambda x: geqp3(x)[2], a).astype(int)


class WithoutOrgqr(Lapack):
    """The same, with the thin Q from Y and T."""

    thin_qr = Householder.thin_qr


class CompiledLoop(WithoutOrgqr):
    """The loop over the columns, with zeros to keep the shape of what remains.

    Unrolled, XLA computes a column anew in each fusion that reads it. Where the column is
    what a cancellation left, those differ, and y and tau then make no reflection. The
    carry of a loop is computed once. XLA would unroll a loop of one step.
    """

    def reflections(self, ops: Any, a: Array) -> Reflections:
        return by_columns(ops, a, _scan)


def _scan(step: Step, remainder: Remainder, count: int) -> list[Eliminated]:
    m, n = remainder.block.shape[-2:]

    def body(before: Remainder, _: None) -> tuple[Remainder, Eliminated]:
        after, eliminated = step(before)
        return pad_like(after, before), eliminated

    Y, tau, R = jax.lax.scan(body, remainder, length=max(count, 2))[1]
    return [(Y[j, ..., : m - j, :], tau[j], R[j, ..., : n - j]) for j in range(count)]


class CholeskyQR(Lapack):
    """The thin factors from the Gram matrix where that loses nothing, and else LAPACK's.

    The rows below the top must hold most of each column, and be well conditioned once
    scaled. Their Cholesky factor then stands for them, as in `Tsqr`, and R gets its signs.
    No reflection of such a matrix is skipped.
    """

    def thin_qr(self, ops: Any, a: Array, lapack_signs: bool) -> Any:
        n = a.shape[-1]
        top, whole = a[:n], ops.inner(a, a)
        gram = whole - ops.inner(top, top)
        squares, limit = jnp.diagonal(gram).real, 2.0 ** (jnp.finfo(a.dtype).maxexp // 2)
        D = jnp.diag(squares).astype(a.dtype)
        bounds = gram, gram - D / GRAM_SPREAD, GRAM_SPREAD * D - gram
        R_low, *proofs = map(jnp.linalg.cholesky, bounds)
        short = self.reflections(ops, ops.stack_rows(top, ops.adjoint(R_low)))
        sound = (
            jnp.isfinite(jnp.stack(proofs)).all()
            & (2 * squares > jnp.diagonal(whole).real).all()
            & ((squares > 1 / limit) & (squares < limit)).all()
            & ~noisy_pivots(ops, short).any()
        )

        # A flat Q has no layout. Else XLA would copy both into LAPACK's column order.
        def flat(factors: Any) -> QR:
            return QR(factors.Q.ravel(), factors.R)

        Q, R = jax.lax.cond(
            sound,
            lambda: flat(QR(ops.solve_right(a, upper(short.R)), short.R)),
            lambda: flat(Lapack.thin_qr(self, ops, a, lapack_signs)),
        )
        return QR(Q.reshape(a.shape), R)

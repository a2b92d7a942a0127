"""Values: the compact WY form and the Q that it stands for, equations (7), (8), (18)."""

from collections.abc import Callable

from ..protocol.algebra import Algebra
from ..protocol.householder import Householder
from ..protocol.matrices import Square, Tall, upper
from ..protocol.signs import Reflections, flip_rows, skipped_signs
from ..types import QR, Array, CompactWY


def t_factor(ops: Algebra, Y: Tall, tau: Array) -> Array:
    """Return T. By (8), T^-1 is diag(1 / tau) plus the strict upper part of Y^H Y.

    The rows are scaled by tau, so that tau = 0 is allowed and the diagonal is exact.
    """
    scaled = ops.identity(tau) + tau[..., :, None] * ops.triu(ops.inner(Y, Y), 1)
    return ops.solve(upper(scaled), ops.diagonal_matrix(tau))  # (8)


def s_factor(ops: Algebra, Y: Tall, T: Array) -> Array:
    """Return the upper triangular S, for which Q_mn = I_mn + Y S."""
    Y_nn = ops.top(Y, T.shape[-1])
    return ops.matmul(upper(-T), upper(ops.adjoint(Y_nn)))  # (18)


def thin_q(ops: Algebra, Y: Tall, T: Array, *, reuse: bool = False) -> Tall:
    """Return Q_mn. With `reuse`, it may take the place of Y."""
    YS = ops.matmul(Y, upper(s_factor(ops, Y, T)), reuse=reuse)
    return ops.add_top(YS, ops.identity(T), reuse=True)  # (7)


def complete_q(ops: Algebra, Y: Tall, T: Array, Q_mn: Tall) -> Square:
    """Return Q_mp with the columns `Q_mn` in front."""
    pairs = [(ops.matmul(Y, upper(-T)), Y)]
    return Square(pairs, T.shape[-1], left=Q_mn, identity=True)  # (7)


def factorise_wy(ops: Algebra, householder: Householder, A: Tall) -> CompactWY:
    """Return the compact WY form of A."""
    if 0 in A.shape:
        *batch, m, n = A.shape
        k = min(m, n)
        Y, T, R = (ops.zeros((*batch, *shape), A) for shape in ((m, k), (k, k), (k, n)))
        return CompactWY(Y, T, R)
    return _with_t(ops, householder.reflections(ops, A))


def _with_t(ops: Algebra, reflections: Reflections) -> CompactWY:
    Y, tau, R, T, Y_short = reflections
    if T is None:
        T = t_factor(ops, Y if Y_short is None else Y_short, tau)
    return CompactWY(Y, T, R)


def factorise_both(
    ops: Algebra, householder: Householder, A: Tall, all_true: Callable[[Array], bool]
) -> tuple[Tall, Array, Tall, Array]:
    """Return Q_mn, R, Y and T. `all_true` may say False where it cannot tell.

    As in LAPACK, NaN in a column spares the earlier ones. In a product it would reach them
    through the zeros of a triangle, so it is taken out and put back.
    """
    if 0 in A.shape or ops.in_passes:
        Y, T, R = factorise_wy(ops, householder, A)
        return thin_q(ops, Y, T), R, Y, T
    found = householder.reflections(ops, A)
    if all_true(ops.xp.isfinite(found.tau)):
        Y, T, R = _with_t(ops, found)
        return thin_q(ops, Y, T), R, Y, T
    Y, T, _ = _with_t(ops, Reflections(*(x if x is None else ops.finite(x) for x in found)))
    mark = 1 + 0 * found.tau[..., None, :]
    return thin_q(ops, Y, T) * mark, found.R, Y * mark, T * mark


def factorise_thin(
    ops: Algebra, householder: Householder, A: Tall, lapack_signs: bool = False
) -> QR:
    """Return the thin factors of A."""
    if 0 in A.shape:
        Y, _, R = factorise_wy(ops, householder, A)
        return QR(Y, R)
    found = householder.thin_qr(ops, A, lapack_signs)
    if isinstance(found, QR):
        return found
    Y, T, R = _with_t(ops, found)
    if not lapack_signs:
        return QR(thin_q(ops, Y, T, reuse=True), R)
    signs = skipped_signs(ops, Y if found.Y_short is None else found.Y_short, found.tau)
    return QR(thin_q(ops, Y, T, reuse=True) * signs[..., None, :], flip_rows(R, signs))

"""Least squares: `lstsq`, `lstsq_jvp` and `lstsq_vjp`."""

from collections.abc import Callable
from typing import Any

from .._core.types import Array, LeastSquares
from .system import System


def lstsq(a: Any, b: Any, *, rtol: float | None = None, check: bool = True) -> LeastSquares:
    """Solve a least-squares problem of any shape and rank.

    Of all x that minimise the norm of ``b - a @ x``, the result has the least norm. If
    rounding would spoil the fit of that x, the norm is taken with the columns of `a` scaled
    to one. JAX and PyTorch differentiate it to any order, with the rank held constant.

    Parameters
    ----------
    a : array_like, shape (..., m, n)
        The matrix, or a batch of matrices.
    b : array_like, shape (m,) or (..., m, s)
        A vector, or s right-hand sides. Its batch axes broadcast with those of `a`.
    rtol : float, optional
        With the columns of `a` scaled to norm one, a singular value counts as zero up to
        `rtol` times the largest. The default is ``eps**(7/8)``: 9e-7 in single precision
        and 2e-14 in double. Less than eps counts as eps.
    check : bool, optional
        Whether to refuse input that is not finite. Where that is off, or values cannot
        be read, such input gives NaN.

    Returns
    -------
    LeastSquares
        The solution `x`, the residual sum of squares `rss`, and the `rank`.

    Raises
    ------
    ValueError
        If the shapes do not match, `a` or `b` is not finite, or x overflows.

    Examples
    --------
    The third column is a combination of the other two.

    >>> a = np.arange(1.0, 13).reshape(4, 3)
    >>> x, rss, rank = qd.lstsq(a, [6.0, 15, 24, 33])
    >>> x, int(rank)
    (array([1., 1., 1.]), 2)
    """
    system = System(a, b, rtol, check)
    if system.stack:
        return system.stack.value(lstsq, rtol=rtol, check=check)
    with system.library.context():
        return system.solve(value_only=True)


def lstsq_jvp(
    a: Any,
    b: Any,
    da: Any,
    db: Any = None,
    *,
    rtol: float | None = None,
    check: bool = True,
) -> tuple[LeastSquares, tuple[Array, Array]]:
    """Solve a least-squares problem, and differentiate it in the direction (`da`, `db`).

    The derivative is that at constant rank. x has no derivative in a direction that
    raises the rank, and that part of `da` is ignored.

    Parameters
    ----------
    a, b
        As in `lstsq`.
    da, db : array_like or None
        The tangents of `a` and `b`, where None is zero. Each may have batch axes of its
        own, `db` also when `b` is a vector.
    rtol, check
        As in `lstsq`.

    Returns
    -------
    value : LeastSquares
        The result of `lstsq`.
    tangent : tuple
        ``(dx, drss)``, with the batch axes of all four arguments broadcast.

    Raises
    ------
    ValueError
        As in `lstsq`.

    Examples
    --------
    The mean of two numbers, as the first one grows.

    >>> value, tangent = qd.lstsq_jvp([[1.0], [1.0]], [3.0, 1.0], None, [1.0, 0.0])
    >>> value.x, tangent
    (array([2.]), (array([0.5]), array(2.)))
    """
    tangents = {name: x for name, x in (("da", da), ("db", db)) if x is not None}
    system = System(a, b, rtol, check, **tangents)
    if system.stack:
        return system.stack.jvp(lstsq_jvp, da=None, rtol=rtol, check=check)
    with system.library.context():
        return system.solve(), system.jvp()


def lstsq_vjp(
    a: Any, b: Any, *, rtol: float | None = None, check: bool = True
) -> tuple[LeastSquares, Callable[[Any], tuple[Array, Array]]]:
    """Solve a least-squares problem, and return its pullback at constant rank.

    Parameters
    ----------
    a, b, rtol, check
        As in `lstsq`.

    Returns
    -------
    value : LeastSquares
        The result of `lstsq`.
    pullback : callable
        ``pullback((x_bar, rss_bar))`` returns ``(a_bar, b_bar)``, shaped like `a` and `b`.
        Either cotangent may be None. Each result is real if its argument is real.

    Raises
    ------
    ValueError
        As in `lstsq`.

    Examples
    --------
    The gradient of rss in b is twice the residual.

    >>> _, pullback = qd.lstsq_vjp([[1.0], [1.0]], [3.0, 1.0])
    >>> a_bar, b_bar = pullback((None, 1.0))
    >>> b_bar
    array([ 2., -2.])
    """
    system = System(a, b, rtol, check)
    if system.stack:
        return system.stack.vjp(lstsq_vjp, rtol=rtol, check=check)
    with system.library.context():
        return system.solve(), system.pullback()

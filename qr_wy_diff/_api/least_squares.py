"""Least squares: `lstsq`, `lstsq_jvp` and `lstsq_vjp`."""

from collections.abc import Callable
from typing import Any

from .._backends import NUMPY
from .._core.types import Array, LeastSquares
from .system import System, checked_rank_rule


def lstsq(
    a: Any,
    b: Any,
    *,
    sample_weight: Any = None,
    ridge: Any = None,
    rtol: float | None = None,
    rcond: float | None = None,
    check: bool = True,
) -> LeastSquares:
    """Solve a least-squares problem of any shape and rank.

    x minimises ``sum(sample_weight * abs(b - a @ x)**2) + sum(ridge * abs(x)**2)``, and
    of all that do, it has the least norm. If rounding would spoil the fit of that x, the
    norm is taken with the columns of `a` scaled to one. JAX and PyTorch differentiate it
    to any order, with the rank held constant. They do so in the weights and the ridge too,
    also where those are zero.

    Parameters
    ----------
    a : array_like, shape (..., m, n)
        The matrix, or a batch of matrices.
    b : array_like, shape (m,) or (..., m, s)
        A vector, or s right-hand sides. Its batch axes broadcast with those of `a`.
    sample_weight : array_like that broadcasts to (..., m), optional
        The weight of each squared residual, zero or more. A row of weight zero may hold
        NaN, as padding does.
    ridge : float or array_like that broadcasts to (..., n), optional
        The penalty on each squared coefficient, zero or more.
    rtol : float, optional
        With the columns of `a` scaled to norm one, a singular value counts as zero up to
        `rtol` times the largest. The default is ``eps**(7/8)``: 9e-7 in single precision
        and 2e-14 in double. Less than eps counts as eps.
    rcond : float, optional
        NumPy's rule, in place of `rtol`: the singular values of the matrix as it is are
        dropped below `rcond` times the largest. It is for data whose small columns are
        noise. The derivative is that of the truncated solution.
    check : bool, optional
        Whether to refuse input that is not finite, and a negative weight or ridge. Where
        that is off, or values cannot be read, such input gives NaN. On a GPU the host waits
        either way, to learn whether the rank is clearly full.

    Returns
    -------
    LeastSquares
        The solution `x`, the weighted residual sum of squares `rss`, and the `rank`.

    Raises
    ------
    ValueError
        If the shapes do not match, an argument is not finite, a weight or a ridge is
        negative, `rtol` and `rcond` are both given, or x overflows.

    Examples
    --------
    The third column is a combination of the other two.

    >>> a = np.arange(1.0, 13).reshape(4, 3)
    >>> x, rss, rank = qd.lstsq(a, [6.0, 15, 24, 33])
    >>> x, int(rank)
    (array([1., 1., 1.]), 2)

    A weighted mean, and the same shrunk by a ridge.

    >>> a, b, w = np.ones((3, 1)), [1.0, 5.0, np.nan], [3, 1, 0]
    >>> qd.lstsq(a, b, sample_weight=w).x, qd.lstsq(a, b, sample_weight=w, ridge=4).x
    (array([2.]), array([1.]))
    """
    is_default = sample_weight is None and ridge is None and rtol is None and rcond is None
    if is_default and (found := NUMPY.solve_at_once(a, b)) is not None:
        return found
    system = System(a, b, checked_rank_rule(rtol, rcond), check, sample_weight, ridge)
    if stack := system.stack or system.blocks():
        return stack.value(lstsq, rtol=rtol, rcond=rcond, check=check)
    with system.library.context():
        return system.solve(value_only=True)


def lstsq_jvp(
    a: Any,
    b: Any,
    da: Any,
    db: Any = None,
    *,
    sample_weight: Any = None,
    ridge: Any = None,
    rtol: float | None = None,
    rcond: float | None = None,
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
    sample_weight, ridge, rtol, rcond, check
        As in `lstsq`. The weights and the ridge are constants.

    Returns
    -------
    value : LeastSquares
        The result of `lstsq`.
    tangent : tuple
        ``(dx, drss)``, with the batch axes of all the arguments broadcast.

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
    system = System(
        a, b, checked_rank_rule(rtol, rcond), check, sample_weight, ridge, **tangents
    )
    if stack := system.stack or system.blocks():
        return stack.jvp(lstsq_jvp, da=None, rtol=rtol, rcond=rcond, check=check)
    with system.library.context():
        return system.solve(), system.jvp()


def lstsq_vjp(
    a: Any,
    b: Any,
    *,
    sample_weight: Any = None,
    ridge: Any = None,
    rtol: float | None = None,
    rcond: float | None = None,
    check: bool = True,
) -> tuple[LeastSquares, Callable[[Any], tuple[Array, Array]]]:
    """Solve a least-squares problem, and return its pullback at constant rank.

    Parameters
    ----------
    a, b, sample_weight, ridge, rtol, rcond, check
        As in `lstsq`. The weights and the ridge are constants.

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
    system = System(a, b, checked_rank_rule(rtol, rcond), check, sample_weight, ridge)
    if system.stack:
        return system.stack.vjp(lstsq_vjp, rtol=rtol, rcond=rcond, check=check)
    with system.library.context():
        return system.solve(), system.pullback()

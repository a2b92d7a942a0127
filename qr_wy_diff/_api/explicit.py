"""The explicit factors Q and R: `qr`, `qr_jvp` and `qr_vjp`."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

from .._core.types import QR, Array, PivotedQR
from .decisions import decide
from .factorisation import Factorisation, Mode, Options

_WithQ: TypeAlias = Literal["reduced", "complete"]
_Pullback: TypeAlias = Callable[[Any], Array]


class _Keywords(TypedDict, total=False):
    """The options that do not change the type of the result."""

    positive: bool
    allow_singular: bool
    independent: int | None
    rtol: float | None
    check: bool


def factorise(a: Any, options: Options, check: bool) -> Any:
    """Return the result of `qr`."""
    problem, rule = decide({"a": a}, options, check, value_only=True)
    if problem.stack:
        return problem.stack.value(factorise, options=options, check=check)
    with problem.library.context():
        return Factorisation(problem, options, rule).value()


def _forward(a: Any, da: Any, options: Options, check: bool) -> tuple[Any, Any]:
    problem, rule = decide({"a": a, "da": da}, options, check)
    if problem.stack:
        return problem.stack.jvp(_forward, options=options, check=check)
    with problem.library.context():
        dA = problem.tangent()
        return Factorisation(problem, options, rule, dA).jvp(dA)


def _reverse(a: Any, options: Options, check: bool) -> tuple[Any, _Pullback]:
    problem, rule = decide({"a": a}, options, check)
    if problem.stack:
        return problem.stack.vjp(_reverse, options=options, check=check)
    with problem.library.context():
        factors = Factorisation(problem, options, rule)
        pullback = factors.pullback()
        return factors.value(), pullback


@overload
def qr(
    a: Any, mode: Literal["r"], *, pivoting: Literal[True], **options: Unpack[_Keywords]
) -> tuple[Array, Array]: ...
@overload
def qr(
    a: Any,
    mode: Literal["r"],
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> Array: ...
@overload
def qr(
    a: Any, mode: _WithQ = ..., *, pivoting: Literal[True], **options: Unpack[_Keywords]
) -> PivotedQR: ...
@overload
def qr(
    a: Any,
    mode: _WithQ = ...,
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> QR: ...
@overload
def qr(
    a: Any, mode: Mode = ..., *, pivoting: bool = ..., **options: Unpack[_Keywords]
) -> Any: ...
def qr(
    a: Any,
    mode: Mode = "reduced",
    *,
    positive: bool = False,
    pivoting: bool = False,
    allow_singular: bool = False,
    independent: int | None = None,
    rtol: float | None = None,
    check: bool = True,
) -> Any:
    """Compute the QR factorisation.

    On JAX arrays and PyTorch tensors, the framework's autodiff works in every mode.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors, which are not computed again.
    mode : {"reduced", "complete", "r"}, optional
        With k = min(m, n): "reduced" gives Q as m x k and R as k x n, "complete" gives
        Q as m x m and R as m x n, and "r" gives the reduced R alone.
    positive : bool, optional
        Flip signs so that the diagonal of R is non-negative. The last m - k columns of
        Q do not change. By default the signs are LAPACK's.
    pivoting : bool, optional
        Factorise ``a[:, P]``, taking at each step the column with the largest remainder,
        as `scipy.linalg.qr` does. P is locally constant.
    allow_singular : bool, optional
        Give derivatives at dependent columns too. From the first such column on, the
        factors are then arbitrary up to a rotation, and the tangent of R is not
        triangular. A result that the rotation leaves unchanged, such as ``R.T @ R``, gets
        its true derivative. ``Q @ R`` gets it in every direction only if Q is square, as
        in mode "complete". The values are the same either way.
    independent : int, optional
        The same, but with no guess at the rank. You state that this many leading columns
        are independent, and that your result does not change if the rest of the factors
        is rotated. It applies at full rank too, and takes precedence.
    rtol : float, optional
        With `allow_singular`, a column counts as dependent if a relative change of this
        size to it and the earlier columns makes it so. With `independent`, it serves only
        the tangent of a tall Q. The default is eps ** (2/3).
    check : bool, optional
        Test given factors, and have the derivatives of JAX and PyTorch test that they
        exist. False skips all tests that read a value.

    Returns
    -------
    QR, PivotedQR, array or tuple
        The factors, or R in mode "r". With `pivoting`, a `PivotedQR`, or (R, P).

    See Also
    --------
    qr_jvp, qr_vjp : The derivatives.
    apply_q : Products with the complete Q, without forming it.

    Examples
    --------
    >>> Q, R = qd.qr([[3.0], [4.0]], mode="complete")
    >>> Q
    array([[-0.6, -0.8],
           [-0.8,  0.6]])
    >>> R
    array([[-5.],
           [ 0.]])
    """
    options = Options(mode, positive, pivoting, allow_singular, independent, rtol)
    return factorise(a, options, check)


@overload
def qr_jvp(
    a: Any,
    da: Any,
    mode: Literal["r"],
    *,
    pivoting: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[tuple[Array, Array], Array]: ...
@overload
def qr_jvp(
    a: Any,
    da: Any,
    mode: Literal["r"],
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> tuple[Array, Array]: ...
@overload
def qr_jvp(
    a: Any,
    da: Any,
    mode: _WithQ = ...,
    *,
    pivoting: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[PivotedQR, QR]: ...
@overload
def qr_jvp(
    a: Any,
    da: Any,
    mode: _WithQ = ...,
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> tuple[QR, QR]: ...
@overload
def qr_jvp(
    a: Any, da: Any, mode: Mode = ..., *, pivoting: bool = ..., **options: Unpack[_Keywords]
) -> tuple[Any, Any]: ...
def qr_jvp(
    a: Any,
    da: Any,
    mode: Mode = "reduced",
    *,
    positive: bool = False,
    pivoting: bool = False,
    allow_singular: bool = False,
    independent: int | None = None,
    rtol: float | None = None,
    check: bool = True,
) -> tuple[Any, Any]:
    """Compute the QR factorisation and its derivative in the direction `da`.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors.
    da : array_like, shape (..., m, n)
        The direction. Its batch axes broadcast with those of `a`, so shape (d, m, n)
        gives d directions from one factorisation.
    mode, positive, pivoting, allow_singular, independent, rtol
        As in `qr`.
    check : bool, optional
        Test that the derivative exists. False skips the tests, and with them their wait
        for a device; the result for bad input is then meaningless.

    Returns
    -------
    value
        The result of `qr`, with the batch shape of `a`.
    tangent : QR or array
        The derivative of Q and R, or of R in mode "r", with the broadcast batch shape.

    Warns
    -----
    RuntimeWarning
        With `check`, if `da` raises the rank of `a` and a tall thin Q cannot follow.

    Raises
    ------
    RankDeficientError
        If the first min(m, n) columns of `a` are dependent, without `allow_singular`.
        With `independent`, if that many are.
    ValueError
        If `a` is not finite or holds invalid factors.

    Examples
    --------
    >>> (Q, R), (dQ, dR) = qd.qr_jvp([[3.0], [4.0]], [[1.0], [0.0]], mode="complete")
    >>> dQ
    array([[-0.128,  0.096],
           [ 0.096,  0.128]])
    """
    options = Options(mode, positive, pivoting, allow_singular, independent, rtol)
    return _forward(a, da, options, check)


@overload
def qr_vjp(
    a: Any, mode: Literal["r"], *, pivoting: Literal[True], **options: Unpack[_Keywords]
) -> tuple[tuple[Array, Array], _Pullback]: ...
@overload
def qr_vjp(
    a: Any,
    mode: Literal["r"],
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> tuple[Array, _Pullback]: ...
@overload
def qr_vjp(
    a: Any, mode: _WithQ = ..., *, pivoting: Literal[True], **options: Unpack[_Keywords]
) -> tuple[PivotedQR, _Pullback]: ...
@overload
def qr_vjp(
    a: Any,
    mode: _WithQ = ...,
    *,
    pivoting: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> tuple[QR, _Pullback]: ...
@overload
def qr_vjp(
    a: Any, mode: Mode = ..., *, pivoting: bool = ..., **options: Unpack[_Keywords]
) -> tuple[Any, _Pullback]: ...
def qr_vjp(
    a: Any,
    mode: Mode = "reduced",
    *,
    positive: bool = False,
    pivoting: bool = False,
    allow_singular: bool = False,
    independent: int | None = None,
    rtol: float | None = None,
    check: bool = True,
) -> tuple[Any, _Pullback]:
    """Compute the QR factorisation and its pullback, for gradients.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors.
    mode, positive, pivoting, allow_singular, independent, rtol
        As in `qr`.
    check : bool, optional
        As in `qr_jvp`.

    Returns
    -------
    value
        The result of `qr`.
    pullback : callable
        ``pullback((Q_bar, R_bar))``, or ``pullback(R_bar)`` in mode "r", returns the
        cotangent of `a`. None stands for zero, and entries of R_bar below the diagonal
        have no effect, except from the first dependent column on, or from column
        `independent` on. It may be called any number of times.

    Warns
    -----
    RuntimeWarning
        From the pullback, with `check`, if the cotangents depend on the gauge, which is
        the rotation that `allow_singular` or `independent` leaves free.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    The gradient of ``sum(log(diag(R)))`` is the transposed pseudo-inverse.

    >>> a = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 7.0]])
    >>> R, pullback = qd.qr_vjp(a, mode="r", positive=True)
    >>> np.allclose(pullback(np.diag(1 / np.diag(R))), np.linalg.pinv(a).T)
    True
    """
    options = Options(mode, positive, pivoting, allow_singular, independent, rtol)
    return _reverse(a, options, check)

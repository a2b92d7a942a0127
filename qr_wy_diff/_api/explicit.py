"""The explicit factors Q and R: `qr`, `qr_jvp` and `qr_vjp`."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeAlias

from .._formulas import complement
from .._formulas.factors import complete_q, thin_q
from .._formulas.thin import thin_jvp, thin_vjp
from .._protocol.matrices import Tall
from .._types import QR, Array, CompactWY
from .arguments import check_choice
from .problem import Problem

Mode: TypeAlias = Literal["reduced", "complete", "r"]


class _Factorisation:
    """The thin factors, and the way from them to what a mode returns."""

    def __init__(self, problem: Problem, mode: Mode, positive: bool) -> None:
        self.problem, self.mode = problem, mode
        ops = problem.ops
        #: Present only when Q has a complement to be returned.
        self.wy: CompactWY | None = None
        if mode == "complete" and problem.m > problem.n:
            problem.allow_square("The complete Q")
            self.wy = Y, T, R = problem.wy()
            self.thin = QR(thin_q(ops, Y, T), R)
        else:
            self.thin = problem.thin()
        self.signs: Array | None = None
        if positive:
            pivots = ops.constant(ops.diagonal(self.thin.R))
            real = ops.xp.real(pivots) if problem.is_complex else pivots
            self.signs = 1 - 2 * ops.xp.astype(real < 0, pivots.dtype)

    def flip_q(self, Q: Tall) -> Tall:
        return Q if self.signs is None else Q * self.signs[..., None, :]

    def flip_r(self, R: Array) -> Array:
        if self.signs is None:
            return R
        return self.problem.ops.triu(R * self.signs[..., :, None])

    def complement(self) -> complement.Complement | None:
        if self.wy is None:
            return None
        return complement.complement_from_wy(self.problem.ops, self.wy.Y, self.wy.T)

    def present(self, thin: QR, extend: Callable[[Tall], Array] | None) -> QR | Array:
        """Return thin factors or tangents in the mode's form; `extend` completes Q."""
        problem, R = self.problem, self.flip_r(thin.R)
        if self.mode == "r":
            return problem.ops.finish(R)
        Q = self.flip_q(thin.Q)
        if extend is not None:
            Q, R = extend(Q), problem.ops.embed(R, problem.m)
        return problem.finish(QR(Q, R))

    def value(self) -> QR | Array:
        ops, wy = self.problem.ops, self.wy
        extend = None if wy is None else partial(complete_q, ops, wy.Y, wy.T)
        return self.present(self.thin, extend)


def _problem(a: Any, mode: Mode, check: bool | None = None, **others: Any) -> Problem:
    check_choice("mode", mode, ("reduced", "complete", "r"))
    return Problem(a, check, **others)


def qr(a: Any, mode: Mode = "reduced", *, positive: bool = False) -> Any:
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

    Returns
    -------
    QR or array
        The factors, or R in mode "r".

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
    problem = _problem(a, mode)
    with problem.ops.context():
        return _Factorisation(problem, mode, positive).value()


def qr_jvp(
    a: Any, da: Any, mode: Mode = "reduced", *, positive: bool = False, check: bool = True
) -> tuple[Any, Any]:
    """Compute the QR factorisation and its derivative in the direction `da`.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors.
    da : array_like, shape (..., m, n)
        The direction. Its batch axes broadcast with those of `a`, so shape (d, m, n)
        gives d directions from one factorisation.
    mode : {"reduced", "complete", "r"}, optional
        As in `qr`.
    positive : bool, optional
        As in `qr`.
    check : bool, optional
        Test that the derivative exists. False skips the tests, and with them every
        device synchronisation; the result for bad input is then meaningless.

    Returns
    -------
    value : QR or array
        The result of `qr`, with the batch shape of `a`.
    tangent : QR or array
        Its derivative, with the broadcast batch shape.

    Raises
    ------
    RankDeficientError
        If the first min(m, n) columns of `a` are dependent.
    ValueError
        If `a` is not finite or holds invalid factors.

    Examples
    --------
    >>> (Q, R), (dQ, dR) = qd.qr_jvp([[3.0], [4.0]], [[1.0], [0.0]], mode="complete")
    >>> dQ
    array([[-0.128,  0.096],
           [ 0.096,  0.128]])
    """
    problem = _problem(a, mode, check, da=da)
    ops = problem.ops
    with ops.context():
        dA = problem.tangent()
        factors = _Factorisation(problem, mode, positive)
        tangent = thin_jvp(ops, problem.checked(factors.thin), dA)
        extend = None
        if (terms := factors.complement()) is not None:
            extend = partial(complement.complement_jvp, ops, terms, tangent.Q)
        return factors.value(), factors.present(tangent, extend)


def qr_vjp(
    a: Any, mode: Mode = "reduced", *, positive: bool = False, check: bool = True
) -> tuple[Any, Callable[[Any], Array]]:
    """Compute the QR factorisation and its pullback, for gradients.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors.
    mode : {"reduced", "complete", "r"}, optional
        As in `qr`.
    positive : bool, optional
        As in `qr`.
    check : bool, optional
        As in `qr_jvp`.

    Returns
    -------
    value : QR or array
        The result of `qr`.
    pullback : callable
        ``pullback((Q_bar, R_bar))``, or ``pullback(R_bar)`` in mode "r", returns the
        cotangent of `a`. None stands for zero, and entries of R_bar below the diagonal
        have no effect. It may be called any number of times.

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
    problem = _problem(a, mode, check)
    ops, m, n, k = problem.ops, problem.m, problem.n, problem.k
    with ops.context():
        factors = _Factorisation(problem, mode, positive)
        kept, terms = problem.kept(factors.thin), factors.complement()
        value = factors.value()
    width = k if terms is None else m
    shapes = {"Q_bar": (m, width), "R_bar": (width, n)}

    def pullback(cotangents: Any) -> Array:
        if mode == "r":
            if isinstance(cotangents, tuple):
                raise TypeError('In mode "r" the pullback takes R_bar alone, not a tuple.')
            cotangents = None, cotangents
        with ops.context():
            Q_bar, R_bar = problem.cotangents(cotangents, shapes)
            if R_bar is not None:
                R_bar = factors.flip_r(ops.load_small(R_bar[..., :k, :]))
            if Q_bar is not None and terms is None:
                Q_bar = factors.flip_q(ops.load(Q_bar))
            elif Q_bar is not None and terms is not None:
                left = ops.load(Q_bar[..., :k])
                rest = complement.complement_vjp(ops, terms, Q_bar[..., k:])
                Q_bar = factors.flip_q(left) + rest
            return ops.finish(thin_vjp(ops, kept, QR(Q_bar, R_bar)))

    return value, pullback

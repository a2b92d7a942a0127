"""The forms that keep Q as reflections: factored and compact WY, with derivatives."""

from collections.abc import Callable
from typing import Any

from .._core.checks import factor_faults, report
from .._core.formulas.factors import t_factor
from .._core.formulas.wy import factored_jvp, wy_jvp, wy_vjp
from .._core.protocol.matrices import Tall
from .._core.protocol.signs import pack, unpack
from .._core.types import Array, CompactWY, Factored
from .arguments import check_matrix
from .operands import Operands
from .problem import Problem
from .stacks import Stack


def _as_wy(problem: Problem, factors: CompactWY) -> CompactWY:
    return CompactWY(*_finish(problem, factors))


def _as_factored(problem: Problem, factors: CompactWY) -> Factored:
    return Factored(*_finish(problem, _factored(problem, factors)))


def _factored(problem: Problem, factors: CompactWY) -> Factored:
    Y, T, R = factors
    return Factored(Y, problem.ops.copy(problem.ops.diagonal(T)), R)


def _finish(
    problem: Problem, factors: CompactWY | Factored, *tangents: Tall
) -> list[Array]:
    """Return the factors and any tangents, which together read the arguments once."""
    Y, middle, R = factors
    Y = problem.ops.copy(Y) if problem.given else Y
    return problem.plan.finish(Y, middle, R, *tangents)


def _pullback(
    problem: Problem, factors: CompactWY, *, factored: bool
) -> Callable[[Any], Array]:
    plan, ops, m, n, k = problem.plan, problem.ops, problem.m, problem.n, problem.k
    kept = problem.kept(factors)
    middle: dict[str, tuple[int, ...]] = (
        {"tau_bar": (k,)} if factored else {"T_bar": (k, k)}
    )
    shapes = {"Y_bar": (m, k), **middle, "R_bar": (k, n)}

    def pullback(cotangents: Any) -> Array:
        with problem.library.context():
            Y_bar, *small = problem.cotangents(cotangents, shapes)
            T_bar, R_bar = (None if x is None else plan.load_small(x) for x in small)
            if factored and T_bar is not None:
                T_bar = ops.diagonal_matrix(T_bar)
            Y_bar = None if Y_bar is None else plan.load(Y_bar)
            return plan.finish(wy_vjp(ops, kept, CompactWY(Y_bar, T_bar, R_bar)))[0]

    return pullback


def geqrf(a: Array, check: bool) -> tuple[Array, Array]:
    """Return the factored form of a matrix in a framework, packed as LAPACK packs it."""
    problem = Problem(a, check, value_only=True)
    with problem.library.context():
        Y, tau, R = _as_factored(problem, problem.wy())
        return pack(problem.ops, Y, R), tau


def qr_factored(a: Any, *, check: bool = True) -> Factored:
    """Compute the QR factorisation with Q as Householder vectors and coefficients.

    These are the factors of LAPACK's ``geqrf``, unpacked.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors, which are not computed again.
    check : bool, optional
        As in `qr`.

    Returns
    -------
    Factored
        Y, tau and R.

    Examples
    --------
    >>> Y, tau, R = qd.qr_factored([[3.0], [4.0]])
    >>> Y[:, 0], tau, R
    (array([1. , 0.5]), array([1.6]), array([[-5.]]))
    """
    problem = Problem(a, check, value_only=True)
    if problem.stack:
        return problem.stack.value(qr_factored, check=check)
    with problem.library.context():
        return _as_factored(problem, problem.wy())


def qr_factored_jvp(a: Any, da: Any, *, check: bool = True) -> tuple[Factored, Factored]:
    """Compute the factored form and its derivative in the direction `da`.

    Parameters
    ----------
    a, da, check
        As in `qr_jvp`.

    Returns
    -------
    value : Factored
        The result of `qr_factored`.
    tangent : Factored
        dY, dtau and dR.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> _, tangent = qd.qr_factored_jvp([[3.0], [4.0]], [[1.0], [0.0]])
    >>> tangent.tau
    array([0.128])
    """
    problem = Problem(a, check, da=da)
    if problem.stack:
        return problem.stack.jvp(qr_factored_jvp, check=check)
    with problem.library.context():
        dA, factors = problem.tangent(), problem.wy()
        tangent = factored_jvp(problem.ops, problem.checked(factors), dA)
        found = _finish(problem, _factored(problem, factors), *tangent)
        return Factored(*found[:3]), Factored(*found[3:])


def qr_factored_vjp(
    a: Any, *, check: bool = True
) -> tuple[Factored, Callable[[Any], Array]]:
    """Compute the factored form and its pullback.

    Parameters
    ----------
    a, check
        As in `qr_jvp`.

    Returns
    -------
    value : Factored
        The result of `qr_factored`.
    pullback : callable
        ``pullback((Y_bar, tau_bar, R_bar))`` returns the cotangent of `a`. None stands
        for zero. Entries on and above the diagonal of Y_bar, and below that of R_bar,
        have no effect.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> _, pullback = qd.qr_factored_vjp([[3.0], [4.0]])
    >>> pullback((None, [1.0], None))
    array([[ 0.128],
           [-0.096]])
    """
    problem = Problem(a, check)
    if problem.stack:
        return problem.stack.vjp(qr_factored_vjp, check=check)
    with problem.library.context():
        factors = problem.wy()
        return _as_factored(problem, factors), _pullback(problem, factors, factored=True)


def qr_wy(a: Any, *, check: bool = True) -> CompactWY:
    """Compute the QR factorisation in the compact WY form, ``Q = I - Y T Y^H``.

    These are the factors of LAPACK's ``geqrt`` with a single block, unpacked.

    Parameters
    ----------
    a : array_like, shape (..., m, n), Factored or CompactWY
        The matrix, or its factors, which are not computed again.
    check : bool, optional
        As in `qr`.

    Returns
    -------
    CompactWY
        Y, T and R.

    Examples
    --------
    >>> Y, T, R = qd.qr_wy([[3.0], [4.0]])
    >>> np.eye(2) - Y @ T @ Y.T
    array([[-0.6, -0.8],
           [-0.8,  0.6]])
    """
    problem = Problem(a, check, value_only=True)
    if problem.stack:
        return problem.stack.value(qr_wy, check=check)
    with problem.library.context():
        return _as_wy(problem, problem.wy())


def qr_wy_jvp(a: Any, da: Any, *, check: bool = True) -> tuple[CompactWY, CompactWY]:
    """Compute the compact WY form and its derivative in the direction `da`.

    Parameters
    ----------
    a, da, check
        As in `qr_jvp`.

    Returns
    -------
    value : CompactWY
        The result of `qr_wy`.
    tangent : CompactWY
        dY, dT and dR.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> _, (dY, dT, dR) = qd.qr_wy_jvp([[3.0], [4.0]], [[1.0], [0.0]])
    >>> dY[:, 0], dT
    (array([ 0. , -0.1]), array([[0.128]]))
    """
    problem = Problem(a, check, da=da)
    if problem.stack:
        return problem.stack.jvp(qr_wy_jvp, check=check)
    with problem.library.context():
        dA, factors = problem.tangent(), problem.wy()
        tangent = wy_jvp(problem.ops, problem.checked(factors), dA)
        found = _finish(problem, factors, *tangent)
        return CompactWY(*found[:3]), CompactWY(*found[3:])


def qr_wy_vjp(a: Any, *, check: bool = True) -> tuple[CompactWY, Callable[[Any], Array]]:
    """Compute the compact WY form and its pullback.

    Parameters
    ----------
    a, check
        As in `qr_jvp`.

    Returns
    -------
    value : CompactWY
        The result of `qr_wy`.
    pullback : callable
        ``pullback((Y_bar, T_bar, R_bar))`` returns the cotangent of `a`. None stands
        for zero. Entries on and above the diagonal of Y_bar, and below those of T_bar
        and R_bar, have no effect.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> _, pullback = qd.qr_wy_vjp([[3.0], [4.0]])
    >>> pullback((None, None, [[1.0]]))
    array([[-0.6],
           [-0.8]])
    """
    problem = Problem(a, check)
    if problem.stack:
        return problem.stack.vjp(qr_wy_vjp, check=check)
    with problem.library.context():
        factors = problem.wy()
        return _as_wy(problem, factors), _pullback(problem, factors, factored=False)


def from_geqrf(h: Any, tau: Any) -> Factored:
    """Unpack factors from the layout of LAPACK's ``geqrf``.

    Any sign convention is accepted, that of ``geqrfp`` included, and derivatives then
    follow it. A skipped reflection (tau = 0) becomes tau = 2 with its row of R negated,
    unless it is the last one of a real matrix with m <= n.

    Parameters
    ----------
    h : array_like, shape (..., m, n)
        R on and above the diagonal, and the Householder vectors below it.
        ``numpy.linalg.qr(mode="raw")`` returns the transpose of this.
    tau : array_like, shape (..., min(m, n))
        The coefficients of the reflections.

    Returns
    -------
    Factored
        Y, tau and R.

    Raises
    ------
    ValueError
        If the shapes disagree or the reflections are not orthogonal.

    Examples
    --------
    >>> h, tau = np.linalg.qr([[3.0], [4.0]], mode="raw")
    >>> qd.from_geqrf(h.T, tau).Y[:, 0]
    array([1. , 0.5])
    """
    operands = Operands({"h": h, "tau": tau})
    check_matrix("h", operands["h"])
    *batch, m, n = operands["h"].shape
    if tuple(operands["tau"].shape) != (*batch, min(m, n)):
        raise ValueError(
            f"tau has shape {tuple(operands['tau'].shape)}, but h of shape "
            f"{(*batch, m, n)} needs {(*batch, min(m, n))}: one entry per reflection."
        )
    if operands.is_stack():
        return Stack(operands).value(from_geqrf)
    library, is_complex = operands.library, operands.is_complex("h", "tau")
    plan = library.plan(operands["h"], bits=operands.least_bits("h", "tau"))
    with library.context():
        h, tau = operands.get("h", is_complex), operands.get("tau", is_complex)
        Y, tau, R, *_ = unpack(plan.ops, plan.load(h), plan.load_small(tau))
        if library.cheap_reads:
            factors = CompactWY(Y, t_factor(plan.ops, Y, tau), R)
            report(plan, "(h, tau)", factor_faults(plan, factors), 0, R)
        return Factored(*plan.finish(Y, tau, R))

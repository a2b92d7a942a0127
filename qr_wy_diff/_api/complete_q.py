"""The paper's results on the complete Q by themselves: `omega` and `complement_jvp`."""

from typing import Any

from .._core.checks import Fault, flag, report
from .._core.formulas import complement
from .._core.tolerances import HALF_THE_DIGITS, epsilon
from .._core.types import Array
from .arguments import broadcast_batches, check_matrix
from .operands import Operands
from .problem import Problem
from .stacks import Stack


def omega(a: Any, da: Any, *, check: bool = True) -> Array:
    """Compute the skew matrix with ``dQ = Q @ omega``, for the complete Q.

    Parameters
    ----------
    a, da, check
        As in `qr_jvp`.

    Returns
    -------
    array, shape (..., m, m)
        Exactly skew-symmetric, or skew-Hermitian for complex input.

    Raises
    ------
    RankDeficientError, ValueError
        As in `qr_jvp`.

    Examples
    --------
    >>> qd.omega([[3.0], [4.0]], [[1.0], [0.0]])
    array([[ 0.  , -0.16],
           [ 0.16,  0.  ]])
    """
    problem = Problem(a, check, da=da)
    problem.allow_square("omega")
    if problem.stack:
        return problem.stack.tangent(omega, check=check)
    with problem.library.context():
        dA = problem.tangent()
        Omega = complement.omega(problem.ops, problem.checked(problem.wy()), dA)
        return problem.library.finish(Omega)


def complement_jvp(q: Any, dq_thin: Any, *, check: bool = True) -> Array:
    """Compute the derivative of the last m - n columns of Q from that of the first n.

    Parameters
    ----------
    q : array_like, shape (..., m, m)
        A complete Q that is the product of n Householder reflections, none skipped.
    dq_thin : array_like, shape (..., m, n)
        The derivative of ``q[..., :n]``.
    check : bool, optional
        Test that `q` is such a product. For any other orthogonal matrix, one made of
        Givens rotations for instance, the formula gives a wrong answer.

    Returns
    -------
    array, shape (..., m, m - n)
        The derivative of ``q[..., n:]``.

    Raises
    ------
    ValueError
        If `q` is not a product of n reflections.

    Examples
    --------
    >>> qd.complement_jvp([[-0.6, -0.8], [-0.8, 0.6]], [[-0.128], [0.096]])
    array([[0.096],
           [0.128]])
    """
    operands = Operands({"q": q, "dq_thin": dq_thin})
    q, dq_thin = operands["q"], operands["dq_thin"]
    check_matrix("q", q)
    check_matrix("dq_thin", dq_thin)
    m, n = dq_thin.shape[-2:]
    if tuple(q.shape[-2:]) != (m, m) or n > m:
        raise ValueError(
            f"q has shape {tuple(q.shape)} and dq_thin has shape {tuple(dq_thin.shape)}. "
            "Pass the complete m x m Q, and the m x n derivative of its first n columns."
        )
    batch = broadcast_batches(
        {"q": tuple(q.shape[:-2]), "dq_thin": tuple(dq_thin.shape[:-2])}
    )
    if operands.is_stack():
        return Stack(operands).tangent(complement_jvp, check=check)
    library, is_complex = operands.library, operands.is_complex("q", "dq_thin")
    with library.context():
        plan = library.plan(q[..., :n])
        ops, xp = plan.ops, library.xp
        q, dq_thin = operands.get("q", is_complex), operands.get("dq_thin", is_complex)
        if n == m:
            return library.finish(ops.zeros((*batch, m, 0), q))
        Q_mn, dQ_mn = plan.load(q[..., :n]), plan.load(dq_thin)
        terms = complement.complement_from_q(ops, Q_mn)
        if check and 0 not in q.shape:
            (rebuilt,) = plan.finish(complement.rebuild_complement(ops, Q_mn, terms))
            error = library.compute(xp.max(xp.abs(q[..., n:] - rebuilt), axis=(-2, -1)))
            if n:
                gram = ops.inner(Q_mn, Q_mn) - ops.identity(Q_mn)
                error = error + ops.xp.max(ops.xp.abs(gram), axis=(-2, -1))
            wrong = ~(error <= epsilon(operands.least_bits("q")) ** HALF_THE_DIGITS)
            dQ_mn = report(plan, "q", flag(ops, wrong, Fault.NOT_REFLECTIONS), 0, dQ_mn)
        return plan.finish(complement.complement_jvp(ops, terms, dQ_mn))[0]

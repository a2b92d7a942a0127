"""What every route owes for every hard matrix."""

import os

import numpy as np
import scipy.linalg

from qr_wy_diff._backends.numpy import NUMPY

from ..common import adjoint, eps, pairing, random, select
from ..libraries import CuPy, NumPy, Torch
from .drivers import driver, is_refused
from .matrices import condition, direction, hard_matrices

RUN_ALL = bool(os.environ.get("QR_WY_DIFF_ALL_ROUTES"))
#: In units of eps, beyond four times LAPACK's own error on the same matrix.
ALLOWANCE = 16


def precise(x):
    """Return `x` in a precision in which the checks add no error of their own."""
    single = eps(x.dtype) > 1e-10
    return x.astype(np.promote_types(x.dtype, float if single else np.longdouble))


def factor_errors(a, Q, R):
    """Return the loss of orthogonality, and the worst relative residual of a column."""
    a, Q, R = precise(a), precise(Q), precise(R)
    loss = np.abs(adjoint(Q) @ Q - np.eye(Q.shape[1])).max()
    residuals, norms = (np.linalg.norm(x, axis=0) for x in (Q @ R - a, a))
    return np.array([loss, (residuals / np.where(norms, norms, 1)).max()], float)


def by_geqrt(a):
    """Return the thin factors from LAPACK's other QR, in its usual blocks of 32."""
    geqrt, gemqrt = scipy.linalg.get_lapack_funcs(("geqrt", "gemqrt"), (a,))
    (h, T, _), k = geqrt(min(32, *a.shape), a), min(a.shape)
    return gemqrt(h[:, :k], T, np.eye(len(a), k, dtype=a.dtype))[0], np.triu(h[:k])


def lapack_level(xp, a, columns):
    """Return the errors allowed, from the worst of the library's own LAPACK routines."""
    peers = [scipy.linalg.qr(a * columns, mode="economic")]
    is_long = len(a) > 2**14 and NUMPY.plan(a).route.name == "geqrt"
    # CuPy forms Q from Y and T, as geqrt does, and T has the errors of a long sum.
    if type(xp) in (NumPy, CuPy) and (min(a.shape) >= 256 or is_long):
        peers.append(by_geqrt(a * columns))
    if isinstance(xp, Torch):
        peers.append(xp.call(lambda x: tuple(xp.xp.linalg.qr(x)), a * columns))
    errors = np.max([factor_errors(a, Q, R / columns) for Q, R in peers], axis=0)
    return 4 * errors + ALLOWANCE * eps(a.dtype)


def in_double(a, da, signs):
    """Stand in for the 70-digit reference, with LAPACK and the textbook's derivative."""
    a, da = (x.astype(np.promote_types(x.dtype, float)) for x in (a, da))
    Q, R = np.linalg.qr(a)
    flips = np.where((R.diagonal().real < 0) == signs, 1, -1)
    Q, R = Q * flips, R * flips[:, None]
    k = len(R)
    B = scipy.linalg.solve_triangular(R[:, :k], da[:, :k].T, trans="T").T
    E = adjoint(Q) @ B
    rotation = (
        np.tril(E, -1) - adjoint(np.tril(E, -1)) + np.diag(E.diagonal() - E.diagonal().real)
    )
    rest = adjoint(Q) @ da[:, k:] - rotation @ R[:, k:]
    dR = np.hstack([(E - rotation) @ R[:, :k], rest])
    return {"Q": Q, "R": R}, {"Q": B + Q @ (rotation - E), "R": dR}, 1


def explicit_factors(form, value):
    """Return the Q and the R for which any form stands."""
    if form in ("reduced", "complete"):
        return value
    Y, middle, R = map(precise, value)
    if form == "wy":
        return np.eye(*Y.shape) - Y @ (middle @ adjoint(Y[: Y.shape[1]])), R
    Q = np.eye(*Y.shape, dtype=Y.dtype)
    for y, tau in zip(Y.T[::-1], middle[::-1], strict=True):
        Q -= np.outer(tau * y, y.conj() @ Q)
    return Q, R


def check_value(job, a, value, level):
    R = value[-1]
    if job.form == "apply_q":
        c, product = precise(job.operand(a)), precise(R)
        change = np.abs(adjoint(product) @ product - adjoint(c) @ c).max()
        assert change <= level[0] * (np.abs(c) ** 2).sum(0).max(), "Q is not unitary"
        return
    assert not np.tril(R, -1).any(), "R is not triangular"
    assert not R.diagonal().imag.any(), "the diagonal of R is not real"
    assert "positive" not in job.options or (R.diagonal().real >= 0).all(), (
        "R is not positive"
    )
    if job.form == "r":
        norms = np.linalg.norm(precise(a), axis=0)
        change = np.abs(adjoint(precise(R)) @ precise(R) - adjoint(precise(a)) @ precise(a))
        assert (change <= level.sum() * np.outer(norms, norms)).all(), "R^H R is not A^H A"
    else:
        errors = factor_errors(a, *explicit_factors(job.form, value))
        in_eps = (x / eps(a.dtype) for x in (errors, level))
        assert (errors <= level).all(), "orthogonality, residual: {} over {}".format(
            *in_eps
        )


def check_pivots(R, P):
    assert sorted(P) == list(range(len(P))), "P is no permutation"
    R = np.abs(R[: min(R.shape)]) / (np.abs(R).max() or 1)
    remainders = np.sqrt(np.cumsum(precise(R)[::-1] ** 2, axis=0))[::-1]
    slack = eps(R.dtype) ** 0.5
    best = np.triu(remainders).max(axis=1)
    assert (R.diagonal() >= best * (1 - slack) - slack).all(), (
        "a larger column was passed over"
    )


def check_derivative(job, a, da, value, tangent, reference, bound):
    """Compare each factor's tangent with that of `reference`. Return the bound used."""
    k = min(a.shape)
    # A pivot that is zero may have either sign. `positive` hides which one was taken.
    hidden = job.form == "apply_q" or "positive" in job.options
    signs = None if hidden else value[-1].diagonal().real < 0
    exact, moved, margin = reference(a, da, signs)
    assert margin > -bound, "a sign is not LAPACK's"
    sensitive = job.form not in ("reduced", "r")
    if hidden and sensitive and margin < 1e-2:
        return None
    if job.form == "apply_q":
        expected = (adjoint(moved["Q"]) @ job.operand(a),)
    else:
        expected = select(job.form, moved, exact, positive="positive" in job.options)
    loose = bound * (np.linalg.cond(exact["Y"][:k]) if sensitive else 1)
    pairs = [(x, y, loose) for x, y in zip(tangent, expected, strict=True)]
    if job.form != "apply_q":
        pairs[-1] = *pairs[-1][:2], bound
    if job.form == "complete":
        pairs.append((tangent[0][:, :k], expected[0][:, :k], bound))
    for i, (found, wanted, allowed) in enumerate(pairs):
        error = np.abs(found - wanted).max() / max(np.abs(wanted).max(), 1)
        assert error <= allowed, f"tangent {i} is off by {error / allowed:.1f} bounds"
    return loose


def check_singular(job, a, da, value, tangent, tall_q_error):
    """Check the results that the gauge leaves alone, in a direction that keeps the rank."""
    a, da, R, dR = map(precise, (a, da, value[-1], tangent[-1]))
    bound = eps(value[-1].dtype) ** 0.6
    half = adjoint(R) @ dR - adjoint(a) @ da
    size = np.linalg.norm(a) * np.linalg.norm(da)
    assert np.abs(half + adjoint(half)).max() <= bound * size, "d(R^H R) is wrong"
    if job.form != "r":
        Q, dQ = precise(value[0]), precise(tangent[0])
        rotation = adjoint(Q) @ dQ
        skew = np.abs(rotation + adjoint(rotation)).max()
        assert skew <= bound * max(np.abs(dQ).max(), 1), "dQ is not tangent"
        relative = bound + (tall_q_error if job.form == "reduced" else 0)
        allowed = relative * np.linalg.norm(da)
        if "independent" in job.options:
            # At full rank the terms cancel if the first column is far smaller than another.
            first = np.linalg.norm(dQ[:, 0]) * np.linalg.norm(R[0])
            allowed += ALLOWANCE * first * eps(value[-1].dtype)
        assert np.abs(dQ @ R + Q @ dR - da).max() <= allowed, "d(Q R) is wrong"
        bound += tall_q_error
    return bound


def check_adjoint(da, tangent, bars, a_bars, bound):
    for i, arrays in enumerate(zip(tangent, bars, a_bars, strict=True)):
        moved, bar, a_bar = map(precise, arrays)
        norms = [np.linalg.norm(x) for x in (moved, bar, a_bar, da)]
        size = max(norms[0], 1) * norms[1] + norms[2] * norms[3]
        gap = abs(pairing(bar, moved) - pairing(a_bar, da))
        assert gap <= bound * size / np.sqrt(da.size), f"pullback {i} is not the adjoint"


def check_matrix(xp, job, hard, da, bars, outcome, index, reference):
    """Check one matrix of the batch, after undoing the scales."""
    value, n = [x[index] for x in outcome.value], hard.a.shape[1]
    P = value.pop() if "pivoting" in job.options else np.arange(n)
    if "pivoting" in job.options:
        check_pivots(value[-1], P)
    columns = np.broadcast_to(hard.columns, n)[P].astype(hard.a.real.dtype)
    units = [1] * (len(value) - 1) + [1 if job.form == "apply_q" else columns]
    assert {x.dtype for x in value} == {hard.a.dtype}
    value = [x / unit for x, unit in zip(value, units, strict=True)]
    a, moved = hard.a[:, P], da[:, P]
    level = lapack_level(xp, a, columns)
    check_value(job, a, value, level)

    # Between clearly dependent and clearly independent, either verdict is right.
    cond, singular = condition(a) * eps(a.dtype), "allow_singular" in job.options
    dependent, independent = hard.dependent and cond > 0.1, cond < 1e-3
    # Columns of very different sizes count as dependent, as the manual says.
    sizes = np.abs(value[-1]).max(axis=0)
    alike = np.ptp(np.log2(columns)) == 0 and sizes.min() > 1e-4 * sizes.max()
    kept_apart = independent and alike and cond < eps(a.dtype) ** 0.45
    if "independent" in job.options:
        assert is_refused(outcome, index) != a[:, 0].any(), "the verdict on p is wrong"
        # The formula for dependent columns serves at any rank. A tall thin Q alone still
        # has to tell the rank.
        any_rank = job.form != "reduced" or len(a) <= n
        dependent = a[:, 0].any() and (any_rank or dependent or kept_apart)
        independent, singular = False, True
    elif singular:
        assert not is_refused(outcome, index), "refused in spite of allow_singular"
        independent = kept_apart
    elif dependent or independent:
        assert is_refused(outcome, index) == dependent, "the verdict on the rank is wrong"
    if outcome.refusal or not (independent or (dependent and singular)):
        return

    pairs = zip(outcome.tangent, units, strict=True)
    tangent = [x[index] / unit / hard.tangent for x, unit in pairs]
    a_bars = [x[index][:, P] * columns for x in outcome.a_bars]
    bars = [x * unit for x, unit in zip(bars, units, strict=True)]
    assert {x.dtype for x in (*outcome.tangent, *outcome.a_bars)} == {a.dtype}
    if dependent:
        # A tall Q follows nearly dependent columns only as well as they determine it.
        tall_q_error = cond if kept_apart and len(a) > n else 0
        bound = check_singular(job, a, moved, value, tangent, tall_q_error)
    else:
        # The inner products with Q add the error of a sum of m terms.
        bound = condition(a) * (level.max() + 2 * np.sqrt(len(a)) * eps(a.dtype))
        bound = check_derivative(job, a, moved, value, tangent, reference, bound)
    if bound is not None:
        check_adjoint(moved, tangent, bars, a_bars, bound)


def check_job(xp, job, shape, dtype, reference, names=None):
    """Run the job on each hard matrix, or those named: alone, or between good ones."""
    (*batch, m, n), run, failures = shape, driver(xp, job), {}
    matrices = hard_matrices((m, n), dtype)
    good, middle = matrices["well conditioned"], tuple(x // 2 for x in batch)
    bars = [random(x, dtype, 2) for x in job.shapes(m, n)]

    def scaled(hard):
        columns = np.asarray(hard.columns, hard.a.real.dtype)
        # With pivoting, the columns of R are in an order that is not known yet.
        unit = (
            1
            if job.form == "apply_q"
            else columns.max()
            if "pivoting" in job.options
            else columns
        )
        own = [*bars[:-1], bars[-1] / unit]
        return hard.a * columns, direction(hard) * columns * hard.tangent, *own

    for name in names or matrices:
        arrays = [np.broadcast_to(x, (*batch, *x.shape)).copy() for x in scaled(good)]
        for array, x in zip(arrays, scaled(matrices[name]), strict=True):
            array[middle] = x
        outcome = run(arrays[0], arrays[1], tuple(arrays[2:]))
        neighbour = [(good, (0,) * len(batch))] if batch else []
        for hard, index in (matrices[name], middle), *neighbour:
            own = [x[index] for x in arrays[2:]]
            try:
                check_matrix(xp, job, hard, direction(hard), own, outcome, index, reference)
            except AssertionError as error:
                failures[name if index == middle else f"beside {name}"] = error
    assert not failures, "".join(f"\n{name}: {error}" for name, error in failures.items())

"""What every route owes `lstsq` for every hard matrix."""

from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg

import qr_wy_diff as qd

from ..common import adjoint, eps, pairing, random
from ..least_squares import reference, unit_columns
from ..libraries import Jax, Torch
from .checks import ALLOWANCE, precise
from .designs import check_rank
from .matrices import direction, hard_matrices

#: In units of eps: more than the rounding level of any route.
HIGHEST_LEVEL = 1500


class System(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    da: np.ndarray
    db: np.ndarray
    x_bar: np.ndarray
    rss_bar: np.ndarray


def system(hard):
    """Return a problem with two right-hand sides, of which the second is in the range."""
    (m, n), dtype = hard.a.shape, hard.a.dtype
    columns = np.broadcast_to(hard.columns, n).astype(hard.a.real.dtype)
    size = np.abs(hard.a).max(0)
    inside = precise(hard.a) @ (random((n,), dtype, 3) / np.where(size, size, 1))
    b = np.c_[random((m,), dtype, 3) + 1, inside].astype(dtype)
    # This keeps dx and drss within the range of the type.
    opposed = hard.tangent != 1 and (hard.tangent > 1) != (columns[0] > 1)
    side = float(columns[0]) if opposed else 1.0
    return System(
        hard.a * columns,
        b * side,
        direction(hard) * columns * hard.tangent,
        random((m, 2), dtype, 4) * (side * hard.tangent),
        random((n, 2), dtype, 5) * (columns[:, None] / side),
        random((2,), hard.a.real.dtype, 6) / side**2,
    )


def _explicit(xp, a, b, da, db, x_bar, rss_bar):
    value, tangent = xp.call(qd.lstsq_jvp, a, b, da, db)
    pullback = xp.call(qd.lstsq_vjp, a, b)[1]
    return value, tangent, pullback((x_bar, None)), pullback((None, rss_bar))


def _in_torch(xp, a, b, da, db, *bars):
    torch, args = xp.xp, [xp.put(x).requires_grad_() for x in (a, b)]
    value = qd.lstsq(*args)
    pulled = [
        torch.autograd.grad(x, args, xp.put(bar), retain_graph=True)
        for x, bar in zip(value, bars, strict=False)
    ]
    pair = lambda a, b: qd.lstsq(a, b)[:2]  # noqa: E731
    tangent = torch.func.jvp(pair, xp.inputs((a, b)), xp.inputs((da, db)))[1]
    return [tuple(x.numpy(force=True) for x in xs) for xs in (value, tangent, *pulled)]


def _in_jax(jax, a, b, da, db, x_bar, rss_bar):
    def split(a, b):
        value = qd.lstsq(a, b)
        return value[:2], value

    _, forward, value = jax.linearize(split, a, b, has_aux=True)
    backward, zeros = jax.linear_transpose(forward, a, b), jax.numpy.zeros_like
    # JAX's complex cotangents are the conjugates of ours.
    pulled = backward((x_bar.conj(), zeros(rss_bar))), backward((zeros(x_bar), rss_bar))
    return value, forward(da, db), *jax.tree.map(jax.numpy.conj, pulled)


def driver(xp):
    """Return the function from a `System` to its value, tangent and two pullbacks."""
    if not isinstance(xp, Jax):
        return lambda *args: (_in_torch if isinstance(xp, Torch) else _explicit)(xp, *args)
    compiled = xp.optimised(lambda *args: _in_jax(xp.jax, *args))

    def strictly(*args):
        with xp.jax.numpy_dtype_promotion("strict"), xp.jax.numpy_rank_promotion("raise"):
            return xp.call(compiled, *args)

    return strictly


def norms(x):
    return np.linalg.norm(x, axis=0).astype(float)


def backward_error(a, b, x):
    """Return Karlson and Walden's estimate for each column, if a and b may both change."""
    a, b, x = (y.astype(np.promote_types(y.dtype, np.longdouble)) for y in (a, b, x))
    r, size = b - a @ x, np.hypot(norms(x), norms(b))
    U, s, V_H = np.linalg.svd(a.astype(complex), full_matrices=False)
    # Where s is rounding, it must cancel against itself.
    along = np.where(
        s[:, None] > 1e-8, V_H @ (adjoint(a) @ r), s[:, None] * (adjoint(U) @ r)
    )
    size = np.where(size, size, 1)
    return norms(along / np.hypot(s[:, None], norms(r) / size + 1e-300)) / size


def householder_error(xp, a, b):
    """Return the backward error of a solve by SciPy's QR, or by PyTorch's if worse."""
    peers = [scipy.linalg.qr(a, mode="economic")]
    products = [adjoint(peers[0][0]) @ b]
    if isinstance(xp, Torch):
        peers.append(xp.call(lambda x: tuple(xp.xp.linalg.qr(x)), a))
        products.append(xp.call(lambda Q, b: Q.mH @ b, peers[1][0], b))
    unit, scale = unit_columns(a)
    solutions = (
        scipy.linalg.solve_triangular(R, c)
        for (_, R), c in zip(peers, products, strict=True)
    )
    return max(backward_error(unit, b, x * scale[:, None]).max() for x in solutions)


def _few_rows(a, b, da, db):
    """Return a problem with the same solution and tangent. It is for single precision."""
    whole = precise(np.hstack([a, b, da, db]))
    if len(whole) <= 100:
        return a, b, da, db
    widths = np.cumsum([x.shape[1] for x in (a, b, da)])
    return np.hsplit(np.linalg.qr(whole, mode="r"), widths)


def check_system(xp, hard, problem, value, tangent=(), *pulled):
    """Check one problem, in the units in which the columns of a and b have norm one."""
    (m, n), unit_eps = hard.a.shape, eps(hard.a.dtype)
    x, rss, rank = value
    assert {y.dtype for y in (x, *tangent[:1], *chain(*pulled))} == {hard.a.dtype}
    assert {y.dtype for y in (rss, *tangent[1:])} == {hard.a.real.dtype}
    (a, columns), (b, sides) = unit_columns(problem.a), unit_columns(problem.b)
    units = columns[:, None] / sides
    s = np.linalg.svd(a, compute_uv=False)
    least, most = check_rank(problem.a, rank)

    level = (ALLOWANCE + np.sqrt(m) / 4) * unit_eps * max(s[0], 1)
    if rank == n:
        level += 4 * householder_error(xp, problem.a, b.astype(hard.a.dtype))
    elif rank < m:
        # Rounding is left of each dropped direction.
        level += 2 * s[rank] + min(m, HIGHEST_LEVEL) * unit_eps * s[0]
    x = x * units
    assert (backward_error(a, b, x) <= level).all(), "x is not backward stable"
    residual, size = norms(precise(b) - precise(a) @ x), 1 + norms(x)
    gap = np.abs(np.sqrt(rss) / sides - residual)
    assert (gap <= level * size).all(), "rss is not that of x"
    assert rank < m or not rss.any(), "independent rows leave a residual"

    # The rest needs a rank that is beyond doubt, and a problem that mpmath can solve.
    exact_rank = least == most and (hard.dependent or rank == min(m, n))
    if not (exact_rank and tangent) or n > 8 or (m > 100 and unit_eps < 1e-10):
        return
    exact = reference(*_few_rows(*problem[:4]), int(rank))
    cond = 1 / s[rank - 1] if rank else 1
    x_error = level * cond * (size + cond * residual)
    assert (norms(x - exact[0] * units) <= x_error).all(), "x is wrong"
    rate = np.abs(problem.da / columns).max() * np.sqrt(m * n)
    rate = max(rate, np.abs(problem.db / sides).max() * np.sqrt(m))
    dx, drss = (tangent[0] - exact[2]) / rate * units, (tangent[1] - exact[3]) / rate
    assert (norms(dx) <= 2 * cond * x_error).all(), "dx is wrong"
    assert (np.abs(drss) / sides**2 <= 2 * x_error).all(), "drss is wrong"

    bars = problem.x_bar, problem.rss_bar
    limits = (
        2 * cond * x_error * norms(bars[0] / units),
        2 * x_error * abs(bars[1]) * sides**2,
    )
    directions = precise(problem.da) / rate, precise(problem.db) / rate
    for bar, moved, found, limit in zip(bars, exact[2:], pulled, limits, strict=True):
        gap = pairing(precise(bar), moved / rate) - pairing(found, directions)
        assert abs(gap) <= limit.sum(), "a pullback is wrong"


def check_lstsq(xp, shape, dtype):
    """Solve with each hard matrix: alone, or else between good ones in a batch."""
    (*batch, m, n), run, failures = shape, driver(xp), {}
    matrices = hard_matrices((m, n), dtype)
    good, middle = matrices["well conditioned"], tuple(x // 2 for x in batch)
    beside = system(good)
    for name, hard in matrices.items():
        arrays = [np.broadcast_to(x, (*batch, *x.shape)).copy() for x in beside]
        for array, x in zip(arrays, system(hard), strict=True):
            array[middle] = x
        # With no derivative, NumPy may take a driver.
        alone = [qd.lstsq(*arrays[:2])] if isinstance(xp.put(good.a), np.ndarray) else []
        results = [*run(*arrays), *alone]
        neighbour = [(good, (0,) * len(batch))] if batch else []
        for one, index in (hard, middle), *neighbour:
            own = [tuple(x[index] for x in part) for part in (arrays, *results)]
            try:
                check_system(xp, one, System(*own[0]), *own[1:5])
                for value in own[5:]:
                    check_system(xp, one, System(*own[0]), value)
            except AssertionError as error:
                failures[name if index == middle else f"beside {name}"] = error
    assert not failures, "".join(f"\n{name}: {error}" for name, error in failures.items())

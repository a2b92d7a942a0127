"""What every route owes `lstsq` for weights and ridges that span the range of the type."""

from functools import cache

import numpy as np

import qr_wy_diff as qd

from ..common import eps, pairing, random
from ..libraries import Jax, Torch
from ..ridge import Ridge, direction, exact, examples, solve
from .checks import precise

#: In units of eps. The condition numbers, with the columns scaled, are below 30.
ALLOWANCE = 300


@cache
def hard_weights(shape, dtype):
    """Return by name each problem, with a direction that keeps its relative sizes."""
    (m, n), found = shape, examples(shape, dtype)
    a, b, w, each = found["ridge by column"]
    real = w.dtype.type
    most = real(np.finfo(dtype).max ** 0.8)
    falling = np.r_[
        np.ones(max(m // 2, min(m - 1, n + 2))), np.geomspace(0.1, 1 / most, m)
    ][:m]
    units = np.geomspace(most**-0.5, most**0.5, n).astype(real)
    found |= {
        "all large": Ridge(a, b, w * most, each * most),
        "all small": Ridge(a, b, w / most, each / most),
        "falling weights": Ridge(a, b, w * falling.astype(real), each),
        "rising weights": Ridge(a, b, w * falling[::-1].astype(real), each),
        "a tiny ridge": Ridge(a, b, w, np.asarray(1 / most)),
        "a huge ridge": Ridge(a, b, w, np.asarray(most**0.5)),
        "ridges from end to end": Ridge(
            a, b, w, each * np.r_[1 / most, most, np.ones(n - 2, real)]
        ),
        "columns in any units": Ridge(a * units, b, w, each * units**2),
        "a column far from zero": Ridge(
            a * np.r_[real(1e4), np.ones(n - 1, real)], b, w, each
        ),
    }
    cases = {}
    for name, (a, b, w, ridge) in found.items():
        problem = Ridge(a, b, w, np.asarray(ridge))
        da, db, dw, d_ridge = direction(problem)
        squares = w @ np.abs(precise(a)) ** 2
        d_ridge = d_ridge * np.maximum(ridge, squares if np.ndim(ridge) else squares.min())
        if m < n and np.ndim(ridge):  # Else it would change x by the ratio of the two.
            d_ridge = np.where(
                ridge > squares * 1e-20, direction(problem).ridge * ridge, d_ridge
            )
        tangent = da * np.abs(a).max(0), db, dw * w.max(), np.asarray(d_ridge, real)
        cases[name] = problem, Ridge(*tangent)
    return cases


@cache
def _expected(shape, dtype, name, in_weights):
    problem, tangent = hard_weights(shape, dtype)[name]
    if not in_weights:
        tangent = tangent._replace(w=0 * tangent.w, ridge=0 * tangent.ridge)
    return exact(problem), exact(problem, tangent)


def _explicit(xp, problem, tangent, bars):
    (a, b, w, ridge), put = xp.inputs(problem), xp.inputs
    options = {"sample_weight": w, "ridge": ridge}
    value, moved = xp.outputs(qd.lstsq_jvp(a, b, *put(tangent[:2]), **options))
    pullback = qd.lstsq_vjp(a, b, **options)[1]
    alone = (bars[0], None), (None, bars[1])
    return value[:2], moved, *(xp.call(pullback, x) for x in alone)


def _in_torch(xp, problem, tangent, bars):
    torch, args = xp.xp, [xp.put(x).requires_grad_() for x in problem]
    value = solve(*args)
    pulled = [
        torch.autograd.grad(x, args, xp.put(bar), retain_graph=True)
        for x, bar in zip(value, bars, strict=True)
    ]
    moved = torch.func.jvp(solve, *(xp.inputs(tuple(x)) for x in (problem, tangent)))[1]
    return [tuple(x.numpy(force=True) for x in xs) for xs in (value, moved, *pulled)]


def _in_jax(jax, problem, tangent, bars):
    value, forward = jax.linearize(solve, *problem)
    backward, zeros = jax.linear_transpose(forward, *problem), jax.numpy.zeros_like
    # JAX's complex cotangents are the conjugates of ours.
    pulled = backward((bars[0].conj(), zeros(bars[1]))), backward((zeros(bars[0]), bars[1]))
    return value, forward(*tangent), *jax.tree.map(jax.numpy.conj, pulled)


def _driver(xp):
    if isinstance(xp, Jax):
        compiled = xp.optimised(lambda *args: _in_jax(xp.jax, *args))
        return lambda *args: xp.call(compiled, *args)
    return lambda *args: (_in_torch if isinstance(xp, Torch) else _explicit)(xp, *args)


def _check(problem, tangent, bars, expected, value, moved, *pulled):
    """Check x in the units in which the stacked matrix has columns of norm one."""
    a, b, w, ridge = map(precise, problem)
    units = np.sqrt(w @ np.abs(a) ** 2 + ridge)[:, None]
    level, total = ALLOWANCE * eps(problem.a.dtype), w @ np.abs(b) ** 2
    for what, (x, rss), (true_x, true_rss) in zip(
        ("", "d"), (value, moved), expected, strict=True
    ):
        size = np.linalg.norm(units * true_x) + np.linalg.norm(units * expected[0][0])
        assert np.linalg.norm(units * (x - true_x)) <= level * size, f"{what}x is wrong"
        rss_size = total + abs(true_rss) + np.sqrt(total) * size
        assert (abs(rss - true_rss) <= level * rss_size).all(), f"{what}rss is wrong"
    limits = size * np.linalg.norm(bars[0] / units), abs(bars[1]) @ rss_size
    for bar, true, found, limit in zip(bars, expected[1], pulled, limits, strict=True):
        gap = pairing(precise(bar), true) - pairing(
            tuple(map(precise, found)), tangent[: len(found)]
        )
        assert abs(gap) <= level * limit, "a pullback is wrong"


def check_weights(xp, shape, dtype):
    """Solve each problem: alone, or else as each member of a batch."""
    (*batch, m, n), run, failures = shape, _driver(xp), {}
    in_weights, last = isinstance(xp, Jax | Torch), (-1,) * len(batch)

    def repeated(arrays):
        # In a batch, one ridge for all the columns needs an axis too.
        arrays = [np.broadcast_to(x, (*batch, *(x.shape or (1,)))).copy() for x in arrays]
        return tuple(arrays)

    for name, (problem, tangent) in hard_weights((m, n), dtype).items():
        a, _, w, ridge = map(precise, problem)
        units = np.sqrt((w @ np.abs(a) ** 2 + ridge) / w.max())[:, None]
        bars = (
            (random((n, 2), dtype, 5) * units).astype(dtype),
            (random((2,), seed=6) / w.max()).astype(problem.w.dtype),
        )
        found = run(*map(repeated, (problem, tangent, bars)))
        own = [tuple(x[last] for x in part) for part in found]
        try:
            assert (own[0][0].dtype, own[0][1].dtype) == (dtype, problem.w.dtype)
            _check(problem, tangent, bars, _expected((m, n), dtype, name, in_weights), *own)
        except AssertionError as error:
            failures[name] = error
    assert not failures, "".join(f"\n{name}: {error}" for name, error in failures.items())

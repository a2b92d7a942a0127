"""What the tests of nested transformations share: the sample, and the function inside.

A transformation here takes a function from 4 x 2 matrices to 4 x 2 matrices, and returns
another, so any two nest. ``nox -s pairs`` runs every pair.
"""

import importlib
import itertools
import os
import random as stdlib_random
from functools import partial

import pytest

import qr_wy_diff as qd

from .common import random

RUN_ALL = bool(os.environ.get("QR_WY_DIFF_ALL_PAIRS"))
SHAPE = (4, 2)
A, W = random(SHAPE), random(SHAPE, seed=1) / 2
_CORNER = float(A[3, 0])


def sample(names, count, always=()):
    pairs = list(itertools.product(names, repeat=2))
    if RUN_ALL:
        return pairs
    return list(dict.fromkeys([*always, *stdlib_random.Random(0).sample(pairs, count)]))


def ours_in(framework):
    """Return `ours` for a framework, given its name."""
    return partial(ours, importlib.import_module(f"qr_wy_diff.{framework}").qr)


def assert_refused_alike(run, framework, *others):
    """Require the framework's own kind of error. A later release may stop refusing."""
    try:
        run(theirs)
    except Exception as error:
        with pytest.raises((type(error), *others)):
            run(ours_in(framework))
    else:
        pytest.skip("this release does not refuse the pair")


def ours(spelled_qr, xp, a):
    """Use every differentiable function once, each with a weight of its own."""
    Q, R = spelled_qr(a)
    complete = qd.qr(a, "complete").Q
    Y, T, _ = factors = qd.qr_wy(a)
    tau = qd.qr_factored(a).tau
    terms = [
        xp.sin(Q) @ R,
        a @ qd.qr(a, "r", positive=True),
        complete[:, 2:] @ (complete[:, 2:].mT @ a**2),
        -Y @ T @ Y[:2].mT @ factors.R,
        a * tau[0],
        qd.apply_q(a, a**2, adjoint=True)[:2].sum(0)[None] * a,
        xp.cos(qd.qr(a, pivoting=True).Q[:, :1]) * a,
        *_singular_terms(xp, a),
        _least_squares(xp, a),
        *_ridges(xp, a),
    ]
    return _total(terms)


def _singular(xp, a):
    return xp.concatenate([a[:, :1], 2 * a[:, :1] * a[0, 1], xp.sin(a[:, 1:])], 1)


def _singular_terms(xp, a):
    Q, R = qd.qr(_singular(xp, a), allow_singular=True)
    # Its Gram matrix is that of the singular matrix still.
    stated = qd.qr(R, "r", independent=1)
    return xp.sin(Q @ R)[:, 1:], a @ (stated.mT @ stated)[1:, 1:]


def _least_squares(xp, a):
    x, rss, _ = qd.lstsq(xp.concatenate([a, a], 1), xp.cos(a))
    return a @ x[:2] * rss[None]


def _weights(xp, a):
    """Return weights and a ridge that depend on `a`. One weight is zero at the start."""
    return xp.concatenate([a[:3, 0] ** 2, (a[3:, 0] - _CORNER) ** 2]), 1 + a[0, 1] ** 2


def _ridges(xp, a):
    w, ridge = _weights(xp, a)
    tall = qd.lstsq(a, xp.cos(a), sample_weight=w, ridge=ridge, rcond=1e-9).x
    return a @ tall, qd.lstsq(a.mT, a[:2], sample_weight=w[2:], ridge=ridge).x


def _ridge_by_qr(xp, a, b, w, ridge):
    weighted = a.mT * w[None]
    Q, R = xp.linalg.qr(weighted @ a + ridge * xp.diag(1 + 0 * a[0]))
    rows, c = [], Q.mT @ weighted @ b
    for i in reversed(range(len(R))):
        rows.insert(
            0, (c[i] - sum(R[i, i + 1 + j] * x for j, x in enumerate(rows))) / R[i, i]
        )
    return xp.stack(rows)


def theirs(xp, a):
    """Compute the same through the framework's own thin QR, or with no QR at all."""
    (Q, R), S = xp.linalg.qr(a), _singular(xp, a)
    w, ridge = _weights(xp, a)
    fit = Q @ (Q.mT @ xp.cos(a))
    longer = xp.where((a[:, 0] ** 2).sum() > (a[:, 1] ** 2).sum(), a[:, :1], a[:, 1:])
    terms = [
        xp.sin(Q) @ R,
        a @ (R * xp.sign(xp.diagonal(R))[:, None]),
        a**2 - Q @ (Q.mT @ a**2),
        a - xp.concatenate([R, 0 * R]),
        a * (1 - Q[0, 0]),
        (Q.mT @ a**2).sum(0)[None] * a,
        xp.cos(xp.linalg.qr(longer)[0]) * a,
        xp.sin(S)[:, 1:],
        a @ (S.mT @ S)[1:, 1:],
        fit / 2 * ((xp.cos(a) - fit) ** 2).sum(0)[None],
        a @ _ridge_by_qr(xp, a, xp.cos(a), w, ridge),
        _ridge_by_qr(xp, a.mT, a[:2], w[2:], ridge),
    ]
    return _total(terms)


def _total(terms):
    return sum(term / (i + 3) for i, term in enumerate(terms))

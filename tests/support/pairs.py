"""What the tests of nested transformations share: the sample, and the function inside.

A transformation here takes a function from 4 x 2 matrices to 4 x 2 matrices, and returns
another, so any two nest. Set QR_WY_DIFF_ALL_PAIRS=1 to run every pair.
"""

import itertools
import os
import random as stdlib_random

import qr_wy_diff as qd

from .common import random

SHAPE = (4, 2)
A, W = random(SHAPE), random(SHAPE, seed=1) / 2


def sample(names, count, always=()):
    pairs = list(itertools.product(names, repeat=2))
    if os.environ.get("QR_WY_DIFF_ALL_PAIRS"):
        return pairs
    return list(dict.fromkeys([*always, *stdlib_random.Random(0).sample(pairs, count)]))


def ours(xp, a):
    """Use every differentiable function once, each with a weight of its own."""
    Q, R = qd.qr(a)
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
    ]
    return _total(terms)


def theirs(xp, a):
    """Compute the same through the framework's own thin QR."""
    Q, R = xp.linalg.qr(a)
    terms = [
        xp.sin(Q) @ R,
        a @ (R * xp.sign(xp.diagonal(R))[:, None]),
        a**2 - Q @ (Q.mT @ a**2),
        a - xp.concatenate([R, 0 * R]),
        a * (1 - Q[0, 0]),
        (Q.mT @ a**2).sum(0)[None] * a,
    ]
    return _total(terms)


def _total(terms):
    return sum(term / (i + 3) for i, term in enumerate(terms))

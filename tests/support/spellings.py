"""The inputs on which a spelling is compared with the framework's own function."""

import numpy as np

from .common import random

SHAPES = [(5, 3), (4, 4), (3, 5), (1, 1), (2, 3, 5, 2), (0, 3), (3, 0), (0, 4, 2)]


def reduced_columns(shape, dtype):
    """Return a batch in which LAPACK skips some reflections, or all."""
    (m, n), G = shape, random(shape, dtype)
    first, middle, zero_column = G.copy(), G.copy(), G.copy()
    first[1:, 0], first[0, 0] = 0, -2
    middle[2:, :3], middle[2, 2] = 0, 3
    zero_column[:, 0] = 0
    others = np.eye(m, n), -np.eye(m, n), np.triu(G.real), np.triu(G), 0 * G
    return np.stack([first, middle, zero_column, *others]).astype(dtype)


def kernel_trace(xp, qr, length):
    """Return the squared norm of Q^T K, where Q spans 8 samples of a Gaussian kernel K.

    Their rank is short of 8 in float32, but the result hardly depends on the rest of Q.
    """
    x, G = np.linspace(0, 1, 200), random((200, 8))
    squares, G = (xp.asarray(y, dtype=length.dtype) for y in ((x - x[:, None]) ** 2, G))
    K = xp.exp(-squares / length**2)
    return ((qr(K @ G)[0].T @ K) ** 2).sum()


def kernel_trace_derivative():
    """Return that of the squared norm of K itself at length 1, which is 13317.3."""
    squares = (np.linspace(0, 1, 200) - np.linspace(0, 1, 200)[:, None]) ** 2
    return (4 * squares * np.exp(-2 * squares)).sum()

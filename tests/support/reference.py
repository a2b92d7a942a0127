"""A textbook Householder QR in 70 digits, differentiated by central differences.

It shares no code and no formula with the package.
"""

from functools import cache

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 70
STEP = mp.mpf(10) ** -30


def _exact(x):
    return np.vectorize(lambda v: mp.mpmathify(v), otypes=[object])(
        x.astype(np.promote_types(x.dtype, float))
    )


def _adjoint(x):
    return np.vectorize(mp.conj, otypes=[object])(x).T


def _factorise(a, is_complex, signs=None):
    """`signs` says which pivots of R are negative, to keep a difference on one branch."""
    m, n = a.shape
    k = min(m, n)
    R, Q = a.copy(), _exact(np.eye(m))
    Y, T = _exact(np.zeros((m, k))), _exact(np.zeros((k, k)))
    for j in range(k):
        Y[j, j] = 1
        if j == m - 1 and not is_complex:
            break
        alpha = R[j, j]
        negative = mp.re(alpha) >= 0 if signs is None else signs[j]
        beta = mp.norm(list(R[j:, j])) * (-1 if negative else 1)
        Y[j + 1 :, j] = R[j + 1 :, j] / (alpha - beta)
        y, tau = Y[:, j : j + 1], (beta - alpha) / beta
        R = R - (y * mp.conj(tau)) @ (_adjoint(y) @ R)
        Q = Q - (Q @ y * tau) @ _adjoint(y)
        if j:
            T[:j, j : j + 1] = -(T[:j, :j] @ (_adjoint(Y[:, :j]) @ y)) * tau
        T[j, j] = tau
    return {"Q": Q, "R": np.triu(R[:k]), "Y": Y, "T": T, "tau": T.diagonal()}


def reference(a, da, signs=None):
    """Return dictionaries of the values and the tangents of Q, R, Y, T and tau."""
    is_complex = np.iscomplexobj(a)
    a, step = _exact(a), _exact(da) * STEP
    value = _factorise(a, is_complex, signs)
    signs = [mp.re(x) < 0 for x in value["R"].diagonal()]
    plus, minus = (_factorise(x, is_complex, signs) for x in (a + step, a - step))
    tangent = {name: (plus[name] - minus[name]) / (2 * STEP) for name in value}

    def rounded(parts):
        parts = {name: x.astype(complex) for name, x in parts.items()}
        return parts if is_complex else {name: x.real for name, x in parts.items()}

    return rounded(value), rounded(tangent)


@cache
def _from_bytes(shape, dtype, a, da, signs):
    return reference(*(np.frombuffer(x, dtype).reshape(shape) for x in (a, da)), signs)


def cached_reference(a, da, signs):
    """Return `reference`, and the smallest pivot relative to what is left of its column.

    That is negative if `signs` are not those of LAPACK's convention.
    """
    signs = None if signs is None else tuple(signs.tolist())
    value, tangent = _from_bytes(a.shape, a.dtype, a.tobytes(), da.tobytes(), signs)
    return value, tangent, min((x.real - 1 for x in value["tau"] if x), default=1)

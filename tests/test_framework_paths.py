"""The routes that JAX and PyTorch take for tall matrices and for many tiny ones."""

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import adjoint, assert_close, conditioned, eps, random
from .support.libraries import Jax, Torch

TALL = (20_000, 7)


def through_autodiff(library, a, bars, **options):
    """Return the factors, and the cotangent of `a` by the framework's reverse mode."""
    xp = library()
    if library is Jax:

        def both(a, bars):
            value, pullback = xp.jax.vjp(lambda x: tuple(qd.qr(x, **options)), a)
            return *value, pullback(tuple(x.conj() for x in bars))[0].conj()

        return xp.call(xp.jax.jit(both), a, bars)
    a = xp.put(a).requires_grad_()
    value = qd.qr(a, **options)
    a_bar = xp.xp.autograd.grad(value, a, xp.inputs(bars))
    return tuple(x.numpy(force=True) for x in (*value, *a_bar))


@pytest.mark.parametrize("library", [Jax, Torch])
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (TALL, "float32"),
        (TALL, "complex128"),
        ((70, 8, 4), "complex128"),
        ((70, 3, 4), "float64"),
        ((2, 40, 9, 6), "float64"),
        ((90, 40), "float64"),
    ],
    ids=str,
)
def test_against_numpy(library, shape, dtype):
    a = random(shape, dtype)
    value, pullback = qd.qr_vjp(a)
    bars = tuple(random(x.shape, dtype, 1) for x in value)
    found = through_autodiff(library, a, bars)
    assert_close(found, (*value, pullback(bars)), 2000 * eps(dtype))


@pytest.mark.parametrize("library", [Jax, Torch])
def test_hard_tall_matrices_stay_orthogonal(library):
    xp, groups = library(), np.arange(TALL[0]) % 7
    groups[:7] = 6
    top_heavy = random(TALL)
    top_heavy[:7] *= 1e9
    for a in conditioned(TALL, 1e12), np.eye(7)[groups], top_heavy, random(TALL) * 1e-170:
        Q, R = xp.call(qd.qr, a)
        assert_close((adjoint(Q) @ Q, Q @ R), (np.eye(7), a), 1e-13)
        assert_close(R, np.linalg.qr(a, "r"), 1e-4)


@pytest.mark.parametrize("library", [Jax, Torch])
@pytest.mark.parametrize("shape", [TALL, (70, 8, 4), (9, 4)], ids=str)
def test_singular_input(library, shape):
    a = random(shape)
    a[..., 1] = a[..., 0]
    xp = library()
    Q, R = xp.call(qd.qr, a)
    found = through_autodiff(library, a, (0 * Q, 2 * R), allow_singular=True)[2]
    assert_close(found, 2 * a)


def test_pytorch_results_may_be_written_to_and_are_then_refused():
    torch = pytest.importorskip("torch")
    a = torch.tensor(random((9, 4)), requires_grad=True)
    Q, _ = qd.qr(a)
    Q.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        Q.sum().backward()

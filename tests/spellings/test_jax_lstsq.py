"""``lstsq``, ``ormqr`` and ``householder_product`` beside JAX's own."""

from functools import partial

import numpy as np
import pytest

from ..support.common import (
    assert_close,
    central_difference,
    conditioned,
    eps,
    pairing,
    random,
)
from ..support.least_squares import of_rank, reference
from ..support.libraries import Jax

xp = Jax()
jax, jnp = xp.jax, xp.jax.numpy
spelling = pytest.importorskip("qr_wy_diff.jax")
ours, theirs = spelling.lstsq, jnp.linalg.lstsq


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert jax.typeof(x) == jax.typeof(y)
        tolerance = 300 * eps(y.dtype) if jnp.issubdtype(y.dtype, jnp.inexact) else 0
        np.testing.assert_allclose(x, y, tolerance, tolerance)


def assert_same_error(ours, theirs, *args):
    with pytest.raises(Exception) as expected:  # noqa: PT011
        theirs(*args)
    with pytest.raises(expected.type) as found:
        ours(*args)
    assert str(found.value)[:20] == str(expected.value)[:20]


@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        ((6, 3), (6,), "float32"),
        ((6, 3), (6, 2), "complex128"),
        ((4, 4), (4, 1), "complex64"),
        ((3, 6), (3, 2), "float64"),
        ((1, 1), (1,), "float64"),
        ((0, 3), (0,), "float32"),
        ((3, 0), (3, 2), "complex64"),
        ((3, 2), (3, 0), "float64"),
    ],
    ids=str,
)
def test_values_and_types(a, b, dtype):
    a, b = conditioned(a, 3, dtype) if all(a) else random(a, dtype), random(b, dtype)
    for numpy_resid in False, True:
        assert_same(*(f(a, b, numpy_resid=numpy_resid) for f in (ours, theirs)))


@pytest.mark.parametrize("rcond", [None, -1, 0, 0.5, np.float32(1e-3), jnp.array(1.0), 2])
def test_the_rank_is_that_of_jax(rcond):
    a = np.eye(6, 5) * [1, 0.5, 1e-9, 3 * eps(float), 1e-30]
    assert_same(
        ours(a, a.sum(1) + np.eye(6)[5], rcond), theirs(a, a.sum(1) + np.eye(6)[5], rcond)
    )


def test_a_low_rank_empties_the_residuals_of_numpy_and_a_traced_rcond_works():
    a, b = of_rank((6, 3), 2)[0], random((6,))
    assert_same(*(f(a=a, b=b, rcond=1e-9, numpy_resid=True) for f in (ours, theirs)))
    assert_same(jax.jit(ours)(a, b, 0.6), theirs(a, b, 0.6))


def test_other_input_is_converted_as_jax_converts_it():
    whole, weak = np.array([[1, 0], [1, 1], [0, 1]]), jnp.full((3, 1), 1.5)
    for a, b in (whole, whole > 0), (whole.astype("float32"), whole * 1j), (weak, weak):
        assert_same(ours(a, b), theirs(a, b))
    assert_same(*(f(np.full((3, 2), np.nan), whole) for f in (ours, theirs)))


@pytest.mark.parametrize(
    "args",
    [
        (np.ones(3), np.ones(3)),
        (np.ones((2, 3, 2)), np.ones((2, 3))),
        (np.ones((3, 2)), np.ones(2)),
        (np.ones((3, 2)), np.ones((3, 1, 1))),
        (np.ones((3, 2)), 1.0),
        ([[1.0], [2.0]], np.ones(2)),
        (np.ones((2, 2), "float16"),) * 2,
        (np.ones((3, 2)), np.ones(3), "tiny"),
    ],
)
def test_the_errors_are_those_of_jax(args):
    assert_same_error(ours, theirs, *args)


@pytest.mark.parametrize("rcond", [None, 0.2])
def test_the_hessian_of_every_result_where_jax_has_one(rcond):
    a, b = conditioned((5, 3), 10), random((5,))

    def hessian(lstsq):
        total = lambda *x: sum(jnp.sin(y).sum() for y in lstsq(*x, rcond))  # noqa: E731
        return jax.jit(jax.hessian(total, (0, 1)))(a, b)

    for x, y in zip(*(jax.tree.leaves(hessian(f)) for f in (ours, theirs)), strict=True):
        assert_close(np.asarray(x), np.asarray(y), 1e-10)


def test_the_gradient_where_jax_gives_nan():
    gradient = jax.jit(jax.grad(lambda a, b: ours(a, b)[0].sum() + ours(a, b)[1].sum()))
    b, low = random((4, 1)), np.eye(4, 2) * [1, 0]
    cases = [
        (np.eye(4, 2), random((4, 2)), 2),
        (*of_rank((4, 2), 1), 1),
        (low, low[::-1], 1),
    ]
    for a, da, rank in cases:
        expected = sum(x.sum() for x in reference(a, b, da, 0 * b, rank)[2:])
        assert pairing(np.asarray(gradient(a, b)), da) == pytest.approx(expected, 1e-10)


def test_no_result_needs_a_square_of_the_rows():
    like = [jax.ShapeDtypeStruct(x, "float32") for x in ((100_000, 50), (100_000,))]
    for function in ours, jax.grad(lambda *x: ours(*x)[0].sum() + ours(*x)[3].sum()):
        assert "100000x100000" not in jax.jit(function).lower(*like).as_text()


def test_it_maps_and_transposes():
    a, b = random((3, 5, 2)), random((3, 5))
    assert_same(jax.vmap(ours)(a, b), jax.vmap(theirs)(a, b))
    solutions = (lambda b, f=f: f(a[0], b)[0] for f in (ours, theirs))
    assert_same(*(jax.linear_transpose(f, b[0])(np.ones(2)) for f in solutions))


# The reflections


def product(a, taus):
    """Return the complete Q by its definition."""
    Q = np.eye(len(a), dtype=a.dtype)
    for i, tau in enumerate(taus):
        v = np.r_[np.zeros(i), 1, a[i + 1 :, i]]
        Q = Q - tau * np.outer(Q @ v, v.conj())
    return Q


def their_ormqr():
    return getattr(jax.lax.linalg, "ormqr", None) or pytest.skip("this JAX has no ormqr")


@pytest.mark.parametrize(
    ("shape", "k", "dtype"),
    [
        ((5, 3), 3, "float32"),
        ((5, 3), 2, "complex128"),
        ((2, 4, 4), 4, "complex64"),
        ((3, 5), 3, "float64"),
        ((4, 2), 0, "float64"),
        ((0, 4, 2), 2, "float64"),
    ],
    ids=str,
)
def test_products_have_the_values_and_types_of_jax(shape, k, dtype):
    (*batch, m, n), (h, taus) = shape, jnp.linalg.qr(random(shape, dtype), "raw")
    args = h.mT, taus[..., :k]
    if m >= n:
        assert_same(*(x.householder_product(*args) for x in (spelling, jax.lax.linalg)))
    for left, transpose in np.ndindex(2, 2) if k and 0 not in shape else ():
        c = random((*batch, m, 2) if left else (*batch, 2, m), dtype)
        options = {"left": bool(left), "transpose": bool(transpose)}
        assert_same(*(f(*args, c, **options) for f in (spelling.ormqr, their_ormqr())))


@pytest.mark.parametrize(
    "shapes",
    [
        ((2, 3), (2,)),
        ((3, 2), (3,)),
        ((3,), (1,)),
        ((2, 3, 2), (2,)),
        ((3, 2), (2,), (2, 2)),
        ((3, 2), (2,), (3,)),
    ],
    ids=str,
)
def test_the_errors_of_the_products_are_those_of_jax(shapes):
    pair = spelling.householder_product, jax.lax.linalg.householder_product
    pair = pair if len(shapes) == 2 else (spelling.ormqr, their_ormqr())
    assert_same_error(*pair, *map(np.ones, shapes))


@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_derivatives_at_any_reflections(dtype):
    args = random((5, 3), dtype), random((3,), dtype) * [1, 0, 1], random((2, 5), dtype)
    tangents = tuple(random(x.shape, dtype, 1) for x in args)

    def both(a, taus, c):
        right = spelling.ormqr(a, taus, c, left=False, transpose=True)
        return spelling.householder_product(a, taus), right

    def by_definition(t):
        a, taus, c = (x + t * dx for x, dx in zip(args, tangents, strict=True))
        return product(a, taus)[:, :3], c @ product(a, taus).conj().T

    value, found = xp.call(partial(jax.jvp, both), args, tangents)
    assert_close(value, by_definition(0))
    assert_close(found, central_difference(by_definition, 0, 1), 1e-8)
    pytest.importorskip("jax.test_util").check_grads(
        jax.jit(both), args, 2, ["rev"], eps=1e-6
    )


def test_least_squares_through_mode_raw_has_a_gradient_at_the_identity():
    def rss(a, b):
        h, taus = spelling.qr(a, "raw")
        return (spelling.ormqr(h.mT, taus, b, transpose=True)[2:] ** 2).sum()

    b = random((4, 1))
    found = np.asarray(jax.grad(rss)(np.eye(4, 2), b))
    assert_close(found, -2 * (b * [[0], [0], [1], [1]]) @ b[:2].T)

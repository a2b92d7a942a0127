"""Every form of the factorisation on every library, against the 70-digit reference."""

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import (
    DOUBLE,
    DTYPES,
    FORMS,
    SHAPES,
    adjoint,
    assert_close,
    case,
    eps,
    pairing,
    parts,
    pull,
    random,
    select,
)
from ..support.libraries import Dask
from ..support.reference import reference

pytestmark = pytest.mark.pairwise
every_form = pytest.mark.parametrize("form", FORMS)
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


def check_form(xp, form, a, da, value, tangent, tolerance, argument=None):
    """Check the value, the tangent and the pullback of each factor by itself."""
    argument = a if argument is None else argument
    expected, expected_tangent = select(form, value, value), select(form, tangent, value)
    found, found_tangent = xp.call(FORMS[form].jvp, argument, da)
    assert_close(found, expected, tolerance)
    assert_close(found_tangent, expected_tangent, tolerance)
    assert type(found) is type(found_tangent)
    assert {x.dtype for x in (*parts(found), *parts(found_tangent))} == {a.dtype}

    found, pullback = xp.call(FORMS[form].vjp, argument)
    assert_close(found, expected, tolerance)
    for i, exact in enumerate(expected_tangent):
        bar = random(exact.shape, a.dtype, 2)
        a_bar = pull(pullback, [bar if j == i else None for j in range(len(expected))])
        assert (a_bar.shape, a_bar.dtype) == (a.shape, a.dtype)
        size = np.linalg.norm(bar) * max(np.linalg.norm(exact), np.linalg.norm(da))
        assert abs(pairing(a_bar, da) - pairing(bar, exact)) <= tolerance * size


@every_form
@every_shape
@pytest.mark.parametrize("dtype", DTYPES)
def test_value_tangent_and_pullback(xp, form, shape, dtype):
    a, da, value, tangent = case(shape, dtype)
    assert_close(xp.call(FORMS[form].value, a), select(form, value, value), 20 * eps(dtype))
    check_form(xp, form, a, da, value, tangent, 40 * eps(dtype))


@pytest.mark.parametrize("dtype", DOUBLE)
def test_complement_by_itself(xp, dtype):
    a, da, value, tangent = case((7, 3), dtype)
    Q, dQ = value["Q"], tangent["Q"]
    assert_close(xp.call(qd.qr_jvp, a, da, "complete")[1].Q[:, 3:], dQ[:, 3:], 1e-14)
    assert_close(xp.call(qd.complement_jvp, Q, dQ[:, :3]), dQ[:, 3:], 1e-14)


@every_shape
@pytest.mark.parametrize("dtype", DOUBLE)
def test_omega(xp, shape, dtype):
    a, da, value, tangent = case(shape, dtype)
    omega = xp.call(qd.omega, a, da)
    assert_close(omega, adjoint(value["Q"]) @ tangent["Q"], 1e-14)
    assert np.array_equal(omega, -adjoint(omega))


REDUCED = {
    "eye(4, 2)": np.eye(4, 2),
    "real identity": np.eye(4),
    "complex identity": np.eye(3, dtype=complex),
    "wide identity": -np.eye(3, 5),
    "triangular": np.triu(random((7, 3))),
    "one column reduced": np.column_stack([np.eye(7)[0], random((7, 2))]),
    "zero pivot": random((7, 3)) * (1 - np.eye(7, 3) * [1, 0, 0]),
    "1 to 6, tall": np.arange(1.0, 7).reshape(3, 2),
    "1 to 6, wide": np.arange(1.0, 7).reshape(2, 3),
    "1 x 1": np.array([[2.0]]),
}


@pytest.mark.parametrize("form", ["complete", "wy"])
@pytest.mark.parametrize("name", REDUCED)
def test_special_matrices(xp, form, name):
    a = REDUCED[name]
    da = random(a.shape, a.dtype, 1)
    check_form(xp, form, a, da, *reference(a, da), 1e-13)


@pytest.mark.parametrize("form", ["positive", "factored", "wy"])
@pytest.mark.parametrize("given", [qd.qr_factored, qd.qr_wy])
@every_shape
def test_factors_in_place_of_the_matrix(xp, form, given, shape):
    a, da, value, tangent = case(shape, "float64")
    assert_close(xp.call(FORMS[form].value, given(a)), select(form, value, value))
    check_form(xp, form, a, da, value, tangent, 1e-13, argument=given(a))


@every_shape
@pytest.mark.parametrize("dtype", DOUBLE)
def test_from_geqrf(xp, shape, dtype):
    for a in random(shape, dtype), np.eye(*shape, dtype=dtype):
        h, tau = np.linalg.qr(a, mode="raw")
        assert_close(xp.call(qd.from_geqrf, h.T, tau), qd.qr_factored(a))


@every_form
@pytest.mark.parametrize("shape", [(7, 3), (3, 5)], ids=str)
def test_many_directions_and_many_cotangents(xp, form, shape):
    a, da = random(shape), random((2, *shape), seed=1)
    value, tangent = xp.call(FORMS[form].jvp, a, da)
    assert_close(value, FORMS[form].value(a))
    bars = [random((2, *x.shape), seed=2) for x in parts(value)]
    a_bar = pull(xp.call(FORMS[form].vjp, a)[1], bars)
    for i in range(2):
        assert_close(tuple(x[i] for x in parts(tangent)), FORMS[form].jvp(a, da[i])[1])
        assert_close(a_bar[i], pull(FORMS[form].vjp(a)[1], [x[i] for x in bars]))


@pytest.mark.parametrize("form", ["positive", "factored", "wy"])
@pytest.mark.parametrize("shape", [(7, 3), (3, 5)], ids=str)
def test_batches_broadcast(xp, form, shape):
    a, da = random((2, 1, *shape)), random((3, *shape), seed=1)
    value, tangent = xp.call(FORMS[form].jvp, a, da)
    bars = [random(x.shape, seed=2) for x in value]
    a_bar = pull(xp.call(FORMS[form].vjp, a)[1], bars)
    for i, j in np.ndindex(2, 3):
        single, single_tangent = FORMS[form].jvp(a[i, 0], da[j])
        assert_close(tuple(x[i, 0] for x in value), single)
        assert_close(tuple(x[i, j] for x in tangent), single_tangent)
        assert_close(
            a_bar[i, 0], pull(FORMS[form].vjp(a[i, 0])[1], [x[i, 0] for x in bars])
        )


@pytest.mark.parametrize("form", ["reduced", "positive", "factored", "wy"])
@pytest.mark.parametrize("shape", [(3, 0), (0, 3), (0, 0), (0, 4, 2)], ids=str)
def test_empty(xp, form, shape):
    a = np.zeros(shape)
    value, tangent = xp.call(FORMS[form].jvp, a, a)
    if form in ("reduced", "positive"):
        assert_close(value, np.linalg.qr(a, "reduced" if form == "reduced" else "complete"))
    assert_close(tangent, tuple(np.zeros_like(x) for x in value))
    assert pull(xp.call(FORMS[form].vjp, a)[1], value).shape == shape


@pytest.mark.parametrize("form", ["complete", "wy"])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("float32", 1e-20), ("float32", 1e25), ("float64", 1e150), ("complex128", 1e-200)],
)
def test_extreme_scales(xp, form, dtype, scale):
    a, da, value, tangent = case((7, 3), dtype)
    scale = 2.0 ** round(np.log2(scale))
    found = xp.call(FORMS[form].jvp, a * scale, da * scale)
    for result, exact in zip(found, (value, tangent), strict=True):
        result = (*result[:-1], result.R / scale)
        assert_close(result, select(form, exact, value), 40 * eps(dtype))


@pytest.mark.parametrize("form", ["complete", "wy"])
@every_shape
def test_constant_entries_of_cotangents_have_no_effect(xp, form, shape):
    value, pullback = xp.call(FORMS[form].vjp, random(shape))
    bars = {name: random(x.shape, seed=2) for name, x in value._asdict().items()}
    expected = pullback(tuple(bars.values()))
    for name in set(bars) - {"Q"}:
        below = np.tri(*bars[name].shape, -1, dtype=bool)
        bars[name][~below if name == "Y" else below] = np.nan
    assert_close(pullback(tuple(bars.values())), expected, 0)
    assert_close(pullback((None,) * len(bars)), np.zeros(shape), 0)


@every_shape
def test_tangents_have_the_exact_structure(xp, shape):
    a, da = random(shape), random(shape, seed=1)
    (Y, T, R), (dY, dT, dR) = xp.call(qd.qr_wy_jvp, a, da)
    assert np.array_equal(np.triu(Y), np.eye(*Y.shape))
    assert not np.triu(dY).any()
    for x in T, R, dT, dR:
        assert not np.tril(x, -1).any()


@pytest.mark.parametrize(
    "a",
    [np.array([[0.0, 1], [0, 2]]), np.zeros((7, 3)), np.ones((12, 9), np.float32)],
    ids=["zero column", "zeros", "ones"],
)
def test_rank_deficient_input_has_values_but_no_derivative(xp, a):
    Q, R = xp.call(qd.qr, a, "complete")
    assert_close(Q @ R, a, 20 * eps(a.dtype))
    assert_close(Q.T @ Q, np.eye(len(a)), 20 * eps(a.dtype))
    with pytest.raises(qd.RankDeficientError, match=f"column {int(a[0, 0])} "):
        xp.call(qd.qr_jvp, a, a)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(("shape", "where"), [((7, 3), (6, 1)), ((3, 5), (1, 4))])
def test_non_finite_input_has_no_derivative(xp, bad, shape, where):
    a = random(shape)
    a[where] = bad
    assert not np.isfinite(xp.call(qd.qr, a, "r")).all()
    with pytest.raises(ValueError, match="a contains NaN or infinity"):
        xp.call(qd.qr_wy_vjp, a)


def test_integers_and_lists_take_the_default_float(xp):
    a = np.array([[1, 2], [3, 4], [5, 7]])
    value, tangent = xp.call(qd.qr_jvp, a, [[1, 0], [0, 0], [0, 0.5]])
    expected = qd.qr_jvp(a * 1.0, np.array([[1, 0], [0, 0], [0, 0.5]]))
    assert_close((*value, *tangent), (*expected[0], *expected[1]), 100 * eps(value.Q.dtype))


def test_columns_of_mere_rounding_errors_are_reflected_stably(xp):
    a = random((7, 2) if isinstance(xp, Dask) else (400, 7, 2)) @ random((2, 4))
    Q, R = xp.call(qd.qr, a)
    assert_close((Q @ R, Q.mT @ Q), (a, np.broadcast_to(np.eye(4), R.shape)), 1e-14)

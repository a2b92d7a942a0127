"""Untidy input gives the result of clean input, and bad input a clear error."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import qr_wy_diff as qd

from ..support.common import FORMS, assert_close, conditioned, parts, pull, random
from ..support.libraries import CuPy, Dask, Strict

A = np.array([[1.0, 2, 0], [3, 4, 1], [5, 7, 2], [1, 0, 9], [2, 2, 3]])
DA = A[::-1].copy()


def unaligned(x):
    return np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape)


DISGUISES = {
    "Fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(np.repeat(x, 2, 0), 2, 1)[::2, ::2],
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda x: x.astype(">f8"),
    "unaligned": unaligned,
    "int8": lambda x: x.astype(np.int8),
    "big-endian uint64": lambda x: x.astype(">u8"),
    "list": np.ndarray.tolist,
    "matrix": lambda x: x.view(np.matrix),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("disguise", DISGUISES.values(), ids=DISGUISES)
def test_any_layout_or_type_of_array(form, disguise):
    value, tangent = FORMS[form].jvp(disguise(A), disguise(DA))
    assert_close(value, FORMS[form].value(A), 1e-14)
    assert_close(tangent, FORMS[form].jvp(A, DA)[1], 1e-14)
    assert all(type(x) is np.ndarray and x.dtype == float for x in parts(tangent))
    assert_close(qd.apply_q(A, disguise(DA)), qd.apply_q(A, DA), 1e-14)


def test_booleans_become_floats():
    assert_close(qd.qr(A > 2), qd.qr((A > 2) * 1.0), 0)


@pytest.mark.parametrize(
    ("a_type", "da_type", "expected"),
    [("f4", "f8", "f8"), ("f8", "f4", "f8"), ("f4", "i8", "f4"), ("f4", "c8", "c8")],
)
def test_the_highest_floating_type_wins(a_type, da_type, expected):
    value, tangent = qd.qr_jvp(A.astype(a_type), DA.astype(da_type))
    assert {x.dtype for x in (*value, *tangent)} == {np.dtype(expected)}
    assert_close(tangent, qd.qr_jvp(A, DA)[1], 1e-5)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("given", [np.asarray, qd.qr_wy, qd.qr_factored])
@pytest.mark.parametrize("shape", [(5, 1), (4, 4), (3, 5), (90, 70), (300, 4, 2)], ids=str)
def test_nothing_is_overwritten_or_shared(form, order, given, shape):
    a, da = given(random(shape).copy(order)), random(shape, seed=1).copy(order)
    bars = [x.copy(order) + 1 for x in parts(FORMS[form].value(a))]
    inputs = (*parts(a), da, *bars)
    before = tuple(x.copy() for x in inputs)

    value, pullback = FORMS[form].vjp(a)
    first = pull(pullback, bars)
    results = [*parts(value), *parts(FORMS[form].value(a))]
    results += [x for result in FORMS[form].jvp(a, da) for x in parts(result)]
    for x in results:
        x[...] = np.nan
    assert_close(inputs, before, 0)
    for x in parts(a):
        x[...] = np.nan
    assert_close(pull(pullback, bars), first, 0)


@pytest.mark.parametrize("order", "CF")
def test_apply_q_overwrites_nothing(order):
    a, c, da, dc = inputs = [random((5, 3), seed=i).copy(order) for i in range(4)]
    qd.apply_q_jvp(a, c, da, dc)
    _, pullback = qd.apply_q_vjp(a, c)
    first = pullback(dc)
    assert_close(tuple(inputs), tuple(random((5, 3), seed=i) for i in range(4)), 0)
    c[...] = np.nan
    assert_close(pullback(dc), first, 0)


DERIVATIVES = [
    *(lambda a, f=form, **k: f.jvp(a, np.ones_like(a), **k) for form in FORMS.values()),
    *(form.vjp for form in FORMS.values()),
    lambda a, **k: qd.apply_q_jvp(a, a, a, **k),
    lambda a, **k: qd.apply_q_vjp(a, a, **k),
    lambda a, **k: qd.omega(a, a, **k),
]


@pytest.mark.parametrize("derivative", DERIVATIVES)
def test_every_derivative_checks_the_rank(derivative):
    a = random((8, 8), "float32")
    a[:, 3:] = 0
    with pytest.raises(qd.RankDeficientError, match="column 3 "):
        derivative(a)
    derivative(a, check=False)


@pytest.mark.parametrize("batch", [(2, 3), (20, 30)])
def test_the_error_names_the_matrix_of_a_batch(batch):
    a = random((*batch, 5, 3))
    a[1, 2, :, 2] = a[1, 2, :, 0] - a[1, 2, :, 1]
    with pytest.raises(np.linalg.LinAlgError, match=r"index \(1, 2\).*column 2 ") as caught:
        qd.qr_jvp(a, a)
    assert type(pickle.loads(pickle.dumps(caught.value))) is qd.RankDeficientError


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("m", [4, 100, 200_000])
@pytest.mark.parametrize("scales", [1, (1e-12, 1e12, 1e-6)], ids=["plain", "scaled"])
def test_rank_test_is_sharp_and_ignores_scale(dtype, m, scales):
    scales = np.asarray(scales, dtype)
    a = conditioned((m, 3), 100, dtype)
    qd.qr_vjp(a * scales)
    a[:, 2] = 0.3 * a[:, 0]
    with pytest.raises(qd.RankDeficientError, match="column 2 "):
        qd.qr_vjp(a * scales)


@pytest.mark.parametrize("m", [20, 2000])
def test_a_small_difference_of_large_columns_is_dependent(xp, m):
    rng = np.random.default_rng(0)
    start, length = rng.integers(10**6, 2 * 10**6, m), rng.integers(1, 30, m)
    a = np.column_stack([start, start + length, length]).astype(float)
    if m > 20 and isinstance(xp, Dask):
        a = a[:40]
    with pytest.raises(qd.RankDeficientError, match="column 2 "):
        xp.call(qd.qr_vjp, a)


def test_only_the_first_k_columns_must_be_independent():
    a = np.array([[1.0, 2, 0, 1], [3, 4, 0, 3]])
    assert np.isfinite(qd.qr_jvp(a, a)[1].R).all()


def huge(*shape):
    return np.broadcast_to(np.int8(1), shape)


WY, FACTORED = qd.qr_wy(A), qd.qr_factored(A)
RAW = np.linalg.qr(A, mode="raw")
BAD = [
    (ValueError, "mode='raw' is not known", lambda: qd.qr(A, "raw")),
    (ValueError, "side='top' is not known", lambda: qd.apply_q(A, A, side="top")),
    (ValueError, r"a has shape \(5,\).*a\[:, None\]", lambda: qd.qr(A[:, 0])),
    (ValueError, r"a has shape \(\)", lambda: qd.qr(1.0)),
    (ValueError, "a is not rectangular", lambda: qd.qr([[1, 2], [3]])),
    (ValueError, r"da has shape \(1, 3\)", lambda: qd.qr_jvp(A, DA[:1])),
    (ValueError, r"da has shape \(3,\)", lambda: qd.qr_wy_jvp(A, DA[0])),
    (ValueError, r"a has \(2,\), da has \(3,\)", lambda: qd.qr_jvp([A] * 2, [DA] * 3)),
    (ValueError, r"c has shape \(3,\)", lambda: qd.apply_q(A, A[0])),
    (ValueError, "5 columns", lambda: qd.apply_q(A, A, side="right")),
    (ValueError, r"dc has shape \(5, 1\)", lambda: qd.apply_q_jvp(A, A, A, A[:, :1])),
    (ValueError, "do not broadcast", lambda: qd.apply_q_jvp(A, A, [A] * 2, [A] * 3)),
    (ValueError, "out_bar has shape", lambda: qd.apply_q_vjp(A, A)[1](A.T)),
    (ValueError, "R_bar has shape", lambda: qd.qr_vjp(A)[1]((A, A))),
    (ValueError, "close to underflow", lambda: qd.qr_jvp(A * 1e-310, DA)),
    (ValueError, "Scale the matrix up", lambda: qd.qr_vjp(A * 1e-310j)),
    (ValueError, "q has shape", lambda: qd.complement_jvp(A, DA)),
    (TypeError, r"one tuple, \(Q_bar, R_bar\)", lambda: qd.qr_vjp(A)[1](A)),
    (TypeError, "R_bar alone", lambda: qd.qr_vjp(A, "r")[1]((None, A[:3]))),
    (TypeError, "a has the unsupported dtype float16", lambda: qd.qr(A.astype("f2"))),
    (TypeError, "unsupported dtype", lambda: qd.qr(A.astype(object))),
    (TypeError, "unsupported dtype", lambda: qd.qr([["1", "2"]])),
    (TypeError, "unsupported dtype", lambda: qd.qr(A.astype("m8[s]"))),
    (TypeError, "da has the unsupported type NoneType", lambda: qd.qr_jvp(A, None)),
    (TypeError, "unsupported type csr", lambda: qd.qr(scipy.sparse.csr_array(A))),
    (TypeError, "masked", lambda: qd.qr(np.ma.masked_equal(A, 0))),
    (TypeError, "holds a masked", lambda: qd.qr(list(np.ma.masked_equal(A, 0)))),
    (TypeError, "a is a QR", lambda: qd.qr_wy(qd.qr(A[:3]))),
    (TypeError, "da is a CompactWY", lambda: qd.qr_jvp(A, WY)),
    (TypeError, "da is complex", lambda: qd.qr_jvp(qd.qr_wy(A.T), 1j * A.T)),
    (TypeError, "da is a array_api_strict", lambda: qd.qr_jvp(A, Strict().put(DA))),
    (TypeError, "Q_bar is a cupy", lambda: qd.qr_vjp(A)[1]((CuPy().put(A), None))),
    (ValueError, "a is 2147483648 x 1, too large", lambda: qd.qr(huge(2**31, 1))),
    (ValueError, "a is 65536 x 65536.*Dask", lambda: qd.qr(huge(2**16, 2**16))),
    (ValueError, "complete Q is.*apply_q", lambda: qd.qr(huge(10**6, 1), "complete")),
    (ValueError, "omega is.*apply_q", lambda: qd.omega(huge(10**6, 1), huge(10**6, 1))),
    (ValueError, r"a.T has shape \(2, 3\)", lambda: qd.qr(WY._replace(T=WY.T[:2]))),
    (ValueError, r"a.tau has shape", lambda: qd.qr(qd.Factored(*WY))),
    (ValueError, "Y is not unit lower", lambda: qd.qr(FACTORED._replace(Y=RAW[0].T))),
    (ValueError, "T is not upper", lambda: qd.qr(WY._replace(T=WY.T.T))),
    (ValueError, "R is not upper", lambda: qd.qr(WY._replace(R=WY.R.T))),
    (ValueError, "real diagonal", lambda: qd.qr(WY._replace(R=1j * WY.R))),
    (ValueError, "tau = 0", lambda: qd.qr_vjp(FACTORED._replace(tau=np.zeros(3)))),
    (ValueError, "orthogonal Q", lambda: qd.qr(FACTORED._replace(tau=FACTORED.tau * 0.9))),
    (ValueError, "orthogonal Q", lambda: qd.qr_vjp(WY._replace(T=np.diag(FACTORED.tau)))),
    (ValueError, "must be transposed", lambda: qd.from_geqrf(*RAW)),
    (ValueError, r"tau has shape \(2,\)", lambda: qd.from_geqrf(RAW[0].T, RAW[1][:2])),
]


@pytest.mark.parametrize(("kind", "message", "call"), BAD, ids=[row[1] for row in BAD])
def test_bad_input_names_its_cause(kind, message, call):
    with pytest.raises(kind, match=message):
        call()


def test_invalid_factors_on_every_library(xp):
    with pytest.raises(ValueError, match="orthogonal Q"):
        xp.call(qd.qr_wy_jvp, WY._replace(T=2 * WY.T), DA)


@pytest.mark.parametrize(
    "function",
    [qd.qr, qd.qr_factored, qd.qr_wy, lambda a, **k: qd.apply_q(a, np.ones(5), **k)],
)
def test_check_false_spares_the_plain_functions_their_test_of_factors(function):
    Y, T, R = qd.qr_wy(random((5, 3)))
    invalid = qd.CompactWY(Y, 2 * T, R)
    with pytest.raises(ValueError, match="do not give an orthogonal Q"):
        function(invalid)
    assert all(np.isfinite(x).all() for x in function(invalid, check=False))

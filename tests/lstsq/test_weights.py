"""`sample_weight` and `ridge` on every library, where they are constants."""

import tracemalloc

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, conditioned, eps, error, pairing, random
from ..support.least_squares import of_rank
from ..support.libraries import Dask, NumPy
from ..support.ridge import Ridge, direction, exact, examples, solve
from ..support.routes import by_route

SHAPES = [(7, 4), (4, 7)]


def everything(a, b, w, ridge, da, db, *bars, **options):
    """Return x, rss, their tangents, and the cotangents of a and b."""
    options |= {"sample_weight": w, "ridge": ridge}
    value, tangent = qd.lstsq_jvp(a, b, da, db, **options)
    return *value[:2], *tangent, *qd.lstsq_vjp(a, b, **options)[1](bars)


def by_stacking(a, b, w, ridge, da, db, *bars, **options):
    """Return the same from a plain problem, for one matrix."""
    (m, n), root = a.shape, np.sqrt(w * np.ones(len(a)))[:, None]
    a, b, da, db = (np.where(root > 0, x, 0) * root for x in (a, b, da, db))
    A = np.vstack([a, np.sqrt(ridge) * np.eye(n)])
    B, dA, dB = (np.pad(x, ((0, n), (0, 0))) for x in (b, da, db))
    (x, _, _), (dx, _) = qd.lstsq_jvp(A, B, dA, dB, **options)
    r, g = b - a @ x, 2 * (b - a @ x) * bars[1]
    a_bar, b_bar = qd.lstsq_vjp(A, B, **options)[1]((bars[0] - a.T @ g, None))
    drss = 2 * (r * (db - da @ x - a @ dx)).sum(0)
    return x, (r**2).sum(0), dx, drss, (a_bar[:m] - g @ x.T) * root, (b_bar[:m] + g) * root


def others(a, b):
    """Return the tangents and the cotangents for a problem."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shapes = a.shape, b.shape, (*batch, a.shape[-1], b.shape[-1]), (*batch, b.shape[-1])
    return tuple(random(x, seed=10 + i) for i, x in enumerate(shapes))


@pytest.mark.parametrize("name", examples((4, 7), "float64"))
@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", ["float64", "complex128"])
def test_against_high_precision(name, shape, dtype):
    problem = examples(shape, dtype)[name]
    tangent, bars = direction(problem, "ab"), (random((shape[1], 2), dtype), random((2,)))
    found, moved = everything(*problem, *tangent[:2], *bars), exact(problem, tangent)
    assert_close(found[:4], (*exact(problem), *moved))
    assert pairing(found[4:], tangent[:2]) == pytest.approx(pairing(bars, moved), 1e-11)
    assert (
        qd.lstsq(problem.a, problem.b, sample_weight=problem.w, ridge=problem.ridge).rank
        == shape[1]
    )


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", ["padding", "free intercept"])
@pytest.mark.pairwise
@pytest.mark.extended_if("jax-free")
def test_padding_may_hold_anything(xp, shape, name):
    a, b, w, ridge = examples(shape, "float64")[name]
    da, db, *bars = others(a, b)
    expected = by_stacking(a, b, w, ridge, da, db, *bars)
    a[1], b[1], da[1], db[1] = np.nan, [np.inf, 1e300], np.nan, np.nan
    assert_close(xp.call(everything, a, b, w, ridge, da, db, *bars), expected, 1e-11)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    "batches",
    [
        ((3,), (3,), (3,), (3,)),
        ((), (), (3,), ()),
        ((), (), (), (3,)),
        ((), (3,), (), ()),
        ((2, 1), (3,), (), (2, 1)),
        ((1,), (2, 1), (3,), ()),
    ],
    ids=str,
)
@pytest.mark.pairwise
@pytest.mark.extended_if("jax")
def test_batch_axes_broadcast(xp, shape, batches):
    (m, n), batch = shape, np.broadcast_shapes(*batches)
    cores = shape, (m, 2), (m,), (n if batches[0] else 1,)
    a, b, w, ridge = (random((*x, *y), seed=3) for x, y in zip(batches, cores, strict=True))
    args = (
        a,
        b,
        w**2,
        ridge**2 + 0.1,
        *others(a, b)[:2],
        random((*batch, n, 2)),
        random((*batch, 2)),
    )
    found = xp.call(everything, *args)
    rank = xp.call(
        lambda a, b, w, ridge: qd.lstsq(a, b, sample_weight=w, ridge=ridge), *args[:4]
    ).rank
    assert rank.shape == np.broadcast_shapes(batches[0], *batches[2:])
    expected = [np.zeros(x.shape) for x in found]
    for index in np.ndindex(batch):

        def own(x, core, index=index):
            axes = x.shape[: x.ndim - core]
            return tuple(
                np.minimum(index[len(index) - len(axes) :], np.array(axes, int) - 1)
            )

        one = (
            x[own(x, core)] for x, core in zip(args, (2, 2, 1, 1, 2, 2, 2, 1), strict=True)
        )
        for total, x in zip(expected, by_stacking(*one), strict=True):
            total[own(total, x.ndim)] += x
    assert_close(found, tuple(expected), 1e-10)


def test_numbers_lists_and_masks_follow_the_matrix(xp):
    a, b, mask = random((6, 2), "float32"), random((6,), "float32"), np.arange(6) > 1
    expected = np.linalg.solve(a[2:].T @ a[2:] + 2 * np.eye(2), a[2:].T @ b[2:])
    for w, ridge in (mask, np.float64(2)), (mask.tolist(), [2, 2]), (2 * mask, 4):
        x, rss = xp.call(solve, a, b, w, ridge)
        assert (x.dtype, rss.dtype, rss.shape) == ("float32", "float32", ())
        assert_close(x, expected, 1e-5)
    assert_close(xp.call(solve, a, b, 4, None)[1], 4 * qd.lstsq(a, b).rss, 1e-5)


@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (0, 4, 3), (0, 3, 4)], ids=str)
@pytest.mark.pairwise
@pytest.mark.extended_if("jax")
def test_empty_problems(xp, shape):
    a, b = random(shape), random((*shape[:-1], 2))
    w, ridge = np.full(shape[-2], 2.0), np.ones(shape[-1])
    x, rss, *_, a_bar, b_bar = xp.call(everything, a, b, w, ridge, *others(a, b))
    assert (x.shape, a_bar.shape, b_bar.shape) == (
        (*shape[:-2], shape[-1], 2),
        shape,
        b.shape,
    )
    assert not x.any()
    assert_close(rss, 2 * (b**2).sum(-2))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("ridge", [0, np.zeros(1), "zeros", np.full(1, 1e-40)], ids=str)
def test_no_ridge_gives_the_least_norm_at_any_rank(shape, ridge):
    (a, da), b = of_rank(shape, 2), random((shape[0], 2))
    w = np.r_[0, random((shape[0] - 1,)) ** 2]
    ridge, rest = (
        np.zeros(shape[1]) if isinstance(ridge, str) else ridge,
        (da, *others(a, b)[1:]),
    )
    found, expected = everything(a, b, w, ridge, *rest), by_stacking(a, b, w, 0, *rest)
    assert_close(found[:4], expected[:4], 1e-11)
    assert pairing(found[4:], rest[:2]) == pytest.approx(pairing(rest[2:], expected[2:4]))
    assert qd.lstsq(a, b, sample_weight=w, ridge=ridge).rank == 2


def test_rows_that_are_all_padding_give_zero():
    for shape in SHAPES:
        for ridge in None, 1.0:
            x, rss = solve(
                np.full(shape, np.nan), np.ones(shape[0]), np.zeros(shape[0]), ridge
            )
            assert not x.any()
            assert rss == 0


@pytest.mark.parametrize("shape", [(40, 3), (3, 40)], ids=str)
@pytest.mark.parametrize("ridge", [1e-3, 1e12])
def test_a_ridge_far_from_the_data_keeps_the_digits_of_float32(shape, ridge):
    a, b = random(shape, "float32") + 1, random((shape[0], 1), "float32") + 1
    problem = Ridge(a, b, np.ones(shape[0], "float32"), np.float32(ridge))
    assert error(solve(*problem)[0], exact(problem)[0]) < 10 * eps("float32")


def test_the_rss_beside_a_large_ridge_term_keeps_its_digits(xp):
    a = random((50, 3))
    problem = Ridge(a, a @ np.ones((3, 1)), np.ones(50), np.array(1e-8))
    assert xp.call(solve, *problem)[1] == pytest.approx(exact(problem)[1], rel=1e-4, abs=0)


@pytest.mark.parametrize("size", [5, 1e2, 1e5, 1e15])
@pytest.mark.parametrize("each", [False, True])
def test_a_wide_matrix_with_a_huge_column_in_float32(size, each):
    a, b = random((5, 12), "float32"), random((5, 1), "float32")
    a[:, 3] = size * np.array([0, 1, 1.5, 2, 2.5])
    problem = Ridge(a, b, np.ones(5, "float32"), np.full(12 if each else 1, 0.5, "float32"))
    units = np.linalg.norm(a, axis=0)[:, None]
    tangent = direction(problem, "ab")._replace(a=random(a.shape, "float32", 1) * units.T)
    x, _, dx, *_ = everything(*problem, *tangent[:2], None, None)
    assert error(units * x, units * exact(problem)[0]) < 1e-5
    assert error(units * dx, units * exact(problem, tangent)[0]) < 1e-5


@pytest.mark.parametrize("free", [3, 5, 6, 11])
@pytest.mark.parametrize("rank", [2, 5])
def test_a_wide_matrix_with_any_number_of_free_columns(free, rank):
    a, b = random((5, 12)), random((5, 2))
    a[:, :free] = of_rank((5, free), min(rank, free))[0]
    ridge = 1.0 * (np.arange(12) >= free)
    found, expected = (
        f(a, b, 1.0, ridge, *others(a, b)) for f in (everything, by_stacking)
    )
    assert_close(found[0], expected[0], 1e-11)
    assert np.allclose(found[1], expected[1])


@pytest.mark.parametrize("free", [False, True])
def test_a_wide_matrix_forms_nothing_n_by_n(free):
    a, b = conditioned((20, 30_000), 10), random((20, 1))
    ridge = np.r_[0.0, np.ones(29_999)] if free else 1.0
    rest = others(a, b)
    tracemalloc.start()
    x = everything(a, b, np.arange(20.0), ridge, *rest)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * a.nbytes
    assert_close(a.T @ (np.arange(20) * (b - a @ x)[:, 0]), ridge * x[:, 0], 1e-10)


@pytest.mark.parametrize("ridge", [0, 50.0])
def test_a_very_tall_matrix_with_gaps_keeps_its_route(ridge):
    a, b = random((70_000, 6)) + 3, random((70_000, 1))
    w = np.maximum(random((70_000,)), 0)
    args = a, b, w, ridge, *others(a, b)
    expected = by_stacking(*args)
    a[w == 0] = np.nan
    with by_route(NumPy(), "CholeskyQR in threads"):
        assert_close(everything(*args), expected, 1e-10)


@pytest.mark.parametrize("shape", [*SHAPES, (70_000, 6)], ids=str)
def test_later_writes_do_not_reach_the_pullback(shape):
    a, b, w, ridge = examples(shape, "float64")["free intercept"]
    bars = others(a, b)[2:]
    value, pullback = qd.lstsq_vjp(a, b, sample_weight=w, ridge=ridge)
    expected = pullback(bars)
    for x in a, b, w, ridge, value.x, value.rss:
        x[...] = 7
    assert_close(pullback(bars), expected, 0)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("name", ["sample_weight", "ridge"])
@pytest.mark.pairwise
@pytest.mark.extended_if("dask-cupy", "jax-ridge")
def test_a_bad_entry_is_refused_or_gives_nan(xp, shape, bad, name):
    given = np.ones(shape[name == "ridge"])
    given[1] = bad
    a, b, options = xp.put(random(shape)), xp.put(random(shape[:1])), {"ridge": 1.0}
    options[name] = xp.put(given)
    with pytest.raises(ValueError, match=f"^{name} has an entry that is negative, NaN or"):
        xp.outputs(qd.lstsq(a, b, **options))
    x, rss, rank = xp.outputs(qd.lstsq(a, b, check=False, **options))
    assert np.isnan([*x, rss]).all()
    assert rank == -1


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("name", ["a", "b", "sample_weight", "ridge"])
def test_the_error_names_the_argument_and_the_problem(shape, name):
    shapes = {
        "a": shape,
        "b": (shape[0], 1),
        "sample_weight": shape[:1],
        "ridge": shape[1:],
    }
    args = {k: random((3, *x)) ** 2 for k, x in shapes.items()}
    args[name][2, 0] = np.inf
    with pytest.raises(ValueError, match=f"^{name} at batch index 2 "):
        qd.lstsq(**args)


@pytest.mark.parametrize(
    ("kind", "message", "options"),
    [
        (ValueError, "ridge is -1", {"ridge": -1, "check": False}),
        (ValueError, "ridge is nan", {"ridge": np.float32("nan")}),
        (ValueError, "sample_weight is inf", {"sample_weight": np.inf}),
        (TypeError, "ridge is complex", {"ridge": 1j}),
        (TypeError, "ridge has the unsupported type str", {"ridge": "auto"}),
        (TypeError, "sample_weight is a masked", {"sample_weight": np.ma.ones(5)}),
        (ValueError, r"ridge has shape \(5,\).* each column", {"ridge": np.ones(5)}),
        (ValueError, r"weight has shape \(3,\).* each row", {"sample_weight": np.ones(3)}),
        (ValueError, "a batch of 5 problems", {"sample_weight": np.ones((5, 1))}),
        (ValueError, "a batch of 5 problems", {"sample_weight": np.ones((2, 5, 1))}),
        (
            ValueError,
            "do not broadcast",
            {"sample_weight": np.ones((2, 5)), "ridge": np.ones((3, 3))},
        ),
        (ValueError, "rtol and rcond are both given", {"rtol": 0.1, "rcond": 0.1}),
        (ValueError, "rcond is -1", {"rcond": -1}),
        (TypeError, "rcond is a list", {"rcond": [0.1]}),
    ],
)
def test_bad_arguments_name_their_cause(kind, message, options):
    a, b = random((5, 3)), random((5,))
    for call in qd.lstsq, qd.lstsq_vjp, lambda a, b, **k: qd.lstsq_jvp(a, b, a, **k):
        with pytest.raises(kind, match=message):
            call(a, b, **options)


def test_the_columns_of_a_lazy_b_share_the_weights():
    da = Dask().xp
    a, b, w = random((9, 2)), random((9, 12)), random((9,)) ** 2
    rest = others(a, b)
    found = everything(a, da.from_array(b, (9, 4)), w, 0.5, *rest)
    assert found[0].numblocks == (1, 3)
    assert_close(da.compute(*found), by_stacking(a, b, w, 0.5, *rest), 1e-11)

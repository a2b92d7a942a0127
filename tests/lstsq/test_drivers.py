"""The shorter ways to a solution on NumPy: drivers, wide matrices and a sampled step."""

from unittest.mock import patch

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._api import least_squares
from qr_wy_diff._backends.numpy.sweeps import Sweep
from qr_wy_diff._core.lstsq import rule

from ..support.common import DTYPES, assert_close, eps, random

SHAPES = [(100, 5), (4, 4), (1, 1), (3000, 12, 3), (200, 3, 3)]


def spying(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def solved(a, b):
    """Return the result, and whether a driver gave it."""
    with spying(least_squares, "System") as general:
        return qd.lstsq(a, b), not general.called


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_driver_gives_the_fields_of_the_general_path(shape, dtype):
    a = (random(shape, dtype) + 5 * np.eye(*shape[-2:]) + 3).astype(dtype)
    sides = [random((*shape[:-1], s), dtype, 1) for s in (1, 4)]
    for b in sides if len(shape) > 2 else [*sides, sides[0][:, 0]]:
        a.flags.writeable = b.flags.writeable = False
        (found, by_driver), expected = solved(a, b), qd.lstsq_vjp(a, b)[0]
        assert by_driver
        for x, y in zip(found, expected, strict=True):
            assert (type(x), x.dtype, x.shape) == (type(y), y.dtype, y.shape)
        assert_close(found[:2], expected[:2], 300 * eps(dtype))
        assert np.array_equal(found.rank, expected.rank)


@pytest.mark.parametrize("shape", [(100, 5), (300, 12, 3)], ids=str)
def test_a_driver_leaves_a_low_rank_and_bad_input_to_the_general_path(shape):
    a, b = random(shape), random((*shape[:-1], 1), seed=1)
    last = (-1,) * (len(shape) - 2)
    for name, x in ("a", a), ("b", b):
        for value in np.nan, np.inf:
            broken = x.copy()
            broken[last][-1, -1] = value
            with pytest.raises(ValueError, match=f"^{name} .*NaN"):
                qd.lstsq(**{"a": a, "b": b, name: broken})
    a[last][:, 2] = a[last][:, 0] / 3 + a[last][:, 1]
    found, by_driver = solved(a, b)
    assert not by_driver
    assert found.rank[last] == shape[-1] - 1
    assert_close(found.x, np.linalg.pinv(a) @ b, 1e-12)


@pytest.mark.parametrize("shape", [(100, 5), (300, 12, 3)], ids=str)
@pytest.mark.parametrize("size_of_a", [1e-300, 1e-160, 1e-100, 1e100, 1e160, 1e300])
def test_a_driver_at_the_ends_of_the_range(shape, size_of_a):
    a, b = random(shape), random((*shape[:-1], 1), seed=1)
    for size_of_b in (1e-300, 1e-250, 1) if size_of_a < 1 else (1, 1e100):
        x = qd.lstsq(a * size_of_a, b * size_of_b).x
        assert_close(x / (size_of_b / size_of_a), np.linalg.pinv(a) @ b, 1e-13)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_small_columns_that_do_not_matter_cost_no_second_factorisation(dtype):
    a, b = random((4, 3000), dtype), random((4,), dtype, 1)
    a[:, 10::3] *= np.geomspace(1e-12, 1, 997).astype(dtype)
    a[:, 5] = 0
    # Each coefficient is its column times one vector, and so has all its digits.
    exact = a.astype(np.promote_types(dtype, float))
    y = np.linalg.solve(exact @ exact.conj().T, b)
    for order, again in (slice(None), False), (np.roll(np.arange(3000), -10), True):
        with spying(rule, "at_any_rank") as fallback:
            x = qd.lstsq(a[:, order], b).x
        assert fallback.called == again
        columns = exact[:, order].conj().T
        assert (abs(x - columns @ y) <= 100 * eps(dtype) * (abs(columns) @ abs(y))).all()


def test_small_columns_that_a_row_needs_are_solved_for_in_their_own_units():
    a, b = 1e-8 * random((3, 50)), random((3,), seed=1)
    a[:, :10] = random((3, 2), seed=2) @ random((2, 10), seed=3)
    with spying(rule, "at_any_rank") as fallback:
        assert qd.lstsq(a, b).rank == 3
    assert fallback.called


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("shape", [(66_000, 8), (26_000, 92)], ids=str)
def test_a_sample_of_the_rows_saves_a_pass_unless_it_misleads(shape, dtype):
    a = ((random(shape, dtype) + 3) * np.geomspace(1e-3, 10, shape[1])).astype(dtype)
    # The sample misses this row.
    for outlier, passes in (1, 1), (1e5, 3):
        a[shape[1] + 1, 2] *= outlier
        with spying(Sweep, "products") as sweeps:
            Q, R = qd.qr(a)
        heights = [call.args[1][0][0].X.shape[0] for call in sweeps.call_args_list]
        assert heights.count(shape[0] - shape[1]) == passes
        whole = Q.astype(complex) @ R
        error = np.linalg.norm(whole - a, axis=0) / np.linalg.norm(whole, axis=0)
        assert (error < 10 * eps(dtype)).all()
        assert_close(Q.conj().T.astype(complex) @ Q, np.eye(shape[1]), 30 * eps(dtype))

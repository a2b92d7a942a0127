"""Errors against the 70-digit reference, as the condition number grows."""

from functools import cache

import numpy as np
import pytest

import qr_wy_diff as qd

from .support.common import (
    DOUBLE,
    FORMS,
    adjoint,
    assert_close,
    conditioned,
    eps,
    pairing,
    random,
    select,
)
from .support.libraries import LIBRARIES
from .support.reference import reference


@cache
def hard_case(shape, cond, dtype, direction):
    a = conditioned(shape, cond, dtype)
    # A direction inside the range of A has a small dA R^-1, which careless solves lose.
    da = random(shape, dtype) if direction == "random" else a @ random(shape[1:] * 2, dtype)
    if direction != "random":
        da = da + random(shape, dtype) * 1e-3 / cond
    return a, da, *reference(a, da)


@pytest.mark.parametrize("library", ["numpy", "strict", "dask"])
@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("cond", [1e4, 1e6, 1e8, 1e10, 1e12])
@pytest.mark.parametrize(
    ("shape", "direction"),
    [((12, 5), "random"), ((12, 5), "in range"), ((5, 5), "random"), ((4, 6), "random")],
    ids=str,
)
def test_error_is_within_ten_cond_eps(library, dtype, cond, shape, direction):
    xp, bound = LIBRARIES[library](), 10 * cond * eps(dtype)
    a, da, value, tangent = hard_case(shape, cond, dtype, direction)
    if direction == "in range":
        bound *= 5  # Most of dA R^-1 goes into dR, and dQ is the smaller remainder.
    for form in "reduced", "complete", "factored", "wy":
        exact = select(form, tangent, value)
        assert_close(xp.call(FORMS[form].jvp, a, da)[1], exact, bound)
        if direction == "random":
            pullback = xp.call(FORMS[form].vjp, a)[1]
            for i, part in enumerate(exact):
                a_bar = pullback(tuple(x if j == i else None for j, x in enumerate(exact)))
                size = np.linalg.norm(a_bar) * np.linalg.norm(da)
                assert abs(pairing(a_bar, da) - pairing(part, part)) <= bound * size
    Q, dQ, y = value["Q"], tangent["Q"], random(shape[:1], dtype)
    assert_close(xp.call(qd.omega, a, da), adjoint(Q) @ dQ, bound)
    assert_close(xp.call(qd.apply_q_jvp, a, y, da, adjoint=True)[1], adjoint(dQ) @ y, bound)


@pytest.mark.parametrize("form", ["complete", "wy"])
def test_scaling_the_columns_costs_no_accuracy(xp, form):
    a, da, value, tangent = hard_case((12, 5), 10, "float64", "random")
    scales = 2.0 ** np.array([-300, 200, 0, -100, 400])
    *rest, dR = xp.call(FORMS[form].jvp, a * scales, da * scales)[1]
    assert_close((*rest, dR / scales), select(form, tangent, value), 100 * eps(float))

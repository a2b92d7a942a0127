"""Errors against the 70-digit reference, as the condition number and the scales grow."""

from functools import cache
from itertools import product

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import (
    DOUBLE,
    DTYPES,
    FORMS,
    adjoint,
    assert_close,
    conditioned,
    eps,
    pairing,
    random,
    select,
)
from ..support.libraries import LIBRARIES, Dask
from ..support.reference import reference
from ..support.routes import by_route

TALL, SQUARE, WIDE = ((shape, "random") for shape in [(12, 5), (5, 5), (4, 6)])
IN_RANGE = (12, 5), "in range"
PROBLEMS = [TALL, IN_RANGE, SQUARE, WIDE]


@cache
def hard_case(shape, cond, dtype, direction):
    a = conditioned(shape, cond, dtype)
    # A direction inside the range of A has a small dA R^-1, which careless solves lose.
    da = random(shape, dtype) if direction == "random" else a @ random(shape[1:] * 2, dtype)
    if direction != "random":
        da = da + random(shape, dtype) * 1e-3 / cond
    return a, da, *reference(a, da)


def conditions(dtype):
    return [1e1, 1e2, 1e3, 1e4] if eps(dtype) > 1e-10 else [1e4, 1e6, 1e8, 1e10, 1e12]


def check_errors(xp, shape, direction, dtype, conds):
    """Check one matrix, or a batch with a matrix for each entry of `conds`."""
    conds = np.asarray(conds)
    cases = [hard_case(shape, cond, dtype, direction) for cond in conds.ravel().tolist()]
    bounds = 10 * conds * eps(dtype)
    if direction == "in range":
        bounds = 5 * bounds  # Most of dA R^-1 goes into dR, and dQ is the remainder.

    def stack(arrays):
        return np.reshape(arrays, conds.shape + arrays[0].shape)

    def check(found, exact):
        assert found.dtype == dtype
        for i in np.ndindex(conds.shape):
            assert_close(found[i], exact[i], bounds[i])

    a, da = (stack([case[i] for case in cases]) for i in (0, 1))
    for form in "reduced", "complete", "factored", "wy":
        selected = (select(form, tangent, value) for _, _, value, tangent in cases)
        exact = [stack(part) for part in zip(*selected, strict=True)]
        for found, part in zip(xp.call(FORMS[form].jvp, a, da)[1], exact, strict=True):
            check(found, part)
        if direction == "random":
            pullback = xp.call(FORMS[form].vjp, a)[1]
            for part in exact:
                a_bar = pullback(
                    tuple(x.astype(dtype) if x is part else None for x in exact)
                )
                for i in np.ndindex(conds.shape):
                    size = np.linalg.norm(a_bar[i]) * np.linalg.norm(da[i])
                    gap = pairing(a_bar[i], da[i]) - pairing(part[i], part[i])
                    assert abs(gap) <= bounds[i] * size
    Q, dQ = (stack([case[i]["Q"] for case in cases]) for i in (2, 3))
    y = random((shape[0], 1), dtype)
    check(xp.call(qd.omega, a, da), adjoint(Q) @ dQ)
    check(xp.call(qd.apply_q_jvp, a, y, da, adjoint=True)[1], adjoint(dQ) @ y)


@pytest.mark.parametrize(
    ("library", "dtype"),
    [*product(["numpy"], DTYPES), *product(["strict", "dask"], DOUBLE)],
)
@pytest.mark.parametrize(("shape", "direction"), PROBLEMS, ids=str)
@pytest.mark.slow
@pytest.mark.extended_if("dask")
def test_error_is_within_ten_cond_eps(library, dtype, shape, direction):
    for cond in conditions(dtype):
        check_errors(LIBRARIES[library](), shape, direction, dtype, cond)


@pytest.mark.parametrize("problem", [TALL, IN_RANGE], ids=str)
def test_error_in_single_precision_on_every_library(xp, problem):
    check_errors(xp, *problem, "float32", 1e4)


@pytest.mark.parametrize(
    ("library", "route"),
    [
        ("numpy", "column loop"),
        ("numpy", "stacked geqrf"),
        ("strict", "linalg.qr"),
        ("cupy", "column loop"),
        ("jax", "column loop"),
        ("numpy", "one by one"),
        ("torch", "geqrf"),
    ],
)
@pytest.mark.extended_if("jax")
def test_error_of_each_matrix_of_a_batch(library, route):
    xp = LIBRARIES[library]()
    with by_route(xp, route, force=True):
        for problem, dtype in (
            (TALL, "float32"),
            (IN_RANGE, "float32"),
            (WIDE, "complex128"),
        ):
            check_errors(xp, *problem, dtype, conditions(dtype))


@pytest.mark.parametrize("form", ["complete", "wy"])
def test_scaling_the_columns_costs_no_accuracy(xp, form):
    a, da, value, tangent = hard_case((12, 5), 10, "float64", "random")
    scales = 2.0 ** np.array([-300, 200, 0, -100, 400])
    *rest, dR = xp.call(FORMS[form].jvp, a * scales, da * scales)[1]
    assert_close((*rest, dR / scales), select(form, tangent, value), 100 * eps(float))


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_scaling_the_columns_of_a_batch_costs_no_accuracy(xp, dtype):
    """A pivoted LU in place of a triangular solve loses hundreds of eps here.

    Powers of two scale the exact result exactly. So the unscaled matrices, taken one at a
    time in double precision, give the expected values.
    """
    shape = (64, 32) if isinstance(xp, Dask) else (32, 64, 32)
    a, da = random(shape, dtype), random(shape, dtype, 1)
    powers = np.random.default_rng(0).integers(-20, 21, (*shape[:-2], 1, 32))
    scales, double = (2.0**powers).astype(dtype), np.promote_types(dtype, float)
    for form in FORMS["reduced"], FORMS["wy"]:
        *bars, R_bar = (random(x.shape, dtype, 2) for x in form.value(a))
        a_bar = xp.call(form.vjp, a * scales)[1]((*bars, R_bar / scales)) * scales
        *rest, dR = xp.call(form.jvp, a * scales, da * scales)[1]
        for i in np.ndindex(shape[:-2]):
            one = a[i].astype(double)
            expected = form.vjp(one)[1](tuple(x[i] for x in (*bars, R_bar)))
            assert_close(a_bar[i], expected, 20 * eps(dtype))
            found = tuple(x[i] for x in (*rest, dR / scales))
            assert_close(found, form.jvp(one, da[i])[1], 20 * eps(dtype))

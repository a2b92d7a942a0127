"""The checks of results, the most telling first. One may return what it has measured."""

from functools import partial

import numpy as np
import scipy.optimize

import qr_wy_diff as qd
from qr_wy_diff._backends import library_for

from ..support import batches
from ..support.common import assert_close, eps, error, pairing, parts, random
from ..support.conformance.checks import check_job, factor_errors, in_double
from ..support.conformance.designs import check_designs
from ..support.conformance.drivers import Job, driver
from ..support.conformance.least_squares import check_lstsq
from ..support.conformance.weights import check_weights
from ..support.jobs import FITS, LAYERS, START, T, curves, decays, in_float32
from ..support.libraries import Dask, NumPy
from ..support.reference import cached_reference
from .environment import is_installed

#: The hard matrices that are worth their time at a large size.
TELLING = (
    "Gaussian",
    "condition eps^-0.5",
    "rows of any weight",
    "graded columns",
    "near overflow",
    "near underflow",
    "repeated column",
    "intercept and indicators",
    "triangular",
)


def blocked_qr(shape, dtype, xp):
    check_job(xp, Job("reduced"), xp.size(shape, (40, 8)), dtype, in_double, TELLING)


def rounding_levels(dtype, xp):
    """Measure what is left of a constant column beside another, which decides the rank."""
    found = []
    for shape in xp.size([(1000,), (100_000,), (3_000_000,), (64, 256)], [(300,), (9, 30)]):
        a = xp.put(np.ones((*shape, 1), dtype) * np.array([0.3, 0.09, 0.7, 1], dtype))
        R = xp.compile(partial(qd.qr, mode="r"))(a)
        level = library_for(a).plan(a).rounding(R).noise / eps(dtype)
        R = np.abs(xp.get(R))
        left = (np.linalg.norm(R[..., 1:, 1:], axis=-2) / R[..., 0, 1:]).max() / eps(dtype)
        found.append((" x ".join(map(str, shape)), left, level))
    text = ", ".join(f"{x:.0f} of {level:.0f} at {m} rows" for m, x, level in found)
    assert all(x <= level for _, x, level in found), f"a level is too low: {text}"
    return f"in eps, of the level assumed, {text}"


def designs(shape, small, dtype, xp):
    check_designs(partial(xp.call, xp.compile(qd.lstsq)), xp.size(shape, small), dtype)


def as_numpy(form, shape, small, dtype, xp):
    """Compare the factors and both derivatives of each with NumPy's, in double."""
    job, (*batch, m, n) = Job(form), xp.size(shape, small)
    # The diagonal keeps every matrix well conditioned, and each pivot far from zero.
    a = random((*batch, m, n), dtype) + (4 * (n**0.5 + 1) * np.eye(m, n)).astype(dtype)
    bars = [random((*batch, *x), dtype, 2) for x in job.shapes(m, n)]
    given = [a, random(a.shape, dtype, 1), *bars]
    double = [x.astype(np.promote_types(dtype, float)) for x in given]
    found, expected = (
        driver(library, job)(*arrays[:2], tuple(arrays[2:]))
        for library, arrays in ((xp, given), (NumPy(), double))
    )
    assert found.refusal is None, found.refusal
    for own, exact in zip(found[:3], expected[:3], strict=True):
        assert_close(own, exact, 1000 * eps(dtype))


def many_right_hand_sides(xp):
    count = xp.size(600_000, 50)
    for shapes in [(2, 4, 2), (2, 4, count)], [(4, 2), (count, 4, 1)]:
        a, b = map(random, shapes)
        assert_close(xp.call(xp.compile(qd.lstsq), a, b).x, np.linalg.pinv(a) @ b)


def batch_with_low_ranks(xp):
    count = xp.size(70_000, 40)
    a, b = random((count, 12, 3)), random((count, 12, 1))
    a[::7, :, 2], a[1::7, :, 0] = a[::7, :, 1], 0
    x, _, rank = xp.call(xp.compile(qd.lstsq), a, b)
    assert np.array_equal(rank, np.where(np.arange(count) % 7 < 2, 2, 3)), "a wrong rank"
    assert_close(x, np.linalg.pinv(a, 1e-10) @ b, 1e-10)


def too_tall_for_orgqr(xp):
    a = random((xp.size(17_000_000, 500), 2), "float32") + np.float32(1)
    errors = factor_errors(a, *xp.call(xp.compile(qd.qr), a))
    assert (errors < 1e-3).all(), f"the orthogonality and the residual are {errors}"


def fits(xp):
    """Compare one fit with SciPy's, and a large batch with NumPy's."""
    y = curves(1)[:, 0]
    fit = qd.varpro(decays(xp.xp, xp.put(T)), xp.put(y), START)
    model = lambda t, p, q, a, b, c: a * np.exp(-p * t) + b * np.exp(-q * t) + c  # noqa: E731
    p, cov = scipy.optimize.curve_fit(model, T, y, [0.7, 3, 3, 3, 3])
    assert fit.success, fit.message
    assert_close(np.r_[xp.get(fit.x), xp.get(fit.coef)], p, 1e-5)
    assert_close(xp.get(fit.stderr_x), cov.diagonal()[:2] ** 0.5, 1e-3)

    y, t = batches.image((xp.size(5000, 20),), 0.005)[0], xp.put(batches.T)
    basis = lambda x: [xp.xp.exp(-x[0] * t), xp.xp.exp(-x[1] * t)]  # noqa: E731
    found = xp.compile(lambda y: qd.varpro_batch(basis, y, batches.X0))(xp.put(y))
    expected = qd.varpro_batch(batches.decays, y, batches.X0)
    assert xp.get(found.success).all(), "a fit of the batch failed"
    assert_close(np.sort(xp.get(found.x)), np.sort(expected.x), 1e-3)
    assert_close(xp.get(found.rss), expected.rss, 1e-5)


def _rounded(x):
    return np.float32(x).astype(float)


def plain_product_with_tf32(xp):
    """Show whether the setting has any effect on this device."""
    a = random((256, 256), "float32")
    with xp.tf32():
        product = xp.call(lambda x: x @ x, a)
    lost = error(product, a.astype(float) @ a) / eps("float32")
    assert lost < 1e5, "the library's own product is wrong"
    return f"a plain product is off by {lost:.0f} eps, and TF32 would give thousands"


def fit_with_tf32(name, xp):
    with xp.tf32():
        found = xp.outputs(FITS[name](xp.xp, in_float32(xp)))
    expected = FITS[name](np, _rounded)
    # Rounding to float32 moves a fit by a small share of its errors, and TF32 by more.
    assert (abs(found[0] - expected[0]) < 0.05 * expected[2]).all(), "x has moved"
    assert_close(found[2:], expected[2:], 0.02)


def _step_that_keeps_the_kind(x):
    """Scale the rows, which keeps a rank, and for a covariance the columns alike."""
    if x.ndim == 1:
        return x * random(x.shape, seed=4)
    rows = random((x.shape[-2], 1), seed=4)
    return x * (rows + rows.T if np.array_equal(x, x.mT) else rows)


def layer_with_tf32(name, xp):
    """Compare the results with NumPy's, and a gradient with central differences there."""
    exact, points = LAYERS[name](np, _rounded)
    expected = parts(exact(*points))
    bars = [random(x.shape, seed=3) for x in expected]
    function, args = LAYERS[name](xp.xp, in_float32(xp))
    weights, is_fit = [*map(in_float32(xp), bars)], "layer" in name

    def loss(*args):
        pairs = zip(parts(function(*args)), weights, strict=True)
        return sum((x * w).sum() for x, w in pairs)

    # A single fit is eager in any library.
    compile_ = (lambda f: f) if name == "a fit as a layer" else xp.compile
    with xp.tf32():
        if not (is_fit and xp.has_autodiff):
            found = xp.outputs(parts(compile_(function)(*args)))
            assert_close(found, expected, 3e-3 if is_fit else 3e-5)
        if not xp.has_autodiff:
            return
        gradients = xp.outputs(tuple(compile_(xp.gradient(loss))(args)[1]))
    for i, (x, gradient) in enumerate(zip(points, gradients, strict=True)):
        step = _step_that_keeps_the_kind(x)
        ahead, behind = (
            pairing(tuple(bars), exact(*points[:i], x + h * step, *points[i + 1 :]))
            for h in (1e-4, -1e-4)
        )
        gap = pairing(gradient, step) - (ahead - behind) / 2e-4
        size = np.linalg.norm(gradient * step)
        allowed = size * (3e-2 if is_fit else 1e-4)
        assert abs(gap) <= allowed, f"gradient {i} is off by {gap:.1e} in {size:.1e}"


def cuda_graphs(xp):
    """A recorded graph would replay the first rank for the later matrices."""

    def loss(a, b):
        return (qd.qr(b, "complete").Q ** 3).sum() + (qd.lstsq(a, b).x ** 2).sum()

    how = {"backend": "aot_eager"} if xp.small else {"mode": "reduce-overhead"}
    compiled = xp.xp.compile(loss, fullgraph=True, **how)
    for seed in range(5):
        a, b = random((30, 4), seed=seed) * [1, seed != 3, 1, 1], random((30, 2), seed=seed)
        found, expected = (xp.gradient(f)(xp.inputs((a, b))) for f in (compiled, loss))
        assert_close(*(xp.outputs((x, *bars)) for x, bars in (found, expected)), 1e-10)


def no_wait_without_the_check(xp):
    gradient = xp.gradient(lambda a: (qd.qr(a, "complete", check=False).Q ** 3).sum())
    set_mode = (lambda _: None) if xp.on_cpu else xp.xp.cuda.set_sync_debug_mode
    for shape in (300, 20), (100, 8, 4):
        args = (xp.put(random(shape)),)
        set_mode("error")
        try:
            found = gradient(args)[1][0]
        finally:
            set_mode("default")
        (Q, _), pullback = qd.qr_vjp(random(shape), "complete")
        assert_close(xp.get(found), pullback((3 * Q**2, None)), 1e-9)


def dask_over_cupy(xp):
    import dask

    m, lazy = xp.size(400_000, 200), Dask(xp)
    lazy.chunk_shape = m // 4, -1
    a, da = random((m, 8)) + 3, random((m, 8), seed=1)
    (Q, R), (dQ, dR) = qd.qr_jvp(*lazy.inputs((a, da)))
    # By Dask's threads, as a user would.
    found = xp.outputs(dask.compute(Q, R, dQ, dR))
    value, tangent, _ = in_double(a, da, found[1].diagonal() < 0)
    assert_close(found, (*value.values(), *tangent.values()), 1e-10)
    a[:, 3] = a[:, 0]
    x, _, rank = lazy.call(qd.lstsq, a, da)
    assert rank == 7
    assert_close(x, np.linalg.lstsq(a, da, 1e-10)[0], 1e-9)


def hard_qr(job, shape, dtype, xp):
    check_job(xp, job, shape, dtype, cached_reference)


def tasks(library):
    """Return the checks of a library by name. Each takes the device."""
    on_torch, lazy = library == "torch", library == "cupy" and is_installed("dask")
    singular = Job("complete", ("positive", "pivoting", "allow_singular"))
    # JAX compiles each operation of an eager fit, which takes too long for all of them.
    eager = ["a covariance"] if library == "jax" else FITS
    found = {
        "blocked QR, float32": partial(blocked_qr, (2048, 320), "float32"),
        "rounding levels, float32": partial(rounding_levels, "float32"),
        "rank of tall designs, float32": partial(
            designs, (20_000, 13), (60, 13), "float32"
        ),
        "rank of a batch, float32": partial(
            designs, (64, 200, 13), (14, 30, 13), "float32"
        ),
        "large batch": partial(as_numpy, "reduced", (70_000, 8, 4), (40, 8, 4), "float32"),
        "fits": fits,
        "CUDA graphs": on_torch and cuda_graphs,
        "Dask over CuPy": lazy and dask_over_cupy,
        "many right-hand sides": many_right_hand_sides,
        "TF32, for comparison": plain_product_with_tf32,
        **{f"TF32, {x}": partial(layer_with_tf32, x) for x in LAYERS if "layer" not in x},
        **{f"TF32, {name}": partial(fit_with_tf32, name) for name in eager},
        "blocked QR, float64": partial(blocked_qr, (400, 160), "float64"),
        "blocked WY": partial(as_numpy, "wy", (1024, 320), (40, 8), "complex64"),
        "blocked complete Q": partial(
            as_numpy, "complete", (1024, 320), (40, 8), "float64"
        ),
        "batch of large matrices": partial(
            as_numpy, "factored", (12, 400, 260), (12, 20, 8), "float32"
        ),
        "rounding levels, float64": partial(rounding_levels, "float64"),
        "rounding levels, complex64": partial(rounding_levels, "complex64"),
        "rank of many columns, float64": partial(designs, (300, 130), (40, 20), "float64"),
        "rank of wide designs, complex128": partial(
            designs, (40, 400), (13, 40), "complex128"
        ),
        "rank of a batch, float64": partial(designs, (64, 16, 8), (14, 16, 8), "float64"),
        "large batch with low ranks": batch_with_low_ranks,
        "too tall for orgqr": too_tall_for_orgqr,
        "no wait without the check": on_torch and no_wait_without_the_check,
        **{f"TF32, {x}": partial(layer_with_tf32, x) for x in LAYERS if "layer" in x},
        "hard matrices, lstsq": partial(check_lstsq, shape=(40, 8, 4), dtype="float32"),
        "hard matrices, weights": partial(check_weights, shape=(20, 4), dtype="float64"),
        "hard matrices, singular": partial(hard_qr, singular, (20, 4), "float64"),
        "hard matrices, WY": partial(hard_qr, Job("wy"), (40, 8, 4), "complex128"),
    }
    return {name: check for name, check in found.items() if check}

"""MLX's own transformations, against the explicit derivatives on NumPy."""

import sys
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._backends import library_for

from ..support.common import (
    FORMS,
    assert_close,
    case,
    central_difference,
    pairing,
    parts,
    pull,
    random,
    select,
)
from ..support.least_squares import of_rank
from ..support.libraries import Mlx

mx = pytest.importorskip("mlx.core")
xp = Mlx()


@pytest.fixture(autouse=True)
def on_the_cpu():
    """A GPU has no float64 for the tests' own operations."""
    with mx.stream(mx.cpu):
        yield


def cubes(function):
    return lambda *x: sum((part**3).sum() for part in parts(function(*x))[:3])


def gradient(form, a):
    value, pullback = form.vjp(a)
    return pull(pullback, [3 * x**2 for x in parts(value)])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(7, 3), (3, 5)], ids=str)
def test_grad_and_jvp_of_each_factor(form, shape):
    a, da, value, moved = case(shape, "float64")
    function, expected = FORMS[form].value, select(form, moved, value)
    found = mx.jvp(lambda x: [*parts(function(x))], [xp.put(a)], [xp.put(da)])[1]
    assert_close(tuple(map(xp.get, found)), expected)
    for i, tangent in enumerate(expected):
        bar = random(tangent.shape, seed=2)
        loss = lambda x, i=i, bar=bar: (parts(function(x))[i] * xp.put(bar)).sum()  # noqa: E731
        found = xp.call(mx.grad(loss), a)
        assert pairing(found, da) == pytest.approx(pairing(bar, tangent), rel=1e-11)


@pytest.mark.parametrize("form", ["reduced", "complete", "wy"])
@pytest.mark.parametrize("outer", ["grad", "jvp"])
def test_second_derivatives(form, outer):
    a, da = random((6, 3)), random((6, 3), seed=1)
    first, direction = mx.grad(cubes(FORMS[form].value)), xp.put(da)
    if outer == "grad":
        found = xp.call(mx.grad(lambda x: (first(x) * direction).sum()), a)
    else:
        found = xp.get(mx.jvp(first, [xp.put(a)], [direction])[1][0])
    assert_close(found, central_difference(partial(gradient, FORMS[form]), a, da), 1e-7)


@pytest.mark.parametrize("order", ["vmap of grad", "grad of vmap", "compile"])
@pytest.mark.extended_if("compile")
def test_vmap_and_compile(order):
    a, loss = random((4, 6, 3)), cubes(qd.qr)
    function = {
        "vmap of grad": mx.vmap(mx.grad(loss)),
        "grad of vmap": mx.grad(lambda x: mx.vmap(loss)(x).sum()),
        "compile": mx.compile(mx.grad(loss)),
    }[order]
    assert_close(xp.call(function, a), gradient(FORMS["reduced"], a))


def test_dependent_columns():
    a = random((6, 3)) * [1, 0, 1]
    with pytest.raises(qd.RankDeficientError, match="column 1 "):
        xp.call(mx.grad(cubes(qd.qr)), a)
    assert np.isnan(xp.call(mx.vmap(mx.grad(cubes(qd.qr))), a[None])).all()
    for options in {"independent": 0}, {"allow_singular": True, "pivoting": True}:
        R = lambda x, options=options: qd.qr(x, **options).R  # noqa: E731
        assert_close(xp.call(mx.grad(lambda x, R=R: (R(x) ** 2).sum()), a), 2 * a)


@pytest.mark.parametrize("rank", [2, 3])
def test_a_fitted_head(rank):
    (a, _), b = of_rank((8, 3), rank), random((5, 8))
    loss = cubes(lambda a, b: qd.lstsq(a, b)[:2])
    batch_loss = lambda a, b: mx.vmap(loss, (None, 0))(a, b).sum()  # noqa: E731
    (x, rss, _), pullback = qd.lstsq_vjp(a, b.T)
    a_bar, b_bar = pullback((3 * x**2, 3 * rss**2))
    assert_close(xp.call(mx.grad(batch_loss, (0, 1)), a, b), (a_bar, b_bar.T), 1e-10)
    assert_close(xp.call(mx.grad(loss, 1), a, b.T), b_bar, 1e-10)


def test_a_product_with_q():
    a, c = random((6, 3)), random((6, 2))
    value, pullback = qd.apply_q_vjp(a, c)
    assert_close(xp.call(mx.grad(cubes(qd.apply_q), (0, 1)), a, c), pullback(3 * value**2))


def test_an_older_release_is_refused(monkeypatch):
    monkeypatch.setattr(mx, "__version__", "0.32.0")
    with pytest.raises(TypeError, match=r"MLX 0\.32\.0 is older"):
        qd.qr(mx.ones((2, 1)))


def test_complex_input_is_refused():
    for call in (
        lambda: qd.qr(mx.array([[1j], [1]])),
        lambda: qd.apply_q(mx.ones((2, 1)), [1j, 1]),
    ):
        with pytest.raises(TypeError, match="real matrices only"):
            call()


def calls_on(a, b):
    """Call each public function, and pull back where there is a pullback."""
    for form in FORMS.values():
        form.jvp(a, a)
        value, pullback = form.vjp(a)
        pull(pullback, parts(value))
    wy, factored = qd.qr_wy(a), qd.qr_factored(a)
    qd.qr_jvp(wy, a), qd.omega(factored, a), qd.qr(a, pivoting=True, allow_singular=True)
    qd.complement_jvp(qd.qr(a, "complete").Q, qd.qr_jvp(a, a)[1].Q)
    qd.from_geqrf(factored.Y, factored.tau)
    qd.apply_q_jvp(a, b, a, b), qd.apply_q_vjp(wy, b)[1](b)
    value, pullback = qd.lstsq_vjp(a, b, sample_weight=b, ridge=0.5)
    pullback(value[:2]), qd.lstsq_jvp(a, b, a, rcond=0.5)


def test_no_operation_is_left_to_the_default_stream(monkeypatch):
    """On a Mac that is the GPU's, where even a slice of float64 raises."""
    kind = type(library_for(mx.ones(1)))
    depth, outside, enter = [0], [], kind.context

    @contextmanager
    def context(self):
        depth[0] += 1
        with enter(self):
            yield
        depth[0] -= 1

    def watched(name, operation):
        def run(*args, **options):
            if not depth[0]:
                outside.append(f"{name} in {sys._getframe(1).f_code.co_name}")
            return operation(*args, **options)

        return run

    def basis(x):
        return [mx.exp(-x[0] * t), 1]

    t, y = xp.inputs((np.arange(6.0), 0.5 ** np.arange(6.0) + random((6,)) / 100))
    a, b = xp.put(random((6, 3))), y * y
    monkeypatch.setattr(kind, "context", context)
    operators = "getitem add sub mul rmul truediv matmul neg pow eq lt gt".split()  # noqa: SIM905
    for name in "astype", "reshape", *(f"__{x}__" for x in operators):
        monkeypatch.setattr(mx.array, name, watched(name, getattr(mx.array, name)))
    namespace = library_for(a).xp
    for name, function in vars(namespace).copy().items():
        is_operation = type(function) is type(mx.abs) and "stream" in str(function.__doc__)
        if is_operation and name != "stream":
            monkeypatch.setattr(namespace, name, watched(name, function))

    calls_on(a, b)
    fit = qd.varpro(basis, y, [1.0], sigma=b)
    fit.cov, fit.stderr_fit(), fit.predict(basis), str(fit)
    assert outside == []
    a[0]
    assert len(outside) == 1

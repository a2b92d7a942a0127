"""A framework differentiates the model where it can, and the fit only on request."""

import functools
import math

import numpy as np
import pytest

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.fits import START, T, Y, assert_converged, decays
from ..support.libraries import InJax, Mlx

# The first point is zero, where autodiff makes 0 * inf of each of these.
MODELS = {
    "a stretched exponential": (lambda xp, t, x: xp.exp(-((t / x[0]) ** x[1])), [1.5, 0.7]),
    "a Hill curve": (lambda xp, t, x: 1 / (1 + (x[0] / t) ** x[1]), [1.5, 2.0]),
    "a threshold": (lambda xp, t, x: xp.sqrt((t - x[0] + abs(t - x[0])) / 2), [1.1]),
}


@pytest.mark.parametrize(("column", "truth"), MODELS.values(), ids=MODELS)
def test_where_autodiff_gives_nan_the_fit_is_that_of_numpy(fw, column, truth):
    with np.errstate(divide="ignore"):
        y = 2 * column(np, T, truth) + 0.01 * random(T.shape)
    t, x0 = fw.put(T), 0.98 * np.array(truth)
    fit = qd.varpro(lambda x: column(fw.xp, t, x), fw.put(y), x0)
    expected = qd.varpro(lambda x: column(np, T, x), y, x0)
    assert_converged(fit)
    assert_close((fw.get(fit.x), fw.get(fit.cov)), (expected.x, expected.cov), 1e-5)


def stop_gradient(fw, x):
    return x.detach() if hasattr(x, "detach") else fw.jax.lax.stop_gradient(x)


def test_autodiff_that_misses_a_part_of_the_model_is_replaced(fw):
    t = fw.put(T)
    fit = qd.varpro(
        lambda x: fw.xp.exp(-t[:, None] * (x + stop_gradient(fw, x)) / 2), fw.put(Y), START
    )
    assert_converged(fit)
    assert_close(fw.get(fit.cov), qd.varpro(decays, Y, START).cov, 1e-5)


@functools.cache
def compiled(jax, kind):
    from jax.experimental.ode import odeint

    t = jax.numpy.asarray(T)
    if kind == "odeint":
        return jax.jit(
            lambda r: odeint(lambda v, t: -r * v, 1.0, t, rtol=1e-12, atol=1e-12)
        )
    return jax.jit(lambda r: jax.pure_callback(lambda r: np.exp(-r * T), t, r))


def through_odeint(jax, rate):
    return compiled(jax, "odeint")(rate)


def through_a_callback(jax, rate):
    return compiled(jax, "callback")(rate)


def without_forward_mode(torch, rate):
    class Exponential(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x.exp()

    return Exponential.apply(-rate * torch.tensor(T))


def through_math(lib, rate):
    xp = getattr(lib, "numpy", lib)
    return xp.exp(-math.exp(math.log(rate)) * xp.asarray(T))


@pytest.mark.parametrize(
    ("library", "decay"),
    [("jax", x) for x in (through_odeint, through_a_callback, through_math)]
    + [("torch", x) for x in (without_forward_mode, through_math)],
)
def test_a_model_that_autodiff_cannot_follow_is_differenced(library, decay):
    lib = InJax().jax if library == "jax" else pytest.importorskip("torch")
    xp = getattr(lib, "numpy", lib)
    fit = qd.varpro(
        lambda x: xp.exp(-x[0] * xp.asarray(T)),
        xp.asarray(Y),
        [2.8, 0.5],
        offset=lambda x: 2 * decay(lib, x[1]),
        gtol=1e-4,
    )
    expected = qd.varpro(decays, Y, [2.8, 0.5], coef_bounds=([None, 2], [None, 2]))
    assert_converged(fit)
    assert_close(
        (np.asarray(fit.x), np.asarray(fit.cov_x)), (expected.x, expected.cov_x), 1e-4
    )


def fit_through(lib, put, way, scale):
    """Return a fit that depends on `scale` in one way."""
    given = {"t": put(T), "y": put(Y), "weights": put(1 + T), "bounds": put(np.array(2.5))}
    given[way] = given[way] * scale
    t, options = given["t"], {"weights": given["weights"], "bounds": (0, given["bounds"])}
    return qd.varpro(lambda x: lib.exp(-t[:, None] * x), given["y"], START, **options)


@pytest.mark.parametrize("way", ["t", "y", "weights", "bounds"])
def test_a_fit_is_not_differentiated_as_zero(fw, way):
    def loss(scale):
        return fit_through(fw.xp, fw.put, way, scale).x[1]

    one = fw.put(np.array(1.0))
    with pytest.raises(TypeError, match="differentiated without differentiable=True"):
        fw.func.grad(loss)(one)
    with pytest.raises(TypeError, match="differentiated without differentiable=True"):
        fw.func.jvp(loss, (one,), (one,))


def test_a_number_serves_as_sigma_in_a_framework(fw):
    t = fw.put(T)
    fit = qd.varpro(lambda x: fw.xp.exp(-t[:, None] * x), fw.put(Y), START, sigma=0.01)
    assert fit.rss == pytest.approx(qd.varpro(decays, Y, START).rss / 0.01**2)


def test_jax_may_fit_constants_inside_a_gradient_and_refuses_jit():
    jax = InJax().jax
    t = jax.numpy.asarray(T)

    def rate(y):
        return qd.varpro(lambda x: jax.numpy.exp(-t[:, None] * x), y, START).x[0]

    y = jax.numpy.asarray(Y)
    gradient = jax.grad(lambda y: y[0] * rate(jax.lax.stop_gradient(y)))(y)
    assert gradient[0] == pytest.approx(qd.varpro(decays, Y, START).x[0])
    with pytest.raises(TypeError, match="y is being traced"):
        jax.jit(rate)(y)


@pytest.mark.parametrize("way", ["t", "y"])
def test_pytorch_is_warned_that_the_results_are_detached(way):
    torch = pytest.importorskip("torch")
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    with (
        pytest.warns(UserWarning, match="differentiable=True, so its results are detached"),
        torch.device("cpu"),
    ):
        fit = fit_through(torch, torch.tensor, way, scale)
    assert_converged(fit)
    assert not fit.x.requires_grad
    with torch.no_grad():
        assert_converged(fit_through(torch, torch.tensor, way, scale))


@pytest.mark.parametrize("way", ["t", "y"])
def test_nor_is_it_by_mlx(way):
    library = Mlx()
    mx = library.xp
    with mx.stream(mx.cpu), pytest.raises(TypeError, match="cannot be differentiated"):
        mx.grad(lambda s: fit_through(mx, library.put, way, s).x[0])(
            library.put(np.array(1.0))
        )

"""The derivatives of a fit, against differences of SciPy's fits of all the parameters."""

import math
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import least_squares

import qr_wy_diff as qd

from ..support.common import assert_close, random
from ..support.libraries import InJax, InTorch, Mlx
from ..support.spectra import deviance

T = np.linspace(-3, 3, 30)
# A Lorentzian with a ripple, to which a Gaussian leaves a large residual.
Y = 8 / (1 + (T - 0.3) ** 2 / 0.5) + 1.5 + np.sin(4 * T)
START = [0.2, 0.8]
DY, DT, DW = 0.3 * random((3, 30))
GAPS = np.isin(np.arange(30), [3, 14, 15])
CASES = {
    "plain": {},
    "gaps": {"nan_policy": "omit"},
    "on a bound": {"width": 0.55},
    "a coefficient on a bound": {"floor": 2.4},
    "huber": {"loss": "huber", "f_scale": 0.7},
    "soft_l1": {"loss": "soft_l1", "f_scale": 0.7},
    "cauchy": {"loss": "cauchy", "f_scale": 0.9},
    "poisson": {"loss": "poisson"},
}


def peak(xp, x, t):
    return [xp.exp(-(((t - x[0]) / x[1]) ** 2) / 2), 1]


def problem(put, case, theta):
    """Return y, t and the options. Each entry of theta changes the fit in another way."""
    options = dict(CASES[case])
    y = put(np.where(GAPS & (case == "gaps"), np.nan, Y)) + theta[0] * put(DY)
    if case != "poisson":
        options["weights"] = put(1 + T / 10) + theta[2] * put(DW)
    if width := options.pop("width", None):
        options["bounds"] = None, [None, width + theta[3]]
    if floor := options.pop("floor", None):
        options["coef_bounds"] = [None, floor + theta[3]], None
    return y, put(T) + theta[1] * put(DT), options


def by_scipy(case, theta):
    y, t, options = problem(np.array, case, theta)
    weights, kept = options.get("weights"), ~np.isnan(y)

    def residual(p):
        mean = p[2] * peak(np, p, t)[0] + p[3]
        if weights is None:
            return np.sign(y - mean) * np.sqrt(abs(deviance(y[:, None], mean[:, None])))
        return (weights * (y - mean))[kept]

    low = [-np.inf] * 3 + [options.get("coef_bounds", [[0, -np.inf]])[0][1]]
    high = [np.inf, options.get("bounds", [0, [0, np.inf]])[1][1], np.inf, np.inf]
    loss = {name: options[name] for name in ("loss", "f_scale") if "f_scale" in options}
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    found = least_squares(
        residual, [0.3, 0.5, 7, 2.6], "3-point", (low, high), **loss, **tight
    )
    value = found.x[2] * peak(np, found.x, 0.5 + theta[1])[0] + found.x[3]
    return np.r_[found.x, 2 * found.cost, value]


DIRECTION = np.array([1, -0.5, 0.8, 0.2])


@cache
def differences(case):
    """Return the results, their Jacobian, and their second derivative along `DIRECTION`."""
    fit, h, middle = partial(by_scipy, case), 1e-3, by_scipy(case, np.zeros(4))
    first = np.array([fit(step) - fit(-step) for step in h * np.eye(4)]).T / (2 * h)
    near, far = (
        (fit(h * DIRECTION) - 2 * middle + fit(-h * DIRECTION)) / h**2 for h in (0.01, 0.02)
    )
    return middle, first, (4 * near - far) / 3


def results(fw, varpro, case, theta):
    y, t, options = problem(fw.put, case, theta)
    fit = varpro(lambda x: peak(fw.xp, x, t), y, [0.2, 0.5], differentiable=True, **options)
    value = fit.predict(lambda x: peak(fw.xp, x, 0.5 + theta[1:2]))[0]
    return fw.xp.concatenate([fit.x, fit.coef, fit.rss[None], value])


def assert_each_close(actual, expected, tolerance):
    """Compare each result by itself. One on a bound may have no derivative at all."""
    for found, row in zip(actual, expected, strict=True):
        assert np.abs(found - row).max() <= tolerance * (np.abs(row).max() + 1e-2)


@pytest.fixture(params=["varpro in JAX", "varpro in PyTorch", "varpro_batch in PyTorch"])
def layer(request):
    """The batch in JAX is compiled for each call, so it has tests of its own."""
    function, _, framework = request.param.split()
    return (InJax if framework == "JAX" else InTorch)(), getattr(qd, function)


#: The rule is the same, and JAX would spend seconds on each new shape.
in_pytorch = pytest.mark.parametrize(
    "layer", ["varpro in PyTorch", "varpro_batch in PyTorch"], indirect=True
)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.extended_if("JAX")
def test_first_and_second_derivatives(layer, case):
    fw, (_, first, second) = layer[0], differences(case)
    fit, zero, direction = (
        partial(results, *layer, case),
        *map(fw.put, (np.zeros(4), DIRECTION)),
    )
    # This is forward mode over reverse mode, and has the value of the latter too.
    reverse, hessian = map(fw.get, fw.func.jvp(fw.func.jacrev(fit), (zero,), (direction,)))
    assert_each_close(reverse, first, 1e-3)
    assert_each_close(hessian @ DIRECTION, second, 1e-2)


@pytest.mark.parametrize("case", ["gaps", "on a bound"])
def test_forward_mode_and_the_value(layer, case):
    fw, (expected, first, _) = layer[0], differences(case)
    points = (fw.put(np.zeros(4)),), (fw.put(DIRECTION),)
    value, tangent = map(fw.get, fw.func.jvp(partial(results, *layer, case), *points))
    assert_each_close(value, expected, 1e-4)
    assert_each_close(tangent, first @ DIRECTION, 1e-3)


@pytest.mark.parametrize("varpro", [qd.varpro, qd.varpro_batch])
def test_pytorchs_own_modes_and_no_wrong_third_derivative(varpro):
    fw, (_, first, second) = InTorch(), differences("a coefficient on a bound")
    torch, size = fw.xp, fw.put(np.zeros(())).requires_grad_()

    def centre(size):
        return results(fw, varpro, "a coefficient on a bound", size * fw.put(DIRECTION))[0]

    found = [centre(size)]
    for _ in range(3):
        found += torch.autograd.grad(found[-1], size, create_graph=True)
    assert found[1].item() == pytest.approx(first[0] @ DIRECTION, 1e-3)
    assert found[2].item() == pytest.approx(second[0], 1e-2)
    assert not found[3].isfinite()
    with torch.autograd.forward_ad.dual_level():
        dual = torch.autograd.forward_ad.make_dual(size.detach(), torch.ones_like(size))
        tangent = torch.autograd.forward_ad.unpack_dual(centre(dual)).tangent
    assert tangent.item() == pytest.approx(found[1].item())


@pytest.mark.slow
def test_a_compiled_batch_has_them_too():
    fw, case = InJax(), "a coefficient on a bound"
    expected, first, second = differences(case)

    def with_jacobian(theta):
        value, pull = fw.jax.vjp(partial(results, fw, qd.varpro_batch, case), theta)
        return value, fw.jax.vmap(pull)(np.eye(6))[0]

    everything = fw.jax.jit(lambda theta: fw.jax.jvp(with_jacobian, (theta,), (DIRECTION,)))
    (value, reverse), (forward, hessian) = everything(np.zeros(4))
    assert_each_close(value, expected, 1e-4)
    assert_each_close(reverse, first, 1e-3)
    assert_each_close(forward, first @ DIRECTION, 1e-3)
    assert_each_close(hessian @ DIRECTION, second, 1e-2)


def slope(function, h=1e-4):
    return (function(h) - function(-h)) / (2 * h)


def assert_slope(fw, results, tolerance=1e-4):
    """Compare ``results(library, size)`` with its differences in NumPy, with no layer."""
    zero = fw.put(np.zeros(()))
    found = fw.func.jacrev(lambda size: results(fw, size))(zero)
    in_numpy = partial(results, SimpleNamespace(xp=np, put=np.array))
    for actual, h in zip(
        found, zip(in_numpy(1e-4), in_numpy(-1e-4), strict=True), strict=True
    ):
        expected = (h[0] - h[1]) / 2e-4
        assert np.nanmax(abs(expected)) > 1e-6
        assert_close(fw.get(actual), np.nan_to_num(expected), tolerance)


CURVES = Y[:, None] * [1, 0.5, 2] + random((30, 3), seed=1)
CORRELATED = 0.6 ** abs(np.subtract.outer(np.arange(30), np.arange(30)))


@pytest.mark.parametrize(
    ("framework", "noise"),
    [
        (InTorch, "weights"),
        (InTorch, "deviations"),
        (InTorch, "covariance"),
        (InJax, "covariance"),
    ],
)
@pytest.mark.extended_if("InJax")
def test_curves_that_share_x_with_an_offset_and_an_empty_one(framework, noise):
    y = np.where(random((30, 3), seed=2) > 1.2, np.nan, CURVES)
    y[:, 1] = np.nan

    def results(fw, size):
        t, scales = fw.put(T) + size * fw.put(DT), 1 + size * fw.put(DW)
        options = {
            "weights": {"weights": scales[:, None] + fw.put(abs(CURVES) / 9)},
            "deviations": {"sigma": scales},
            "covariance": {"sigma": scales[:, None] * fw.put(CORRELATED) * scales},
        }[noise]
        fit = qd.varpro(
            lambda x: peak(fw.xp, x, t),
            fw.put(y) + size * fw.put(CURVES),
            START,
            offset=lambda x: 0.1 * x[0] * t,
            nan_policy="omit",
            differentiable=True,
            **options,
        )
        return fit.x, fit.coef, fit.rss, fit.residual

    assert_slope(framework(), results)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
@pytest.mark.extended_if("JAX")
def test_a_complex_fit(layer, loss):
    y = (2 - 1j) * np.exp((-0.3 + 2j) * T) + 0.4 * random((30,), complex)

    def results(fw, size):
        t, data = fw.put(T) + size * fw.put(DT), fw.put(y) + size * fw.put(1j * DY)
        fit = (qd.varpro if fw.xp is np else layer[1])(
            lambda x: [fw.xp.exp((1j * x[1] - x[0]) * t), 1],
            data,
            [0.25, 2.1],
            loss=loss,
            differentiable=True,
        )
        return fit.x, fit.coef.real, fit.coef.imag, fit.rss

    assert_slope(layer[0], results, 1e-3)


def test_the_derivative_by_a_count_of_zero():
    fw, counts = (
        InTorch(),
        np.random.default_rng(0).poisson(9 * peak(np, START, T)[0] + 0.1),
    )
    empty, t = (counts == 0).astype(float), fw.put(T)

    def fit(xp, t, y):
        basis = partial(peak, xp, t=t)
        return qd.varpro(basis, y, START, loss="poisson", gtol=1e-9, differentiable=True).x

    found = fw.func.jvp(partial(fit, fw.xp, t), (fw.put(1.0 * counts),), (fw.put(empty),))[
        1
    ]
    a, b, c = (fit(np, T, counts + h * empty) for h in (0, 5e-5, 1e-4))
    expected = (4 * b - 3 * a - c) / 1e-4
    assert_close(fw.get(found), expected, 1e-2)


@in_pytorch
def test_a_fixed_parameter_follows_its_bounds(layer):
    def results(fw, size):
        width, t = 0.8 + size, fw.put(T)
        fit = layer[1](
            lambda x: peak(fw.xp, x, t),
            fw.put(Y),
            [0.2, 0.8 if fw.xp is not np else width],
            bounds=([None, width], [None, width]),
            differentiable=True,
        )
        return fit.x, fit.coef

    assert_slope(layer[0], results, 1e-3)


@in_pytorch
@pytest.mark.parametrize("y_unit", [1e-18, 1e15])
def test_float32_in_mixed_units_and_with_a_large_condition_number(layer, y_unit):
    """The background is a parabola on an axis from 17 to 23, in millionths."""
    fw, varpro = layer

    def gradient(dtype):
        t = fw.put((1e-6 * (T + 20)).astype(dtype))

        def centre(y):
            fit = varpro(
                lambda x: [*peak(fw.xp, x, t), t, t * t],
                y,
                [20.2e-6, 0.8e-6],
                differentiable=True,
            )
            assert fit.x.dtype == fit.stderr_x.dtype == fit.rss.dtype == y.dtype
            return fit.x[0]

        return fw.get(fw.func.grad(centre)(fw.put((y_unit * Y).astype(dtype)))).astype(
            float
        )

    assert_close(gradient(np.float32), gradient(np.float64), 2e-3)


def network_job(fw, weights, y, t, **options):
    """Return a loss through fits of two decays, on an axis that a network warps."""

    def basis(x, t):
        warped = t + fw.xp.tanh(t[..., None] * weights[0]) @ weights[1]
        return [fw.xp.exp(-x[0] * warped), fw.xp.exp(-x[1] * warped)]

    options |= {"args": (t,), "coef_bounds": (0, None), "nan_policy": "omit"}
    fits = qd.varpro_batch(basis, y, [0.6, 3], differentiable=True, **options)
    value = fits.predict(basis, args=(t[..., :2],))[0]
    parts = fits.x.sum(-1), fits.coef.sum(-1), fits.rss, value.sum(-1)
    return sum(parts), fits.status


def spoilt_batch():
    """Return sound curves, then one with a lost term, and three that fail."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 4, (7, 24)))
    y = 2 * np.exp(-0.5 * t) + 4 * np.exp(-3.5 * t) + rng.normal(0, 0.02, t.shape)
    y[3] = 3 * np.exp(-0.6 * t[3]) - 0.5 * np.exp(-3 * t[3])
    y[4], y[5], t[6] = np.nan, 0, np.nan
    t[1, -5:] = y[1, -5:] = np.nan  # A short curve, padded.
    return y, t


WEIGHTS = 0.1 * random((2, 3))


def assert_failures_add_nothing(gradient, status):
    """`gradient` is that of the sum of the losses of all the curves."""
    y, t = spoilt_batch()
    names = [qd.FitStatus(int(x)).name for x in status]
    assert names[:3] + names[4:] == ["CONVERGED"] * 3 + [
        "TOO_FEW_POINTS", "NO_SIGNAL", "NOT_FINITE"
    ]  # fmt: skip
    sound = slice(4 if names[3] == "LOST_TERM" else 3)
    direction, in_numpy = random((2, 3), seed=1), SimpleNamespace(xp=np)

    def loss(h):
        return network_job(in_numpy, WEIGHTS + h * direction, y[sound], t[sound])[0].sum()

    assert (gradient * direction).sum() == pytest.approx(slope(loss, 1e-3), 2e-3)


def test_failures_and_a_lost_term_in_pytorch():
    fw = InTorch()
    weights, y, t = (fw.put(x).requires_grad_() for x in (WEIGHTS, *spoilt_batch()))
    losses, status = network_job(fw, weights, y, t)
    losses.sum().backward()
    assert status[3] == qd.FitStatus.LOST_TERM
    assert_failures_add_nothing(fw.get(weights.grad), status)
    for x in y, t:
        assert x.grad.isfinite().all()
        assert x.grad[:4].any(1).all()
        assert not x.grad[4:].any()


@pytest.mark.slow
@pytest.mark.extended
def test_failures_under_vmap():
    fw, (y, t) = InJax(), spoilt_batch()

    def loss(weights):
        losses, status = fw.jax.vmap(partial(network_job, fw, weights))(y, t)
        return losses.sum(), status

    gradient, status = fw.jax.jit(fw.jax.grad(loss, has_aux=True))(WEIGHTS)
    assert status[3] == qd.FitStatus.UNDETERMINED  # It has had no retry.
    assert_failures_add_nothing(np.asarray(gradient), status)


def test_one_fit_that_fails_has_a_derivative_of_zero(layer):
    fw, varpro = layer

    def centre(t):
        basis = partial(peak, fw.xp, t=t)
        fit = varpro(basis, fw.put(Y), START, max_nfev=1, differentiable=True)
        assert not fit.success
        return fit.x[0] + fit.rss

    assert not fw.get(fw.func.grad(centre)(fw.put(T))).any()


@pytest.mark.parametrize("varpro", [qd.varpro, qd.varpro_batch])
def test_a_minimum_on_a_kink_has_no_derivative_and_so_fails(varpro):
    fw, y = InTorch(), np.maximum(T - T[15], 0) - 0.3 * (np.arange(30) == 15)

    def fit(**options):
        return varpro(lambda x: [(fw.put(T) - x[0]).relu(), 1], fw.put(y), [0.0], **options)

    assert fit().success
    assert fit().x.item() == pytest.approx(T[15], 1e-3)
    assert fit(differentiable=True).status == qd.FitStatus.STALLED


@in_pytorch
def test_a_singular_minimum_has_one(layer):
    """The line is too narrow for any added width, which therefore stays zero."""

    def results(fw, size):
        t, y = fw.put(T), fw.put(Y) + size * fw.put(DY)
        if fw.xp is np:
            fit = qd.varpro(lambda x: peak(np, [x[0], 0.7**0.5], t), y, [0.2])
            return fit.x[0], fit.coef
        fit = layer[1](
            lambda x: peak(fw.xp, [x[0], (0.7 + x[1] ** 2) ** 0.5], t),
            y,
            [0.2, 0.3],
            differentiable=True,
        )
        assert fit.success
        assert fit.stderr_x[1] == math.inf
        return fit.x[0], fit.coef

    assert_slope(layer[0], results, 2e-2)


def test_a_float32_network_with_buffers_trains_under_torch_compile():
    torch = InTorch().xp
    t, y = torch.tensor(T).float(), torch.tensor(CURVES.T).float()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 4), torch.nn.BatchNorm1d(4), torch.nn.Tanh()
        network = torch.nn.Sequential(*layers, torch.nn.Linear(4, 1))
    start = torch.tensor(START, requires_grad=True)

    def loss(y):
        def basis(x):
            return [*peak(torch, x, t), network(t[:, None])[:, 0]]

        fits = qd.varpro_batch(basis, y, start, differentiable=True)
        assert fits.cov.dtype == y.dtype
        return (fits.predict(basis)[0] - y).square().mean() + fits.x.sum()

    eager, compiled = (
        torch.autograd.grad(f(y), [layers[0].weight, start], allow_unused=True)
        for f in (loss, torch.compile(loss, backend="aot_eager"))
    )
    assert eager[1] is None  # A warm start must not keep the last step's graph alive.
    assert eager[0].abs().max() > 0
    torch.testing.assert_close(compiled[0], eager[0])


@pytest.mark.parametrize("varpro", [qd.varpro, qd.varpro_batch])
def test_results_need_no_gradient_if_no_input_does(varpro):
    fw = InTorch()
    basis, y = partial(peak, fw.xp, t=fw.put(T)), fw.put(Y)
    plain, layer = (varpro(basis, y, START, differentiable=x) for x in (False, True))
    assert not layer.x.requires_grad
    layer = varpro(basis, y.requires_grad_(), START, differentiable=True)
    assert ((layer.x - plain.x).abs() < 2e-3 * plain.stderr_x).all()
    assert repr(layer) == repr(plain)
    errors = layer.stderr_x, layer.cov, layer.predict(basis)[1]
    assert not any(x.requires_grad for x in errors)
    with fw.xp.no_grad():
        assert not varpro(basis, y, START, differentiable=True).x.requires_grad


@pytest.mark.parametrize("varpro", [qd.varpro, qd.varpro_batch])
def test_pytorchs_own_check_passes(varpro):
    fw = InTorch()

    def fit(t):
        found = varpro(
            partial(peak, fw.xp, t=t), fw.put(Y[::3]), START, differentiable=True
        )
        return found.x, found.coef, found.rss

    assert fw.xp.autograd.gradcheck(fit, fw.put(T[::3]).requires_grad_())


def test_the_graph_does_not_grow_with_the_steps():
    fw, sizes = InTorch(), {}
    t = fw.put(T).requires_grad_()
    for start in START, [1.5, 3]:
        fits = qd.varpro_batch(
            partial(peak, fw.xp, t=t), fw.put(Y), start, differentiable=True
        )
        seen, left = set(), [fits.x.grad_fn]
        while left:
            seen.add(node := left.pop())
            left += [x for x, _ in node.next_functions if x is not None and x not in seen]
        sizes[int(fits.nfev)] = len(seen)
    assert len(sizes) == 2
    assert len({*sizes.values()}) == 1


def test_what_autodiff_cannot_follow_is_refused():
    fw = InTorch()
    t, y = fw.put(T), fw.put(Y).requires_grad_()
    fit = partial(qd.varpro, y=y, x0=START, differentiable=True)
    with pytest.raises(ValueError, match="in which autodiff sees no effect"):
        fit(lambda x: peak(fw.xp, [x[0], x[1].item()], t))
    padded = t.masked_fill(fw.put(GAPS), math.nan)
    with pytest.raises(ValueError, match="give the axis a harmless value"):
        fit(lambda x: peak(fw.xp, x, padded), weights=fw.put(1.0 - GAPS))
    with pytest.raises(TypeError, match=r"f_scale is being traced.* divide the weights"):
        fit(lambda x: peak(fw.xp, x, t), loss="huber", f_scale=y[0])
    with pytest.raises(TypeError, match=r"y is being traced.* one call of varpro_batch"):
        fw.func.vmap(lambda y: fit(lambda x: peak(fw.xp, x, t), y=y).x)(y[None])


def test_mlx_has_no_layer():
    library = Mlx()
    mx, t, y = library.xp, library.put(T), library.put(Y)
    with mx.stream(mx.cpu), pytest.raises(TypeError, match="needs JAX or PyTorch"):
        qd.varpro(partial(peak, mx, t=t), y, START, differentiable=True)

"""A program that has turned TF32 on gives none of our products or solves to it."""

import re

import pytest

import qr_wy_diff as qd

from ..support import fake_cupy
from ..support.common import FORMS, assert_close, parts, random
from ..support.devices import torch_as_on, torch_operations, torch_with_tf32
from ..support.jobs import FITS, LAYERS, T, in_float32
from ..support.libraries import CuPy, Dask, InJax, InTorch, has_gpu

pytestmark = pytest.mark.filterwarnings("ignore:.*Profiler clears events")

#: The operations of PyTorch that work on the handle of cuBLAS, which has the setting.
BY_CUBLAS = re.compile(r"(add|badd)?b?m[mv]|v?dot|linalg_(solve_tri|lu_|inv|cholesky).*")


def cubes(results):
    return sum((x**3).sum() for x in parts(results))


@pytest.mark.parametrize("name", [*FITS, *LAYERS])
def test_pytorch(name):
    fw = InTorch()
    torch = fw.xp

    def job():
        if name in FITS:
            return fw.outputs(FITS[name](torch, in_float32(fw)))
        function, args = LAYERS[name](torch, in_float32(fw))
        loss = cubes(function(*(x.requires_grad_() for x in args)))
        return fw.outputs(torch.autograd.grad(loss, args))

    expected = job()
    with torch_with_tf32(), torch_as_on("cuda"), torch_operations() as operations:
        found = job()
    products = [x for x in operations if BY_CUBLAS.fullmatch(x.name)]
    types = {x.dtypes[0] for x in products if not any(0 in shape for shape in x.shapes)}
    assert types == {"double"} or (name == "a batch as a layer" and not types)
    assert [x.dtype for x in found] == [x.dtype for x in expected]
    assert_close(found, expected, 1e-2)


@pytest.mark.parametrize("name", [x for x in LAYERS if x != "a fit as a layer"])
@pytest.mark.extended_if("a batch as a layer")
def test_jax(name):
    fw = InJax()
    function, args = LAYERS[name](fw.xp, in_float32(fw))
    gradient = fw.jax.grad(lambda args: cubes(function(*args)))
    with fw.jax.default_matmul_precision("tensorfloat32"):
        program = fw.compile(gradient).trace(args).lower(lowering_platforms=("cuda",))
    products = re.findall(r"stablehlo\.dot_general.*", program.as_text())
    assert products or name == "a batch as a layer"
    assert all("[HIGHEST, HIGHEST]" in x for x in products)


@pytest.mark.extended
def test_a_single_fit_in_jax(monkeypatch):
    """It is eager, so its products are seen as they are bound."""
    fw, precisions = InJax(), set()
    product = fw.jax.lax.dot_general_p
    bind = product.bind

    def spy(*args, **parameters):
        precisions.add(parameters["precision"])
        return bind(*args, **parameters)

    function, args = LAYERS["a fit as a layer"](fw.xp, in_float32(fw))
    fw.jax.clear_caches()
    monkeypatch.setattr(product, "bind", spy)
    with fw.jax.default_matmul_precision("tensorfloat32"):
        fw.jax.grad(lambda args: cubes(function(*args)))(args)
    assert precisions == {(fw.jax.lax.Precision.HIGHEST,) * 2}


@pytest.mark.skipif(has_gpu(), reason="the real CuPy is in use")
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", [*FITS, "complete", "wy"])
@pytest.mark.extended_if("weights and a loss-True")
def test_cupy(name, lazy, monkeypatch):
    if lazy and name == "a batch with a loss":
        pytest.skip("each chunk is a batch in memory")
    xp = CuPy(device=0)
    arrays = Dask(xp) if lazy else xp
    arrays.chunk_shape = 20, -1

    def put(x):
        return in_float32(xp if x is T else arrays)(x)

    def job():
        if name in FITS:
            found = FITS[name](xp.xp, put)
        else:
            a = put(random((48, 8)))
            value, pullback = FORMS[name].vjp(a)
            found = *FORMS[name].jvp(a, a * a)[1], pullback(value)
            found += qd.lstsq_jvp(a, a * a, a * a)[1]
        return tuple(xp.get(x.compute() if hasattr(x, "dask") else x) for x in found)

    expected = job()
    monkeypatch.setenv("CUPY_TF32", "1")
    fake_cupy.counts.clear()
    assert_close(job(), expected, 1e-2)
    assert fake_cupy.counts["products"] > fake_cupy.counts["float32 products"] == 0

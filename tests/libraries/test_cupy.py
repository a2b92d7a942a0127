"""What the CuPy adapter asks of CuPy, observed through the stand-in."""

from functools import partial

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._backends import library_for
from qr_wy_diff._core.protocol.matrices import upper

from ..support import fake_cupy
from ..support.common import FORMS, assert_close, conditioned, error, parts, pull, random
from ..support.libraries import CuPy, Dask, has_gpu
from ..support.routes import by_route

pytestmark = pytest.mark.skipif(has_gpu(), reason="the real CuPy is in use")


def counts_during(call):
    fake_cupy.counts.clear()
    call()
    return fake_cupy.counts.copy()


def derivative_calls(a, x):
    """Yield every derivative function as a call that takes `check`."""
    for form in FORMS.values():
        yield lambda check, f=form: f.jvp(a, x, check=check)

        def reverse(check, f=form):
            value, pullback = f.vjp(a, check=check)
            return pull(pullback, parts(value))

        yield reverse
    yield lambda check: qd.apply_q_jvp(a, x, x, x, check=check)
    yield lambda check: qd.apply_q_vjp(a, x, check=check)[1](x)
    yield lambda check: qd.omega(a, x, check=check)


@pytest.mark.parametrize("shape", [(7, 3), (3, 5), (2, 7, 3), (50, 4, 2)], ids=str)
@pytest.mark.parametrize("given", [lambda a: a, qd.qr_wy, qd.qr_factored])
def test_synchronisations(shape, given):
    x = CuPy().put(random(shape))
    a = given(x)
    Q = qd.qr(a, "complete").Q
    calls = [*derivative_calls(a, x)]
    if shape[-2] > shape[-1]:
        calls.append(lambda check: qd.complement_jvp(Q, x, check=check))
    for call in calls:
        assert counts_during(lambda: call(False))["sync"] == 0  # noqa: B023
        counts = counts_during(lambda: call(True))  # noqa: B023
        assert (counts["sync"], counts["host entries"]) == (1, 1)
    assert counts_during(lambda: [form.value(a) for form in FORMS.values()])["sync"] == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize("dependent", [False, True])
@pytest.mark.parametrize("option", ["independent", "allow_singular", "pivoting"])
def test_synchronisations_with_options(mode, dependent, option):
    singular = dependent and option != "pivoting"
    a, da = CuPy().inputs((random((7, 3)) * [1, not singular, 1], random((7, 3), seed=1)))
    for check in False, True:
        jvp, vjp = (
            partial(f, mode=mode, check=check, **{option: 1}) for f in FORMS[mode][1:]
        )
        bars, pullback = parts(jvp(a, da)[1]), vjp(a)[1]
        # One more read spares a tall Q its SVD.
        more = option != "pivoting" and mode != "r"
        counts = counts_during(partial(jvp, a, da))
        assert counts["sync"] == check + more
        assert counts["cupy.linalg.svd"] == (
            more and (dependent or option == "independent")
        )
        assert counts_during(partial(vjp, a))["sync"] == check
        assert counts_during(partial(pull, pullback, bars))["sync"] <= check + more


def test_the_one_read_serves_an_error_and_a_warning():
    a, da = CuPy().inputs((random((7, 3)) * [1, 0, 1], random((7, 3), seed=1)))
    with pytest.warns(RuntimeWarning, match="raises the rank"):
        qd.qr_jvp(a, da, independent=1)
    with pytest.raises(qd.RankDeficientError, match="independent=2 is false"):
        qd.qr_jvp(a, da, independent=2)


@pytest.mark.parametrize("shape", [(7, 3), (3, 5), (50, 4, 2)], ids=str)
def test_synchronisations_of_lstsq(shape):
    """The one read shows a full rank, which needs no SVD."""
    a = CuPy().put(random(shape))

    def reverse(check):
        value, pullback = qd.lstsq_vjp(a, a, check=check)
        pullback(value[:2])

    for call in reverse, lambda check: qd.lstsq_jvp(a, a, a, a, check=check):
        for check in False, True:
            counts = counts_during(partial(call, check))
            assert (counts["sync"], counts["cupy.linalg.svd"]) == (1, 0)
    ones = CuPy().put(np.ones(shape))
    assert counts_during(lambda: qd.lstsq(ones, a))["sync"] == 3
    assert counts_during(lambda: qd.lstsq(ones, a, check=False))["sync"] == 1


def test_pivoting_takes_a_fixed_number_of_kernels_for_each_column():
    def kernels(n):
        counts = counts_during(
            partial(qd.qr, CuPy().put(random((2 * n, n))), pivoting=True)
        )
        attributes = "shape", "ndim", "size", "dtype", "device", "finfo"
        return sum(x for name, x in counts.items() if name.split(".")[-1] not in attributes)

    assert kernels(40) - kernels(20) <= 26 * 20


@pytest.mark.parametrize("form", ["reduced", "wy"])
def test_a_batch_of_wide_triangles_is_solved_without_pivoting(form):
    scales = 10 ** np.random.default_rng(0).uniform(-3, 3, 260)
    a, da = (random((2, 300, 260), seed=i) * scales for i in range(2))
    fake_cupy.counts.clear()
    _, tangent = CuPy().call(FORMS[form].jvp, a.astype("f"), da.astype("f"))
    assert fake_cupy.counts["cupy.linalg.solve"] > fake_cupy.counts["row exchanges"] == 0
    assert_close(tangent[0], FORMS[form].jvp(a, da)[1][0], 1e-4)
    bars = random(a.shape), *[None] * (len(tangent) - 1)
    found = CuPy().call(FORMS[form].vjp, a)[1](bars)
    assert_close(found * scales, FORMS[form].vjp(a)[1](bars) * scales, 1e-11)


def test_an_error_needs_no_second_synchronisation():
    a = CuPy().put(np.ones((3, 5, 2)))
    fake_cupy.counts.clear()
    with pytest.raises(qd.RankDeficientError, match="batch index 0"):
        qd.qr_vjp(a)
    assert fake_cupy.counts["sync"] == 1


@pytest.mark.parametrize("form", FORMS)
def test_the_number_of_calls_does_not_grow(form):
    def calls(shape):
        a = CuPy().put(random(shape))
        return counts_during(lambda: FORMS[form].jvp(a, a))

    assert calls((9, 3)) == calls((200, 60))
    assert calls((9, 3))["geqrf"] == 1
    assert calls((100, 8, 4)) == calls((1000, 8, 4))


def test_many_small_matrices():
    a, da = random((100, 8, 4), "complex128"), random((100, 8, 4), "complex128", 1)
    with by_route(CuPy(), "column loop"):
        assert_close(CuPy().call(qd.qr_wy_jvp, a, da)[1], qd.qr_wy_jvp(a, da)[1])


def test_dask_chunks_stay_on_the_device():
    a = Dask(CuPy(device=0)).put(random((30, 3)))
    counts = counts_during(lambda: qd.qr_jvp(a, a)[1].Q.compute(scheduler="synchronous"))
    assert counts["cupy.linalg.qr"] > 0
    assert counts["host entries"] == counts["sync"]


def test_mixed_homes_are_refused():
    a = random((7, 3))
    first, second = CuPy(device=0).put(a), CuPy(device=1).put(a)
    for x, y in (first, a), (a, first), (first, second), (Dask(CuPy(0)).put(a), a):
        with pytest.raises(TypeError, match="share a library and a device"):
            qd.qr_jvp(x, y)


def test_a_matrix_too_large_for_cusolver_is_refused_at_once():
    huge = fake_cupy.cupy.broadcast_to(fake_cupy.cupy.ones(1), (2**26, 32))
    with pytest.raises(ValueError, match="Dask array in chunks of rows"):
        qd.qr(huge)


def test_a_real_triangle_keeps_the_imaginary_part_of_the_right_side():
    xp, t, b = CuPy(device=0), np.triu(random((3, 3))), random((3, 2), "complex128")
    x = library_for(xp.put(t)).ops.solve(upper(xp.put(t)), xp.put(b))
    assert_close(t @ xp.get(x), b)


@pytest.mark.parametrize("routine", ["qr", "solve", "svd"])
def test_the_stand_in_rounds_in_single_precision(routine):
    """NumPy's own routines compute in double, and so would hide a loss of digits."""
    a, xp = conditioned((8, 8), 1e5, "float32"), CuPy(device=0)
    call = {
        "qr": lambda linalg, x: linalg.qr(x, mode="raw")[0][-1, -1],
        "solve": lambda linalg, x: linalg.solve(x, x.T),
        "svd": lambda linalg, x: linalg.svd(x)[1][-1],
    }[routine]
    found = xp.get(call(fake_cupy.linalg, xp.put(a)))
    assert found.dtype == "float32"
    assert 1e-5 < error(found, np.asarray(call(np.linalg, a))) < 1e-1

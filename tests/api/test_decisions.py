"""A call that was decided before gives what one that is decided afresh does."""

import weakref
from unittest.mock import patch

import numpy as np
import pytest

import qr_wy_diff as qd
from qr_wy_diff._api import decisions

from ..support.common import DTYPES, assert_close, parts, pull, random
from ..support.libraries import LIBRARIES


def everything(a, da, mode):
    value, tangent = qd.qr_jvp(a, da, mode)
    again, pullback = qd.qr_vjp(a, mode)
    found = qd.qr(a, mode), value, tangent, again
    assert {type(x) for x in found} == {type(a) if mode == "r" else qd.QR}
    return *(x for result in found for x in parts(result)), pull(pullback, parts(tangent))


@pytest.mark.parametrize("library", ["numpy", "torch"])
@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize("shape", [(7, 3), (3, 7), (300, 40)], ids=str)
def test_the_same_results(library, mode, shape):
    xp = LIBRARIES[library]()
    for dtype in DTYPES:
        a, da = random((2, *shape), dtype)
        decisions.KEPT.clear()
        expected = xp.call(everything, a, da, mode)
        with patch.object(decisions, "Problem", None):
            found = xp.call(everything, a, da, mode)
        assert {x.dtype for x in found} == {a.dtype}
        assert_close(found, expected, 0)


def test_what_differs_between_two_calls_is_not_kept():
    a, da = random((2, 6, 3))
    expected, singular = qd.qr_jvp(a, da)[1], a * [1, 0, 1]
    assert not np.isfinite(qd.qr_jvp(singular, da, check=False)[1].Q).all()
    with pytest.raises(qd.RankDeficientError):
        qd.qr_jvp(singular, da)
    with pytest.raises(ValueError, match="da has shape"):
        qd.qr_jvp(a, da.T)
    with pytest.raises(ValueError, match="Q_bar has shape"):
        qd.qr_vjp(a)[1]((da.T, None))
    with pytest.raises(TypeError, match="masked array"):
        qd.qr_jvp(a, np.ma.array(da))
    assert qd.qr_jvp(a, 1j * da)[1].Q.dtype == complex
    assert qd.qr_vjp(a.astype("float32"))[1]((da, None)).dtype == "float32"
    assert_close(qd.qr_jvp(a.astype(">f8"), da.tolist())[1], expected)


def test_a_tangent_from_another_library_is_refused():
    torch, a = pytest.importorskip("torch"), random((6, 3))
    with pytest.raises(TypeError, match="da is a torch array"):
        qd.qr_jvp(a, torch.tensor(a))


@pytest.mark.parametrize("shape", [(6, 3), (300, 40)], ids=str)
def test_a_pullback_is_safe_from_later_writes_and_calls(shape):
    a, bar = random((2, *shape))
    (Q, R), pullback = qd.qr_vjp(a)
    first = pullback((bar, None))
    expected = first.copy()
    for x in a, Q, R, first, *qd.qr_vjp(bar)[0]:
        x[...] = np.nan
    assert_close(pullback((bar, None)), expected, 0)


def test_pytorch_differentiates_a_decided_call_twice_and_guards_its_results():
    torch, (a, bar) = pytest.importorskip("torch"), random((2, 6, 3))
    x = torch.tensor(a, requires_grad=True)
    assert torch.autograd.gradgradcheck(qd.qr, x, check_batched_grad=True)
    Q, _ = qd.qr(x)
    Q.mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        Q.sum().backward()
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda saved: saved):
        Q, _ = qd.qr(x)
    Q.detach().zero_()
    Q.backward(torch.tensor(bar))
    assert_close(x.grad.numpy(), qd.qr_vjp(a)[1]((bar, None)))


def test_little_is_kept():
    for m in range(1, 600):
        a = np.ones((m, 1))
        qd.qr(a)
    alive = weakref.ref(a)
    del a
    assert alive() is None
    assert 0 < len(decisions.KEPT) <= 256

"""Each of PyTorch's transformations nested in each other, against PyTorch's own QR."""

from functools import partial

import pytest

from ...support import pairs
from ...support.common import assert_close

torch = pytest.importorskip("torch")
func, forward_ad = torch.func, torch.autograd.forward_ad
checkpoint = pytest.importorskip("torch.utils.checkpoint").checkpoint
make_fx = pytest.importorskip("torch.fx.experimental.proxy_tensor").make_fx

# PyTorch's tracers warn about each other whichever QR is inside.
pytestmark = pytest.mark.filterwarnings("ignore")

A, W = torch.tensor(pairs.A), torch.tensor(pairs.W)


def backward(f):
    def run(a):
        a = a if a.requires_grad else a.clone().requires_grad_()
        return torch.autograd.grad((f(a).sin() * W).sum(), a, create_graph=True)[0]

    return run


def dual(f):
    def run(a):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(a, a.cos()))).tangent

    return run


def export(f):
    class Module(torch.nn.Module):
        def forward(self, a):
            return f(a)

    return torch.export.export(Module(), (A + W,)).module()


def autocast(f):
    def run(a):
        with torch.autocast("cpu"):
            return f(a)

    return run


TRANSFORMATIONS = {
    "backward": backward,
    "dual": dual,
    "grad": lambda f: func.grad(lambda a: (f(a).sin() * W).sum()),
    "jvp": lambda f: lambda a: func.jvp(f, (a,), (a.cos(),))[1],
    "jacfwd": lambda f: lambda a: torch.tensordot(func.jacfwd(f)(a), W),
    "jacrev": lambda f: lambda a: torch.tensordot(W, func.jacrev(f)(a)),
    "linearize": lambda f: lambda a: func.linearize(f, a)[1](a.cos()),
    "vmap": lambda f: lambda a: func.vmap(f, 1)(torch.stack([a, a + W], 1)).sum(0),
    "functionalize": func.functionalize,
    "checkpoint": lambda f: partial(checkpoint, f, use_reentrant=False),
    "autocast": autocast,
    "make_fx": lambda f: make_fx(lambda a: f(a))(A + W),
    "compile": lambda f: torch.compile(f, backend="aot_eager", fullgraph=True),
    "export": export,
}
ALWAYS = [("backward", "export"), ("jvp", "export"), ("functionalize", "grad")]
ALWAYS += [("compile", "jvp"), ("grad", "checkpoint"), ("export", "jvp")]
#: What PyTorch refuses inside each transformation, with its own QR too.
REFUSED = {
    "dual": ["dual", "jvp", "jacfwd", "linearize"],
    "grad": ["linearize", "checkpoint", "compile"],
    "jvp": ["backward", "dual", "linearize", "compile"],
    "jacfwd": ["backward", "dual", "linearize", "compile"],
    "jacrev": ["linearize", "checkpoint", "compile"],
    "linearize": ["dual", "jvp", "jacfwd", "linearize", "compile"],
    "vmap": ["backward", "dual", "linearize", "compile"],
    "functionalize": ["backward", "dual", "functionalize", "compile"],
    "checkpoint": ["grad", "jacrev"],
    "make_fx": ["compile"],
    "compile": ["backward", "linearize", "functionalize"],
    "export": [
        "backward",
        "grad",
        "jacfwd",
        "jacrev",
        "linearize",
        "functionalize",
    ],
}
if torch.__version__ < "2.13":  # At least 2.8 refuses these too.
    REFUSED["vmap"].append("checkpoint")
    REFUSED["export"] += ["compile", "jvp"]

# The transformation with the same result that nests best.
PLAINEST = {"backward": "grad", "dual": "jvp", "linearize": "jvp"}
PLAINEST |= dict.fromkeys(["functionalize", "checkpoint", "compile", "export"], "autocast")
# PyTorch gets these wrong for any function. With our QR it does as with its own.
ALWAYS_WRONG = [(x, "linearize") for x in ("backward", "functionalize", "make_fx")]
ALWAYS_WRONG += [("linearize", "jacrev")]


@pytest.mark.parametrize(("outer", "inner"), pairs.sample(TRANSFORMATIONS, 8, ALWAYS))
@pytest.mark.extended_if("compile-jvp")
def test_pair(outer, inner):
    def run(function, outer=outer, inner=inner):
        torch.compiler.reset()
        nested = TRANSFORMATIONS[outer](
            TRANSFORMATIONS[inner](lambda a: function(torch, a))
        )
        return nested(A.clone()).numpy(force=True)

    if inner in REFUSED.get(outer, ()):
        # With rcond inside, PyTorch refuses this pair by another kind of error.
        others = [StopIteration] if (outer, inner) == ("export", "backward") else []
        pairs.assert_refused_alike(run, "torch", *others)
        return
    found = run(pairs.ours_in("torch"))
    # Not the pair itself: over a gradient, linearize is wrong for PyTorch's own QR.
    reference = [PLAINEST.get(name, name) for name in (outer, inner)]
    if (outer, inner) in ALWAYS_WRONG:
        reference = outer, inner
    assert_close(found, run(pairs.theirs, *reference), 1e-9)


def test_the_swapped_qr_has_its_hessian_under_linearize():
    """PyTorch's own is wrong here, though it is right under jvp."""
    from qr_wy_diff.torch import qr

    grad, jvp, linearize = (TRANSFORMATIONS[x] for x in ("grad", "jvp", "linearize"))
    found = linearize(grad(lambda a: qr(a).Q))(A)
    assert_close(found.numpy(), jvp(grad(lambda a: torch.linalg.qr(a).Q))(A).numpy(), 1e-12)

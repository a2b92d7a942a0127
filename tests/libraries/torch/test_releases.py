"""A release of PyTorch that has dropped one of the private names that we use."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qr_wy_diff as qd

torch = pytest.importorskip("torch")

SOURCE = Path(qd.__file__).parent / "_backends" / "torch" / "private.py"
NAMES = sorted({*re.findall(r'"(torch[\w.]*:\w+)"', SOURCE.read_text())})
WATCHERS = [name for name in NAMES if re.search("active|stack|mode_en|tracing", name)]

# PyTorch uses these names itself, so each is hidden only while we are imported. The
# operator can be defined once in a process, hence the fork for each name.
PROGRAM = """
import json, os, pkgutil, sys, warnings
import torch, torch._dynamo, torch.export
import qr_wy_diff

warnings.simplefilter("ignore")

class Module(torch.nn.Module):
    def forward(self, a):
        return qr_wy_diff.qr(a)

def outcome(call):
    try:
        return bool(call())
    except RuntimeError as error:
        return str(error)

def attempts(name):
    module, attribute = pkgutil.resolve_name(name.split(":")[0]), name.split(":")[1]
    kept = getattr(module, attribute)
    delattr(module, attribute)
    import qr_wy_diff.torch
    setattr(module, attribute, kept)

    a, qr = torch.randn(5, 3, dtype=torch.float64), qr_wy_diff.qr
    loss = lambda qr: lambda a: (qr(a)[0] ** 3).sum()
    x, expected = a.clone().requires_grad_(), torch.func.grad(loss(torch.linalg.qr))(a)
    calls = {
        "eager": lambda: torch.autograd.grad(loss(qr)(x), x)[0].allclose(expected),
        "func": lambda: torch.func.jacfwd(loss(qr))(a).allclose(expected),
    }
    if "DisableFuncTorch" in name:
        rate = lambda y: qr_wy_diff.varpro(
            lambda x: [torch.exp(-x[0] * t)], y, [1.0], differentiable=True
        ).x[0]
        t = torch.arange(5.0, dtype=a.dtype)
        calls["fit"] = lambda: torch.func.grad(rate)(0.5**t).any()
    if "pytree" in name:
        calls["export"] = lambda: torch.export.export(Module(), (a,))
    return {key: outcome(call) for key, call in calls.items()}

for name in sys.argv[1:]:
    if not os.fork():
        print(json.dumps([name, attempts(name)]), flush=True)
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.extended
def test_a_missing_name_stops_only_what_needs_it():
    lines = subprocess.check_output([sys.executable, "-c", PROGRAM, *NAMES], text=True)
    outcomes = dict(map(json.loads, lines.splitlines()))
    assert [*outcomes] == NAMES
    assert (len(NAMES), len(WATCHERS)) == (11, 4)
    for name, found in outcomes.items():
        assert found.pop("eager") is True, name
        if name in WATCHERS or len(found) > 1:
            assert found.pop("func") is True, name
        for message in found.values():
            assert f"{torch.__version__} lacks {name.replace(':', '.')}," in message


#: Python's own.
DUNDERS = {"__name__", "__match_args__"}


def attributes(path):
    """Yield the attributes that a file gets or sets, on anything but ``self``."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("attr"):
            yield ast.unparse(node.args[1]).strip("'")


def test_no_other_file_names_a_private_part():
    for path in Path(qd.__file__).parent.rglob("*.py"):
        found = re.findall(r"\btorch(?:\.\w+)*(?:\.| import )_[^_]\w*", path.read_text())
        if re.search("^import torch", path.read_text(), re.MULTILINE):
            found += [x for x in attributes(path) if re.match("_(?!replace|_init__)", x)]
        assert path == SOURCE or not {*found} - DUNDERS, path

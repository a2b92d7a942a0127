"""The public names, and the rule that imports go one way through the layers."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import qr_wy_diff as qd

PACKAGE = Path(qd.__file__).parent


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


def test_only_the_listed_names_are_public():
    assert {name for name in vars(qd) if not name.startswith("_")} == set(qd.__all__)


def test_numpy_users_import_no_optional_library():
    code = (
        "import sys, qr_wy_diff as qd; qd.qr_jvp([[1.0], [2.0]], [[1.0], [0.0]]);"
        "print(*{'dask', 'cupy', 'jax', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.glob("_formulas/*.py")), ids=lambda p: p.name
)
def test_formulas_import_no_array_library(path):
    allowed = {"typing", "collections.abc", ".._types"}
    allowed |= {f".._protocol.{x}" for x in ("algebra", "factorising", "matrices", "signs")}
    outside = {name for name in imports(path) if name[0] != "." or name[1] == "."}
    assert outside <= allowed


def test_backends_import_no_higher_layer():
    names = {name for path in PACKAGE.glob("_protocol/*.py") for name in imports(path)}
    higher = ("_api", "_formulas", "_rules", "_varpro", "_checks")
    assert not [name for name in names if name.lstrip(".").startswith(higher)]

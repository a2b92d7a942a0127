"""The public names, and what each part may import."""

import ast
import subprocess
import sys
from collections import Counter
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
    public = {name for name in dir(qd) if not name.startswith("_")}
    assert public - {"jax", "torch"} == set(qd.__all__)


def test_what_few_calls_need_is_loaded_on_first_use():
    code = """
import sys
import numpy as np, qr_wy_diff as qd
rare = {"dask", "cupy", "jax", "mlx", "torch", "tqdm", "threadpoolctl", "scipy.optimize"}
t = np.arange(9.0)
basis, y = lambda x: np.exp(-x[0] * t), np.exp(-t / 2)

qd.qr_jvp([[1.0], [2.0]], [[1.0], [0.0]])
qd.lstsq([[1.0], [2.0]], [1.0, 0.0], ridge=1)
assert {"varpro", "FitStatus"} <= set(dir(qd)) and not hasattr(qd, "curve_fit")
assert "qr_wy_diff._varpro" not in sys.modules
assert qd.varpro(basis, y, 1.0).success
assert not rare & set(sys.modules), rare & set(sys.modules)

qd.varpro(basis, y, 1.0, bounds=(0.7, 2))
qd.qr(np.ones((2**17, 4)))
assert rare & set(sys.modules) == {"threadpoolctl"}
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_pickled_fit_opens_before_the_fitter_is_loaded():
    code = """
import pickle, sys
found = pickle.loads(open(sys.argv[1], "rb").read())
from qr_wy_diff import *
assert type(found["VarProResult"]) is VarProResult and found["FitStatus"] in FitStatus
assert b"_varpro" not in pickle.dumps(found)
"""
    sample = Path(__file__).parent / "stored" / "0.2.0.pickle"
    subprocess.run([sys.executable, "-c", code, sample], check=True)


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.glob("_core/formulas/*.py")), ids=lambda p: p.name
)
def test_formulas_import_no_array_library(path):
    allowed = {"typing", "collections.abc", "..types"}
    allowed |= {f"..protocol.{x}" for x in ("algebra", "householder", "matrices", "signs")}
    outside = {name for name in imports(path) if name[0] != "." or name[1] == "."}
    assert outside <= allowed


@pytest.mark.parametrize("library", ["cupy", "dask", "jax", "mlx", "torch"])
def test_a_library_is_imported_in_its_own_folder_alone(library):
    users = {
        path.relative_to(PACKAGE).with_suffix("").parts[:2]
        for path in PACKAGE.rglob("*.py")
        if any(name.partition(".")[0] == library for name in imports(path))
    }
    users -= {("_varpro", "data"), ("_varpro", "lazy_blocks"), ("_api", "spellings")}
    users -= {("_varpro", f"in_{library}")}
    assert users == {("_backends", library)}


def test_tests_share_code_through_support_alone():
    tests = Path(__file__).parent
    for path in tests.rglob("*.py"):
        if path.relative_to(tests).parts[0] not in ("benchmarks", "gpu", "support"):
            ours = [x for x in imports(path) if x.startswith((".", "tests"))]
            assert all(x.lstrip(".").startswith("support") for x in ours), path


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    names = Counter(x.name.lstrip("_") for x in nodes if isinstance(x, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []

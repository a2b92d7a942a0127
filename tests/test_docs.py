"""Every example in the README, the manual and the docstrings runs and is right."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

import qr_wy_diff as qd

from .support.libraries import LIBRARIES
from .support.routes import library_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
API = (ROOT / "docs/api.md").read_text("utf-8")
NEEDS = {
    "README": ["torch"],
    "dask": ["dask", "zarr"],
    "backends": ["mlx"],
    "autodiff": ["jax", "torch"],
    "singular": ["jax", "torch"],
    "layers": ["jax", "torch"],
    "lstsq": ["torch"],
    "recipes": ["jax", "torch"],
    "lstsq_recipes": ["jax", "torch"],
}


def run_examples(text, name, names):
    # A blank line in place of each fence ends the expected output there.
    text = re.sub(r"^```.*$", "", text, flags=re.M)
    examples = doctest.DocTestParser().get_doctest(text, names, name, name, 0)
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert not results.failed
    return results.attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    for module in NEEDS.get(page.stem, []):
        pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    assert "```python" not in text, "only pycon blocks are run"
    assert bool(run_examples(text, page.name, {})) == ("```pycon" in text)


@pytest.mark.parametrize("name", [name for name in qd.__all__ if name.islower()])
def test_docstring(name):
    assert run_examples(getattr(qd, name).__doc__, name, {"np": np, "qd": qd})


@pytest.mark.parametrize(
    "name",
    [
        *(f"jax.{x}" for x in ("qr", "lstsq", "ormqr", "householder_product")),
        *(f"torch.{x}" for x in ("qr", "lstsq", "geqrf")),
    ],
)
def test_docstring_of_a_spelling(name):
    framework, function = name.split(".")
    module = pytest.importorskip(f"qr_wy_diff.{framework}", exc_type=ModuleNotFoundError)
    assert run_examples(getattr(module, function).__doc__, name, {"np": np})


def public_names():
    """Return the public names of the three modules, without importing a framework."""
    names = set(qd.__all__)
    for module in "jax", "torch":
        source = (ROOT / f"qr_wy_diff/{module}.py").read_text("utf-8")
        listed = re.findall(r'"(\w+)"', source.partition("__all__")[2])
        names |= {f"qr_wy_diff.{module}.{name}" for name in listed}
    return names


def described(docstring, section):
    """Return the names that a section of a numpydoc docstring describes."""
    text = inspect.cleandoc(docstring).partition(f"{section}\n{'-' * len(section)}\n")[2]
    heads = re.findall(r"^\w[\w, ]*", text.partition("\n\n")[0], flags=re.M)
    return {name.strip() for head in heads for name in head.split(",")}


def test_the_api_page_has_every_public_name_and_no_other():
    assert sorted(re.findall(r"^\.\. auto\w+:: ([\w.]+)", API, flags=re.M)) == sorted(
        public_names()
    )


@pytest.mark.parametrize("name", [name for name in qd.__all__ if not name.islower()])
def test_the_api_page_has_every_method_and_field(name):
    kind = getattr(qd, name)
    members = {x for x in (*vars(kind), *inspect.get_annotations(kind)) if x[0] != "_"}
    methods = {x for x in members if inspect.isfunction(getattr(kind, x, None))}
    listed = re.search(rf":: {name}\b.*\n(?: +:members: (.*))?", API)[1] or ""
    assert set(re.findall(r"\w+", listed)) == methods
    assert described(kind.__doc__, "Attributes") == members - methods


@pytest.mark.parametrize("name", [name for name in qd.__all__ if name.islower()])
def test_every_argument_is_described(name):
    function = getattr(qd, name)
    assert described(function.__doc__, "Parameters") == set(
        inspect.signature(function).parameters
    )


def test_the_readme_lists_every_page_and_its_links_lead_somewhere():
    links = re.findall(r"\]\((docs/[\w.]+)#?([\w-]*)\)", PAGES[0].read_text("utf-8"))
    assert {ROOT / page for page, _ in links} == set(PAGES[1:])
    for page, anchor in links:
        headings = re.findall(r"^#+ (.*)", (ROOT / page).read_text("utf-8"), flags=re.M)
        assert anchor in {"", *(x.lower().replace(" ", "-") for x in headings)}


@pytest.mark.parametrize(
    ("column", "theirs"), list(enumerate([curve_fit, least_squares, np.linalg.lstsq]))
)
def test_the_table_of_arguments_has_all_of_theirs(column, theirs):
    page = (ROOT / "docs/switching.md").read_text("utf-8")
    rows = [line.split("|")[1:] for line in page.splitlines() if line.startswith("| ")]
    listed = {name for row in rows[1:] for name in re.findall(r"`(\w+)`", row[column])}
    parameters = inspect.signature(theirs).parameters.values()
    assert listed >= {x.name for x in parameters if x.kind != x.VAR_KEYWORD}


def test_the_table_of_equations_names_real_functions():
    page = (ROOT / "docs/mathematics.md").read_text("utf-8")
    found = re.findall(r"`(\w+)\.(\w+)`", page)
    assert len(found) > 15
    for module, function in found:
        source = (ROOT / f"qr_wy_diff/_core/formulas/{module}.py").read_text("utf-8")
        assert f"def {function}(" in source


@pytest.mark.parametrize(
    ("heading", "library"),
    [
        *((name, name.lower()) for name in ("NumPy", "JAX", "CuPy", "Dask")),
        ("PyTorch", "torch"),
        ("Other libraries", "strict"),
    ],
)
def test_the_tables_of_routes_are_those_of_the_package(heading, library):
    page = (ROOT / "docs/routes.md").read_text("utf-8")
    section = page.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \|.*\| (.+?) \|$", section, flags=re.M)[1:]
    routes = library_of(LIBRARIES[library]()).routes
    assert rows == [
        (x.name, x.level.__name__.replace("_", " ").capitalize()) for x in routes
    ]

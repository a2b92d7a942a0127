"""The project's checks and benchmarks. Plain ``nox`` runs all that CI runs."""

import shutil
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests", "cupy_api", "docs", "build"]
# pip, unlike uv, honours a local CPU build of PyTorch.
nox.options.default_venv_backend = "virtualenv"
nox.options.reuse_venv = "yes"

ROOT = Path(__file__).parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
# These pin OpenBLAS to an old kernel on some machines, which would distort a benchmark.
BENCHMARK_ENV = {"OPENBLAS_CORETYPE": None, "OPENBLAS_L2_SIZE": None}


def install(session, *groups):
    session.install(
        "-q", "--no-compile", "-e", ".", *nox.project.dependency_groups(PROJECT, *groups)
    )


def benchmark(session, module, *args):
    session.run("python", "-m", f"tests.benchmarks.{module}", *args, env=BENCHMARK_ENV)


@nox.session
def lint(session):
    """Run ruff's linter and its format check, and check the layers."""
    session.install("-q", *nox.project.dependency_groups(PROJECT, "lint"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache")


@nox.session
def types(session):
    """Run mypy on the package."""
    install(session, "types")
    session.run("mypy")


@nox.session
def tests(session):
    """Run the tests and every example in the docs. Arguments go to pytest."""
    install(session, "test", "backends")
    session.run("pytest", "-q", *(session.posargs or ["-n", "auto", "--dist", "worksteal"]))


@nox.session
@nox.parametrize("cupy", ["==13.6.0", ">=14"], ids=["oldest", "newest"])
def cupy_api(session, cupy):
    """Check the names and keywords in use against the real CuPy. It needs no GPU."""
    session.install("-q", "-e", ".[dask]", f"cupy-cuda12x{cupy}", "mpmath", "pytest")
    session.run("python", "-m", "tests.check_cupy_api")


@nox.session
def docs(session):
    """Build the manual into docs/_build."""
    install(session, "docs")
    session.run("sphinx-build", "-q", "-W", "-E", "docs", "docs/_build")


@nox.session
def build(session):
    """Build the wheel, and run the example from it outside the checkout."""
    session.install("-q", *nox.project.dependency_groups(PROJECT, "build"))
    shutil.rmtree(ROOT / "dist", ignore_errors=True)
    session.run("python", "-m", "build", silent=True)
    (wheel,) = (ROOT / "dist").glob("*.whl")
    session.run("pip", "uninstall", "-q", "-y", "qr_wy_diff", silent=True)
    session.install("-q", str(wheel))
    with tempfile.TemporaryDirectory() as elsewhere, session.chdir(elsewhere):
        session.run("python", "-m", "qr_wy_diff", silent=True)


@nox.session
def gpu(session):
    """Run the benchmark and the tests on a real GPU. Pass "-- cuda13" for CUDA 13."""
    install(session, "test")
    session.install("-q", "-e", f".[dask,{(session.posargs or ['cuda12'])[0]}]")
    benchmark(session, "gpu")
    session.run("pytest", "-q", "-k", "cupy")


@nox.session
def bench(session):
    """Time the in-memory functions against JAX and PyTorch."""
    install(session, "test", "backends")
    benchmark(session, "speed", *session.posargs)


@nox.session
def bench_dask(session):
    """Measure the time and the memory of the Dask backend."""
    session.install("-q", "-e", ".[dask]")
    benchmark(session, "out_of_core", *session.posargs)


@nox.session
def bench_varpro(session):
    """Measure varpro on NIST's problems, on many curves and on Dask."""
    session.install("-q", "-e", ".[dask]", "pytest")
    benchmark(session, "fitting")

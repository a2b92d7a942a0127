"""The project's checks and benchmarks. Plain ``nox`` runs all that CI runs."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import nox

nox.options.sessions = ["lint", "types", "tests", "cupy_api", "docs", "build"]
# pip, unlike uv, honours a local CPU build of PyTorch.
nox.options.default_venv_backend = "virtualenv"
nox.options.reuse_venv = "yes"

ROOT = Path(__file__).parent
PROJECT = nox.project.load_toml(ROOT / "pyproject.toml")
# There is a worker for each core, so threads of BLAS would only spin beside them.
TEST_ENV = {"PYTHONUTF8": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
# glibc would keep a heap for each of XLA's many threads.
TEST_ENV["MALLOC_ARENA_MAX"] = "2"
# Nothing is compiled at its install, so each process would do that again for itself.
TEST_ENV["PYTHONDONTWRITEBYTECODE"] = None
# These pin OpenBLAS to an old kernel on some machines, which would distort a benchmark.
BENCHMARK_ENV = {"OPENBLAS_CORETYPE": None, "OPENBLAS_L2_SIZE": None}


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def install(session, *requirements):
    # Most of what pip would compile is never imported.
    session.install("-q", "--no-compile", *requirements)


def pytest(session, *args, env=None):
    """Run pytest on all cores, or else with the arguments given to nox."""
    args = (*args, *(session.posargs or ["-n", "auto", "--dist", "worksteal"]))
    session.run("pytest", "-q", *args, env=TEST_ENV | (env or {}))


def benchmark(session, module, *args):
    session.run("python", "-m", f"tests.benchmarks.{module}", *args, env=BENCHMARK_ENV)


@nox.session
def lint(session):
    """Run ruff's linter and its format check, and check the layers."""
    install(session, *group("lint"))
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")
    session.run("lint-imports", "--no-cache")


@nox.session
def types(session):
    """Run mypy on the package."""
    install(session, "-e", ".", *group("types"))
    session.run("mypy")


@nox.session
def tests(session):
    """Run the tests but for the extended ones, or else what the arguments select."""
    install(session, "-e", ".", *group("test", "backends"))
    pytest(session, *([] if session.posargs else ["-m", "not extended"]))


@nox.session
def extended(session):
    """Run the tests that `tests` leaves out. Most of their time goes to compiling."""
    install(session, "-e", ".", *group("test", "backends"))
    pytest(session, "-m", "extended")


@nox.session
def quick(session):
    """Run the tests that need none of Dask, JAX and PyTorch, but for the slow ones."""
    install(session, "-e", ".", *group("test"))
    pytest(session, "-rfE", "-m", "not slow and not extended")


@nox.session
def conformance(session):
    """Run every case of the conformance suite, of which `tests` runs a share."""
    install(session, "-e", ".", *group("test", "backends"))
    pytest(session, "tests/conformance", env={"QR_WY_DIFF_ALL_ROUTES": "1"})


@nox.session
def pairs(session):
    """Nest each transformation of JAX and PyTorch in each other one."""
    install(session, "-e", ".", *group("test", "backends"))
    files = (f"tests/libraries/{name}/test_pairs.py" for name in ("jax", "torch"))
    pytest(session, *files, env={"QR_WY_DIFF_ALL_PAIRS": "1"})


@nox.session(python="3.11")
def floors(session):
    """Run all the tests on the oldest releases that pyproject.toml admits."""
    extras = PROJECT["project"]["optional-dependencies"]
    oldest = PROJECT["project"]["dependencies"].copy()
    oldest += [*extras["dask"], *extras["jax"], *extras["torch"]]
    oldest += [*extras["mlx"], *extras["progress"]]
    pins = (requirement.replace(">=", "==") for requirement in oldest)
    install(session, "-e", ".", *pins, "distributed", *group("test"))
    pytest(session)


@nox.session(reuse_venv=False)
def newest(session):
    """Run all the tests on the newest releases that pip finds, PyTorch's among them."""
    unpinned = (re.sub(r"==[\d.]+", "", requirement) for requirement in group("backends"))
    install(session, "-e", ".", *unpinned, *group("test"))
    pytest(session)


@nox.session
def cupy_api(session):
    """Check the names and keywords in use against the real CuPy. It needs no GPU."""
    if sys.platform != "linux":
        session.skip("it needs a CuPy that imports without CUDA, as the Linux wheel does")
    install(session, "-e", ".[dask]", "mpmath", "pytest")
    for release in "==13.6.0", ">=14":
        install(session, f"cupy-cuda12x{release}")
        session.run("python", "-m", "tests.libraries.check_cupy_api")


@nox.session
def dpnp(session):
    """Run the shared tests on dpnp, through the generic adapter, on the CPU."""
    if sys.platform != "linux":
        session.skip("it knows where Intel's OpenCL runtime lies on Linux alone")
    install(session, "-e", ".", "dpnp", "intel-opencl-rt", *group("test"))
    lib = Path(session.virtualenv.location).resolve() / "lib"
    env = {"OCL_ICD_FILENAMES": str(lib / "libintelocl.so"), "LD_LIBRARY_PATH": str(lib)}
    # dpnp 0.20 deadlocks in these cases, beyond the reach of pytest's timeout.
    hangs = "--deselect=tests/conformance/test_routes.py::test_lstsq"
    pytest(session, "-k", "dpnp", hangs, env=env)


@nox.session
def docs(session):
    """Build the manual into docs/_build."""
    install(session, "-e", ".", *group("docs"))
    session.run("sphinx-build", "-q", "-W", "-E", "docs", "docs/_build")


@nox.session
def build(session):
    """Build the wheel and the sdist, and run the example from each elsewhere."""
    install(session, *group("build"))
    shutil.rmtree(ROOT / "dist", ignore_errors=True)
    session.run("python", "-m", "build", silent=True)
    for pattern in "*.whl", "*.tar.gz":
        (distribution,) = (ROOT / "dist").glob(pattern)
        session.run("pip", "uninstall", "-q", "-y", "qr_wy_diff", silent=True)
        install(session, str(distribution))
        with tempfile.TemporaryDirectory() as elsewhere, session.chdir(elsewhere):
            session.run("python", "-m", "qr_wy_diff", silent=True)


@nox.session
@nox.parametrize("library", ["cupy", "jax", "torch"])
def gpu(session, library):
    """Install a library for CUDA, and run tests.gpu on it. "-- cuda13" is for CUDA 13."""
    if not shutil.which("nvidia-smi"):
        session.error("there is no NVIDIA driver, so nothing was checked")
    # Each has an environment of its own, since their CUDA libraries may conflict.
    cuda = (session.posargs or ["cuda12"])[0]
    own = {"cupy": [f".[dask,{cuda}]"], "jax": [".", f"jax[{cuda}]"], "torch": [".[torch]"]}
    install(session, "-e", *own[library], "mpmath", "pytest")
    session.run("python", "-m", "tests.gpu", library, f"--report=gpu-report-{library}.md")


@nox.session
def bench(session):
    """Time the in-memory functions against JAX and PyTorch."""
    install(session, "-e", ".", *group("test", "backends"))
    benchmark(session, "speed", *session.posargs)


@nox.session
def bench_routes(session):
    """Measure what each route gains, by turning it off."""
    install(session, "-e", ".", *group("test", "backends"))
    benchmark(session, "routes", *session.posargs)


@nox.session
def bench_dask(session):
    """Measure the time and the memory of the Dask backend."""
    install(session, "-e", ".[dask]")
    benchmark(session, "out_of_core", *session.posargs)


@nox.session
def bench_varpro(session):
    """Measure the fitter on NIST's problems, on many curves, in batches and on Dask."""
    install(session, "-e", ".[dask]", "pytest")
    benchmark(session, "fitting")


@nox.session
def bench_layer(session):
    """Measure a fit as a layer, against optimistix. Arguments name its parts."""
    install(session, "-e", ".", *group("test", "backends"), "optimistix")
    benchmark(session, "fit_layers", *session.posargs)

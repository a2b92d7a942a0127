import gc
import os
import sys
from itertools import count

import pytest
from hypothesis import settings

from .support import fake_cupy, pairwise
from .support.libraries import LIBRARIES, InJax, InTorch, has_gpu, has_old_emitters

settings.register_profile("quick", derandomize=True, database=None, deadline=None)
settings.load_profile("quick")

# Two CPU devices, for the tests of sharding.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
if has_old_emitters():
    # They compile in little more than half the time. `Jax.optimised` undoes this.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

if not has_gpu():
    fake_cupy.install()


def pytest_report_header():
    return f"cupy: {'real, on a GPU' if has_gpu() else 'a stand-in, no GPU found'}"


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="ignore the mark pairwise")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        mark = item.get_closest_marker("extended_if")
        if mark and any(text in item.callspec.id for text in mark.args):
            item.add_marker("extended")
    if not config.getoption("all_cases"):
        redundant = pairwise.redundant(items)
        config.hook.pytest_deselected(items=list(redundant))
        items[:] = [item for item in items if item not in redundant]


def pytest_collection_finish():
    # The collector would walk over all that the libraries have imported, again and again.
    gc.freeze()
    gc.set_threshold(20_000)


_JAX_TESTS = count(1)


@pytest.fixture(autouse=True)
def _forget_compiled_programs(request):
    """JAX keeps every program that it compiles, which would come to gigabytes."""
    yield
    name = request.node.nodeid.lower()
    if "jax" in name and "jax" in sys.modules and not next(_JAX_TESTS) % 24:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(params=LIBRARIES)
def xp(request):
    """Each array library in turn."""
    return LIBRARIES[request.param]()


@pytest.fixture(params=[InJax, InTorch], ids=["jax", "torch"])
def fw(request):
    """Each framework with an autodiff of its own."""
    return request.param()

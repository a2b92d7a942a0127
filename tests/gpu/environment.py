"""What is installed, found without importing it."""

import importlib.metadata
import importlib.util
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

#: The modules that every check needs.
REQUIRED = "numpy", "scipy", "array_api_compat", "mpmath", "pytest"
#: Without these, some checks are left out.
OPTIONAL = {"dask": "Dask over CuPy"}


def _compat_of_scipy():
    scipy = importlib.util.find_spec("scipy")
    found = scipy and Path(scipy.origin).parent.glob("*/array_api_compat/__init__.py")
    return next(found or iter(()), None)


def is_installed(name):
    return name in sys.modules or importlib.util.find_spec(name) is not None


def missing(names):
    """Return those of the modules that cannot be had."""
    absent = [name for name in names if not is_installed(name)]
    return [x for x in absent if x != "array_api_compat" or not _compat_of_scipy()]


def borrow_compat():
    """Load SciPy's copy of array-api-compat if there is no other. Images seldom have it."""
    if not is_installed("array_api_compat"):
        spec = importlib.util.spec_from_file_location(
            "array_api_compat", _compat_of_scipy()
        )
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


def _output(*command):
    if not shutil.which(command[0]):
        return ""
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def describe():
    """Return lines with the hardware and the versions that all libraries share."""
    fields = "--query-gpu=name,memory.total,driver_version"
    gpus = _output("nvidia-smi", fields, "--format=csv,noheader").splitlines()
    commit = _output("git", "describe", "--always", "--dirty")
    versions = [
        f"{name} {importlib.metadata.version(name)}"
        for name in ("numpy", "scipy", "array-api-compat", "dask")
        if is_installed(name.replace("-", "_"))
    ]
    if not is_installed("array_api_compat"):
        versions.append("SciPy's copy of array-api-compat")
    return [
        f"GPU, memory, driver: {'; '.join(gpus) or 'nvidia-smi shows none'}",
        f"Host: {platform.platform()}, {os.cpu_count()} cores",
        f"Python {platform.python_version()}, {', '.join(versions)}",
        f"Commit: {commit or 'unknown'}",
    ]

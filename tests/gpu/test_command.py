"""A share of the command for GPUs, rehearsed on the CPU, and how it meets trouble."""

import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from . import workers

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def command(tmp_path, *arguments, python=(sys.executable,), **env):
    """Return the exit code, the output and the report."""
    report = tmp_path / "report.md"
    done = subprocess.run(
        [*python, "-m", "tests.gpu", "--report", report, *arguments],
        cwd=ROOT,
        env=os.environ | env,
        capture_output=True,
        text=True,
    )
    text = report.read_text("utf-8") if report.exists() else ""
    return done.returncode, done.stdout + done.stderr, text


SHARES = {
    "cupy": [
        "blocked",
        "levels",
        "rank",
        "fits",
        "Dask",
        "sides",
        "TF32, for",
        "gap",
        "tall",
    ],
    "jax": ["TF32, the complete Q", "qr, 10,000"],
    "torch": ["large batch", "no wait", "TF32, a low rank", "lstsq, 10,000 of"],
}


@pytest.mark.parametrize("library", SHARES)
@pytest.mark.extended_if("jax")
def test_a_rehearsal(library, tmp_path):
    pytest.importorskip("dask" if library == "cupy" else library)
    rehearsal = "--on-cpu", "--small", "--only", *SHARES[library]
    code, output, report = command(tmp_path, library, *rehearsal)
    assert code == 0, output
    passed = [line for line in output.splitlines() if line.startswith("ok")]
    assert all(any(part in line for line in passed) for part in SHARES[library])
    for text in "shows nothing about a GPU", "0 tasks failed", "numpy", "a speed-up of":
        assert text in report


def test_no_gpu_is_a_failure(tmp_path):
    pytest.importorskip("jax")
    code, output, report = command(tmp_path, "jax", JAX_PLATFORMS="cpu")
    assert code == 1
    assert "no GPU was found" in output
    assert "no GPU was found" in report


def test_every_missing_package_is_named_at_once(tmp_path):
    code, output, _ = command(tmp_path, "torch", python=(sys.executable, "-S", "-E"))
    assert code == 1
    assert "lacks numpy, scipy, array_api_compat, mpmath, pytest, torch. Install" in output


def tasks(library):
    """Return what the next test has a worker run."""

    def wrong(device):
        raise AssertionError("off by one")

    return {
        "wrong": wrong,
        "raises": lambda device: 1 / 0,
        "dies": lambda device: os._exit(7),
        "sound": lambda device: "measured",
        "hangs": lambda device: time.sleep(1000),
        "last": lambda device: None,
    }


def test_trouble_ends_one_task_alone(monkeypatch):
    results = []
    options = SimpleNamespace(on_cpu=True, small=True, only=[""])

    def record(result):
        results.append(result)
        if result.name == "sound":
            monkeypatch.setattr(workers, "TASK_LIMIT", 0.1)
        if result.name == "hangs":
            monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=lambda: 1e99))

    workers.run_tasks("test_command", "cupy", options, time.monotonic() + 200, 1, record)
    assert [(x.status, x.detail.split(": ")[-1]) for x in results[1:]] == [
        ("FAILED", "off by one"),
        ("FAILED", "division by zero"),
        ("FAILED", "the process died with exit code 7"),
        ("ok", "measured"),
        ("FAILED", "ran out of time"),
        ("NOT REACHED", "no time was left"),
    ]

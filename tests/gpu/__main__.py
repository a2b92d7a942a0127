"""Check qr_wy_diff on this machine's GPU, time it, and write a report."""

import argparse
import os
import sys
import threading
import time
from functools import partial
from pathlib import Path

from . import environment
from .workers import run_tasks, side_by_side

LIBRARIES = "cupy", "jax", "torch"
#: The share of the time that the checks may take.
FOR_CHECKS = 0.7


def read_options():
    parser = argparse.ArgumentParser("python -m tests.gpu", description=__doc__)
    add = parser.add_argument
    add("libraries", nargs="*", help=f"any of {', '.join(LIBRARIES)}; by default all")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="names must have one")
    add("--minutes", type=float, default=9.5, help="the limit for the whole run")
    add("--report", type=Path, default=Path("gpu-report.md"), help="where it is written")
    add("--on-cpu", action="store_true", help="rehearse: run the code for a GPU on the CPU")
    add("--small", action="store_true", help="rehearse: use small matrices")
    options = parser.parse_args()
    if unknown := set(options.libraries) - set(LIBRARIES):
        parser.error(f"{', '.join(unknown)} is not one of {', '.join(LIBRARIES)}")
    options.libraries = options.libraries or LIBRARIES
    return options


def require_packages(options):
    """Exit if a package is missing, or return lines that say what is left out."""
    own = [x for x in options.libraries if x != "cupy" or not options.on_cpu]
    if absent := environment.missing([*environment.REQUIRED, *own]):
        sys.exit(
            f"{sys.executable} lacks {', '.join(absent)}. Install what is missing. To "
            "leave a library out, name the others: python -m tests.gpu cupy torch"
        )
    absent = environment.missing(environment.OPTIONAL)
    return [f"Left out, since {x} is missing: {environment.OPTIONAL[x]}" for x in absent]


class Report:
    """The results so far. The file is whole after each, in case the machine goes away."""

    def __init__(self, path, header):
        self._path, self._header, self._lock = path, header, threading.Lock()
        self.results, self._start = {"checks": [], "timings": []}, time.monotonic()

    def record(self, part, result):
        library, name, status, detail, seconds = result
        if (part, name, status) == ("timings", "device", "ok"):
            return
        with self._lock:
            self.results[part].append(result)
            detail = detail and f": {detail}"
            print(f"{status:11} {seconds:3.0f} s  {library:5}  {name}{detail}", flush=True)
            self._path.write_text(self.text(), "utf-8")

    def failures(self):
        return [x for part in self.results.values() for x in part if x.status != "ok"]

    def verdict(self):
        passed = sum(
            x.status == "ok" and x.name != "device" for x in self.results["checks"]
        )
        return (
            f"{passed} checks passed, and {len(self.failures())} tasks failed or were not "
            f"reached, in {time.monotonic() - self._start:.0f} s."
        )

    def text(self):
        def listed(title, results):
            lines = (f"- {x.library}, {x.name}: {x.detail}" for x in results if x.detail)
            return (
                [f"\n## {title}\n", *sorted(lines, key=lambda x: x[:5])] if results else []
            )

        checks, timings = (
            [x for x in y if x.status == "ok"] for y in self.results.values()
        )
        lines = [
            "# qr_wy_diff on a GPU\n",
            *(f"- {line}" for line in self._header),
            f"\n{self.verdict()}",
            *listed("Failed or not reached", self.failures()),
            *listed("Measured", checks),
            *listed("Timed, in float32", timings),
        ]
        return "\n".join(lines) + "\n"


def main():
    start, options = time.monotonic(), read_options()
    header = [*require_packages(options), *environment.describe()]
    if options.on_cpu or options.small:
        header.insert(0, "**This is a rehearsal, and shows nothing about a GPU.**")
    print(*header, sep="\n", flush=True)
    report, seconds = Report(options.report, header), 60 * options.minutes

    # Several processes share the GPU and the cores.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    processes = min(max((os.cpu_count() or 1) // (len(options.libraries) + 1), 1), 4)
    record = partial(report.record, "checks")
    side_by_side(
        partial(
            run_tasks, "checks", x, options, start + FOR_CHECKS * seconds, processes, record
        )
        for x in options.libraries
    )
    found = [x.library for x in report.results["checks"] if x[1:3] == ("device", "ok")]
    for i, library in enumerate(sorted(found)):
        now = time.monotonic()
        deadline = now + (start + seconds - now) / (len(found) - i)
        run_tasks(
            "timings", library, options, deadline, 1, partial(report.record, "timings")
        )
    print(f"{report.verdict()} The report is {options.report}.")
    return bool(report.failures())


if __name__ == "__main__":
    sys.exit(main())

"""Time contenders side by side, each in its own process and with a time limit.

The processes take turns, so a busy spell on the machine falls on all of them alike.
"""

import multiprocessing
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path

TIME_LIMIT = 60


class Failed(Exception):
    """A contender raised, ran out of time or gave a wrong result."""


def _serve(pipe, make, args):
    try:
        run, summarise = make(*args)
        pipe.send(summarise(run()))
        while budget := pipe.recv():
            times = []
            while sum(times) < budget:
                start = time.perf_counter()
                run()
                times.append(time.perf_counter() - start)
            pipe.send(min(times))
        pipe.send(peak_memory())
    except Exception as error:
        pipe.send(Failed(f"raises {type(error).__name__}"))
        raise


def peak_memory():
    """Return this process's peak resident size in bytes."""
    status = Path("/proc/self/status")
    if status.exists():
        # Linux's ru_maxrss would include the parent's peak.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024
    import resource  # Windows has none.

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Contender:
    """Runs ``make(*args)``, which gives a call to time and a summary of its result."""

    def __init__(self, make, *args, limit=TIME_LIMIT):
        context = multiprocessing.get_context("spawn")
        self._pipe, child = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(child, make, args), daemon=True
        )
        self._process.start()
        self._limit = limit

    def wait(self):
        """Return once an answer is ready, or the time is up."""
        self._pipe.poll(self._limit)

    def receive(self):
        answer = self._pipe.recv() if self._pipe.poll(self._limit) else Failed("no answer")
        if isinstance(answer, Failed):
            self.kill()
            raise answer
        return answer

    def time(self, budget):
        self._pipe.send(budget)
        return self.receive()

    def peak_memory(self):
        """Return the process's peak memory, after which it ends."""
        return self.time(0)

    def kill(self):
        self._process.kill()


def time_rounds(contenders, is_right, rounds=7, budget=0.25):
    """Return each contender's best seconds in each round, or the reason that it has none.

    `is_right` tests a summary. It may be a dictionary with a test for each contender.
    """
    results = {}
    for name, contender in contenders.items():
        test = is_right[name] if isinstance(is_right, dict) else is_right
        try:
            results[name] = [] if test(contender.receive()) else "wrong result"
        except Failed as failure:
            results[name] = str(failure)
    for _ in range(rounds):
        for name in [name for name in contenders if not isinstance(results[name], str)]:
            time.sleep(0.15)  # The previous contender's idle threads still spin.
            try:
                results[name].append(contenders[name].time(budget))
            except Failed as failure:
                results[name] = str(failure)
    for contender in contenders.values():
        contender.kill()
    return results


def best(times):
    return times if isinstance(times, str) else min(times)


def race(*args):
    """Do as `time_rounds` does, but return each contender's best time of all."""
    return {name: best(times) for name, times in time_rounds(*args).items()}


def milliseconds(result):
    if isinstance(result, str):
        return result
    return f"{result * 1e3:.3g}" if result < 0.9995 else f"{result * 1e3:.0f}"


def table(title, *header):
    print(f"\n## {title}\n")
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def describe_machine(*packages):
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = text.partition("model name")[2].partition("\n")[0].strip(":\t ")
    print(f"{name or platform.processor()}, {os.cpu_count()} cores")
    print(", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", *packages)))
    for pool in threadpool_info():
        kernel, threads = pool.get("architecture"), pool["num_threads"]
        print(
            f"{pool['internal_api']} {pool['version']}: {kernel} kernel, {threads} threads"
        )

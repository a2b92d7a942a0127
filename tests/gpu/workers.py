"""Tasks in processes of their own, so that a crash or a hang ends no more than one."""

import importlib
import multiprocessing
import threading
import time
import traceback
from collections import deque
from typing import NamedTuple

from . import environment

#: The most seconds for one task, or for a process to start.
TASK_LIMIT = 150


class Result(NamedTuple):
    library: str
    name: str
    #: "ok", "FAILED" or "NOT REACHED".
    status: str
    detail: str
    seconds: float = 0


def _summary(error):
    frame = traceback.extract_tb(error.__traceback__)[-1]
    text = " ".join(str(error).split())[:400] or frame.line
    return f"{type(error).__name__} in {frame.name}: {text}"


def _serve(pipe, module, library, options):
    try:
        environment.borrow_compat()
        device = importlib.import_module(".devices", __package__).DEVICES[library](options)
        tasks = importlib.import_module(f".{module}", __package__).tasks(library)
        pipe.send(("ok", (str(device), [*tasks])))
        while True:
            try:
                pipe.send(("ok", tasks[pipe.recv()](device) or ""))
            except AssertionError as error:
                pipe.send(("wrong", _summary(error)))
    except Exception as error:
        # After an error of CUDA, every later call in the process would fail too.
        pipe.send(("ended", _summary(error)))


class Worker:
    """A process for the tasks of one module on one library. It starts when it is needed."""

    def __init__(self, module, library, options, deadline):
        self._arguments, self._deadline = (module, library, options), deadline
        self._process = None

    def _receive(self):
        limit = max(min(TASK_LIMIT, self._deadline - time.monotonic()), 0)
        try:
            is_ready = self._pipe.poll(limit)
            answer = self._pipe.recv() if is_ready else ("ended", "ran out of time")
        except (EOFError, ConnectionError):
            self._process.join()
            answer = "ended", f"the process died with exit code {self._process.exitcode}"
        if answer[0] == "ended":
            self.stop()
        return answer

    def start(self):
        """Return "ok" with the device and the names of the tasks, or what went wrong."""
        context = multiprocessing.get_context("spawn")
        self._pipe, child = context.Pipe()
        self._process = context.Process(target=_serve, args=(child, *self._arguments))
        self._process.start()
        child.close()
        return self._receive()

    def run(self, name):
        """Return the status and the detail of a task."""
        if time.monotonic() >= self._deadline:
            return "NOT REACHED", "no time was left"
        status, detail = ("ok", "") if self._process else self.start()
        if status == "ok":
            self._pipe.send(name)
            status, detail = self._receive()
        return "ok" if status == "ok" else "FAILED", detail

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.join()
            self._process = None


def side_by_side(calls):
    threads = [threading.Thread(target=call, daemon=True) for call in calls]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def run_tasks(module, library, options, deadline, processes, record):
    """Run a module's tasks in order, and `record` the device and each `Result`."""
    workers = [Worker(module, library, options, deadline) for _ in range(processes)]

    def work(worker):
        while (name := take()) is not None:
            start = time.monotonic()
            record(Result(library, name, *worker.run(name), time.monotonic() - start))

    def take():
        try:
            return names.popleft()
        except IndexError:
            return None

    try:
        status, found = workers[0].start()
        if status != "ok":
            record(Result(library, "device", "FAILED", found))
            return
        record(Result(library, "device", "ok", found[0]))
        names = deque(x for x in found[1] if any(part in x for part in options.only))
        side_by_side([lambda worker=worker: work(worker) for worker in workers])
    finally:
        for worker in workers:
            worker.stop()

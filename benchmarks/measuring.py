"""Running a command, and what it cost with all of its processes."""

import resource
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from typing import NamedTuple

import psutil

SECONDS_MAX = 1200


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory: int  # The highest sum over its processes, if it was watched.
    output: str
    errors: str


def measure(*command, watch_memory=None, seconds_max=SECONDS_MAX):
    """`watch_memory` is "pss" or "rss". A command that outlasts its time raises TimeoutExpired.

    The first is slow to read, so such a run is no measure of speed. The second is quick, and errs
    on the high side, since it counts a shared page once for each process.
    """
    before, started, peak = _children_cpu(), time.perf_counter(), 0
    with (
        tempfile.TemporaryFile("w+") as output,
        tempfile.TemporaryFile("w+") as errors,
        psutil.Popen(list(map(str, command)), stdout=output, stderr=errors) as process,
    ):
        (deadline := threading.Timer(seconds_max, process.kill)).start()
        try:
            while watch_memory and process.poll() is None:
                peak = max(peak, _memory(process, watch_memory))
                time.sleep(0.05)
            process.communicate()
        finally:
            deadline.cancel()
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
        if process.returncode and seconds >= seconds_max:
            raise subprocess.TimeoutExpired(command, seconds_max)
        if process.returncode:
            raise subprocess.SubprocessError(f"{command} failed:\n{errors.read()[-2000:]}")
        return Cost(seconds, _children_cpu() - before, peak, output.read(), errors.read())


def medians(repeats, *trials):
    """The trials take turns, so that a slow spell of the machine falls on all alike."""
    turns = [[trial() for trial in trials] for _ in range(repeats)]
    return [statistics.median(figures) for figures in zip(*turns, strict=True)]


def _children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _memory(root, kind):
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += (
                    process.memory_full_info().pss if kind == "pss" else process.memory_info().rss
                )
    return total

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
    memory: int  # The highest sum of proportional set sizes, if it was watched.
    output: str
    errors: str


def measure(*command, watch_memory=False):
    """Watching memory takes time of its own, so such a run is no measure of speed."""
    before, started, peak = _children_cpu(), time.perf_counter(), 0
    with (
        tempfile.TemporaryFile("w+") as output,
        tempfile.TemporaryFile("w+") as errors,
        psutil.Popen(list(map(str, command)), stdout=output, stderr=errors) as process,
    ):
        (deadline := threading.Timer(SECONDS_MAX, process.kill)).start()
        try:
            while watch_memory and process.poll() is None:
                peak = max(peak, _memory(process))
                time.sleep(0.05)
            process.communicate()
        finally:
            deadline.cancel()
        seconds = time.perf_counter() - started
        output.seek(0)
        errors.seek(0)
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


def _memory(root):
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total

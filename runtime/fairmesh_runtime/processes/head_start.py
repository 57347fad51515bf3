"""Starting the spawner's process. This imports little, so that a command can do it first of all."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# -P keeps a stray trio.py in the user's folder from being imported.
_COMMAND = [sys.executable, "-P", "-m", "fairmesh_runtime.processes.spawner"]
# Agents get nothing from BLAS threads, and a process with threads cannot fork safely.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Or glibc would hand large arrays back after every round, and fault their pages in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}

_waiting: list[subprocess.Popen[bytes]] = []


def spawner_process() -> subprocess.Popen[bytes]:
    """The one that has had a head start, or else a new one."""
    if _waiting:
        return _waiting.pop()
    return subprocess.Popen(
        _COMMAND,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_KEEP_MEMORY | dict(os.environ) | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C reaches only the launcher, which then ends the rest.
    )


@contextmanager
def head_start() -> Iterator[None]:
    """A spawner does its imports while the block does ours. If it is never used, it is ended."""
    with suppress(OSError):  # The run will try again, and say what is wrong.
        _waiting.append(spawner_process())
    try:
        yield
    finally:
        while _waiting:
            with _waiting.pop() as unused:
                unused.kill()

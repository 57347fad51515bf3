"""Starting the spawner on this machine, and making sure that nothing outlives it."""

import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from fairmesh_protocol.wire import frame
from fairmesh_runtime.processes.control import Command, Exited
from fairmesh_runtime.transport.connection import Connection, Disconnected

GRACE_SECONDS = 10

# -P keeps a stray trio.py in the user's folder from being imported.
_COMMAND = [sys.executable, "-P", "-m", "fairmesh_runtime.processes.spawner"]
# Agents get nothing from BLAS threads, and a process with threads cannot fork safely.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# Or glibc would hand large arrays back after every round, and fault their pages in again.
_KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}


class SpawnerClient:
    """Our end of a spawner's standard streams."""

    def __init__(self, process: trio.Process) -> None:
        assert process.stdio is not None
        self.pid = process.pid
        self._connection = Connection(process.stdio)
        self._one_sender = trio.Lock()

    async def command(self, message: Command) -> None:
        async with self._one_sender:
            with suppress(Disconnected):  # Whoever waits for exits will notice.
                await self._connection.send(frame(message))

    async def next_exit(self) -> Exited | None:
        """None means that the spawner itself has ended."""
        try:
            ended: Exited = await self._connection.receive(Exited)
        except Disconnected:
            return None
        return ended

    async def close(self) -> None:
        await self._connection.close()


@asynccontextmanager
async def spawn() -> AsyncIterator[SpawnerClient]:
    """However the block ends, every worker is gone afterwards."""
    process = await trio.lowlevel.open_process(
        _COMMAND,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=_KEEP_MEMORY | dict(os.environ) | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C reaches only the launcher, which then ends the rest.
    )
    client = SpawnerClient(process)
    try:
        yield client
    finally:
        with trio.CancelScope(shield=True):
            await client.close()
            with trio.move_on_after(GRACE_SECONDS):
                await process.wait()
            if process.returncode != 0:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()

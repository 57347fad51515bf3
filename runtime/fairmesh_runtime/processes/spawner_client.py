"""Starting the spawner on this machine, and making sure that nothing outlives it."""

import os
import signal
import subprocess
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from fairmesh_protocol.wire import frame
from fairmesh_runtime.processes.control import Command, Exited
from fairmesh_runtime.processes.head_start import spawner_process
from fairmesh_runtime.transport.connection import Connection, Disconnected

GRACE_SECONDS = 10


class SpawnerClient:
    """Our end of a spawner's standard streams."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin and process.stdout
        self.pid = process.pid
        with process.stdin as commands, process.stdout as reports:
            ends = [trio.lowlevel.FdStream(os.dup(pipe.fileno())) for pipe in (commands, reports)]
        self._connection = Connection(trio.StapledStream(*ends))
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
    process = spawner_process()
    client = SpawnerClient(process)
    try:
        yield client
    finally:
        with trio.CancelScope(shield=True):
            await client.close()
            with trio.move_on_after(GRACE_SECONDS):
                await trio.to_thread.run_sync(process.wait, abandon_on_cancel=True)
            if process.returncode != 0:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await trio.to_thread.run_sync(process.wait)

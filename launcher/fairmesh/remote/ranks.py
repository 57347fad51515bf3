"""Starting site managers as the ranks of a command such as mpirun or srun."""

import os
import re
import shlex
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import trio

from fairmesh.errors import InputError, RunError, printable, quote
from fairmesh.remote.hosts import Host
from fairmesh.remote.site_client import SiteClient
from fairmesh.remote.subprocesses import Subprocess, open_subprocess
from fairmesh_protocol.limits import EDITION
from fairmesh_protocol.wire import encode
from fairmesh_runtime.processes.control import Ticket
from fairmesh_runtime.transport.network import is_loopback

RANKS_NAMED = 10
POLL_SECONDS = 0.02


class Ranks:
    def __init__(self, command: str | Sequence[str], wait: float) -> None:
        try:
            self._command = shlex.split(command) if isinstance(command, str) else list(command)
        except ValueError:
            raise InputError("--launch-with leaves a quotation mark open. Close it.") from None
        if not self._command:
            raise InputError('--launch-with is empty. Give a command such as "mpirun -n 8".')
        self._wait = wait
        self._running = trio.CancelScope()  # Around the command that was started last.

    def rank_count(self) -> int:
        """How many ranks the command asks for."""
        found = re.search(r" (?:-n|-np|--np|--ntasks)[ =]?(\d{1,9})\b", " ".join(self._command))
        if not found:
            raise InputError("cannot tell how many ranks --launch-with starts. Add --workers N.")
        return int(found[1])

    async def start(
        self,
        hosts: Sequence[Host],
        tickets: Sequence[Ticket],
        managers: Sequence[SiteClient],
        sessions: trio.Nursery,
    ) -> None:
        # Other users can see command lines, and sometimes the environment, so keys go by file.
        place = "." if os.access(".", os.W_OK | os.X_OK) else None
        with tempfile.TemporaryDirectory(
            prefix=".fairmesh-", dir=place, ignore_cleanup_errors=True
        ) as name:
            folder = _write_tickets(name, tickets)
            program = ["-P", "-m", "fairmesh_runtime", EDITION, folder, str(len(tickets))]
            command = [*self._command, sys.executable, *program]
            child = await sessions.start(self._session, command)
            assert isinstance(child, Subprocess)
            await self._wait_for(child, managers, tickets[0])
        child.exits_by_itself = True

    async def _session(self, command: list[str], task_status: trio.TaskStatus[Subprocess]) -> None:
        self._running.cancel()
        with trio.CancelScope() as self._running:
            async with open_subprocess(command, Path(command[0]).name, piped=False) as child:
                task_status.started(child)
                await trio.sleep_forever()

    async def _wait_for(
        self, child: Subprocess, managers: Sequence[SiteClient], ticket: Ticket
    ) -> None:
        """Each rank that arrives renews the deadline."""
        name, count = quote(self._command[0]), len(managers)
        present, deadline = 0, trio.current_time() + self._wait
        while missing := [rank for rank, manager in enumerate(managers) if not manager.arrival]:
            if count - len(missing) > present:
                present, deadline = count - len(missing), trio.current_time() + self._wait
            for started in {manager.arrival.rank_count for manager in managers if manager.arrival}:
                if started is not None and started < count:
                    cause = f"{name} started only {started:,}. Make its -n equal to --workers"
                    raise _missing_ranks(range(started, count), count, cause)
            if child.process.returncode is not None:
                cause = f"{name} ended with status {await child.wait()}. See what it printed"
                raise _missing_ranks(missing, count, f"{cause}. {_requirements(ticket)}")
            if trio.current_time() > deadline:
                cause = f"none came for {self._wait:g} s. If they are queued, raise --wait"
                raise _missing_ranks(missing, count, f"{cause}. {_requirements(ticket)}")
            await trio.sleep(POLL_SECONDS)


def _write_tickets(name: str, tickets: Sequence[Ticket]) -> str:
    folder = Path(name).absolute()
    for ticket in tickets:
        (path := folder / str(ticket.site)).touch(0o600)
        path.write_bytes(encode(ticket))
    return str(folder)


def _missing_ranks(ranks: Sequence[int], count: int, cause: str) -> RunError:
    named = ", ".join(map(str, ranks[:RANKS_NAMED])) + (", ..." * (len(ranks) > RANKS_NAMED))
    return RunError(f"rank{'s' * (len(ranks) > 1)} {named} of {count:,} never arrived: {cause}")


def _requirements(ticket: Ticket) -> str:
    assert ticket.launcher is not None
    route, host = f"a route to {ticket.launcher}", ticket.launcher.host
    if is_loopback(host):
        route = f"another --listen, since they cannot reach the loopback address {host}"
    return f"Ranks on other nodes need this folder, {printable(sys.executable)} and {route}"

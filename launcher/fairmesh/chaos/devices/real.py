"""Real `fairmesh agent --serve` processes on loopback, with a relay on each path between them."""

import json
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import trio
from msgspec.structs import replace

from fairmesh.chaos.devices.checks import Line
from fairmesh.chaos.devices.fleet import CuttableStream, Fleet
from fairmesh.devices.formats import DeviceFile, Listing
from fairmesh.devices.split import write_private
from fairmesh.devices.state_folder import state_path
from fairmesh.errors import RunError, printable
from fairmesh.threads import first_of
from fairmesh_runtime.agent.service_journal import journal_path
from fairmesh_runtime.transport.network import LOOPBACK

POLL_SECONDS = 0.01
_BROKEN = (OSError, trio.BrokenResourceError, trio.ClosedResourceError)


class RealFleet(Fleet):
    """All append their lines to one file, which so has them in the order in which they held."""

    def __init__(
        self, files: Sequence[DeviceFile], on_line: Callable[[int, Line], None], folder: Path
    ) -> None:
        super().__init__(files, on_line)
        self._folder, self._log, self._read = folder, folder / "lines", 0
        self._ids = {file.device: file.id for file in files}
        self._processes: dict[int, trio.Process] = {}
        self._patches: dict[int, int] = {}  # By its latest line since it started.
        self._log.touch()

    async def open(self, tasks: trio.Nursery) -> None:
        self._tasks, ports = tasks, []
        for _ in self.files:
            ports.append(await tasks.start(_reserve_port))
        for file in self.files:
            routes = {}
            for other in range(len(self.files)):
                relay = partial(self._relay, (file.id, other), ports[other])
                listeners = await tasks.start(partial(trio.serve_tcp, host=LOOPBACK.host), relay, 0)
                routes[other] = listeners[0].socket.getsockname()[1]
            peers = [replace(peer, port=routes[peer.id]) for peer in file.peers]
            others = (other for other in self.files if other is not file)
            contacts = [Listing(o.device, o.id, o.address, routes[o.id]) for o in others]
            routed = replace(file, port=ports[file.id], peers=peers, contacts=contacts)
            write_private(self._folder / f"{file.id}.json", routed)
        tasks.start_soon(self._wait_until, bool)

    async def start(self, device: int) -> None:
        await self._tasks.start(self._run, device)
        await self._wait_until(lambda: device in self._patches)

    async def kill(self, device: int) -> None:
        (process := self._processes.pop(device)).kill()
        await process.wait()
        self._read_lines()
        del self._patches[device]

    async def pause(self, device: int, seconds: float) -> None:
        self._processes[device].send_signal(signal.SIGSTOP)
        await trio.sleep(seconds)
        self._processes[device].send_signal(signal.SIGCONT)

    async def send(self, device: int, patch: Any) -> bool:
        def refusals() -> int:
            return self._errors(device).read_text().count("Refused the patch")

        before, stdin = (self._patches[device], refusals()), self._processes[device].stdin
        assert stdin is not None
        await stdin.send_all(json.dumps(patch).encode() + b"\n")
        await self._wait_until(lambda: (self._patches[device], refusals()) != before)
        return self._patches[device] > before[0]

    def journal(self, device: int) -> bytes:
        return self._journal_path(device).read_bytes()

    def replace_journal(self, device: int, data: bytes) -> None:
        self._journal_path(device).write_bytes(data)

    def _journal_path(self, device: int) -> Path:
        return journal_path(str(state_path(str(device), self._folder)), device)

    def _errors(self, device: int) -> Path:
        return self._folder / f"{device}.errors"

    async def _run(self, device: int, task_status: trio.TaskStatus[None]) -> None:
        command = [sys.executable, "-m", "fairmesh", "agent", str(self._folder / f"{device}.json")]
        with self._log.open("ab") as lines, self._errors(device).open("ab") as errors:
            process = self._processes[device] = await trio.lowlevel.open_process(
                [*command, "--serve", "--json", "--rows"],
                stdin=subprocess.PIPE,
                stdout=lines,
                stderr=errors,
            )
        try:
            task_status.started()
            await process.wait()
        finally:
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()
                assert process.stdin is not None
                await process.stdin.aclose()
        if self._processes.get(device) is process:
            last = printable(self._errors(device).read_text()[-1000:])
            raise RunError(f"a device ended with status {process.returncode}: {last}")

    async def _wait_until(self, condition: Callable[[], bool]) -> None:
        while True:
            self._read_lines()
            if condition():
                return
            await trio.sleep(POLL_SECONDS)

    def _read_lines(self) -> None:
        with self._log.open("rb") as log:
            log.seek(self._read)
            *whole, _ = log.read().split(b"\n")
        for text in whole:
            self._read += len(text) + 1
            # A kill can cut a line short, and the next then follows it at once.
            line = json.loads(text[text.rindex(b'{"version"') :])
            self._patches[device := self._ids[line["device"]]] = line["patches"]
            self._on_line(device, line)

    async def _relay(self, path: tuple[int, int], port: int, caller: trio.SocketStream) -> None:
        await self.paths.let_pass(path)
        with suppress(*_BROKEN):
            listener = await trio.open_tcp_stream(LOOPBACK.host, port)
            async with CuttableStream(listener, self.paths, path) as onward:
                await first_of(partial(_pump, caller, onward), partial(_pump, onward, caller))


async def _pump(source: trio.abc.Stream, sink: trio.abc.Stream) -> None:
    with suppress(*_BROKEN):
        async for data in source:
            await sink.send_all(data)


async def _reserve_port(task_status: trio.TaskStatus[int]) -> None:
    """Bound but not listening, so that a device can listen there and no caller is given it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(LOOPBACK)
        task_status.started(holder.getsockname()[1])
        await trio.sleep_forever()

"""Real `fairmesh agent --serve` processes on loopback, with a relay on each path between them."""

import shutil
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import trio
from msgspec.structs import replace

from fairmesh.chaos.devices.fleet import CuttableStream, Fleet
from fairmesh.chaos.devices.history import Line
from fairmesh.chaos.processes import Command, Processes, set_disk_full, wait_until
from fairmesh.devices.formats import DeviceFile, Listing
from fairmesh.devices.split import write_private
from fairmesh.devices.state_folder import state_path
from fairmesh.threads import first_of
from fairmesh_runtime.agent.service_journal import journal_path
from fairmesh_runtime.transport.network import LOOPBACK

_BROKEN = (OSError, trio.BrokenResourceError, trio.ClosedResourceError)


class RealFleet(Fleet):
    def __init__(
        self,
        files: Sequence[DeviceFile],
        on_line: Callable[[int, Line], None],
        processes: Processes,
    ) -> None:
        super().__init__(files, on_line)
        self._processes, self._folder = processes, processes.folder
        self._commands: dict[int, Command] = {}
        self._patches: dict[int, int] = {}  # By its latest line since it started.

    async def open(self, tasks: trio.Nursery) -> None:
        """The relays run in this nursery."""
        ports = [await self._processes.reserve_port() for _ in self.files]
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

    async def start(self, device: int, fresh: bool = False, clock_error: float = 0) -> None:
        def note(line: Line) -> None:
            self._patches[device] = line["patches"]
            self._on_line(device, line)

        words = ["agent", f"{self._folder}/{device}.json", "--serve", "--rows"]
        words += ["--fresh"] * fresh
        name = self.files[device].device
        self._commands[device] = await self._processes.start(words, note, name, clock_error)
        await wait_until(lambda: device in self._patches)

    async def kill(self, device: int) -> None:
        await self._commands.pop(device).end(signal.SIGKILL)
        del self._patches[device]

    async def pause(self, device: int, seconds: float) -> None:
        await self._commands[device].pause(seconds)

    async def send(self, device: int, patch: Any) -> bool:
        def answers() -> tuple[int, int]:
            return self._patches[device], self._commands[device].errors.count("Refused the patch")

        before = answers()
        await self._commands[device].send(patch)
        await wait_until(lambda: answers() != before)
        return self._patches[device] > before[0]

    def set_disk_full(self, device: int, full: bool) -> None:
        if device in self._patches and device in self._commands:
            set_disk_full([self._commands[device].process.pid], full)

    def journal(self, device: int) -> bytes:
        return journal_path(str(self._state(device)), device).read_bytes()

    def replace_journal(self, device: int, data: bytes) -> None:
        journal_path(str(self._state(device)), device).write_bytes(data)

    def lose_folder(self, device: int) -> None:
        shutil.rmtree(self._state(device))

    def _state(self, device: int) -> Path:
        return state_path(str(device), self._folder)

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

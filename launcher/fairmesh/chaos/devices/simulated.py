"""Serving devices on the simulator's network and clock, with their disks in memory."""

from collections.abc import Callable, Sequence
from typing import Any

import trio

from fairmesh.chaos.devices.fleet import CuttableStream, Fleet, Paths
from fairmesh.chaos.devices.history import Line
from fairmesh.chaos.limiters import Limiters
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.memory_disk import MemoryDisk
from fairmesh.devices.service import DeviceService, DeviceState, Observers, Platform, serve_device
from fairmesh.devices.state_folder import journal_name
from fairmesh.errors import InputError
from fairmesh_runtime.faults.simulator import LATENCY_MAX, MemoryNetwork, Simulation
from fairmesh_runtime.transport.connection import Disconnected, Gone
from fairmesh_runtime.transport.network import Address, Listener

START_OF_TIME = 1e9  # By a right clock, in seconds since 1970.


class _DeviceNetwork:
    """A device keeps its address when it restarts, and names itself where TLS would."""

    def __init__(
        self, device: int, memory: MemoryNetwork, bound: dict[Address, Address], paths: Paths
    ) -> None:
        self._device, self._memory, self._bound, self._paths = device, memory, bound, paths

    async def listen(self, address: Address, port_count: int) -> tuple[Listener, Address]:
        listener, self._bound[address] = await self._memory.listen(address, port_count)
        return listener, address

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        assert site is not None
        await self._paths.let_pass(path := (self._device, site))
        try:
            stream = await self._memory.connect(self._bound[address], site)
            await stream.send_all(bytes([self._device]))
        except (KeyError, Gone, trio.BrokenResourceError):
            raise Disconnected("connection refused") from None
        return CuttableStream(stream, self._paths, path)

    async def identify(self, accepted: trio.abc.Stream) -> int | None:
        if not (name := await accepted.receive_some(1)):
            raise Disconnected("the connection was closed")
        return name[0]


class SimulatedFleet(Fleet):
    def __init__(
        self,
        files: Sequence[DeviceFile],
        on_line: Callable[[int, Line], None],
        limiters: Limiters,
        simulation: Simulation,
        tasks: trio.Nursery,  # Devices end when it is cancelled.
    ) -> None:
        super().__init__(files, on_line)
        self._limiters, self._simulation, self._tasks = limiters, simulation, tasks
        self._bound: dict[Address, Address] = {}
        self._memory = MemoryNetwork(simulation.random, LATENCY_MAX * files[0].patience)
        self._disks = [MemoryDisk() for _ in files]
        self._running: dict[int, tuple[DeviceService, trio.CancelScope, trio.Event]] = {}

    async def start(self, device: int, fresh: bool = False, clock_error: float = 0) -> None:
        await self._tasks.start(self._run, device, fresh, clock_error)

    async def kill(self, device: int) -> None:
        _, scope, ended = self._running.pop(device)
        scope.cancel()
        await ended.wait()
        self.set_disk_full(device, False)

    async def pause(self, device: int, seconds: float) -> None:
        others = range(len(self.files))
        with self.paths.cut({path for d in others for path in ((device, d), (d, device))}):
            await trio.sleep(seconds)

    async def send(self, device: int, patch: Any) -> bool:
        service = self._running[device][0]
        try:
            await (service.retire(*patch["retire"]) if "retire" in patch else service.update(patch))
        except InputError:
            return False
        return True

    def set_disk_full(self, device: int, full: bool) -> None:
        self._disks[device].full = full

    def journal(self, device: int) -> bytes:
        return self._disks[device].read(journal_name(self.files[device])) or b""

    def replace_journal(self, device: int, data: bytes) -> None:
        self._disks[device].replace(journal_name(self.files[device]), data)

    def lose_folder(self, device: int) -> None:
        self._disks[device] = MemoryDisk()

    async def _run(
        self, device: int, fresh: bool, clock_error: float, task_status: trio.TaskStatus[None]
    ) -> None:
        simulation, random, file = self._simulation, self._simulation.random, self.files[device]

        async def show(state: DeviceState) -> None:
            await simulation.lag()
            self._on_line(device, state.to_dict(rows=True))

        def clock() -> float:
            return START_OF_TIME + trio.current_time() + clock_error

        network = _DeviceNetwork(device, self._memory, self._bound, self.paths)
        platform = Platform(network, simulation.compute, clock, random)
        observers = Observers(self._limiters.simulated(random, file.device), show)
        storage = self._disks[device].open(file, random, fresh)
        with trio.CancelScope() as scope:
            async with serve_device(file, storage, observers, platform) as service:
                self._running[device] = service, scope, (ended := trio.Event())
                task_status.started()
                await trio.sleep_forever()
        ended.set()

"""The real workers' code in this process, with orders and reports that take a while to arrive."""

import errno
import math
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Collection, Mapping
from contextlib import ExitStack, aclosing, asynccontextmanager
from dataclasses import dataclass, field
from io import BytesIO
from typing import Any

import trio
from msgspec.structs import replace

from fairmesh.planning.deployment import Deployment
from fairmesh.running.pool import Pool
from fairmesh_runtime.agent.callbacks import OnValue
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.agent.user_code import Function
from fairmesh_runtime.faults.simulator import Simulation
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.run_worker import RunWorker
from fairmesh_runtime.processes.service_worker import ServiceWorker


class _JournalFile(BytesIO):
    def __init__(self, pool: "SimulatedPool") -> None:
        super().__init__()
        self._pool = pool

    def write(self, data: Any) -> int:
        if self._pool.disk_is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        return super().write(data)


class _SimulatedServiceWorker(ServiceWorker):
    pool: "SimulatedPool"

    async def _open_journal(self, block: int, stack: ExitStack) -> ServiceJournal:
        """One restart in three finds its journal torn or empty."""
        if self._setup.state is None:
            return ServiceJournal()
        file = self.pool.journals.setdefault(block, _JournalFile(self.pool))
        if (random := self.pool.simulation.random).random() < 1 / 3:
            file.truncate(random.randrange(len(file.getvalue()) + 1))
        return ServiceJournal(file, self._setup.service or b"", durable=False)


@dataclass
class _Process:
    orders: trio.MemorySendChannel[control.Order]
    life: trio.CancelScope = field(default_factory=trio.CancelScope)
    service: ServiceWorker | None = None


class SimulatedPool(Pool):
    def __init__(self, deployment: Deployment, simulation: Simulation) -> None:
        super().__init__()
        self._deployment, self.simulation = deployment, simulation
        self.callback_in: Callable[[int], OnValue] | None = None  # By worker.
        self.journals: dict[int, BytesIO] = {}  # By block.
        self.disk_is_full = False
        self._processes: dict[int, _Process] = {}
        self._stalled_until = 0.0

    def loops(self) -> list[ServiceLoop]:
        workers = (each.service for each in self._processes.values() if each.service)
        return [loop for worker in workers for loop in worker.loops.values()]

    @asynccontextmanager
    async def running(
        self, first: Mapping[int, int], journaled: Collection[int]
    ) -> AsyncIterator[None]:
        self._processes, self.addresses = {}, {}
        async with trio.open_nursery() as self._background:
            yield
            self._background.cancel_scope.cancel()

    def start(self, worker: int, site: int) -> None:
        if worker not in self._processes:
            sender, orders = trio.open_memory_channel[control.Order](math.inf)
            self._processes[worker] = _Process(sender)
            self._background.start_soon(self._run_process, worker, orders)

    async def send(self, worker: int, order: control.Order) -> None:
        if worker in self._processes:  # As the real pool does, it drops an order for no worker.
            self._processes[worker].orders.send_nowait(order)

    def kill(self, worker: int) -> None:
        if worker in self._processes:
            self._processes[worker].life.cancel()

    async def stall(self, seconds: float) -> None:
        """Nothing passes to or from the launcher. Workers end after a patience of that."""
        self._stalled_until = trio.current_time() + seconds
        await trio.sleep(min(seconds, self._deployment.patience))
        if seconds > self._deployment.patience:
            for worker in self._processes:
                self.kill(worker)
        await trio.sleep_until(self._stalled_until)

    async def _travel(self) -> None:
        await self.simulation.lag()
        if trio.current_time() < self._stalled_until:
            await trio.sleep_until(self._stalled_until)

    async def _run_process(
        self, index: int, orders: trio.MemoryReceiveChannel[control.Order]
    ) -> None:
        with self._processes[index].life:
            await self._run_worker(index, orders)
        await self._travel()
        del self._processes[index]
        self.addresses.pop(index, None)
        self.on_exit(index, "its process was killed")

    async def _run_worker(
        self, index: int, orders: trio.MemoryReceiveChannel[control.Order]
    ) -> None:
        simulation, deployment = self.simulation, self._deployment
        endpoint = simulation.endpoint()
        environment = Environment(
            endpoint, deployment.algorithm, deployment.patience, simulation.compute
        )
        setup = replace(self.setup, real_signals=False)
        worker: RunWorker | _SimulatedServiceWorker
        if setup.service is None:
            worker = RunWorker(setup, environment, clock=trio.current_time)
        else:
            if self.callback_in:
                setup = replace(setup, on_value=_as_loaded(self.callback_in(index)))
            worker = self._processes[index].service = _SimulatedServiceWorker(setup, environment)
            worker.pool = self

        async def delayed() -> AsyncGenerator[control.Order]:
            async for order in orders:
                await self._travel()
                yield order

        async def report(states: control.States) -> None:
            await self._travel()
            self.on_report(index, states)

        async with (
            simulation.listening(endpoint) as self.addresses[index],
            aclosing(delayed()) as due,
        ):
            await worker.run(due, report)


def _as_loaded(callback: OnValue) -> Function:
    code = Function("simulated", [], None)
    vars(code)["function"] = callback
    return code

"""The real workers' code in this process, with orders and reports that take a while to arrive."""

import math
from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Mapping
from contextlib import ExitStack, aclosing, asynccontextmanager
from io import BytesIO

import trio
from msgspec.structs import replace

from fairmesh.chaos.meter import LoadMeter
from fairmesh.planning.deployment import Deployment
from fairmesh.running.pool import Pool
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.faults.simulator import Simulation
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.run_worker import RunWorker
from fairmesh_runtime.processes.service_worker import ServiceWorker


class _SimulatedServiceWorker(ServiceWorker):
    pool: "SimulatedPool"

    async def _open_journal(self, block: int, stack: ExitStack) -> ServiceJournal:
        """One restart in three finds its journal torn or empty."""
        file, random = self.pool.disks[block], self.pool.simulation.random
        if random.random() < 1 / 3:
            file.truncate(random.randrange(len(file.getvalue()) + 1))
        return ServiceJournal(file, self._setup.service or b"", durable=False)

    async def _publish(self, report: Report) -> None:
        pool = self.pool
        if report.crashed:
            pool.up.discard(report.block)
        elif pool.meter:
            pool.meter.read(report.block, report.revision, report.values, pool.up)
            pool.up.add(report.block)
        await super()._publish(report)


class SimulatedPool(Pool):
    def __init__(
        self, deployment: Deployment, simulation: Simulation, meter: LoadMeter | None = None
    ) -> None:
        super().__init__()
        self._deployment, self.simulation, self.meter = deployment, simulation, meter
        self.disks: dict[int, BytesIO] = defaultdict(BytesIO)
        self.up: set[int] = set()  # A service's blocks that have published since they started.
        self._services: list[ServiceWorker] = []
        self._orders: dict[int, trio.MemorySendChannel[control.Order]] = {}

    def loops(self) -> list[ServiceLoop]:
        return [loop for worker in self._services for loop in worker.loops.values()]

    @asynccontextmanager
    async def running(
        self, first: Mapping[int, int], journaled: Collection[int]
    ) -> AsyncIterator[None]:
        self.up, self._services, self._orders, self.addresses = set(), [], {}, {}
        async with trio.open_nursery() as self._background:
            yield
            self._background.cancel_scope.cancel()

    def start(self, worker: int, site: int) -> None:
        if worker not in self._orders:
            self._orders[worker], orders = trio.open_memory_channel[control.Order](math.inf)
            self._background.start_soon(self._run_worker, worker, orders)

    async def send(self, worker: int, order: control.Order) -> None:
        if worker in self._orders:  # As the real pool does, it drops an order for no worker.
            self._orders[worker].send_nowait(order)

    async def _run_worker(
        self, index: int, orders: trio.MemoryReceiveChannel[control.Order]
    ) -> None:
        simulation, deployment, endpoint = (
            self.simulation,
            self._deployment,
            self.simulation.endpoint(),
        )
        environment = Environment(
            endpoint, deployment.algorithm, deployment.patience, simulation.compute
        )
        setup = replace(self.setup, real_signals=False)
        worker: RunWorker | _SimulatedServiceWorker
        if setup.service is None:
            worker = RunWorker(setup, environment, clock=trio.current_time)
        else:
            worker = _SimulatedServiceWorker(setup, environment)
            worker.pool = self
            self._services.append(worker)

        async def delayed() -> AsyncGenerator[control.Order]:
            async for order in orders:
                await simulation.lag()
                yield order

        async def report(states: control.States) -> None:
            await simulation.lag()
            self.on_report(index, states)

        async with (
            simulation.listening(endpoint) as self.addresses[index],
            aclosing(delayed()) as due,
        ):
            await worker.run(due, report)

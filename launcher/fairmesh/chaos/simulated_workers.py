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
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.shares import Shares
from fairmesh_runtime.agent.journal import Journal, ServiceJournal
from fairmesh_runtime.agent.loop import AgentLoop, State
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.faults.simulator import Simulation
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.worker import Worker


class _SimulatedWorker(Worker):
    clock = staticmethod(trio.current_time)
    pool: "SimulatedPool"

    async def _open_journal(self, block: int, service: bytes, stack: ExitStack) -> Journal:
        """One restart in three finds its journal torn or empty."""
        file, random = self.pool.disks[block], self.pool.simulation.random
        if random.random() < 1 / 3:
            file.truncate(random.randrange(len(file.getvalue()) + 1))
        return ServiceJournal(file, service, durable=False)

    async def _publish(self, local: LocalInput, state: State, shares: Shares) -> None:
        if self.pool.meter and (state.values is not None or state.busy):  # The crashed go on.
            self.pool.meter.read(local, state, self.pool.loops().__contains__)
        await super()._publish(local, state, shares)


class SimulatedPool(Pool):
    def __init__(
        self, deployment: Deployment, simulation: Simulation, meter: LoadMeter | None = None
    ) -> None:
        super().__init__()
        self._deployment, self.simulation, self.meter = deployment, simulation, meter
        self.disks: dict[int, BytesIO] = defaultdict(BytesIO)
        self._workers: list[Worker] = []
        self._orders: dict[int, trio.MemorySendChannel[control.Order]] = {}

    def loops(self) -> dict[int, AgentLoop]:
        return {block: loop for worker in self._workers for block, loop in worker.loops.items()}

    @asynccontextmanager
    async def running(
        self, first: Mapping[int, int], journaled: Collection[int]
    ) -> AsyncIterator[None]:
        async with trio.open_nursery() as self._background:
            yield
            self._background.cancel_scope.cancel()

    def start(self, worker: int, site: int) -> None:
        if worker not in self._orders:
            self._orders[worker], orders = trio.open_memory_channel[control.Order](math.inf)
            self._background.start_soon(self._run_worker, worker, orders)

    async def send(self, worker: int, order: control.Order) -> None:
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
        worker = _SimulatedWorker(replace(self.setup, real_signals=False), environment)
        worker.pool = self
        self._workers.append(worker)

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

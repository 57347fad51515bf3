"""A service's workers in the simulator, with a meter on every value that they publish."""

import math
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field
from io import BytesIO

import trio

from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.serving.brief import Brief
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh_protocol.recount import LocalInput
from fairmesh_runtime.agent.journal import Journal
from fairmesh_runtime.faults.simulator import Simulation
from fairmesh_runtime.processes import orders
from fairmesh_runtime.processes.worker import House
from fairmesh_runtime.transport.network import Address

Slot = tuple[int, int, int]  # Resource, agent and tenure.


@dataclass
class _Meter:
    """The load of every resource, by the coefficients that each agent has been told.

    An agent that is down goes on using its last value, until a patch takes it out.
    """

    roster: InputTracker
    uses: dict[int, dict[Slot, float]] = field(default_factory=dict)  # By block.
    readings: int = 0

    def read(self, told: LocalInput, state: orders.State, up: Callable[[int], bool]) -> None:
        self.uses[state.block] = {}
        if state.values is not None:
            rows = told.block.resources
            used = rows.coefficients[rows.own_slots] * state.values[told.block.users]
            self.uses[state.block] = dict(zip(_slots(told), used.tolist(), strict=True))
        self.readings += 1
        loads: dict[int, float] = defaultdict(float)
        for block, uses in self.uses.items():
            current = self.roster.inputs.get(block)
            counted = uses if up(block) else uses.keys() & (_slots(current) if current else ())
            for slot in counted:
                loads[slot[0]] += uses[slot]
        if (highest := max(loads.values(), default=0)) > 1 + TOLERANCE:
            raise RunError(f"a resource was overloaded: {highest:.9g}")


def _slots(told: LocalInput) -> list[Slot]:
    rows = told.block.resources
    columns = (rows.ids[rows.own_rows], rows.own_agents, told.joined[rows.own_slots])
    return list(zip(*(column.tolist() for column in columns), strict=True))


class _House(House):
    crew: "SimulatedCrew"

    @contextmanager
    def _journal(self, block: int) -> Iterator[Journal | None]:
        """One restart in three finds its journal torn or empty."""
        file, random = self.crew.disks[block], self.crew.simulation.random
        if random.random() < 1 / 3:
            file.truncate(random.randrange(len(file.getvalue()) + 1))
        yield Journal(file)

    async def _put_in_force(self, told: LocalInput, state: orders.State) -> None:
        self.crew.meter.read(told, state, self.crew.is_up)
        await super()._put_in_force(told, state)


class SimulatedCrew:
    """Houses in this process, whose orders and reports take a while to arrive."""

    secured = False

    def __init__(
        self,
        simulation: Simulation,
        supervisor: ServiceSupervisor,
        brief: Brief,
        nursery: trio.Nursery,
    ) -> None:
        self.simulation, self._supervisor, self._brief = simulation, supervisor, brief
        self._nursery = nursery
        self.addresses: dict[int, Address] = {}
        self.houses: dict[int, _House] = {}
        self.disks: dict[int, BytesIO] = defaultdict(BytesIO)
        self.meter = _Meter(supervisor.board.roster)
        self._inlets: dict[int, trio.MemorySendChannel[orders.Order]] = {}

    def is_up(self, block: int) -> bool:
        return any(block in house.tenants for house in self.houses.values())

    async def hire(self, worker: int, site: int) -> str | None:
        await self._nursery.start(self._keep_house, worker)
        return None

    async def can_hire(self, site: int) -> bool:
        return True

    async def send(self, worker: int, order: orders.Order) -> None:
        if inlet := self._inlets.get(worker):
            inlet.send_nowait(order)

    async def require_open(self, pairs: Iterable[tuple[int, int]]) -> None:
        pass

    def dismiss(self, worker: int) -> None:
        pass

    def note_pause(self, worker: int, seconds: float) -> None:
        pass

    async def _keep_house(self, worker: int, task_status: trio.TaskStatus[None]) -> None:
        simulation, brief = self.simulation, self._brief
        terms = orders.Terms(None, b"", None, guarded=bool(brief.on_value), real_signals=False)
        endpoint = simulation.endpoint()
        house = _House(terms, endpoint, brief.algorithm, brief.patience, simulation.compute)
        self.houses[worker], house.crew = house, self
        self._inlets[worker], outlet = trio.open_memory_channel[orders.Order](math.inf)

        async def delayed() -> AsyncGenerator[orders.Order]:
            async for order in outlet:
                await simulation.lag()
                yield order

        async def report(states: orders.States) -> None:
            await simulation.lag()
            await self._supervisor.hear(worker, states)
            await self._supervisor.send(worker, orders.Noted())

        async with (
            simulation.listening(endpoint) as self.addresses[worker],
            aclosing(delayed()) as due,
        ):
            task_status.started()
            await house.run(due, report)

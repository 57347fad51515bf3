"""Playing one schedule against a simulated service, with patches among the faults."""

import math
from collections import defaultdict
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from random import Random
from typing import Any

import trio

from fairmesh.chaos.patches import draw_patch
from fairmesh.chaos.schedules import LASTING, Schedule
from fairmesh.chaos.trials import Trial, explain
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.planning.modes import lay_out
from fairmesh.planning.plans import read_plan
from fairmesh.planning.reach import Reach
from fairmesh.result import Result
from fairmesh.serving.revisions import Revision
from fairmesh.serving.roster import Roster
from fairmesh.serving.steward import Brief, Steward
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.tenure import Input
from fairmesh_runtime.faults import Kind
from fairmesh_runtime.journal import Journal
from fairmesh_runtime.network import Address
from fairmesh_runtime.serving import orders
from fairmesh_runtime.serving.callbacks import Applier
from fairmesh_runtime.serving.house import House
from fairmesh_runtime.simulator import LONG_SOLVE, Simulation

PATCHES_MAX = 6
QUIET_PATIENCES = LASTING + 1  # With nothing new for this long, every fault that ends has ended.

Slot = tuple[int, int, int]  # Resource, agent and tenure.


@dataclass
class _Meter:
    """The load of every resource, by the coefficients that each agent has been told.

    An agent that is down goes on using its last value, until a patch takes it out.
    """

    roster: Roster
    uses: dict[int, dict[Slot, float]] = field(default_factory=dict)  # By block.
    readings: int = 0

    def read(self, told: Input, state: orders.State, up: Callable[[int], bool]) -> None:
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


def _slots(told: Input) -> list[Slot]:
    rows = told.block.resources
    columns = (rows.ids[rows.own_rows], rows.own_agents, told.tenures[rows.own_slots])
    return list(zip(*(column.tolist() for column in columns), strict=True))


class _House(House):
    crew: "_Crew"

    @contextmanager
    def _journal(self, block: int) -> Iterator[Journal | None]:
        """One restart in three finds its journal torn or empty."""
        file, random = self.crew.disks[block], self.crew.simulation.random
        if random.random() < 1 / 3:
            file.truncate(random.randrange(len(file.getvalue()) + 1))
        yield Journal(file)

    async def _publish(self, told: Input, state: orders.State) -> None:
        self.crew.meter.read(told, state, self.crew.is_up)
        await super()._publish(told, state)


class _Crew:
    """Houses in this process, whose orders and reports take a while to arrive."""

    secured = False

    def __init__(
        self, simulation: Simulation, steward: Steward, brief: Brief, nursery: trio.Nursery
    ) -> None:
        self.simulation, self._steward, self._brief, self._nursery = (
            simulation,
            steward,
            brief,
            nursery,
        )
        self.addresses: dict[int, Address] = {}
        self.houses: dict[int, _House] = {}
        self.disks: dict[int, BytesIO] = defaultdict(BytesIO)
        self.meter = _Meter(steward.board.roster)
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
        terms, switchboard = (
            orders.Terms(None, None, bool(brief.applier), False),
            simulation.switchboard(),
        )
        house = _House(terms, switchboard, brief.algorithm, brief.patience, simulation.compute)
        self.houses[worker], house.crew = house, self
        self._inlets[worker], outlet = trio.open_memory_channel[orders.Order](math.inf)

        async def delayed() -> AsyncGenerator[orders.Order]:
            async for order in outlet:
                await simulation.lag()
                yield order

        async def report(states: orders.States) -> None:
            await simulation.lag()
            await self._steward.hear(worker, states)
            await self.send(worker, orders.Noted())

        async with (
            simulation.listening(switchboard) as self.addresses[worker],
            aclosing(delayed()) as due,
        ):
            task_status.started()
            await house.run(due, report)


def play_with_updates(schedule: Schedule) -> Trial:
    instance, algorithm, patience = schedule.instance, schedule.algorithm, schedule.patience
    plan = read_plan(list(schedule.faults.values()), instance, serving=True)
    layout = lay_out(instance, schedule.mode, schedule.workers, algorithm, plan, Reach())
    simulation, rng = Simulation(schedule.seed, patience), Random(f"patches {schedule.seed}")
    results: list[Result] = []
    times: list[float] = []
    applier = Applier(lambda agent, value: None) if rng.random() < 0.5 else None

    async def inline(function: Callable[[], Any]) -> Any:
        await simulation.lag()
        return function()

    def note(result: Result, _revision: Revision) -> None:
        results.append(result)
        times.append(trio.current_time())

    brief = Brief(algorithm, layout.faults, patience, False, False, applier, note, inline)
    steward = Steward(
        revision := Revision.first(instance), Roster(layout, algorithm, bool(applier)), brief
    )
    crews: list[_Crew] = []

    async def main() -> None:
        latest = revision
        async with trio.open_nursery() as nursery:
            crews.append(_Crew(simulation, steward, brief, nursery))
            nursery.start_soon(steward.run, crews[0])
            for _ in range(rng.randint(1, PATCHES_MAX)):
                await trio.sleep(patience * rng.choice([0, 0.03, 0.3, 2]) * rng.random())
                latest = latest.patched(draw_patch(rng, latest, len(instance.agents) + PATCHES_MAX))
                steward.offer(latest)
            quiet = trio.current_time() + QUIET_PATIENCES * patience
            while True:
                await trio.sleep_until(quiet)
                unsettled = not (results and results[-1].settled)
                quiet = (
                    trio.current_time() + patience
                    if unsettled
                    else times[-1] + QUIET_PATIENCES * patience
                )
                if quiet <= trio.current_time():
                    break
            _require_healed(schedule, crews[0], results[-1], latest)
            nursery.cancel_scope.cancel()

    problem = None
    events = len(schedule.faults) + PATCHES_MAX
    try:
        simulation.run(
            main, events * patience * (4 * LASTING + LONG_SOLVE + 0.1 * rounds_in_run(algorithm))
        )
    except* Exception as errors:
        problem = explain(errors)
    struck = {plan.faults[effect.fault].kind for effect in steward.effects}
    degraded = not results or results[-1].status != "ok"
    return Trial(problem, degraded, crews[0].meter.readings, struck)


def _require_healed(schedule: Schedule, crew: _Crew, result: Result, latest: Revision) -> None:
    if result.revision != latest.number:
        raise RunError(f"it settled at revision {result.revision} of {latest.number}")
    kinds = [(fault["kind"], "duration" in fault) for fault in schedule.faults.values()]
    if (Kind.CRASH, False) in kinds or (Kind.PARTITION, False) in kinds:
        return
    if result.status != "ok":
        raise RunError("every fault has healed, yet the service is degraded")
    unheld: dict[int, float] = defaultdict(lambda: 1)
    for house in crew.houses.values():
        for tenant in house.tenants.values():
            holdings = tenant.resident.holdings
            for resource, part in zip(
                holdings.slots >> 32, holdings.held / holdings.sizes, strict=True
            ):
                unheld[resource] -= part / EVEN_SHARE
    if (stranded := max(unheld.values())) > TOLERANCE:
        raise RunError(f"every fault has healed, yet {stranded:.3g} of a resource is stranded")

"""Playing one schedule against a simulated service, with patches among the faults."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from random import Random
from typing import Any

import trio

from fairmesh.chaos.random_patches import draw_patch
from fairmesh.chaos.schedules import LASTING, Schedule
from fairmesh.chaos.simulated_workers import SimulatedCrew
from fairmesh.chaos.trials import Trial, explain
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.planning.cluster import Cluster
from fairmesh.planning.fault_plans import read_plan
from fairmesh.planning.layout import lay_out
from fairmesh.result import Result
from fairmesh.running.fault_report import injections
from fairmesh.serving.brief import Brief
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Registry
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import LONG_SOLVE, Simulation

PATCHES_MAX = 6
QUIET_PATIENCES = LASTING + 1  # With nothing new for this long, every fault that ends has ended.


def play_with_updates(schedule: Schedule) -> Trial:
    rehearsal, problem = _Rehearsal(schedule), None
    events = len(schedule.faults) + PATCHES_MAX
    patiences = events * (4 * LASTING + LONG_SOLVE + 0.1 * rounds_in_run(schedule.algorithm))
    try:
        rehearsal.simulation.run(rehearsal.play, patiences * schedule.patience)
    except* Exception as errors:
        problem = explain(errors)
    effects = rehearsal.supervisor.board.effects
    struck = {rehearsal.plan.faults[effect.fault].kind for effect in effects}
    degraded = not rehearsal.result or rehearsal.result.status != "ok"
    return Trial(problem, degraded, rehearsal.crew.meter.readings, struck)


class _Rehearsal:
    crew: SimulatedCrew  # Once it plays.

    def __init__(self, schedule: Schedule) -> None:
        instance, algorithm = schedule.instance, schedule.algorithm
        self._schedule, self._rng = schedule, Random(f"patches {schedule.seed}")
        self.simulation = Simulation(schedule.seed, schedule.patience)
        self.plan = read_plan(list(schedule.faults.values()), instance, serving=True)
        layout = lay_out(instance, schedule.mode, schedule.workers, algorithm, self.plan, Cluster())
        guarded = self._rng.random() < 0.5
        self._brief = Brief(
            algorithm=algorithm,
            faults=layout.faults,
            describe_faults=partial(injections, instance, self.plan, layout.blocks),
            patience=schedule.patience,
            restarts=False,
            exact=False,
            on_value=(lambda agent, value: None) if guarded else None,
            on_result=self._note,
            aside=self._compute,
        )
        roster = InputTracker(layout, algorithm, guarded, Registry.new(instance, layout))
        roster.revise(instance, 0, ())
        self.supervisor = ServiceSupervisor(Revision.first(instance), roster, self._brief)
        self.result: Result | None = None
        self._last_news = 0.0

    async def play(self) -> None:
        schedule, rng, latest = self._schedule, self._rng, self.supervisor.revision
        agents_max = len(schedule.instance.agents) + PATCHES_MAX
        async with trio.open_nursery() as nursery:
            self.crew = SimulatedCrew(self.simulation, self.supervisor, self._brief, nursery)
            nursery.start_soon(self.supervisor.run, self.crew)
            for _ in range(rng.randint(1, PATCHES_MAX)):
                await trio.sleep(schedule.patience * rng.choice([0, 0.03, 0.3, 2]) * rng.random())
                latest = latest.patched(draw_patch(rng, latest, agents_max))
                self.supervisor.offer(latest)
            _require_healed(schedule, self.crew, await self._wait_for_quiet(), latest)
            nursery.cancel_scope.cancel()

    async def _wait_for_quiet(self) -> Result:
        patience = self._schedule.patience
        self._last_news = trio.current_time()
        while True:
            await trio.sleep(patience / 2)
            quiet = trio.current_time() >= self._last_news + QUIET_PATIENCES * patience
            if quiet and self.result and self.result.settled:
                return self.result

    async def _compute(self, function: Callable[[], Any]) -> Any:
        await self.simulation.lag()
        return function()

    def _note(self, result: Result, _revision: Revision) -> None:
        self.result, self._last_news = result, trio.current_time()


def _require_healed(
    schedule: Schedule, crew: SimulatedCrew, result: Result, latest: Revision
) -> None:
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
            holdings = tenant.epochs.holdings
            parts = holdings.held / holdings.sizes
            for resource, part in zip(holdings.slots >> 32, parts, strict=True):
                unheld[resource] -= part / EVEN_SHARE
    if (stranded := max(unheld.values())) > TOLERANCE:
        raise RunError(f"every fault has healed, yet {stranded:.3g} of a resource is stranded")

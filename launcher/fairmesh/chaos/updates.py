"""Playing one schedule against a simulated service, with patches among the faults."""

from collections import defaultdict
from collections.abc import Callable
from random import Random
from typing import Any

import trio

from fairmesh.chaos.meter import LoadMeter
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.chaos.schedules import LASTING, Schedule
from fairmesh.chaos.simulated_workers import SimulatedPool
from fairmesh.chaos.trials import Trial, explain, plan
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.result import Result
from fairmesh.serving.patches import Revision
from fairmesh.serving.resume import resume
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh_protocol.holdings import Holdings
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import LONG_SOLVE, Simulation

PATCHES_MAX = 6
QUIET_PATIENCES = LASTING + 1  # With nothing new for this long, every fault that ends has ended.


def play_with_updates(schedule: Schedule) -> Trial:
    service, problem = _SimulatedService(schedule), None
    events = len(schedule.faults) + PATCHES_MAX
    patiences = events * (4 * LASTING + LONG_SOLVE + 0.1 * rounds_in_run(schedule.algorithm))
    try:
        service.pool.simulation.run(service.play, patiences * schedule.patience)
    except* Exception as errors:
        problem = explain(errors)
    faults = service.deployment.plan.faults
    struck = {faults[effect.fault].kind for effect in service.supervisor.effects}
    degraded = not service.result or service.result.status != "ok"
    return Trial(problem, degraded, service.meter.readings, struck)


class _SimulatedService:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._rng = schedule, Random(f"patches {schedule.seed}")
        self.deployment = deployment = plan(schedule, serving=True)
        on_value = (lambda agent, value: None) if self._rng.random() < 0.5 else None
        first, inputs = resume(deployment, None, None, on_value is not None, fresh=False)
        self.meter: LoadMeter = LoadMeter(inputs.registry, lambda: self.supervisor.revision.number)
        self.meter.add_revision(first.number, first.instance)
        simulation = Simulation(schedule.seed, schedule.patience)
        self.pool = SimulatedPool(deployment, simulation, self.meter)
        settings = ServiceSettings(self._note, self._compute, on_value)
        self.supervisor = ServiceSupervisor(deployment, self.pool, inputs, first, settings)
        self.result: Result | None = None
        self._last_news = 0.0

    async def play(self) -> None:
        schedule, rng, latest = self._schedule, self._rng, self.supervisor.revision
        agents_max = len(schedule.instance.agents) + PATCHES_MAX
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.supervisor.run)
            for _ in range(rng.randint(1, PATCHES_MAX)):
                await trio.sleep(schedule.patience * rng.choice([0, 0.03, 0.3, 2]) * rng.random())
                latest = latest.patched(draw_patch(rng, latest, agents_max, switches=True))
                self.meter.add_revision(latest.number, latest.instance)
                self.supervisor.offer(latest)
            _require_healed(schedule, self.pool, await self._wait_for_quiet(), latest)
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
        await self.pool.simulation.lag()
        return function()

    def _note(self, result: Result, _revision: Revision) -> None:
        self.result, self._last_news = result, trio.current_time()


def _require_healed(
    schedule: Schedule, pool: SimulatedPool, result: Result, latest: Revision
) -> None:
    if result.revision != latest.number:
        raise RunError(f"it settled at revision {result.revision} of {latest.number}")
    kinds = [(fault["kind"], "duration" in fault) for fault in schedule.faults.values()]
    if (Kind.CRASH, False) in kinds or (Kind.PARTITION, False) in kinds:
        return
    if result.status != "ok":
        raise RunError("every fault has healed, yet the service is degraded")
    unheld: dict[int, float] = defaultdict(lambda: 1)
    for loop in pool.loops().values():
        holdings = Holdings.of(loop.epochs.local, loop.epochs.shares)
        for resource, part in zip(
            holdings.slots >> 32, holdings.held / holdings.sizes, strict=True
        ):
            unheld[resource] -= part / EVEN_SHARE
    if (stranded := max(unheld.values(), default=0)) > TOLERANCE:
        raise RunError(f"every fault has healed, yet {stranded:.3g} of a resource is stranded")

"""Playing one schedule against a simulated service, with patches and the launcher's death."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import trio

from fairmesh.chaos.meter import LoadMeter
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.chaos.schedules import LASTING, Schedule
from fairmesh.chaos.simulated_workers import SimulatedPool
from fairmesh.chaos.trials import Trial, explain, plan
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.problem.table import in_order
from fairmesh.progress import silent
from fairmesh.result import Result
from fairmesh.running.solve import solve_as_one_block
from fairmesh.serving.patches import Revision
from fairmesh.serving.publisher import Publisher
from fairmesh.serving.resume import resume
from fairmesh.serving.store import Store
from fairmesh.serving.supervisor import ServiceSettings, ServiceSupervisor
from fairmesh.threads import first_of
from fairmesh_protocol.algorithms import Averaging, Safe
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.service.holdings import Stake
from fairmesh_protocol.service.rows import Key
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import LONG_SOLVE, Simulation

PATCHES_MAX = 6
DEATHS = 0.25  # The part of all schedules in which the launcher is killed.
QUIET_PATIENCES = LASTING + 1  # With nothing new for this long, every fault that ends has ended.


class Event(NamedTuple):
    pause: float  # Before it, in seconds.
    revision: Revision | None  # None is the launcher's death.


def draw_events(schedule: Schedule) -> list[Event]:
    rng, latest = Random(f"patches {schedule.seed}"), Revision.first(schedule.instance)
    agents_max, revisions = len(schedule.instance.agents) + PATCHES_MAX, list[Revision | None]()
    for _ in range(rng.randint(1, PATCHES_MAX)):
        latest = latest.patched(draw_patch(rng, latest, agents_max, switches=True))
        revisions.append(latest)
    if rng.random() < DEATHS:
        revisions.insert(rng.randint(0, len(revisions)), None)
    pauses = (rng.choice([0, 0.03, 0.3, 2]) * rng.random() for _ in revisions)
    return [Event(schedule.patience * p, each) for p, each in zip(pauses, revisions, strict=True)]


def heals(schedule: Schedule) -> bool:
    """Whether all of its faults end."""
    endless = (fault["kind"] for fault in schedule.faults.values() if "duration" not in fault)
    return {Kind.CRASH, Kind.PARTITION}.isdisjoint(endless)


def stranded(stakes: Iterable[Mapping[Key, Stake | None]]) -> float:
    """The largest part of any row that none of these blocks holds."""
    held: Counter[Key] = Counter()
    sizes: dict[Key, int] = {}
    for key, stake in (pair for some in stakes for pair in some.items()):
        if stake:
            held[key] += sum(stake.held.values())
            sizes[key] = stake.size
    return max((1 - held[key] / (size * EVEN_SHARE) for key, size in sizes.items()), default=0)


def play_with_updates(schedule: Schedule) -> Trial:
    service, problem = _SimulatedService(schedule), None
    events = 2 * len(schedule.faults) + PATCHES_MAX + 1
    patiences = events * (4 * LASTING + LONG_SOLVE + 0.1 * rounds_in_run(schedule.algorithm))
    try:
        service.pool.simulation.run(service.play, patiences * schedule.patience)
    except* Exception as errors:
        problem = explain(errors)
    degraded = not service.result or service.result.status != "ok"
    return Trial(problem, degraded, service.meter.readings, service.struck)


class _SimulatedService:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._events = schedule, draw_events(schedule)
        self._deployment = deployment = plan(schedule, serving=True)
        called = Random(f"callback {schedule.seed}").random() < 0.5
        self._on_value = (lambda agent, value: None) if called else None
        self._latest = Revision.first(schedule.instance)
        self.meter = LoadMeter()
        self.meter.add_revision(0, schedule.instance)
        self.pool = SimulatedPool(
            deployment, Simulation(schedule.seed, schedule.patience), self.meter
        )
        self.result: Result | None = None
        self.struck: set[str] = set()
        self._last_news = 0.0

    async def play(self) -> None:
        if all(event.revision for event in self._events):
            return await self._live(None)
        with TemporaryDirectory() as folder:
            for _ in range(2):
                with closing(Store(Path(folder), durable=False)) as store:
                    await self._live(store)

    async def _live(self, store: Store | None) -> None:
        """One life of the launcher. Its workers end with it."""
        deployment, on_value = self._deployment, self._on_value
        inputs = resume(deployment, None, store, on_value is not None, fresh=False)
        if inputs.revision.instance.to_dict() != self._latest.instance.to_dict():
            raise RunError(f"a patch of the first {self._latest.number} was lost")
        settings = ServiceSettings(self._compute, on_value, store=store)
        supervisor, self.result = ServiceSupervisor(deployment, self.pool, inputs, settings), None
        publisher = Publisher(supervisor, self._compute, False, self._note)
        try:
            await first_of(supervisor.run, publisher.run, partial(self._drive, supervisor, store))
        finally:
            self.struck |= {deployment.plan.faults[e.fault].kind for e in supervisor.effects}

    async def _drive(self, supervisor: ServiceSupervisor, store: Store | None) -> None:
        while self._events:
            pause, revision = self._events.pop(0)
            await trio.sleep(pause)
            if revision is None:
                self.struck.add("launcher's death")
                return
            if store:
                store.accept(revision)
            self.meter.add_revision(revision.number, revision.instance)
            supervisor.offer(revision)
            self._latest = revision
        self._require_healed(await self._wait_for_quiet())

    async def _wait_for_quiet(self) -> Result:
        patience = self._schedule.patience
        self._last_news = trio.current_time()
        while True:
            await trio.sleep(patience / 2)
            quiet = trio.current_time() >= self._last_news + QUIET_PATIENCES * patience
            if quiet and self.result and self.result.settled:
                return self.result

    def _require_healed(self, result: Result) -> None:
        if result.revision != self._latest.number:
            raise RunError(f"it settled at revision {result.revision} of {self._latest.number}")
        if not heals(self._schedule):
            return
        if result.status != "ok":
            raise RunError("every fault has healed, yet the service is degraded")
        if (part := stranded(loop.holdings.stakes for loop in self.pool.loops())) > TOLERANCE:
            raise RunError(f"every fault has healed, yet {part:.3g} of a resource is stranded")
        _require_fresh_answer(self._schedule, self._latest, result)

    async def _compute(self, function: Callable[[], Any]) -> Any:
        await self.pool.simulation.lag()
        return function()

    def _note(self, result: Result, _revision: Revision) -> None:
        self.result, self._last_news = result, trio.current_time()


def _require_fresh_answer(schedule: Schedule, latest: Revision, result: Result) -> None:
    """safe and averaging depend only on balls, so repairs must leave what a run would give."""
    if isinstance(schedule.algorithm, Safe | Averaging):
        fresh = solve_as_one_block(latest.instance, schedule.algorithm, silent).outcomes[0].values
        served = in_order(result.x, latest.instance.agents)
        if not np.allclose(served, fresh, rtol=1e-6, atol=1e-9 * fresh.max()):
            raise RunError("every fault has healed, yet the answer is not that of a fresh run")

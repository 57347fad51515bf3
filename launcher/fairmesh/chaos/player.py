"""What playing a schedule with patches comes to, on a service and on devices alike."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import trio

from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.history import Call, Document, History
from fairmesh.chaos.limiters import EVERY_AGENT, Limiters
from fairmesh.chaos.processes import Processes, open_processes, wait_until
from fairmesh.chaos.random_patches import Patch
from fairmesh.chaos.schedules import LASTING, Schedule
from fairmesh.chaos.trials import Trial, explain
from fairmesh.errors import service_log
from fairmesh.reading.documents import collector_paused
from fairmesh.threads import run_to_completion
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.agent.callbacks import STUCK_SECONDS
from fairmesh_runtime.faults.simulator import Hung, Simulation

WAIT_PATIENCES = 100  # The longest wait, with one more for each round of an epoch.
WAITS_MAX = 5  # A schedule, and each of its hazards, takes no longer than this many.
WITH_LONG_SOLVES = 0.15  # The part of all schedules. The heartbeats during each are costly.

Step = Callable[[Random], Awaitable[bool]]  # It plays a hazard, and says whether that took effect.


class Player(ABC):
    """A site is where patches are sent: one of the devices, or the launcher."""

    def __init__(self, schedule: Schedule, history: History) -> None:
        self.schedule, self.patience, self.history = schedule, schedule.patience, history
        self.limiters = Limiters(history)
        self.simulation: Simulation | None = None
        self.struck: set[str] = set()
        self.degraded = False
        self._last_news = 0.0  # When a result or a state last came.
        self._wait_seconds = self.patience * (WAIT_PATIENCES + rounds_in_run(schedule.algorithm))

    def trial(self, real: bool) -> Trial:
        schedule, problem = self.schedule, None
        seconds = self._wait_seconds * WAITS_MAX * (1 + len(schedule.hazards))
        try:
            with TemporaryDirectory(prefix="fairmesh-") as folder, _without_warnings():
                if real:
                    run_to_completion(partial(self._play_within, Path(folder), seconds))
                else:
                    self.simulation = simulation = Simulation(schedule.seed, self.patience)
                    simulation.has_long_solves = simulation.random.random() < WITH_LONG_SOLVES
                    with collector_paused():
                        simulation.run(partial(self.simulate, simulation, Path(folder)), seconds)
        except* Exception as errors:
            problem = self.history.checker.breach or explain(errors)
        return Trial(problem, self.degraded, self.history.checker.values_checked, self.struck)

    @abstractmethod
    async def simulate(self, simulation: Simulation, folder: Path) -> None: ...

    @abstractmethod
    async def play_for_real(self, processes: Processes) -> None: ...

    @abstractmethod
    def views(self) -> Mapping[int, Document]:
        """By site, the rows that it shows."""

    @abstractmethod
    async def patch(self, site: int, patch: Patch) -> bool:
        """Returns whether it was accepted."""

    @abstractmethod
    async def settle(self) -> None:
        """Wait for a calm, and require all that should hold in one."""

    @contextmanager
    def in_time(self, failure: Callable[[], str]) -> Iterator[None]:
        with trio.move_on_after(self._wait_seconds) as deadline:
            yield
        if deadline.cancelled_caught:
            raise Hung(f"after {self._wait_seconds:g} seconds, {failure()}")

    async def wait_for_quiet(self, patiences: float, complaint: Callable[[], str | None]) -> None:
        """Until nothing has been new for that long, and there is no complaint."""
        seconds, self._last_news = patiences * self.patience, trio.current_time()

        def is_quiet() -> bool:
            return trio.current_time() >= self._last_news + seconds and not complaint()

        with self.in_time(lambda: complaint() or "there was still no rest"):
            await wait_until(is_quiet, self.patience / 8)

    async def call_to_cut_short(self, device: str | None, rng: Random) -> Call | None:
        """Returns in the midst of the device's next call, or with None if none comes soon."""
        call, seconds = None, STUCK_SECONDS / 2
        with self.limiters.lagging(EVERY_AGENT, seconds):
            with trio.move_on_after(self.patience):
                call = await self.limiters.next_call(device)
            await trio.sleep(seconds * rng.uniform(0, 0.8))
        return call

    def _strike_during(self, storm: trio.Nursery, steps: Mapping[Hazard, Step]) -> None:
        """Start those of the schedule's hazards that are among these, or that slow callbacks."""
        lags = {Hazard.SLOW_CALLBACKS: self._slow_callbacks, Hazard.STUCK_CALLBACK: self._stick}
        for hazard, step in {**lags, **steps}.items():
            if hazard in self.schedule.hazards.values():
                storm.start_soon(self._take_step, hazard, step)

    async def _strike_in_calm(self, steps: Mapping[Hazard, Step]) -> None:
        for hazard, step in steps.items():
            if hazard in self.schedule.hazards.values():
                await self._take_step(hazard, step)
                await self.settle()

    async def _take_step(self, hazard: Hazard, step: Step) -> None:
        if await step(Random(f"{hazard} {self.schedule.seed}")):
            self.struck.add(hazard)

    async def _pause(self, rng: Random, patiences: Sequence[float] = (0, 0.03, 0.3, 1)) -> None:
        await trio.sleep(self.patience * rng.choice(patiences) * rng.random())

    async def _slow_callbacks(self, rng: Random) -> bool:
        return await self._lag(EVERY_AGENT, STUCK_SECONDS * rng.choice([0.02, 0.1, 0.4]))

    async def _stick(self, rng: Random) -> bool:
        await self._pause(rng, (0, 0.03, 0.3))
        agent = rng.choice([EVERY_AGENT, *self.schedule.instance.agents])
        return await self._lag(agent, STUCK_SECONDS + self.patience * rng.choice([0.1, LASTING]))

    async def _lag(self, agent: str, seconds: float) -> bool:
        before = len(self.limiters.calls)
        with self.limiters.lagging(agent, seconds):
            await trio.sleep(self.patience * (1 if self.simulation else LASTING))
        return any(agent in (EVERY_AGENT, call.agent) for call in self.limiters.calls[before:])

    async def _play_within(self, folder: Path, seconds: float) -> None:
        with trio.move_on_after(seconds) as deadline:
            async with open_processes(folder, self.limiters) as processes:
                await self.play_for_real(processes)
        if deadline.cancelled_caught:
            raise Hung(f"the schedule had not ended after {seconds:g} seconds")


@contextmanager
def _without_warnings() -> Iterator[None]:
    """A simulated service would warn of every fault that we inject."""
    was_off, service_log.disabled = service_log.disabled, True
    try:
        yield
    finally:
        service_log.disabled = was_off

"""Playing one schedule of faults, hazards and patches against a service, simulated or real."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from random import Random

import numpy as np
import trio

from fairmesh.chaos import probes
from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.history import Document, History
from fairmesh.chaos.player import Player, Step
from fairmesh.chaos.processes import Processes
from fairmesh.chaos.random_patches import Patch, draw_patch
from fairmesh.chaos.schedules import BRIEF, LASTING, Schedule
from fairmesh.chaos.services.launcher import Launcher
from fairmesh.chaos.services.real import RealLauncher
from fairmesh.chaos.services.simulated import SimulatedLauncher
from fairmesh.chaos.stakes import held_parts
from fairmesh.checking.checker import TOLERANCE, find_breach
from fairmesh.errors import RunError
from fairmesh.problem.table import in_order
from fairmesh.progress import silent
from fairmesh.result import Result
from fairmesh.running.solve import solve_as_one_block
from fairmesh.serving.patches import Revision
from fairmesh_protocol.algorithms import Averaging, Safe
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import Simulation

PATCHES_MAX = 6
# How long nothing must be new: a link that a fault has silenced is only lost after a patience.
QUIET_PATIENCES, QUIET_AFTER_SILENCE = 0.4, 1.5
_SILENT = {Kind.PARTITION, Kind.PAUSE, Kind.DROP}
_NEED_STATE = {Hazard.LAUNCHERS_DEATH, Hazard.FRESH, Hazard.KILL_IN_CALLBACK, Hazard.FULL_DISK}


class ServicePlayer(Player):
    launcher: Launcher

    def __init__(self, schedule: Schedule) -> None:
        super().__init__(schedule, History(schedule.instance))
        self.revisions = [Revision.first(schedule.instance)]
        self.result: Result | None = None  # The latest since the launcher started.
        self.shown = 0  # The highest revision in any result.
        hazards, rng = schedule.hazards.values(), Random(f"state {schedule.seed}")
        self._keeps_state = rng.random() < 0.3 or not _NEED_STATE.isdisjoint(hazards)
        endless = (fault["kind"] for fault in schedule.faults.values() if "duration" not in fault)
        self._heals = {Kind.CRASH, Kind.PARTITION}.isdisjoint(endless)
        self._news = trio.Event()
        self._striking, self._patching = trio.StrictFIFOLock(), trio.StrictFIFOLock()

    async def simulate(self, simulation: Simulation, folder: Path) -> None:
        state = folder if self._keeps_state else None
        async with trio.open_nursery() as tasks:
            self.launcher = SimulatedLauncher(
                self.schedule, simulation, self.limiters, self.note, state, tasks
            )
            await self._play()
            tasks.cancel_scope.cancel()

    async def play_for_real(self, processes: Processes) -> None:
        port = None if self._heals else await processes.reserve_port()
        self.launcher = RealLauncher(self.schedule, processes, self.note, self._keeps_state, port)
        await self._play()
        await self.launcher.kill()

    def views(self) -> Mapping[int, Document]:
        return {0: self.revisions[-1].instance.to_dict()}

    async def patch(self, site: int, patch: Patch) -> bool:
        self.revisions.append(revision := self.revisions[-1].patched(patch))
        self.history.announce(revision.number, revision.whole)
        await self.launcher.send(revision)
        return True

    def note(self, result: Result) -> None:
        revision, settled = result.revision or 0, bool(result.settled)
        if revision < self.shown:
            raise RunError(f"a patch was lost: revision {revision} came after {self.shown}")
        if self._all_are_lost(result) and (settled or result.status == "ok"):
            raise RunError("every agent is lost, yet the service claims to be settled or ok")
        # A result may show a revision while some of the calls for it are still under way.
        fitted, excused = (revision, []) if settled else self.launcher.fitted()
        self.history.claim(min(fitted, revision), settled, [*result.lost, *result.stuck, *excused])
        self.struck.update(fault.kind for fault in result.faults if fault.took_effect)
        self.result, self.shown, self.degraded = result, revision, result.status != "ok"
        self._last_news = trio.current_time()
        self._news.set()

    async def start(self, fresh: bool = False) -> None:
        """Returns once it has a result, and has been sent each patch that it never read."""
        self.result, self._news = None, trio.Event()
        if fresh:
            self.revisions, self.shown = self.revisions[:1], 0
            self.history.announce(0, self.revisions[0].whole)
        await self.launcher.start(fresh)
        with self.in_time(lambda: "the service had not started"):
            await self._news.wait()
        resumed, number = self._latest_result(), self.shown
        instance = self.revisions[number].instance
        if resumed.x.keys() != {*instance.agents} or find_breach(
            instance, in_order(resumed.x, instance.agents)
        ):
            raise RunError(f"a patch was lost: the result does not fit revision {number}")
        if self.simulation and number < len(self.revisions) - 1:  # There, each is read at once.
            raise RunError(f"a patch was lost: the service went on from revision {number}")
        for revision in self.revisions[number + 1 :]:
            await self.launcher.send(revision)

    async def settle(self) -> None:
        may_be_silent = any(f["kind"] in _SILENT for f in self.schedule.faults.values())
        quiet = QUIET_AFTER_SILENCE if may_be_silent else QUIET_PATIENCES
        await self.wait_for_quiet(quiet, self._complaint)
        if not self._all_are_lost(result := self._latest_result()):
            self.history.require_shown(result.x)
            return
        self.struck.add(Hazard.TOTAL_LOSS)
        if await self.launcher.claims_health() and self.result is result:
            raise RunError("every agent is lost, yet /healthz answers 200")

    async def _play(self) -> None:
        await self.start()
        async with trio.open_nursery() as storm:
            steps: dict[Hazard, Step] = {
                Hazard.LAUNCHERS_DEATH: partial(self._restart, False),
                Hazard.FRESH: partial(self._restart, True),
                Hazard.KILL_IN_CALLBACK: self._kill_in_callback,
                Hazard.STALLED_LAUNCHER: self._stall,
                Hazard.FULL_DISK: self._fill_disk,
            }
            self._strike_during(storm, steps)
            await self._send_patches(Random(f"patches {self.schedule.seed}"))
        await self.settle()
        await self._strike_in_calm(
            {
                Hazard.CUT_IN_EPOCH: partial(probes.cut_during_an_epoch, self),
                Hazard.FIRST_LIMIT: partial(probes.set_a_limit_that_is_met, self),
                Hazard.STREAM: partial(probes.serve_despite_a_stream, self),
            }
        )

    async def _send_patches(self, rng: Random) -> None:
        agents_max = len(self.schedule.instance.agents) + PATCHES_MAX
        for _ in range(rng.randint(1, PATCHES_MAX)):
            await self._pause(rng, (0, 0.03, 0.3, 1.5))
            async with self._patching:
                await self.patch(0, draw_patch(rng, self.revisions[-1], agents_max, switches=True))

    async def _restart(self, fresh: bool, rng: Random) -> bool:
        await self._pause(rng, (0.03, 0.3, 1, 2))
        async with self._striking, self._patching:
            await self.launcher.kill()
            await self.start(fresh)
        return True

    async def _kill_in_callback(self, rng: Random) -> bool:
        await self._pause(rng, (0, 0.03, 0.3))
        async with self._striking:
            call = await self.call_to_cut_short(None, rng)
            if call and not await self.launcher.kill_caller(call):
                async with self._patching:
                    await self.launcher.kill()
                    await self.start()
        return call is not None

    async def _stall(self, rng: Random) -> bool:
        await self._pause(rng)
        async with self._striking:
            await self.launcher.stall(self.patience * rng.choice([BRIEF, LASTING, LASTING]))
        return True

    async def _fill_disk(self, rng: Random) -> bool:
        await self._pause(rng)
        self.launcher.set_disk_full(True)
        await trio.sleep(self.patience * rng.choice([BRIEF, 1]))
        self.launcher.set_disk_full(False)
        return True

    def _latest_result(self) -> Result:
        assert self.result is not None
        return self.result

    @staticmethod
    def _all_are_lost(result: Result) -> bool:
        return len(result.lost) == len(result.x)

    def _complaint(self) -> str | None:
        """What has yet to hold, of all that should once the faults are over."""
        result, latest = self._latest_result(), self.revisions[-1]
        if result.revision != latest.number:
            return f"the service was at revision {result.revision} of {latest.number}"
        if result.stuck or not (result.settled or self._all_are_lost(result)):
            return "the service had not settled"
        if not self._heals:
            return None
        if result.status != "ok":
            return "every fault had healed, yet the service was degraded"
        part = 1 - min(held_parts(self.launcher.stakes()).values(), default=1)
        # Real shares are read from journals, and a full disk empties one until its next change.
        if part > TOLERANCE and (self.simulation or Hazard.FULL_DISK not in self.struck):
            return f"every fault had healed, yet {part:.3g} of a resource was stranded"
        if not _is_fresh_answer(self.schedule, latest, result):
            return "every fault had healed, yet the answer was not that of a fresh run"
        return None


def _is_fresh_answer(schedule: Schedule, latest: Revision, result: Result) -> bool:
    """safe and averaging depend only on balls, so repairs must leave what a run would give."""
    if not isinstance(schedule.algorithm, Safe | Averaging):
        return True
    fresh = solve_as_one_block(latest.instance, schedule.algorithm, silent).outcomes[0].values
    served = in_order(result.x, latest.instance.agents)
    return np.allclose(served, fresh, rtol=1e-6, atol=1e-9 * fresh.max())

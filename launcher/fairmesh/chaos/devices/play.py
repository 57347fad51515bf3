"""Playing one schedule of faults and patches against serving devices, simulated or real."""

import tempfile
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import trio
from msgspec.structs import replace

from fairmesh.algorithms import for_other_processes
from fairmesh.chaos.devices.checks import (
    DeviceMeter,
    Line,
    PatchLedger,
    agreed_rows,
    require_nothing_stranded,
)
from fairmesh.chaos.devices.fleet import Fleet
from fairmesh.chaos.devices.patches import draw_device_patch
from fairmesh.chaos.devices.real import RealFleet
from fairmesh.chaos.devices.simulated import SimulatedFleet
from fairmesh.chaos.schedules import BRIEF, LASTING, Schedule
from fairmesh.chaos.trials import Trial, explain
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.split import cut_files, empty_file, list_devices
from fairmesh.remote.hosts import Host
from fairmesh.threads import run_to_completion
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import Hung, Simulation
from fairmesh_runtime.transport.network import LOOPBACK

SCHEDULES = 0.4  # The part of all schedules with patches that are played on devices.
DEVICES_MAX = 4  # And in some schedules one more, which is added with no agent.
BURSTS_MAX = 5  # In each, up to three devices take a patch at once.
KINDS = (Kind.RESTART, Kind.PAUSE, Kind.PARTITION, Kind.RESET)  # Others are drawn again from these.
QUIET_PATIENCES = 0.5
LIMIT_PATIENCES = 150


def is_for_devices(schedule: Schedule) -> bool:
    return Random(f"kind {schedule.seed}").random() < SCHEDULES


def play_devices(schedule: Schedule, real: bool) -> Trial:
    play, problem = _Play(schedule), None
    seconds = schedule.patience * (LIMIT_PATIENCES + rounds_in_run(schedule.algorithm))
    try:
        if real:
            with tempfile.TemporaryDirectory(prefix="fairmesh-") as folder:
                fleet = RealFleet(play.files, play.note, Path(folder))
                run_to_completion(partial(play.run_within, fleet, seconds))
        else:
            simulation = Simulation(schedule.seed, schedule.patience)
            simulated = SimulatedFleet(play.files, play.note, simulation)
            simulation.run(partial(play.run, simulated), seconds)
    except* Exception as errors:
        problem = explain(errors)
    return Trial(problem, play.degraded, play.meter.readings, play.struck)


class _Play:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._rng = schedule, Random(f"devices {schedule.seed}")
        self._homes, self.files = _deal(schedule, self._rng)
        self.meter, self._ledger = DeviceMeter(), PatchLedger(schedule.instance.to_dict())
        self.struck: set[Kind] = set()
        self.degraded = False  # Whether any device was so, at any time.
        self._turns = [trio.StrictFIFOLock() for _ in self.files]  # Held while it takes no patch.
        self._last_line = 0.0

    def note(self, device: int, line: Line) -> None:
        self._last_line = trio.current_time()
        self.degraded |= line["status"] != "ok"
        self.meter.read(device, line)

    async def run_within(self, fleet: Fleet, seconds: float) -> None:
        with trio.move_on_after(seconds) as deadline:
            await self.run(fleet)
        if deadline.cancelled_caught:
            raise Hung(f"the devices had not settled after {seconds:g} seconds")

    async def run(self, fleet: Fleet) -> None:
        self._fleet, everyone = fleet, range(len(self.files))
        async with trio.open_nursery() as tasks:
            await fleet.open(tasks)
            async with trio.open_nursery() as storm:
                started = trio.Event()
                for device in everyone:
                    await storm.start(self._start, device, self._rng.random() < 0.15, started)
                await started.wait()
                for number, fault in self._schedule.faults.items():
                    storm.start_soon(self._strike, fault, Random(f"{self._schedule.seed} {number}"))
                await self._send_bursts(storm, Random(f"patches {self._schedule.seed}"))
            await self._require_healed()
            if self._rng.random() < 0.4 and await self._retire_one():
                await self._require_healed()
            tasks.cancel_scope.cancel()

    async def _start(
        self, device: int, late: bool, started: trio.Event, task_status: trio.TaskStatus[None]
    ) -> None:
        async with self._turns[device]:
            task_status.started()
            await trio.sleep(late * LASTING * self._schedule.patience)
            await self._fleet.start(device)
        started.set()

    async def _send_bursts(self, storm: trio.Nursery, rng: Random) -> None:
        for burst in range(rng.randint(1, BURSTS_MAX)):
            await trio.sleep(self._schedule.patience * rng.choice([0, 0.03, 0.3, 1]) * rng.random())
            for device in rng.sample(
                range(len(self.files)), min(rng.randint(1, 3), len(self.files))
            ):
                storm.start_soon(self._send, device, f"new{burst}-{device}", Random(rng.random()))

    async def _send(self, device: int, fresh: str, rng: Random) -> None:
        async with self._turns[device]:
            lines = self.meter.lines
            known, others = lines[device], [lines[other] for other in sorted(lines)]
            patch = draw_device_patch(rng, known, others, fresh)
            if await self._fleet.send(device, patch):
                self._ledger.note(device, patch, known)

    async def _strike(self, fault: Mapping[str, Any], rng: Random) -> None:
        fleet, patience = self._fleet, self._schedule.patience
        kind = Kind(fault["kind"]) if fault["kind"] in KINDS else rng.choice(KINDS[::2])
        seconds = fault.get("duration", patience * rng.choice([BRIEF, 1.1, LASTING]))
        side = {self._homes[agent] for agent in fault["agents"]}
        device = rng.choice([*sorted(side), len(self.files) - 1])
        await trio.sleep(patience * rng.choice([0.03, 0.3, 1]) * rng.random())
        self.struck.add(kind)
        if kind is Kind.PARTITION:
            out = {(a, b) for a in side for b in range(len(self.files)) if b not in side}
            ways = {"out": out, "in": {path[::-1] for path in out}}
            with fleet.paths.cut(ways.get(fault.get("direction", ""), out | ways["in"])):
                await trio.sleep(seconds)
        elif kind is Kind.RESET:
            await fleet.paths.reset(device)
        else:
            async with self._turns[device]:
                if kind is Kind.PAUSE:
                    await fleet.pause(device, seconds)
                else:
                    await self._restart(device, seconds, rng)

    async def _restart(self, device: int, seconds: float, rng: Random) -> None:
        await self._fleet.kill(device)
        if (journal := self._fleet.journal(device)) and rng.random() < 1 / 3:
            self._fleet.replace_journal(device, journal[: rng.randrange(len(journal))])
        await trio.sleep(seconds)
        await self._fleet.start(device)

    async def _retire_one(self) -> bool:
        """In a calm, as the manual asks. Its device is dead in most schedules, and comes back."""
        rng, lines = self._rng, dict(sorted(self.meter.lines.items()))
        choices = [
            (agent, home, device)
            for device, line in lines.items()
            for row in line["resources"].values()
            for agent in row["agents"]
            for home in lines
            if agent in lines[home]["x"]
        ]
        if not choices:
            return False
        agent, home, device = rng.choice(choices)
        if dead := home != device and rng.random() < 0.7:
            await self._fleet.kill(home)
            self.meter.switch_off(home)
        if await self._fleet.send(device, {"retire": [agent]}):
            self._ledger.note_retired(device, agent, lines.values())
        if dead:
            await self._wait_for_quiet(healthy=False)
            await self._fleet.start(home)
        return True

    async def _wait_for_quiet(self, healthy: bool) -> None:
        quiet = QUIET_PATIENCES * self._schedule.patience
        self._last_line = trio.current_time()
        while True:
            await trio.sleep(quiet / 2)
            lines = self.meter.lines.values()
            calm = all(
                line["settled"] and (line["status"] == "ok" or not healthy) for line in lines
            )
            if calm and trio.current_time() >= self._last_line + quiet:
                return

    async def _require_healed(self) -> None:
        await self._wait_for_quiet(healthy=True)
        lines = self.meter.lines.values()
        self._ledger.require_kept(agreed_rows(lines))
        require_nothing_stranded(lines, map(self._fleet.journal, range(len(self.files))))


def _deal(schedule: Schedule, rng: Random) -> tuple[dict[str, int], list[DeviceFile]]:
    agents = schedule.instance.agents
    count = min(rng.randint(2, DEVICES_MAX), len(agents))
    homes = [*range(count), *rng.choices(range(count), k=len(agents) - count)]
    rng.shuffle(homes)
    *devices, added = list_devices([Host(f"d{n}", address=LOOPBACK.host) for n in range(count + 1)])
    algorithm = for_other_processes(schedule.algorithm)
    parts = schedule.instance, algorithm, devices, np.array(homes), schedule.patience
    authority, files = cut_files(*parts)
    if rng.random() < 0.3:
        files.append(replace(empty_file(authority, added), contacts=devices))
    return dict(zip(agents, homes, strict=True)), files

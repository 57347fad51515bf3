"""Playing one schedule of faults, hazards and patches against devices, simulated or real."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import trio
from msgspec.structs import replace

from fairmesh.algorithms import for_other_processes
from fairmesh.chaos import probes
from fairmesh.chaos.devices import probes as device_probes
from fairmesh.chaos.devices.operator import Operator
from fairmesh.chaos.devices.real import RealFleet
from fairmesh.chaos.devices.simulated import SimulatedFleet
from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.processes import Processes
from fairmesh.chaos.random_patches import draw_join, leave, propose_patch
from fairmesh.chaos.schedules import BRIEF, DELAY_PATIENCES, LASTING, Schedule
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.split import cut_files, empty_file, list_devices
from fairmesh.remote.hosts import Host
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.faults.simulator import Simulation
from fairmesh_runtime.transport.network import LOOPBACK

DEVICES_MAX = 4  # And in some schedules one more, which is added with no agent.
BURSTS_MAX = 5  # In each, up to three devices take a patch at once.
KINDS = (Kind.RESTART, Kind.PAUSE, Kind.PARTITION, Kind.RESET)  # Others are drawn again from these.
SKEW_SECONDS_MAX = 1000  # Between the devices' clocks.


class DevicePlayer(Operator):
    def __init__(self, schedule: Schedule) -> None:
        self._rng = Random(f"devices {schedule.seed}")
        super().__init__(schedule, *_deal(schedule, self._rng))
        self._turns = [trio.StrictFIFOLock() for _ in self.files]  # Held while it takes no patch.

    async def simulate(self, simulation: Simulation, folder: Path) -> None:
        async with trio.open_nursery() as tasks:
            self.fleet = SimulatedFleet(self.files, self.note, self.limiters, simulation, tasks)
            await self._play()
            tasks.cancel_scope.cancel()

    async def play_for_real(self, processes: Processes) -> None:
        async with trio.open_nursery() as tasks:
            self.fleet = RealFleet(self.files, self.note, processes)
            await self.fleet.open(tasks)
            await self._play()
            tasks.cancel_scope.cancel()

    async def _play(self) -> None:
        seed = self.schedule.seed
        async with trio.open_nursery() as storm:
            started = trio.Event()
            for device in range(len(self.files)):
                await storm.start(self._start, device, self._rng.random() < 0.15, started)
            await started.wait()
            for number, fault in self.schedule.faults.items():
                storm.start_soon(self._strike, fault, Random(f"{seed} {number}"))
            steps = {
                Hazard.KILL_IN_CALLBACK: self._kill_in_callback,
                Hazard.FULL_DISK: self._fill_disk,
                Hazard.LINK_DELAY: self._delay_links,
            }
            self._strike_during(storm, steps)
            await self._send_bursts(storm, Random(f"patches {seed}"))
        await self.settle()
        in_calm = {
            Hazard.CUT_IN_EPOCH: probes.cut_during_an_epoch,
            Hazard.FIRST_LIMIT: probes.set_a_limit_that_is_met,
            Hazard.FULL_DISK: device_probes.patch_beside_a_full_disk,
            Hazard.WRONG_CLOCK: device_probes.patch_after_a_wrong_clock,
            Hazard.TWIN_RESOURCE: device_probes.make_one_resource_twice,
            Hazard.DEAD_NEIGHBOUR: device_probes.kill_a_neighbour,
            Hazard.IDLE_BESIDE_DEAD: device_probes.fall_idle_beside_a_dead_device,
            Hazard.STREAM: probes.serve_despite_a_stream,
            Hazard.RETIREMENT: device_probes.retire_an_agent,
            Hazard.FRESH: device_probes.start_afresh,
            Hazard.LOST_FOLDER: device_probes.lose_a_folder,
        }
        await self._strike_in_calm({kind: partial(step, self) for kind, step in in_calm.items()})

    async def _start(
        self, device: int, late: bool, started: trio.Event, task_status: trio.TaskStatus[None]
    ) -> None:
        async with self._turns[device]:
            task_status.started()
            await trio.sleep(late * LASTING * self.patience)
            await self.start(device, clock_error=self._rng.uniform(0, SKEW_SECONDS_MAX))
        started.set()

    async def _send_bursts(self, storm: trio.Nursery, rng: Random) -> None:
        count = len(self.files)
        for burst in range(rng.randint(1, BURSTS_MAX)):
            await self._pause(rng)
            for device in rng.sample(range(count), min(rng.randint(1, 3), count)):
                storm.start_soon(self._send, device, f"new{burst}-{device}", Random(rng.random()))

    async def _send(self, device: int, unused: str, rng: Random) -> None:
        async with self._turns[device]:
            line = self.lines[device]
            if (line["resources"] or line["parties"]) and rng.random() > 0.1:
                await self.patch(device, propose_patch(rng, line, sorted(line["x"]), unused))
            else:  # Into a resource that this device may not be in.
                other = self.lines[rng.choice(sorted(self.lines))]
                await self.patch(device, draw_join(rng, {**other, "parties": {}}, unused))

    async def _strike(self, fault: Mapping[str, Any], rng: Random) -> None:
        fleet, patience = self.fleet, self.patience
        kind = Kind(fault["kind"]) if fault["kind"] in KINDS else rng.choice(KINDS[::2])
        seconds = fault.get("duration", patience * rng.choice([BRIEF, 1.1, LASTING]))
        side = {self.homes[agent] for agent in fault["agents"]}
        device = rng.choice([*sorted(side), len(self.files) - 1])
        await self._pause(rng, (0.03, 0.3, 1))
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
        await self.kill(device)
        if rng.random() < 1 / 3:
            self.damage_journal(device, rng)
        await trio.sleep(seconds)
        await self.start(device, clock_error=rng.uniform(0, SKEW_SECONDS_MAX))

    async def _kill_in_callback(self, rng: Random) -> bool:
        """The call is one of those that follow when one of the device's own agents leaves."""
        await self._pause(rng)
        device = rng.choice(sorted(self.lines))
        async with self._turns[device]:
            line = self.lines[device]
            if not line["x"]:
                return False
            patch = leave(line, rng.choice(sorted(line["x"])))
            async with trio.open_nursery() as sending:
                sending.start_soon(self.fleet.send, device, patch)
                call = await self.call_to_cut_short(line["device"], rng)
                sending.cancel_scope.cancel()
            await self._restart(device, self.patience * rng.choice([0, BRIEF, 1.1]), rng)
            if self.lines[device]["patches"] > self.accepted[device]:
                self.note_accepted(device, patch, {device: line})
        return call is not None

    async def _fill_disk(self, rng: Random) -> bool:
        await self._pause(rng)
        device = rng.choice(sorted(self.lines))
        async with self._turns[device]:
            self.set_disk_full(device, True)
        await trio.sleep(self.patience * rng.choice([BRIEF, LASTING]))
        self.set_disk_full(device, False)
        return True

    async def _delay_links(self, rng: Random) -> bool:
        self.fleet.paths.delay = DELAY_PATIENCES * self.patience
        return True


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

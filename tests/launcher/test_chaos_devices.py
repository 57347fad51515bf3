"""Random schedules against serving devices, and that their checks can fail."""

import pytest
import trio
from msgspec.structs import replace

from fairmesh import Instance
from fairmesh.chaos import player
from fairmesh.chaos.devices.history import DeviceHistory
from fairmesh.chaos.devices.simulated import SimulatedFleet
from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.limiters import Limiters
from fairmesh.chaos.updates import play_with_updates
from fairmesh.devices.memory_disk import MemoryDisk
from fairmesh.devices.state_folder import journal_name
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_runtime.agent.gossip import Gossip
from fairmesh_runtime.faults.simulator import Simulation
from support.serving_devices import files_for
from support.simulation import is_caught, with_hazards


@pytest.mark.parametrize("delay", [0, 0.01, 0.03, 0.1, 1])
def test_two_devices_never_each_take_an_empty_resource(delay):
    resources = {name: {"agents": {name: 1}} for name in "abc"}
    parties = {"all": {"agents": dict.fromkeys("abc", 1)}}
    files = files_for({"version": 1, "resources": resources, "parties": parties}, [0, 1, 2])
    history, simulation = DeviceHistory(Instance(resources, parties)), Simulation(0, 10)
    limiters = Limiters(history)

    def enter(fleet, device):
        return fleet.send(device, {"resources": {"c": {"agents": {"ab"[device]: 1}}}})

    def note(device, line):
        history.note_line(line)

    async def play():
        async with trio.open_nursery() as tasks:
            fleet = SimulatedFleet(files, note, limiters, simulation, tasks)
            for device in range(3):
                await fleet.start(device)
            await fleet.send(2, {"retire": ["c"]})
            await trio.sleep(5)
            tasks.start_soon(enter, fleet, 0)
            await trio.sleep(delay)
            await enter(fleet, 1)
            await trio.sleep(5)
            assert await enter(fleet, 0) and await enter(fleet, 1)
            await trio.sleep(5)
            tasks.cancel_scope.cancel()

    simulation.run(play, 100)
    assert limiters.values == {"a": 0.5, "b": 0.5, "c": 0}


def test_real_devices_keep_their_promises():
    schedule = next(with_hazards(Hazard.KILL_IN_CALLBACK, on_devices=True, patience=1))
    trial = play_with_updates(schedule, real=True)
    assert trial.problem is None and trial.struck and trial.value_changes > 5


def even_shares_at_each_start(patch):
    honest = MemoryDisk.open

    def founding(disk, file, random, fresh):
        disk.replace(journal_name(file), b"")
        storage = honest(disk, file, random, fresh)
        storage.first_start = True
        return storage

    patch(MemoryDisk, "open", founding)


def no_wait_for_leavers(patch):
    view = Origin.view
    patch(Origin, "view", lambda *given: [replace(row, leavers=()) for row in view(*given)])


def forgotten_patches(patch):
    write = Replica.write
    patch(Replica, "write", lambda self, rows, patch=False: write(self, [] if patch else rows))


def no_recount(patch):
    patch(Holdings, "has_unknown_use", lambda holdings, row: True)


def merge_that_takes_nothing(patch):
    patch(RowState, "merged", lambda ours, theirs: ours if ours.writes else theirs)
    patch(Gossip, "_confirm", lambda gossip, peer, held: peer.due.clear())


@pytest.mark.parametrize(
    ("bug", "hazards", "complaint"),
    [
        (even_shares_at_each_start, [Hazard.KILL_IN_CALLBACK], "overloaded"),
        (no_wait_for_leavers, [Hazard.KILL_IN_CALLBACK], "overloaded"),
        (forgotten_patches, [], "a patch was lost"),
        (no_recount, [], "is held"),
        (merge_that_takes_nothing, [], "had not settled"),
    ],
)
def test_checks_find_a_planted_bug(monkeypatch, bug, hazards, complaint):
    monkeypatch.setattr(player, "WAIT_PATIENCES", 5)  # A hang is waited out in full.
    bug(monkeypatch.setattr)
    assert is_caught(complaint, with_hazards(*hazards, on_devices=True))

"""Random schedules against serving devices, and that their checks can fail."""

import pytest
import trio
from msgspec.structs import replace

from fairmesh.chaos.devices.checks import DeviceMeter
from fairmesh.chaos.devices.play import KINDS, play_devices
from fairmesh.chaos.devices.simulated import SimulatedFleet
from fairmesh.chaos.schedules import draw_schedule
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_runtime.agent.gossip import Gossip
from fairmesh_runtime.faults.simulator import Simulation
from support.serving_devices import files_for


def trials(seeds):
    return (play_devices(draw_schedule(seed, 10, serving=True), real=False) for seed in seeds)


def test_simulated_devices_keep_their_promises():
    played = list(trials(range(12)))
    assert [trial.problem for trial in played] == [None] * 12
    assert set().union(*(trial.struck for trial in played)) == set(KINDS)


def test_schedules_that_refill_an_empty_resource_or_leave_one_while_down():
    assert [trial.problem for trial in trials([5812, 15912, 18038])] == [None] * 3


@pytest.mark.parametrize("delay", [0, 0.01, 0.03, 0.1, 1])
def test_two_devices_never_each_take_an_empty_resource(delay):
    resources = {name: {"agents": {name: 1}} for name in "abc"}
    files = files_for(
        {
            "version": 1,
            "resources": resources,
            "parties": {"all": {"agents": dict.fromkeys("abc", 1)}},
        },
        [0, 1, 2],
    )
    meter, simulation = DeviceMeter(), Simulation(0, 10)
    fleet = SimulatedFleet(files, meter.read, simulation)

    def enter(device):
        return fleet.send(device, {"resources": {"c": {"agents": {"ab"[device]: 1}}}})

    async def play():
        async with trio.open_nursery() as tasks:
            await fleet.open(tasks)
            for device in range(3):
                await fleet.start(device)
            await fleet.send(2, {"retire": ["c"]})
            await trio.sleep(5)
            tasks.start_soon(enter, 0)
            await trio.sleep(delay)
            await enter(1)
            await trio.sleep(5)
            assert await enter(0) and await enter(1)
            await trio.sleep(5)
            tasks.cancel_scope.cancel()

    simulation.run(play, 100)
    assert [meter.lines[0]["x"], meter.lines[1]["x"]] == [{"a": 0.5}, {"b": 0.5}]


def test_real_devices_keep_their_promises():
    trial = play_devices(draw_schedule(1, 1, serving=True), real=True)
    assert trial.problem is None and trial.struck and trial.value_changes > 5


def even_shares_at_each_start(patch):
    storage = SimulatedFleet._storage

    def founding(fleet, device):
        fleet.replace_journal(device, b"")
        kept = storage(fleet, device)
        kept.first_start = True
        return kept

    patch(SimulatedFleet, "_storage", founding)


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
    ("bug", "seed", "complaint"),
    [
        (even_shares_at_each_start, 0, "overloaded"),
        (no_wait_for_leavers, 196, "overloaded"),
        (forgotten_patches, 0, "a patch was lost"),
        (no_recount, 0, "is held"),
        (merge_that_takes_nothing, 0, "had not ended"),
    ],
)
def test_checks_find_a_planted_bug(monkeypatch, bug, seed, complaint):
    bug(monkeypatch.setattr)
    assert any(complaint in (trial.problem or "") for trial in trials(range(seed, seed + 100)))

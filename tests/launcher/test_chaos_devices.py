"""Random schedules against serving devices, and that their checks can fail."""

import pytest
from msgspec.structs import replace

from fairmesh.chaos.devices.play import KINDS, play_devices
from fairmesh.chaos.devices.simulated import SimulatedFleet
from fairmesh.chaos.schedules import draw_schedule
from fairmesh_protocol.replication.origin import Origin
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.row_state import RowState
from fairmesh_protocol.service import epoch
from fairmesh_runtime.agent.gossip import Gossip


def trials(seeds):
    return (play_devices(draw_schedule(seed, 10, serving=True), real=False) for seed in seeds)


def test_simulated_devices_keep_their_promises():
    played = list(trials(range(12)))
    assert [trial.problem for trial in played] == [None] * 12
    assert set().union(*(trial.struck for trial in played)) == set(KINDS)


def test_real_devices_keep_their_promises():
    trial = play_devices(draw_schedule(1, 1, serving=True), real=True)
    assert trial.problem is None and trial.struck and trial.value_changes > 5


def even_shares_at_each_start(patch):
    storage = SimulatedFleet._storage

    def founding(fleet, device):
        fleet.replace_journal(device, b"")
        kept = storage(fleet, device)
        return type(kept)(kept.snapshot, kept.save, kept.journal, first_start=True)

    patch(SimulatedFleet, "_storage", founding)


def no_wait_for_leavers(patch):
    view = Origin.view
    patch(Origin, "view", lambda *given: [replace(row, frozen=False) for row in view(*given)])


def forgotten_patches(patch):
    write = Replica.write
    patch(Replica, "write", lambda self, rows, patch=False: write(self, [] if patch else rows))


def no_recount(patch):
    patch(epoch, "recount", lambda shares, met: epoch.call_roll({}))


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

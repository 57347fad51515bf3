"""Each hazard passes on the code as it is, and finds the bug that it is there for."""

import math
from collections import deque
from dataclasses import replace

import pytest

from fairmesh.chaos import player, probes
from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.updates import play_with_updates
from fairmesh.devices.service import DeviceState
from fairmesh.devices.state_folder import Storage
from fairmesh.running.supervisor import Supervisor
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh_protocol.replication.replica import Replica
from fairmesh_protocol.replication.row_state import Stamp
from fairmesh_protocol.service import epochs, holdings
from fairmesh_protocol.service.working_copy import WorkingCopy
from fairmesh_protocol.shares import Shares
from fairmesh_runtime.agent.callbacks import CallbackRunner
from fairmesh_runtime.agent.gossip import Gossip
from support.simulation import with_hazards


def rise_before_fall(patch):
    def in_any_order(runner, agents):
        return deque((agent, runner._due.pop(agent)) for agent in agents)

    patch(WorkingCopy, "needs", lambda *given: {})
    patch(WorkingCopy, "keep_what_is_in_use", lambda *given: None)
    patch(CallbackRunner, "_take_calls", in_any_order)


def forget_open_limiters(patch):
    patch(Storage, "open_agents", property(lambda storage: ()))


def ask_no_one_for_a_new_row(patch):
    async def claim(gossip, keys):
        return set()

    patch(Gossip, "claim", claim)


def start_again_for_each_join(patch):
    patch(epochs, "INTERRUPTIONS_MAX", math.inf)
    patch(epochs, "NEW_MEMBERS", math.inf)


def fall_back_on_an_even_share(patch):
    patch(Shares, "starts_even", property(lambda shares: True, lambda *given: None), raising=False)


def start_a_new_limit_from_0(patch):
    patch(holdings, "is_new_to_all", lambda row, party: False)


def rank_writes_by_counter(patch):
    def stamp(replica, honest=Replica.stamp):
        made = honest(replica)
        return Stamp(made.time, made.writer, made.time)

    patch(Replica, "stamp", stamp)


def say_ok_with_a_full_disk(patch):
    patch(DeviceState, "status", property(lambda state: "degraded" if state.stuck else "ok"))


def restart_no_agent(patch):
    patch(Supervisor, "_should_restart", lambda *given: False)


def settle_with_no_agent(patch):
    restart_no_agent(patch)
    patch(ServiceSupervisor, "in_force", property(lambda it: it.going and not it.reports.awaited))


@pytest.mark.parametrize(
    ("bug", "hazard", "on_devices", "complaint"),
    [
        (rise_before_fall, Hazard.CUT_IN_EPOCH, True, "overloaded"),
        (forget_open_limiters, Hazard.FRESH, True, "had left and still had a value"),
        (ask_no_one_for_a_new_row, Hazard.TWIN_RESOURCE, True, '"twin" was overloaded'),
        (start_again_for_each_join, Hazard.STREAM, True, "was not served"),
        (fall_back_on_an_even_share, Hazard.DEAD_NEIGHBOUR, True, "an agent fell"),
        (start_a_new_limit_from_0, Hazard.FIRST_LIMIT, True, "already met stopped"),
        (rank_writes_by_counter, Hazard.WRONG_CLOCK, True, "beat a later one"),
        (say_ok_with_a_full_disk, Hazard.FULL_DISK, True, "still said ok"),
        (restart_no_agent, Hazard.STALLED_LAUNCHER, False, "was degraded"),
        (settle_with_no_agent, Hazard.STALLED_LAUNCHER, False, "claims to be settled"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_hazard_finds_its_bug(bug, hazard, on_devices, complaint, monkeypatch):
    # A failure is waited out in full, so these are shorter than in a sweep.
    monkeypatch.setattr(player, "WAIT_PATIENCES", 5)
    monkeypatch.setattr(probes, "EPOCHS_MAX", 1)
    monkeypatch.setattr(probes, "GAP_PATIENCES", probes.GAP_PATIENCES[:1])
    schedules = with_hazards(hazard, on_devices=on_devices, seeds=range(40))
    with pytest.MonkeyPatch.context() as planted:
        bug(planted.setattr)
        caught = next(s for s in schedules if complaint in (play_with_updates(s).problem or ""))
    trial = play_with_updates(caught)
    assert trial.problem is None and hazard in trial.struck


@pytest.mark.parametrize(
    "hazard", [Hazard.FRESH, Hazard.LOST_FOLDER, Hazard.RETIREMENT, Hazard.IDLE_BESIDE_DEAD]
)
def test_devices_come_through_a_hazard(hazard):
    trials = map(play_with_updates, with_hazards(hazard, on_devices=True))
    assert next(t for t in trials if t.problem or hazard in t.struck).problem is None


def test_service_comes_through_a_stream_and_a_fresh_start():
    schedule = next(with_hazards(Hazard.STREAM, Hazard.FRESH))
    trial = play_with_updates(replace(schedule, mode="tasks", workers=None))
    assert trial.problem is None and {Hazard.STREAM, Hazard.FRESH} <= set(trial.struck)

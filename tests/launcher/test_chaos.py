import dataclasses
import json
import shlex
import tomllib

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from fairmesh import Instance
from fairmesh.chaos.devices.play import DevicePlayer
from fairmesh.chaos.hazards import Hazard
from fairmesh.chaos.schedules import draw_schedule
from fairmesh.chaos.services.play import ServicePlayer
from fairmesh.chaos.trials import play
from fairmesh.chaos.updates import play_with_updates
from fairmesh.cli import fairmesh
from fairmesh_protocol import escrow, rounds
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.limits import WHOLE_ROW
from fairmesh_protocol.service import epoch, recount
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.shares import Shares
from fairmesh_runtime.agent import service_loop
from fairmesh_runtime.agent.journal import RunJournal
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.transport.link import Link
from support.cases import NUDGE
from support.simulation import is_caught, serving_schedules, with_hazards


def chaos(*arguments):
    """In this process, so that planted bugs apply."""
    done = CliRunner().invoke(
        fairmesh, ["chaos", "--json", *map(str, arguments)], catch_exceptions=False
    )
    report = json.loads(done.stdout)
    assert done.exit_code == (0 if report["passed"] else 1)
    return report


def test_slice_of_simulated_schedules_passes_and_exercises_every_fault():
    report = chaos("--count", 80)
    assert report["failure"] is None
    assert set(report["faults"]) == set(Kind) - {"scramble"}
    assert 0 < report["degraded"] < 80 < report["value_changes"]


def test_slice_of_real_schedules_passes():
    report = chaos("--real", "--count", 4)
    assert report["failure"] is None and report["value_changes"] > 0


def test_users_algorithm_and_instance_can_be_swept(uplink_file):
    assert chaos(uplink_file, "--algorithm", NUDGE, "--rounds", 2, "--count", 20)["passed"]


def test_seed_fixes_every_event_and_its_time():
    def history(seed):
        record = play(draw_schedule(seed, 10), real=False).record
        return record.effects, [(c.time, c.block, list(c.values)) for c in record.changes]

    histories = [history(seed) for seed in range(12)]
    assert histories == [history(seed) for seed in range(12)]
    assert len(set(map(repr, histories))) > 8


def fall_back_without_escrow(monkeypatch):
    """Use the proposal, unless a neighbour was lost: then use the safe value."""

    def run_escrow(held, proposed):
        before = yield from escrow.run_escrow(Shares(held.block), proposed)
        held.planted = held.block.safe_values if held.participant.losses else proposed
        return before

    start = rounds.Participant.__init__

    def remember(participant, *arguments):
        start(participant, *arguments)
        participant.shares.participant = participant

    monkeypatch.setattr(rounds.Participant, "__init__", remember)
    monkeypatch.setattr(rounds, "run_escrow", run_escrow)
    override_values(monkeypatch)


def grant_before_lowering(monkeypatch):
    """Go on using the safe value until the grants have been exchanged."""

    def run_escrow(held, proposed):
        held.planted = held.values
        yield from escrow.run_escrow(held, proposed)
        del held.planted

    monkeypatch.setattr(rounds, "run_escrow", run_escrow)
    override_values(monkeypatch)


def override_values(monkeypatch):
    honest = Shares.values.fget
    monkeypatch.setattr(Shares, "values", property(lambda s: vars(s).get("planted", honest(s))))


def reclaim_after_restart(monkeypatch):
    honest = RunJournal.recall

    def recall(journal, block):
        outcome = honest(journal, block)
        return outcome and replace(outcome, values=block.safe_values, ledger=[])

    monkeypatch.setattr(RunJournal, "recall", recall)


def never_give_up(monkeypatch):
    tick = Link.tick
    monkeypatch.setattr(Link, "tick", lambda link: (setattr(link, "_heard", True), tick(link)))


def forget_to_resend(monkeypatch):
    converse = Link._converse
    monkeypatch.setattr(
        Link, "_converse", lambda link, o: converse(link, o._replace(received=link._sent))
    )


@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (fall_back_without_escrow, "overloaded"),
        (grant_before_lowering, "overloaded"),
        (reclaim_after_restart, "overloaded"),
        (never_give_up, "had not ended"),
        (forget_to_resend, "was lost"),
    ],
)
def test_sweep_catches_a_planted_bug_and_its_replay_repeats_it(plant, symptom):
    with pytest.MonkeyPatch.context() as monkeypatch:
        plant(monkeypatch)
        first = 1080 if plant is reclaim_after_restart else 0  # Few schedules show that one.
        failure = chaos("--seed", first, "--count", 2000)["failure"]
        replay = shlex.split(failure["replay"])[2:]
        assert symptom in failure["problem"] and symptom in chaos(*replay)["failure"]["problem"]
        kept = replay[2].removeprefix("--only=").split(",")
        assert len(tomllib.loads(failure["plan"]).get("fault", [])) == len([n for n in kept if n])
        for needed in filter(None, kept):
            assert chaos(*replay[:2], "--only", ",".join(set(kept) - {needed}))["passed"]
    assert chaos(*replay)["passed"]


def test_slice_of_schedules_with_updates_passes():
    report = chaos("--updates", "--count", 19)
    assert report["passed"] and 0 < report["on_devices"] < 19, report["failure"]
    assert set(report["faults"]) > {*Kind, "launcher's death", "stuck callback"}


def test_real_service_outlives_its_launchers_death():
    schedule = next(with_hazards(Hazard.LAUNCHERS_DEATH, Hazard.SLOW_CALLBACKS, patience=1.5))
    trial = play_with_updates(schedule, real=True)
    assert trial.problem is None and "launcher's death" in trial.struck and trial.value_changes


def test_filling_beside_a_resource_that_is_just_full():
    assert chaos("--seed", 2883, "--count", 1)["failure"] is None


@pytest.mark.parametrize("on_devices", [False, True])
def test_seed_fixes_every_call_of_a_schedule_with_updates(on_devices):
    def calls(schedule):
        player = (DevicePlayer if on_devices else ServicePlayer)(schedule)
        player.trial(real=False)
        return [(call.agent, call.value) for call in player.limiters.calls]

    schedule = next(serving_schedules(on_devices))
    assert calls(schedule) == calls(schedule) != []


def welcome_newcomers_with_a_share(monkeypatch):
    honest = Holdings.update

    def update(holdings, news):
        known, revised = set(holdings.columns), honest(holdings, news)
        for agent in holdings.columns.keys() - known - holdings.stopped:
            holdings.set_value(agent, holdings.even_value(agent))
        return revised

    monkeypatch.setattr(Holdings, "update", update)


def never_recount(monkeypatch):
    monkeypatch.setattr(Holdings, "has_unknown_use", lambda holdings, row: True)


def publish_only_after_granting(monkeypatch):
    async def carry_on(player):
        pass

    monkeypatch.setattr(service_loop._EpochPlayer, "_publish", carry_on)
    monkeypatch.setattr(service_loop._EpochPlayer, "_before_sending", carry_on)
    monkeypatch.setattr(service_loop.ServiceLoop, "note_news", lambda loop: None)


@pytest.mark.parametrize(
    ("plant", "symptom"),
    [
        (welcome_newcomers_with_a_share, "overloaded"),
        (publish_only_after_granting, "overloaded"),
        (never_recount, "stranded|owed"),
    ],
)
def test_sweep_with_updates_catches_a_planted_bug(plant, symptom, monkeypatch):
    plant(monkeypatch)
    assert is_caught(symptom, with_hazards(Hazard.SLOW_CALLBACKS))


def test_sweep_catches_the_share_of_a_dead_agent_being_given_away(monkeypatch):
    rows = {"link": {"agents": {"a": 1, "b": 1}}, "spur": {"agents": {"a": 1}}}
    instance = Instance(rows, {name: {"agents": {name: 1}} for name in "ab"})
    crash = {1: {"kind": "crash", "agents": ["a"], "round": 4}}
    drawn = serving_schedules(instance=instance, algorithm=Safe())
    schedules = (dataclasses.replace(schedule, faults=crash, hazards={}) for schedule in drawn)

    def count_without_the_absent(shares, claimed, incarnations, uncertain):
        if len(incarnations) == 1:
            shares.held[:] = claimed[:] = WHOLE_ROW
        return recount.recount(shares, claimed, incarnations, uncertain)

    with monkeypatch.context() as planted:
        planted.setattr(epoch, "recount", count_without_the_absent)
        caught = next(s for s in schedules if "overloaded" in (play_with_updates(s).problem or ""))
    assert play_with_updates(caught).problem is None

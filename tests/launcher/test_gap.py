import json

import pytest
from msgspec.structs import replace

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh_protocol.algorithms import Balance
from fairmesh_protocol.algorithms.balance import algorithm as balance
from fairmesh_protocol.algorithms.balance.gap import attempts, check_rounds
from fairmesh_protocol.wire import encode
from support.cases import OUTAGE, UPLINK, chain, packing
from support.command import fairmesh as command
from support.lockstep import Lockstep, forged
from support.paper import Paper
from support.simulation import simulated

SMALL = generate.random(12, seed=3)


@pytest.fixture
def short_attempts(monkeypatch):
    """In this process, the first attempt has 20 rounds."""
    monkeypatch.setattr(balance, "DEFAULT_ROUNDS", 20)


def test_tighter_gap_takes_more_rounds_and_holds_against_highs():
    instance = generate.sensors(60, seed=1)
    optimum, loose = Paper(instance).optimum(), fairmesh.solve(instance, gap=0.05)
    tight = fairmesh.solve(instance, gap=0.001)
    assert loose.rounds == 600 + check_rounds(0) + 2 < tight.rounds
    for result in (loose, tight):
        assert result.gap_proven
        assert (1 - result.gap) * optimum <= (1 - result.gap) * result.upper_bound <= result.omega


def test_cap_ends_a_run_that_cannot_prove_its_gap(tmp_path):
    generate.random(20, seed=1).save(path := tmp_path / "random.json")
    flags = ("--gap", 1e-9, "--rounds", 2500, "--out", out := tmp_path / "result.json")
    assert "because of the cap on rounds" in " ".join(command("solve", path, *flags).stdout.split())
    saved = json.loads(out.read_text())
    assert (saved["gap"], saved["gap_proven"]) == (1e-9, False)
    assert 2000 < saved["rounds"] <= 2500 + 2


@pytest.mark.parametrize("cap", [1, 600, 1999, 2000, 20_000, 1_000_000])
@pytest.mark.parametrize("height", [0, 3, 10_000])
def test_attempts_fit_the_cap_and_have_the_same_lengths_in_any_mode(cap, height):
    assert cap * 0.9 <= Balance(cap, 0.01, height).round_count <= cap
    lengths = [[length for length, _ in attempts([600], cap, each)] for each in (0, height)]
    assert lengths[0] == lengths[1]


@pytest.mark.parametrize("options", [{"mode": "tasks"}, {"workers": 3}])
def test_agents_over_tcp_stop_where_solve_does(options):
    result = fairmesh.run(chain(5), gap=0.01, **options)
    assert result.gap_proven and result.status == "ok" and result.rounds < 650
    assert result.x == fairmesh.solve(chain(5), gap=0.01).x


@pytest.mark.parametrize("oblivious", [False, True])
def test_lone_agents_agree_on_a_later_attempt(short_attempts, oblivious):
    instance = packing(SMALL) if oblivious else SMALL
    whole = fairmesh.solve(instance, gap=0.002, oblivious=oblivious)
    assert whole.gap_proven and 60 < whole.rounds < 3000
    assert Lockstep(instance, Balance(20_000, 0.002, 8, oblivious=oblivious)).run().x == whole.x


def test_agents_go_on_while_the_poll_is_too_short_for_the_network(short_attempts):
    (rounds,) = {o.rounds for o in Lockstep(chain(5), Balance(5000, 0.5, 1)).run().outcomes}
    assert rounds == 20 + 40 + 80 + sum(map(check_rounds, (1, 2, 4))) + 2


def test_parts_that_share_no_row_decide_apart_and_give_one_bound():
    document = chain(3).to_dict()
    document["resources"]["own"] = {"capacity": 1e-3, "agents": {"apart": 1}}
    document["parties"]["own"] = {"agents": {"apart": 1}}
    result = fairmesh.run(Instance.from_dict(document), gap=1e-4, mode="tasks")
    assert result.gap_proven and result.upper_bound == pytest.approx(1e-3, rel=1e-4)


@pytest.mark.parametrize("number", range(21, 35, 2))
def test_crash_during_the_poll_accuses_no_one(short_attempts, number):
    crash = {"kind": "crash", "agents": ["v001"], "round": number}
    instance = chain(5).to_dict()
    instance["resources"]["ring"] = {"agents": {"v000": 1, "v004": 1}}
    result = simulated(Instance.from_dict(instance), Balance(400, 0.2), crash)
    assert not any(cut.violation for cut in result.cuts)
    assert result.max_load <= 1 + 1e-9


def test_peers_that_decide_otherwise_part_with_no_blame(short_attempts):
    def contradict(sender, receiver, number, body):
        return forged(number, encode(False)) if number == 20 + check_rounds(1) else body

    outcomes = Lockstep(chain(2), Balance(400, 0.2, 1)).run(contradict).outcomes
    assert [loss.offence for outcome in outcomes for loss in outcome.losses] == [None, None]


def test_service_proves_the_gap_after_each_patch():
    with fairmesh.serve(Instance.from_dict(UPLINK), gap=0.001, mode="tasks") as service:
        assert service.wait_settled(60).gap_proven
        service.update({"resources": {"uplink": {"capacity": 5}}})
        result = service.wait_settled(60)
    assert result.gap_proven and result.omega >= 0.999 * Paper(service.instance).optimum()


def test_starved_party_does_not_keep_the_others_going():
    result = fairmesh.solve(Instance.from_dict(OUTAGE), gap=0.01)
    assert result.gap_proven and result.rounds < 650


def test_checker_rejects_a_gap_that_is_not_proven():
    instance = generate.random(seed=1)
    result = fairmesh.solve(instance, gap=1e-9, rounds=100)
    assert fairmesh.check(instance, result).passed
    assert not fairmesh.check(instance, replace(result, gap_proven=True)).passed


@pytest.mark.parametrize("gap", [0, 1, -0.1, float("nan"), "tight", True])
def test_gap_must_be_a_fraction(gap):
    with pytest.raises(InputError, match="above 0 and below 1"):
        fairmesh.solve(SMALL, gap=gap)

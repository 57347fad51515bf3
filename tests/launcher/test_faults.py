import json

import pytest
from msgspec.structs import replace
from recovery import optimum_of_what_remains

import fairmesh
from fairmesh import Instance, generate
from fairmesh.algorithms import choose_algorithm
from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from support.cases import NUDGE, UPLINK, chain, real_instance
from support.command import fairmesh as command
from support.command import started, wait_until
from support.paper import Paper
from support.simulation import PATIENCE, simulated

PAIR = Instance.from_dict(UPLINK)  # Averaging has a give b a third of its share in round 4.
MESH = generate.sensors(5, seed=1)
VICTIM = MESH.agents[3]
MODES = [{"mode": "tasks"}, {"mode": "processes"}, {"workers": 2}]


def fault(kind, *agents, **settings):
    return {"kind": kind, "agents": list(agents or [VICTIM]), **settings}


@pytest.mark.parametrize("options", MODES, ids=str)
def test_crashes_over_tcp_leave_room_for_the_dead(options):
    plan = [fault("crash", round=3), fault("crash", MESH.agents[0], time=0)]
    result = fairmesh.run(MESH, rounds=12, faults=plan, **options)
    paper = Paper(MESH)
    frozen = {v: paper.safe(v) if value is None else value for v, value in result.x.items()}
    assert (result.status, set(result.lost)) == ("degraded", {VICTIM, MESH.agents[0]})
    assert max(paper.loads(frozen)) <= 1 + 1e-9
    assert ("signal 9" in result.lost[VICTIM]) == (options.get("mode") == "processes")
    assert result.x == simulated(MESH, Balance(12), *plan).x


@pytest.mark.parametrize("options", MODES, ids=str)
def test_faults_that_heal_in_time_change_nothing(options):
    plan = [
        fault("reset", round=2),
        fault("reset", *MESH.agents[:4], round=10),
        fault("partition", round=4, duration=0.3),
        fault("partition", round=5, duration=0.2, direction="in"),
        fault("pause", round=6, duration=0.3),
        fault("delay", round=7, latency=0.01, jitter=0.02),
    ]
    result = fairmesh.run(MESH, rounds=8, faults=plan, **options)
    assert (result.status, result.x) == ("ok", fairmesh.solve(MESH, rounds=8).x)
    # On a busy machine, a brief partition may be over before anything tries to cross it.
    assert all(each.took_effect or each.kind == "partition" for each in result.faults)


@pytest.mark.parametrize("options", MODES, ids=str)
def test_restarted_agent_keeps_to_what_its_journal_says(options):
    # a has lowered its share and written that down, though its grant never leaves.
    plan = [fault("restart", "a", round=4, duration=0.1)]
    result = fairmesh.run(PAIR, radius=1, faults=plan, **options)
    assert (result.status, result.restarted, result.lost) == ("degraded", ("a",), {})
    assert result.x == pytest.approx({"a": 10 / 3, "b": 2.5})


def test_pause_really_stops_the_process(tmp_path):
    chain(3).save(tmp_path / "chain.json")
    (tmp_path / "plan.toml").write_text(
        '[[fault]]\nkind="pause"\nagents=["v001"]\nround=2\nduration=2'
    )
    arguments = ("run", "chain.json", "--mode", "processes", "--faults", "plan.toml", "--rounds", 5)
    with started(*arguments, cwd=tmp_path) as launcher:
        wait_until(lambda: any(p.status() == "stopped" for p in launcher.children(recursive=True)))
        launcher.communicate(timeout=60)
    assert launcher.returncode == 0


def test_degraded_run_exits_3_and_says_who_was_hurt(uplink_file, tmp_path):
    (tmp_path / "plan.toml").write_text('[[fault]]\nkind = "crash"\nagents = ["a"]\nround = 3\n')
    done = command("run", uplink_file, "--faults", "plan.toml", "--out", "out.json", cwd=tmp_path)
    result = json.loads((tmp_path / "out.json").read_text())
    assert (done.returncode, result["x"]) == (3, {"a": None, "b": 2.5})
    assert result["reserved"] == {"uplink": 0.5}
    assert result["hurt"]["south"] == pytest.approx(
        {"benefit": 2.5, "fault_free": 10 / 3}, rel=1e-2
    )
    for said in ("DEGRADED", '"a": crashed by fault 1', '"south" gets 2.5', "took effect"):
        assert said in done.stdout
    assert command("check", uplink_file, "out.json", cwd=tmp_path).returncode == 3


def test_checker_counts_what_the_lost_may_still_use():
    result = simulated(PAIR, Safe(), fault("crash", "a"))
    greedy = replace(result, x={"a": None, "b": 4.0}, max_load=0.8)
    assert [finding.name for finding in fairmesh.check(PAIR, greedy).failures] == ["feasibility"]


def test_grant_to_an_agent_that_dies_is_reserved_for_it():
    result = simulated(PAIR, Averaging(1), fault("crash", "b", round=4))
    assert result.reserved == pytest.approx({"uplink": 2 / 3})


@pytest.mark.parametrize("mode", ["tasks", "workers"])
@pytest.mark.parametrize(
    "algorithm",
    [Safe(), Averaging(1), Balance(4), choose_algorithm(NUDGE, rounds=2)],
    ids=lambda a: a.label[-9:],
)
def test_crash_in_any_round_is_survived_and_does_not_spread(algorithm, mode):
    for number in range(1, algorithm.round_count + 3):
        result = simulated(MESH, algorithm, fault("crash", round=number), mode=mode)
        assert (list(result.lost), result.cuts) == ([VICTIM], ())


@pytest.mark.parametrize("direction", ["both", "in", "out"])
@pytest.mark.parametrize("algorithm", [Averaging(2), Balance(6)], ids=repr)
def test_isolated_agent_keeps_its_safe_value(algorithm, direction):
    result = simulated(MESH, algorithm, fault("partition", direction=direction))
    assert (result.status, result.lost) == ("degraded", {})
    assert result.x[VICTIM] == Paper(MESH).safe(VICTIM)
    assert all((VICTIM,) in (cut.by, cut.of) for cut in result.cuts)


def test_agents_on_the_same_side_of_a_partition_still_trade():
    instance = Instance.from_matrices([[1, 2, 1]], [[1, 0, 0], [0, 1, 0], [0, 0, 1]])
    x = simulated(instance, Balance(60), fault("partition", "x0", "x1")).x
    assert x == pytest.approx({"x0": 2 / 9, "x1": 2 / 9, "x2": 1 / 3}, rel=1e-2)


@pytest.mark.parametrize("number", [1, 3, 6])
@pytest.mark.parametrize(
    ("kind", "named"),
    [("drop", {"skipped"}), ("repeat", {"repeated"}), ("corrupt", {"corrupt", "malformed"})],
)
def test_agent_that_breaks_the_protocol_is_cut_off_and_named(kind, named, number):
    result = simulated(MESH, Balance(4), fault(kind, round=number))
    blamed = [cut for cut in result.cuts if cut.violation]
    assert result.status == "degraded"
    assert {cut.of for cut in blamed} == {(VICTIM,)} and {cut.violation for cut in blamed} <= named


def test_run_that_loses_every_useful_agent_has_no_bound():
    result = simulated(Instance.from_matrices([[1, 1]], [[1, 0]]), Balance(3), fault("crash", "x0"))
    assert (result.omega, result.surviving_omega, result.upper_bound) == (0, None, None)


def test_pause_past_the_patience_costs_the_links_but_not_the_agent():
    result = simulated(MESH, Balance(4), fault("pause", round=2, duration=2 * PATIENCE))
    assert (result.status, result.x[VICTIM]) == ("degraded", Paper(MESH).safe(VICTIM))


def test_fault_that_comes_too_late_is_listed_as_having_no_effect():
    result = simulated(MESH, Safe(), fault("crash", round=3), fault("crash", time=3000))
    assert (result.status, [injected.took_effect for injected in result.faults]) == (
        "ok",
        [False] * 2,
    )


@pytest.mark.parametrize("number", range(1, 7))
def test_averaging_beyond_the_horizon_of_a_crash_is_untouched(number):
    instance, victim = generate.grid((2, 12)), "v0_1"
    result = simulated(instance, Averaging(2), fault("crash", victim, round=number))
    whole, far = (
        fairmesh.solve(instance, radius=2).x,
        set(instance.agents) - Paper(instance).ball(victim, 5),
    )
    assert len(far) > 8 and result.hurt
    assert {v: result.x[v] for v in far} == pytest.approx({v: whole[v] for v in far}, rel=1e-12)


@pytest.mark.parametrize(
    "name", ["sensors", "isp", "grid", "random", "intel-lab", "geant", "expander"]
)
def test_balance_recovers_from_crashes_in_the_first_half(name):
    instance = getattr(generate, name)() if name in generate.__all__ else real_instance(name)[0]
    plan = [{"kind": "crash", "fraction": 0.025, "round": number} for number in (40, 150)]
    result = fairmesh.run(instance, workers=2, faults=plan, exact=False)
    assert result.surviving_omega >= 0.95 * optimum_of_what_remains(instance, result.lost.keys())

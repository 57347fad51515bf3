"""The lexicographic optimum, and the fairness of a result against it."""

import json
import math
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from msgspec.structs import replace
from scipy.optimize import linprog
from waterfiller import waterfill

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh.checking import checker, fairness
from fairmesh.checking.leximin import solve_leximin
from fairmesh.checking.party_limits import find_limits
from support.cases import limited_instances
from support.command import succeeds


def network(capacities, demands):
    """Each demand is its paths, each a string of links, and then any other keys of its party."""
    links = {name: {"capacity": capacity, "agents": {}} for name, capacity in capacities.items()}
    parties = {}
    for name, (paths, keys) in demands.items():
        parties[name] = {"agents": {f"{name} {path}": 1 for path in paths}, **keys}
        for path in paths:
            for link in path:
                links[link]["agents"][f"{name} {path}"] = 1
    return Instance(links, parties)


def shares(instance):
    return instance.benefits(fairmesh.solve(instance, "leximin").x)


def line(**keys):
    """ab shares link a with one party, and link b with another."""
    paths = {"ab": ["ab"], "a": ["a"], "b": ["b"]}
    return network({"a": 2, "b": 10}, {name: (paths[name], keys.get(name, {})) for name in paths})


@pytest.mark.parametrize(
    ("instance", "expected"),
    [
        (line(), {"ab": 1, "a": 1, "b": 9}),
        (line(a={"demand": 3}), {"ab": 0.5, "a": 0.5, "b": 9.5}),
        (line(a={"limit": 0.25}), {"ab": 1.75, "a": 0.25, "b": 8.25}),
        (line(ab={"limit": 1}, b={"limit": 4, "demand": 2}), {"ab": 1, "a": 1, "b": 2}),
        (line(ab={"demand": 0}), {"ab": math.inf, "a": 2, "b": 10}),
        (line(a={"limit": 0}), {"ab": 2, "a": 0, "b": 8}),
        (network({"a": 0, "b": 4}, {"p": (["a"], {}), "q": ("ab", {})}), {"p": 0, "q": 4}),
        (network({"a": 1}, {"p": (["a"], {"demand": 0})}), {"p": math.inf}),
        # q leaves link a to p, and splits link b with r.
        (
            network({"a": 1, "b": 6}, {"p": ("a", {}), "q": ("ab", {}), "r": ("b", {})}),
            {"p": 1, "q": 3, "r": 3},
        ),
        # q takes 1 of link a and 2 of link b.
        (
            network({"a": 4, "b": 5}, {"p": ("a", {}), "q": ("ab", {}), "r": ("b", {})}),
            {"p": 3, "q": 3, "r": 3},
        ),
        # p's limit holds back agent u, and so q too.
        (
            Instance(
                {"cell": {"capacity": 10, "agents": {"u": 1, "v": 2}}},
                {"p": {"limit": 1, "agents": {"u": 1}}, "q": {"agents": {"u": 1, "v": 1}}},
            ),
            {"p": 1, "q": 5.5},
        ),
    ],
)
def test_cases_worked_by_hand(instance, expected):
    assert shares(instance) == pytest.approx(expected, rel=1e-9)


def water_filling(capacities, demands):
    """With one path each, all parties rise together until a link fills or a limit is met."""
    room, benefits, level = dict(capacities), {}, 0
    while rising := {name: demand for name, demand in demands.items() if name not in benefits}:
        rates = dict.fromkeys(room, 0)
        for (path,), keys in rising.values():
            for link in path:
                rates[link] += keys["demand"]
        rises = {
            name: min(
                keys.get("limit", math.inf) / keys["demand"] - level,
                *(room[link] / rates[link] for link in path),
            )
            for name, ((path,), keys) in rising.items()
        }
        first = min(rises, key=rises.get)
        benefits[first] = level = level + rises[first]
        room = {link: room[link] - rises[first] * rates[link] for link in room}
    return benefits


@pytest.mark.parametrize("seed", range(12))
def test_single_paths_agree_with_water_filling_in_any_units(seed):
    rng = Random(seed)
    rate, weight = 10 ** rng.uniform(-9, 12), 10 ** rng.uniform(-9, 12)
    capacities, demands = {link: rate * rng.uniform(1, 10) for link in "abcdefghijkl"}, {}
    for number in range(80):
        keys = {"demand": weight * 10 ** rng.uniform(-2, 2)}
        if rng.random() < seed % 3 / 2:
            keys["limit"] = rate * 10 ** rng.uniform(-3, 0)
        demands[f"p{number}"] = ["".join(rng.sample(list(capacities), rng.randint(1, 3)))], keys
    expected = water_filling(capacities, demands)
    instance = network(capacities, demands)
    assert shares(instance) == pytest.approx(expected, rel=1e-7, abs=0)
    baseline = dict(zip(instance.agents, waterfill(instance, passes=1), strict=True))
    assert instance.benefits(baseline) == pytest.approx(expected, rel=1e-7, abs=0)


def test_waterfiller_of_the_benchmark_adapts_how_a_party_splits():
    instance = network({"a": 1, "b": 6}, {"p": ("a", {}), "q": ("ab", {}), "r": ("b", {})})
    assert instance.parties.times(waterfill(instance, 1)) == pytest.approx([2 / 3, 7 / 3, 4])
    assert instance.parties.times(waterfill(instance)) == pytest.approx([1, 3, 3])


def greatest_gain(instance):
    """The most that any party can rise by, if none that is no better off may fall."""
    program = instance.program
    uses, gains = program.resources.matrix.toarray(), program.parties.matrix.toarray()
    benefits = np.array(list(shares(instance).values()))[program.party_rows]
    gains, rises = gains / benefits[:, None], [0]
    for party, benefit in enumerate(benefits):
        protected = gains[benefits <= benefit * (1 + 1e-7)]
        bounds = np.append(np.ones(len(uses)), np.full(len(protected), 1e-11 - 1))
        rises.append(-linprog(-gains[party], np.vstack([uses, -protected]), bounds).fun - 1)
    return max(rises)


@settings(max_examples=40)
@given(limited_instances(8))
def test_no_party_can_rise_unless_one_that_is_no_better_off_falls(instance):
    assert greatest_gain(instance) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_no_party_with_several_paths_can_rise_either(seed):
    rng = Random(seed)
    capacities = {link: rng.uniform(1, 10) for link in "abcdefghij"}
    demands = {
        f"p{number}": (
            {"".join(rng.sample(list(capacities), rng.randint(1, 3))) for _ in range(3)},
            {"demand": rng.uniform(1, 4), "limit": rng.uniform(0.2, 3)},
        )
        for number in range(40)
    }
    assert greatest_gain(network(capacities, demands)) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_badly_scaled_instance_gets_a_proven_optimum(seed):
    document, rng = generate.grid((5, 5), seed=seed, spread=1e8).to_dict(), Random(seed)
    for kind, scale in (("resources", "capacity"), ("parties", "demand")):
        for row in document[kind].values():
            row[scale] *= 10 ** rng.uniform(-12, 16)
    instance = Instance.from_dict(document)
    result = fairmesh.solve(instance, "leximin")
    assert result.omega >= (1 - 1e-6) * fairmesh.solve(instance, "exact", exact=False).omega
    assert result.upper_bound <= (1 + 1e-6) * result.omega and result.max_load <= 1 + 1e-9


def test_resources_that_are_limits_are_recognised_and_passed_many_at_a_time():
    agents = {f"v{number:03}": number + 1 for number in range(300)}
    resources = {f"cap {v}": {"capacity": 2 * cap, "agents": {v: 2}} for v, cap in agents.items()}
    resources["trunk"] = {"capacity": 5050 + 200 * 100.5, "agents": dict.fromkeys(agents, 1)}
    instance, steps = Instance(resources, {v: {"agents": {v: 1}} for v in agents}), []
    tables = instance.resources, instance.parties
    assert find_limits(*tables).caps == pytest.approx(list(agents.values()))
    leximin = solve_leximin(*tables, progress=lambda _, done: steps.append(done))
    assert leximin.benefits == pytest.approx([min(cap, 100.5) for cap in agents.values()])
    assert 1 < len(steps) < 10 and steps == sorted(steps)
    assert solve_leximin(*tables, seconds_max=0) is None


def test_resource_with_a_partys_members_in_other_proportions_is_no_limit():
    instance = Instance({"r": {"agents": {"u": 1, "v": 2}}}, {"p": {"agents": {"u": 1, "v": 1}}})
    assert find_limits(instance.resources, instance.parties).rows.tolist() == [-1]


def test_agents_cannot_run_it():
    refusal = r"leximin is .* which agents cannot run"
    with pytest.raises(InputError, match=refusal):
        fairmesh.run(line(), "leximin")
    with pytest.raises(InputError, match=refusal), fairmesh.serve(line(), "leximin"):
        pass


def fairness_of(instance, x):
    return fairmesh.check(instance, replace(fairmesh.solve(instance, "safe"), x=x)).fairness


def test_fairness_is_the_geometric_mean_of_each_partys_distance_from_its_share():
    x = {"ab ab": 0.5, "a a": 1.5, "b b": 3}
    assert fairness_of(line(), x) == pytest.approx((1 / 2 * 2 / 3 * 1 / 3) ** (1 / 3))
    assert fairness_of(line(), {"ab ab": 0, "a a": 1, "b b": 9}) == pytest.approx(1e-4 ** (1 / 3))
    x = {"ab ab": 0, "a a": 1, "b b": 10}
    assert fairness_of(line(ab={"demand": 0}), x) == pytest.approx(0.5 ** (1 / 2))
    assert fairness_of(line(ab={"limit": 0}), x) == pytest.approx(0.5 ** (1 / 3))


def test_wrong_fairness_fails_the_check_and_so_does_a_false_claim_to_be_leximin():
    result = fairmesh.solve(line(), "safe")
    assert result.fairness == pytest.approx((5 / 9) ** (1 / 3))
    for forged in (replace(result, fairness=0.83), replace(result, algorithm="leximin")):
        assert [f.name for f in fairmesh.check(line(), forged).failures] == ["fairness"]


def test_runs_compute_fairness_for_small_instances_and_checks_for_larger_ones():
    small, larger = generate.grid((4, 4)), generate.grid((12, 12))
    assert fairmesh.solve(small, "safe", exact=False).fairness is None
    assert fairmesh.solve(small, "leximin", exact=False).fairness == 1
    result = fairmesh.solve(larger, "safe")
    assert result.fairness is None and result.optimum
    found = fairmesh.check(larger, result).fairness
    assert found == fairmesh.solve(larger, "safe", exact=True).fairness < 1


def test_check_says_when_the_time_was_not_enough(monkeypatch):
    monkeypatch.setattr(checker, "FOR_CHECKS", fairness.FOR_CHECKS._replace(seconds=0))
    verdict = fairmesh.check(line(), fairmesh.solve(line(), "safe"))
    assert verdict.passed and verdict.fairness is None and verdict.optimum == pytest.approx(1)
    assert verdict.findings[-1].detail.startswith("0 s is not enough")


def test_commands_state_fairness(tmp_path):
    line().save(instance := tmp_path / "line.json")
    result = tmp_path / "result.json"
    shown = succeeds("solve", instance, "--algorithm", "leximin", "--out", result)
    assert "Fairness 1.000" in " ".join(shown.split())
    assert json.loads(succeeds("check", instance, result, "--json"))["fairness"] == pytest.approx(1)
    assert json.loads(succeeds("solve", instance, "--no-exact", "--json"))["fairness"] is None

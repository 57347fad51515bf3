import json
import resource

import numpy as np
import pytest

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh.checking.checker import guaranteed_fractions
from fairmesh.inspection import inspect
from fairmesh.planning import limits
from fairmesh.planning.placement import partition
from fairmesh.problem.hypergraph import Hypergraph
from support.cases import NUDGE, REAL_INSTANCES, real_instance
from support.command import fairmesh as command
from support.lockstep import lone_blocks
from support.paper import Paper

INSTANCE = generate.sensors(8, seed=3)


@pytest.mark.parametrize(
    "algorithm",
    [{"algorithm": "safe"}, {"radius": 2}, {"rounds": 50}, {"algorithm": NUDGE, "rounds": 3}],
    ids=["safe", "averaging", "balance", "own"],
)
@pytest.mark.parametrize(
    "options", [{"mode": "tasks"}, {"mode": "processes"}, {"workers": 1}, {"workers": 5}], ids=str
)
def test_every_mode_gives_the_answer_of_solve(algorithm, options):
    result = fairmesh.run(INSTANCE, **algorithm, **options)
    assert result.x == pytest.approx(fairmesh.solve(INSTANCE, **algorithm).x, rel=1e-12, abs=0)
    if "mode" in options:
        assert result.messages == 2 * inspect(INSTANCE, 1).neighbour_pairs * result.rounds


def test_runs_repeat_to_the_bit():
    first, second = (fairmesh.run(INSTANCE, workers=3) for _ in range(2))
    assert (first.x, first.bytes, first.upper_bound) == (second.x, second.bytes, second.upper_bound)


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
def test_agents_without_neighbours_run(mode):
    result = fairmesh.run(Instance.from_matrices(2 * np.eye(2), np.eye(2)), mode=mode)
    assert (result.omega, result.messages) == (pytest.approx(0.5), 0)


def test_agent_is_told_only_its_own_rows_and_coefficients():
    paper = Paper(INSTANCE)
    for agent, block in zip(INSTANCE.agents, lone_blocks(INSTANCE), strict=True):
        for rows, table in ((block.resources, paper.a), (block.parties, paper.c)):
            own = [row for row in table.values() if agent in row]
            assert [INSTANCE.agents[v] for v in rows.members.items] == [v for r in own for v in r]
            assert list(rows.coefficients) == [r[v] * (v == agent) for r in own for v in r]


def test_partition_is_even_and_keeps_neighbours_together():
    instance = generate.grid((8, 100))
    homes = partition(Hypergraph(instance), [1] * 4)
    rows = [*Paper(instance).a.values(), *Paper(instance).c.values()]
    home = dict(zip(instance.agents, homes, strict=True))
    assert list(np.bincount(homes)) == pytest.approx([200] * 4, abs=2)
    assert sum(len({home[v] for v in row}) > 1 for row in rows) < len(rows) / 20


def test_descriptor_limit_steers_the_choice_of_mode_and_refuses_a_bad_one(tmp_path):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))

    INSTANCE.save(path := tmp_path / "instance.json")
    arguments = ("run", path, "--algorithm", "safe", "--json")
    assert json.loads(command(*arguments).stdout)["mode"] == "tasks"
    chosen = command(*arguments, preexec_fn=few_descriptors)
    assert json.loads(chosen.stdout)["mode"] == "workers"
    assert "workers" in chosen.stderr and "descriptor limit" in chosen.stderr
    refused = command(*arguments, "--mode", "tasks", preexec_fn=few_descriptors)
    assert refused.returncode == 2
    assert "--mode workers" in refused.stderr


def test_cost_per_agent_does_not_grow_with_a_torus():
    costs = set()
    for side in (8, 12):
        result = fairmesh.run(generate.grid((side, side), torus=True), "averaging", mode="tasks")
        costs.add((result.rounds, result.messages / side**2, round(result.bytes / side**2, -2)))
    assert len(costs) == 1


@pytest.mark.parametrize("name", REAL_INSTANCES)
@pytest.mark.parametrize("algorithm", ["safe", "averaging"])
def test_real_instance_meets_its_guarantee_over_tcp(name, algorithm):
    instance, expected = real_instance(name)
    radius = None if algorithm == "safe" else 1 if name == "germany50" else 2
    result = fairmesh.run(instance, algorithm, radius=radius, workers=2)
    paper = Paper(instance)
    owed = guaranteed_fractions(instance, result) * expected["optimum"]
    assert result.messages > 0
    assert max(paper.loads(result.x)) <= 1 + 1e-9
    assert (list(paper.benefits(result.x).values()) >= owed * (1 - 1e-6)).all()
    assert result.optimum == pytest.approx(expected["optimum"], rel=1e-7)
    if algorithm == "safe":
        assert result.omega == pytest.approx(expected["safe"], rel=1e-12)


@pytest.mark.parametrize("name", REAL_INSTANCES)
def test_default_is_within_a_hundredth_of_the_optimum_on_real_instances(name):
    instance, expected = real_instance(name)
    result, paper = fairmesh.run(instance, exact=False), Paper(instance)
    assert (result.algorithm, result.rounds) == ("balance", 602)
    assert max(paper.loads(result.x)) <= 1 + 1e-9
    assert min(paper.benefits(result.x).values()) >= 0.99 * expected["optimum"]
    assert 1 - 1e-9 <= result.upper_bound / expected["optimum"] <= 1.03


def test_radius_whose_balls_cover_a_large_network_is_refused_with_one_that_would_do(monkeypatch):
    """A ball of the torus has 5, 13 and then 25 agents."""
    monkeypatch.setattr(limits, "BALL_VISITS_MAX", 400 * (5 + 13))
    torus = generate.grid((20, 20), torus=True)
    with pytest.raises(InputError, match=r"about 25 agents.*--radius 2 or less"):
        fairmesh.solve(torus, radius=50)


def test_processes_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "_available_memory", lambda: 2**30)
    with pytest.raises(InputError, match=r"GiB of memory.*--mode workers"):
        fairmesh.run(generate.grid((20, 20)), mode="processes")

import json
from functools import partial

import networkx as nx
import numpy as np
import pytest

import fairmesh
from fairmesh import InputError, Instance
from fairmesh.algorithms import choose_algorithm
from fairmesh.inspection import inspect
from fairmesh.lower_bound.construction import Construction, Parameters
from fairmesh.lower_bound.experiment import horizon_for, margin_for, run_experiment
from fairmesh.lower_bound.template import build_template, girth_exceeds
from fairmesh.progress import silent
from support.cases import NUDGE
from support.command import fairmesh as command
from support.paper import Paper


def experiment(d, D, algorithm, **options):
    margin = margin_for(choose_algorithm(algorithm, **options))
    horizon = horizon_for(margin)
    compute = partial(fairmesh.solve, algorithm=algorithm, exact=False, **options)
    return run_experiment(Parameters(d, D, horizon, horizon + 1), margin, compute, silent)


@pytest.mark.parametrize(("degree", "horizon"), [(2, 1), (4, 1), (6, 1), (8, 1), (3, 2), (4, 2)])
def test_template_is_regular_bipartite_and_of_the_girth_that_networkx_finds(degree, horizon):
    template = build_template(degree, horizon)
    graph = nx.Graph((v, w) for v, row in enumerate(template.tolist()) for w in row)
    girth = nx.girth(graph)
    assert nx.is_bipartite(graph) and {count for _, count in graph.degree} == {degree}
    assert girth >= 4 * horizon + 2
    assert girth_exceeds(template, girth - 1) and not girth_exceeds(template, girth)


@pytest.mark.parametrize(("d", "D"), [(2, 1), (1, 2), (2, 2), (3, 2)])
def test_s_has_the_degrees_of_the_theorem(d, D):
    built = Construction(Parameters(d, D, 1, 2))
    found = inspect(built.instance, 1)
    assert (found.agents_per_resource, found.agents_per_party) == (d + 1, D + 1)
    assert (found.resources_per_agent, found.parties_per_agent) == (1, 1)
    partner = dict(zip(built.leaves.ravel(), built.partners.ravel(), strict=True))
    assert all(partner[partner[leaf]] == leaf != partner[leaf] for leaf in partner)
    assert set(built.instance.resources.values) == {1}
    assert set(built.instance.parties.values) == {1, 1 / D}


@pytest.mark.parametrize(("d", "D"), [(2, 1), (2, 2), (3, 2), (2, 3)])
def test_safe_rule_worked_by_hand(d, D):
    # Everyone takes 1/(d + 1), so the worst party gets the lesser of 2 and (D + 1)/D times that.
    found = experiment(d, D, "safe")
    assert found.passed
    assert found.omega == pytest.approx((D + 1) / D / (d + 1))


@pytest.mark.parametrize(
    ("d", "D", "algorithm", "options"),
    [
        (2, 1, "averaging", {"radius": 1}),
        (2, 2, NUDGE, {"rounds": 1}),
        (1, 2, "balance", {"rounds": 5}),
    ],
)
def test_no_algorithm_escapes(d, D, algorithm, options):
    found = experiment(d, D, algorithm, **options)
    paper = Paper(found.s_prime)
    rows = [*paper.a.values(), *paper.c.values()]
    assert found.passed and found.delta >= 0
    assert nx.is_tree(nx.Graph((number, v) for number, row in enumerate(rows) for v in row))
    assert paper.optimum() >= 1 - 1e-9
    assert 1 / found.omega >= found.parameters.finite_bound


def test_algorithm_that_is_not_local_is_caught():
    compute = partial(fairmesh.solve, algorithm="exact")
    found = run_experiment(Parameters(2, 1, 1, 2), 2, compute, silent)
    assert {f.name for f in found.checks if f.outcome == "failed"} == {"outputs", "bound"}


def test_finite_bound_climbs_to_the_limit():
    bounds = [Parameters(2, 3, 1, depth).finite_bound for depth in (2, 3, 30)]
    assert bounds[0] == pytest.approx(12 / 7) and (np.diff(bounds) > 0).all()
    assert bounds[-1] == pytest.approx(3 / 2 + 1 / 2 - 1 / (2 * 4 - 2))


@pytest.mark.parametrize(
    ("parameters", "size"),
    [((2, 3, 2, 3), "527,525,724,816 agents"), ((10**6, 10**6, 999, 10**6), r"more than 10\^")],
)
def test_huge_parameters_are_refused_with_their_size(parameters, size):
    with pytest.raises(InputError, match=size):
        Construction(Parameters(*parameters))


def test_command_runs_over_tcp_and_saves_both_instances(tmp_path):
    saves = ("--save-s", "s.json", "--save-s-prime", "cut.json")
    done = command("lower-bound", "-D", 1, "--workers", 2, *saves, "--json", cwd=tmp_path)
    report = json.loads(done.stdout)
    assert (done.returncode, report["ratio"], report["limit"]) == (0, pytest.approx(1.5), 1.5)
    assert len(Instance.load(tmp_path / "s.json").agents) == report["agents_in_s"]
    assert fairmesh.solve(Instance.load(tmp_path / "cut.json"), "safe").omega == report["omega"]

import pytest
from hypothesis import given

from fairmesh import generate
from fairmesh.inspection import inspect
from fairmesh.problem import hypergraph
from support.cases import instances
from support.paper import Paper


def test_torus_grows_as_diamonds_do(monkeypatch):
    monkeypatch.setattr(hypergraph, "ENTRIES_AT_ONCE", 300)  # Many batches.
    found = inspect(generate.grid((12, 12), torus=True), 3)
    assert [row.largest_ball for row in found.radii] == [5, 13, 25]
    assert [row.growth for row in found.radii] == [13 / 5, 25 / 13, 41 / 25]
    assert found.radii[0].guaranteed_ratio == pytest.approx(5 / 2 * 8 / 5)
    assert found.neighbour_pairs == 288


@given(instances())
def test_figures_follow_the_papers_definitions(instance):
    paper, found = Paper(instance), inspect(instance, 3)
    assert found.agents_per_resource == max(map(len, paper.a.values()))
    assert found.agents_per_party == max(map(len, paper.c.values()))
    for rows, bound in ((paper.a, found.resources_per_agent), (paper.c, found.parties_per_agent)):
        assert bound == max(sum(v in row for row in rows.values()) for v in paper.agents)
    for row in found.radii:
        assert row.theorem_ratio == paper.gamma(row.radius - 1) * paper.gamma(row.radius)
        assert 1 <= row.guaranteed_ratio <= row.theorem_ratio * (1 + 1e-12)

import csv

import networkx as nx
import pytest

import fairmesh
from fairmesh import InputError, Instance, generate
from support.cases import UPLINK
from support.command import succeeds

AWKWARD = ["=1+1", "@x", "'-2", "a,b", 'say "hi"', "#1", "# one", "é;", "1,5", "Total", "null"]


def test_long_table_keeps_an_instance_whole(tmp_path):
    rows = {name: {"agents": {name: 1.25, "-": 1000}} for name in AWKWARD}
    for instance in (generate.isp(), generate.grid((2, 2, 2, 2)), Instance(rows, rows)):
        instance.save(tmp_path / "long.csv")
        assert Instance.load(tmp_path / "long.csv").to_dict() == instance.to_dict()


def test_limits_may_stand_beside_the_coefficients(tmp_path):
    (tmp_path / "t.csv").write_text(
        "kind,name,agent,coefficient,capacity\nResource,uplink,a,1,10\nresource,uplink,b,2,10\n"
        "party,north,a,1,\nparty,south,b,1,\n"
    )
    assert fairmesh.solve(Instance.load(tmp_path / "t.csv"), "exact").omega == pytest.approx(10 / 3)


@pytest.mark.parametrize(
    ("row", "complaint"),
    [("resource,r,a,2", 'line 4 gives "a" a second value'), ("bound,r,,1", "line 4: the kind")],
)
def test_bad_row_is_refused(tmp_path, row, complaint):
    (tmp_path / "t.csv").write_text(
        f"kind,name,agent,coefficient\nresource,r,a,1\nparty,p,a,1\n{row}"
    )
    with pytest.raises(InputError, match=complaint):
        Instance.load(tmp_path / "t.csv")


def test_allocation_holds_no_formula(tmp_path):
    rows = {"r": {"agents": {"=cmd()": 1, "plain": 1}}}
    fairmesh.solve(Instance(rows, rows), "safe").save(tmp_path / "result.json")
    succeeds("export", tmp_path / "result.json", "--out", tmp_path / "x.csv")
    assert list(csv.reader((tmp_path / "x.csv").read_text().splitlines())) == [
        ["agent", "value"],
        ["'=cmd()", "0.5"],
        ["plain", "0.5"],
    ]


def test_graph_is_bipartite_and_comes_back():
    instance = Instance.from_dict(UPLINK)
    graph = instance.to_networkx()
    assert nx.is_bipartite(graph) and graph["agent", "b"]["resource", "uplink"] == {
        "coefficient": 2
    }
    assert Instance.from_networkx(graph).to_dict() == instance.to_dict()


def test_plain_graph_needs_only_kinds():
    graph = nx.path_graph(3)
    with pytest.raises(InputError, match='needs a "kind"'):
        Instance.from_networkx(graph)
    nx.set_node_attributes(graph, dict(enumerate(["resource", "agent", "party"])), "kind")
    assert fairmesh.solve(Instance.from_networkx(graph), "safe").x == {"1": 1}
    graph.add_edge(0, 2)
    with pytest.raises(InputError, match="join an agent"):
        Instance.from_networkx(graph)

"""An instance as a bipartite networkx graph, and back."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fairmesh.errors import InputError, quote
from fairmesh.problem.table import KINDS

if TYPE_CHECKING:
    import networkx as nx


def to_graph(document: Mapping[str, Any]) -> "nx.Graph[tuple[str, str]]":
    import networkx as nx

    graph: nx.Graph[tuple[str, str]] = nx.Graph()
    for kind, section, _ in KINDS.values():
        for name, row in document[section].items():
            graph.add_node((kind, name), kind=kind, name=name, bipartite=1, **_numbers(kind, row))
            for agent, coefficient in row["agents"].items():
                graph.add_node(("agent", agent), kind="agent", name=agent, bipartite=0)
                graph.add_edge(("agent", agent), (kind, name), coefficient=coefficient)
    for agent, position in document.get("positions", {}).items():
        graph.nodes["agent", agent]["pos"] = tuple(position)
    if "topology" in document:
        graph.graph["topology"] = document["topology"]
    return graph


def _numbers(kind: str, row: Mapping[str, Any]) -> dict[str, Any]:
    return {key: row[key] for key in KINDS[kind].numbers if key in row}


def from_graph(graph: "nx.Graph[Any]") -> dict[str, Any]:
    document: dict[str, Any] = {"version": 1, "resources": {}, "parties": {}, "positions": {}}
    labels: dict[Any, tuple[str, str]] = {}
    for node, attributes in graph.nodes(data=True):
        kind, name = labels[node] = str(attributes.get("kind")), str(attributes.get("name", node))
        if kind in KINDS:
            document[KINDS[kind].rows][name] = {**_numbers(kind, attributes), "agents": {}}
        elif kind != "agent":
            raise InputError(f'node {quote(name)} needs a "kind": agent, resource or party.')
        elif "pos" in attributes:
            document["positions"][name] = attributes["pos"]
    if len(set(labels.values())) < len(labels):
        raise InputError("two nodes of one kind have the same name. Rename one.")
    for one, other, attributes in graph.edges(data=True):
        (first_kind, agent), (kind, name) = sorted([labels[one], labels[other]])
        joins_member = first_kind == "agent" != kind
        if not joins_member or agent in (members := document[KINDS[kind].rows][name]["agents"]):
            raise InputError(
                f"the edge from {quote(agent)} to {quote(name)} must be the only one, "
                "and join an agent to a resource or a party."
            )
        members[agent] = attributes.get("coefficient", attributes.get("weight", 1))
    return document | {"topology": graph.graph.get("topology")}

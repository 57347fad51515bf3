"""An instance for other tools: as an MPS model, and to and from a networkx graph."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fairmesh.errors import InputError, quote
from fairmesh.reading.names import Namer

if TYPE_CHECKING:
    import networkx as nx

_ROWS = {"resource": ("resources", "capacity"), "party": ("parties", "demand")}


def write_mps(document: Mapping[str, Any]) -> str:
    """Free MPS that minimises −ω, since not every reader knows how to be told to maximise.

    HiGHS could write it, but would drop small coefficients, and all names if one has a space.
    """
    name_row, name_column = Namer(["objective", "RHS", "MARKER"]), Namer(["omega"])
    rows, limits, omega = [" N objective"], [], [" omega objective -1"]
    columns: dict[str, list[str]] = {}
    for section, scale in _ROWS.values():
        for given, row in document[section].items():
            name = name_row(_plain(given))
            if section == "resources":
                rows.append(f" L {name}")
                limits.append(f" RHS {name} {row[scale]!r}")
            else:
                rows.append(f" G {name}")
                omega.append(f" omega {name} {-row[scale]!r}")
            for agent, coefficient in row["agents"].items():
                columns.setdefault(agent, []).append(f"{name} {coefficient!r}")
    names = {agent: name_column(_plain(agent)) for agent in sorted(columns)}
    entries = [f" {name} {entry}" for agent, name in names.items() for entry in columns[agent]]
    sections = ["NAME fairmesh", "ROWS", *rows, "COLUMNS", *entries, *omega, "RHS", *limits]
    return "\n".join([*sections, "ENDATA", ""])


def _plain(name: str) -> str:
    """No space, no start of a comment, and none of the words that start a section."""
    plain = re.sub(r"[^!-~]|['\"]|^[*$]", "_", name)[:200]
    keyword = r"name|objsense|max.*|min.*|rows|columns|rhs|bounds|ranges|endata|.section|q.?matrix"
    return f"_{plain}" if re.fullmatch(keyword, plain, re.IGNORECASE) else plain


def to_graph(document: Mapping[str, Any]) -> "nx.Graph[tuple[str, str]]":
    import networkx as nx

    graph: nx.Graph[tuple[str, str]] = nx.Graph()
    for kind, (section, scale) in _ROWS.items():
        for name, row in document[section].items():
            graph.add_node((kind, name), kind=kind, name=name, bipartite=1, **{scale: row[scale]})
            for agent, coefficient in row["agents"].items():
                graph.add_node(("agent", agent), kind="agent", name=agent, bipartite=0)
                graph.add_edge(("agent", agent), (kind, name), coefficient=coefficient)
    for agent, position in document.get("positions", {}).items():
        graph.nodes["agent", agent]["pos"] = tuple(position)
    return graph


def from_graph(graph: "nx.Graph[Any]") -> dict[str, Any]:
    document: dict[str, Any] = {"version": 1, "resources": {}, "parties": {}, "positions": {}}
    labels: dict[Any, tuple[str, str]] = {}
    for node, facts in graph.nodes(data=True):
        kind, name = labels[node] = str(facts.get("kind")), str(facts.get("name", node))
        if kind in _ROWS:
            section, scale = _ROWS[kind]
            document[section][name] = {scale: facts.get(scale, 1), "agents": {}}
        elif kind != "agent":
            raise InputError(f'node {quote(name)} needs a "kind": agent, resource or party.')
        elif "pos" in facts:
            document["positions"][name] = facts["pos"]
    if len(set(labels.values())) < len(labels):
        raise InputError("two nodes of one kind have the same name. Rename one.")
    for one, other, facts in graph.edges(data=True):
        (first_kind, agent), (kind, name) = sorted([labels[one], labels[other]])
        joins_member = first_kind == "agent" != kind
        if not joins_member or agent in (members := document[_ROWS[kind][0]][name]["agents"]):
            raise InputError(
                f"the edge from {quote(agent)} to {quote(name)} must be the only one, "
                "and join an agent to a resource or a party."
            )
        members[agent] = facts.get("coefficient", facts.get("weight", 1))
    return document

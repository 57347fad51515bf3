"""GraphML, GML and node-link JSON. networkx's readers lose parallel links and their directions."""

import html
import re
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any
from xml.etree.ElementTree import Element

from fairmesh.errors import InputError, assume, leave_out, quote
from fairmesh.importers.topologies.formats.attributes import (
    Edge,
    Facts,
    build_topology,
    is_directed,
    to_facts,
)
from fairmesh.importers.topologies.topology import Topology
from fairmesh.reading.documents import describe
from fairmesh.reading.syntax import parse_json
from fairmesh.reading.text import line_of

_GML_ITEM = re.compile(
    r'(?:\s|#.*)*+(?:([^\W\d][\w.-]*+)(?:\s|#.*)*+(\[|"[^"]*"|[^\s\[\]"]+)|(\])|\Z)'
)
_GmlList = list[tuple[str, Any]]


def is_gml(text: str) -> bool:
    return bool(re.search(r"(^|\s)graph\s*\[", text))


def read_gml(text: str) -> Topology:
    def lists(items: _GmlList, kind: str) -> list[_GmlList]:
        return [value for key, value in items if key.lower() == kind and isinstance(value, list)]

    graph = list(chain.from_iterable(lists(_parse_gml(text), "graph")))
    whole = to_facts(graph)
    nodes, edges = (map(to_facts, lists(graph, kind)) for kind in ("node", "edge"))
    return build_topology(
        [(facts.get("id", ""), facts) for facts in nodes],
        [_edge(facts, whole) for facts in edges],
        whole,
    )


def _parse_gml(text: str) -> _GmlList:
    stack: list[_GmlList] = [[]]
    position = 0
    while (found := _GML_ITEM.match(text, position)) and (found[1] or (found[3] and stack[1:])):
        key, value, _ = found.groups()
        position = found.end()
        if not key:
            stack.pop()
        elif value == "[":
            stack.append([])
            stack[-2].append((key, stack[-1]))
        else:  # Only whole entities, since "R&not" is more likely a name.
            plain = re.sub(
                r"&#?\w{1,32};", lambda entity: html.unescape(entity[0]), value.strip('"')
            )
            stack[-1].append((key, plain))
    if not found or found[3]:
        line = line_of(text, len(text) - len(text[position:].lstrip()))
        raise InputError(f"line {line} is not valid GML. Give a key, and then its value.")
    if stack[1:]:
        raise InputError("this is not valid GML, since a [ is never closed. Copy the file again.")
    return stack[0]


def read_graphml(root: Element) -> Topology:
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id")) for key in keys}

    def facts(element: Element) -> Facts:
        defaults = [
            (names[key.get("id")], key.findtext("default"))
            for key in keys
            if key.get("for", "all").strip().lower() in (element.tag, "all")
        ]
        given = [(data.get("key"), data.text) for data in element.findall("data")]
        return to_facts([*defaults, *((names.get(key, key), value) for key, value in given)])

    edges = []
    for graph in root.iter("graph"):  # A nested graph has a default direction of its own.
        default = graph.get("edgedefault", "").strip().lower() == "directed"
        for edge in graph.findall("edge"):
            directed = is_directed(edge.get("directed"), default)
            edges.append(
                Edge(edge.get("source", ""), edge.get("target", ""), directed, facts(edge))
            )
    hyperedges = [
        " - ".join(end.get("node", "") for end in hyperedge.findall("endpoint"))
        for hyperedge in root.iter("hyperedge")
    ]
    leave_out("hyperedges, which are not links between two nodes", hyperedges)
    return build_topology(
        [(node.get("id", ""), facts(node)) for node in root.iterfind(".//graph/node")],
        edges,
        facts(next(root.iter("graph"), root)),
    )


def read_node_link(text: str) -> Topology:
    document = _fields(parse_json(text))
    own = document.get("graph")
    whole = to_facts([*(own.items() if isinstance(own, dict) else ()), *document.items()])
    nodes = [
        (facts.get("id", str(position)), facts)
        for position, facts in enumerate(_objects(document, "nodes"))
    ]
    edges = [
        _edge(facts, whole) for facts in _objects(document, "links") or _objects(document, "edges")
    ]
    ends = dict.fromkeys(end for edge in edges for end in edge[:2])
    ids = {str(position): node for position, (node, _) in enumerate(nodes)}
    if ends.keys() <= ids.keys() and not ends.keys() <= set(ids.values()):  # As D3 has them.
        assume("Links refer to nodes by position, from 0.")
        edges = [edge._replace(source=ids[edge.source], target=ids[edge.target]) for edge in edges]
    return build_topology(nodes or [(end, {}) for end in ends], edges, whole)


def _fields(value: object) -> dict[str, Any]:
    items = value.items() if isinstance(value, dict) else ()
    return {key.strip().lower(): item for key, item in items}


def _objects(document: Mapping[str, Any], key: str) -> list[Facts]:
    items = document.get(key) or []
    if not isinstance(items, list):
        raise InputError(f"{quote(key)} is {describe(items)}. Make it a list, in [brackets].")
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            raise InputError(
                f"item {number} of {quote(key)} is {describe(item)}. "
                "Make it an object, in {braces}."
            )
    return [to_facts(_flatten(item.items())) for item in items]


def _flatten(pairs: Iterable[tuple[str, Any]]) -> Iterable[tuple[str, Any]]:
    """networkx writes a tuple, such as a grid's node or a position, as a list."""
    for key, value in pairs:
        is_tuple = isinstance(value, list) and not any(isinstance(v, list | dict) for v in value)
        yield key, ", ".join(map(str, value)) if is_tuple else value


def _edge(facts: Facts, whole: Facts) -> Edge:
    directed = is_directed(facts.get("directed") or whole.get("directed"), False)
    return Edge(facts.get("source", ""), facts.get("target", ""), directed, facts)

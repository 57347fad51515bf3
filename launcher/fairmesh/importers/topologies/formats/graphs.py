"""GraphML, GML and node-link JSON. networkx's readers lose parallel links and their directions."""

import html
import re
from collections.abc import Mapping
from functools import cache
from itertools import chain
from typing import Any
from xml.etree.ElementTree import Element

from fairmesh.errors import InputError, assume, quote, warn_left_out
from fairmesh.importers.topologies.formats.attributes import (
    Attributes,
    build_topology,
    is_understood,
    normalise,
)
from fairmesh.importers.topologies.topology import Topology
from fairmesh.reading.documents import describe
from fairmesh.reading.syntax import fields_of, parse_json
from fairmesh.reading.text import line_of

# Every node or edge in GraphML gets a copy of its keys' names, and of the defaults that we use.
COPIED_CHARACTERS_MAX = 1000

# A key and its value, or a closing bracket, or the end of the text.
_GML_ITEM = re.compile(
    r'(?:\s|#.*)*+(?:([^\W\d][\w.-]*+)(?:\s|#.*)*+(\[|"[^"]*"|[^\s\[\]"]+)|(\])|\Z)'
)
_ENTITY = re.compile(r"&#?\w{1,32};")  # With its semicolon, since "R&not" is more likely a name.
_GmlList = list[tuple[str, Any]]


def is_gml(text: str) -> bool:
    return bool(re.search(r"(^|\s)graph\s*\[", text))


def read_gml(text: str) -> Topology:
    def lists(items: _GmlList, kind: str) -> list[_GmlList]:
        return [value for key, value in items if key.lower() == kind and isinstance(value, list)]

    graph = list(chain.from_iterable(lists(_parse_gml(text), "graph")))
    nodes, edges = (map(normalise, lists(graph, kind)) for kind in ("node", "edge"))
    return build_topology([(node.get("id", ""), node) for node in nodes], edges, normalise(graph))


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
        else:
            plain = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value.strip('"'))
            stack[-1].append((key, plain))
    if not found or found[3]:
        line = line_of(text, len(text) - len(text[position:].lstrip()))
        raise InputError(f"line {line} is not valid GML. Give a key, and then its value.")
    if stack[1:]:
        raise InputError("this is not valid GML, since a [ is never closed. Copy the file again.")
    return stack[0]


def read_graphml(root: Element) -> Topology:
    keys = root.findall("key")
    names = {key.get("id"): key.get("attr.name", key.get("id", "")) for key in keys}
    names = {key: name[:COPIED_CHARACTERS_MAX] for key, name in names.items()}

    @cache
    def defaults_for(tag: str) -> Attributes:
        applying = (key for key in keys if key.get("for", "all").strip().lower() in (tag, "all"))
        stated = normalise((names[key.get("id")], key.findtext("default")) for key in applying)
        used = {name: text for name, text in stated.items() if is_understood(name)}
        if sum(map(len, chain(used, used.values()))) > COPIED_CHARACTERS_MAX:
            raise InputError(
                f"the defaults for each {tag} take over {COPIED_CHARACTERS_MAX:,} characters. "
                "Shorten them."
            )
        return used

    def attributes(element: Element) -> Attributes:
        given = [(data.get("key"), data.text) for data in element.findall("data")]
        own = normalise((names.get(key, key), value) for key, value in given)
        return {**defaults_for(element.tag), **own}

    edges = []
    for graph in root.iter("graph"):  # A nested graph has a default direction of its own.
        directed = graph.get("edgedefault", "").strip().lower() == "directed"
        for edge in graph.findall("edge"):
            defaults = {"source": "", "target": "", "directed": str(directed)}
            own = {key: edge.get(key, default) for key, default in defaults.items()}
            edges.append({**attributes(edge), **own})
    hyperedges = [
        " - ".join(end.get("node", "") for end in hyperedge.findall("endpoint"))
        for hyperedge in root.iter("hyperedge")
    ]
    warn_left_out("hyperedges, which are not links between two nodes", hyperedges)
    return build_topology(
        [(node.get("id", ""), attributes(node)) for node in root.iterfind(".//graph/node")],
        edges,
        attributes(next(root.iter("graph"), root)),
    )


def read_node_link(text: str) -> Topology:
    document = fields_of(parse_json(text))
    own = document.get("graph")
    graph = normalise([*(own.items() if isinstance(own, dict) else ()), *document.items()])
    nodes = [(node.get("id", str(n)), node) for n, node in enumerate(_objects(document, "nodes"))]
    edges = _objects(document, "links") or _objects(document, "edges")
    ends = dict.fromkeys(edge.get(end, "") for edge in edges for end in ("source", "target"))
    ids = {str(position): node_id for position, (node_id, _) in enumerate(nodes)}
    if ends.keys() <= ids.keys() and not ends.keys() <= set(ids.values()):  # As D3 has them.
        assume("Links refer to nodes by position, from 0.")
        edges = [{**e, "source": ids[e["source"]], "target": ids[e["target"]]} for e in edges]
    return build_topology(nodes or [(end, {}) for end in ends], edges, graph)


def _objects(document: Mapping[str, Any], key: str) -> list[Attributes]:
    items = document.get(key) or []
    if not isinstance(items, list):
        raise InputError(f"{quote(key)} is {describe(items)}. Make it a list, in [brackets].")
    for number, item in enumerate(items, 1):
        if not isinstance(item, dict):
            place = f"item {number} of {quote(key)}"
            raise InputError(f"{place} is {describe(item)}. Make it an object, in {{braces}}.")
    return [normalise((name, _joined(value)) for name, value in item.items()) for item in items]


def _joined(value: object) -> object:
    """networkx writes a tuple, such as a grid's node or a position, as a list."""
    if isinstance(value, list) and not any(isinstance(part, list | dict) for part in value):
        return ", ".join(map(str, value))
    return value

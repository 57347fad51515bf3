"""GraphML and GML, as the Topology Zoo and graph tools write them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from xml.etree.ElementTree import Element

import networkx as nx

from fairmesh.errors import InputError, blaming, printable, quote
from fairmesh.importers.topology import RATE, Link, Topology, read_rate
from fairmesh.reading.names import Namer
from fairmesh.reading.numbers import is_blank, read_number

Facts = Mapping[str, str]

_CAPACITY_KEYS = ("linkspeedraw", "capacity", "bandwidth", "bw", "speed")


def is_gml(text: str) -> bool:
    return bool(re.search(r"(^|\s)graph\s*\[", text))


def read_gml(text: str) -> Topology:
    # networkx refuses parallel links unless told to expect them, and wants ASCII and unique keys.
    text = re.sub(r"(^|\s)graph\s*\[", r"\g<0> multigraph 1 ", text.replace("\xa0", " "), count=1)
    text = re.sub(r"^\s*(multigraph|key)\s+\d+\s*$", "", text, flags=re.MULTILINE)
    try:
        graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except (
        nx.NetworkXError,
        ValueError,
        TypeError,
        AttributeError,
        IndexError,
        RecursionError,
    ) as error:
        raise InputError(
            f"this is not valid GML ({printable(str(error)[:200])}). Correct it."
        ) from None
    return _topology(
        {str(node): _facts(facts.items()) for node, facts in graph.nodes(data=True)},
        [
            (str(one), str(other), _facts(facts.items()))
            for one, other, facts in graph.edges(data=True)
        ],
        graph.is_directed(),
    )


def read_graphml(root: Element) -> Topology:
    """networkx would let parallel links that have the same id or key replace each other."""
    keys = {key.get("id"): key for key in root.iter("key")}

    def facts(element: Element) -> Facts:
        given = {
            name: key.findtext("default")
            for name, key in keys.items()
            if key.get("for") in (element.tag, "all")
        } | {data.get("key"): data.text for data in element.findall("data")}
        return _facts(
            (keys[key].get("attr.name", key) if key in keys else key, value)
            for key, value in given.items()
        )

    graph = root.find("graph")
    return _topology(
        {node.get("id", ""): facts(node) for node in root.iter("node")},
        [(e.get("source", ""), e.get("target", ""), facts(e)) for e in root.iter("edge")],
        graph is not None and graph.get("edgedefault") == "directed",
    )


def _facts(pairs: Iterable[tuple[object, object]]) -> Facts:
    texts = {str(key).strip().lower(): str(value).strip() for key, value in pairs}
    return {key: text for key, text in texts.items() if not is_blank(text)}


def _topology(
    nodes: Mapping[str, Facts], edges: Iterable[tuple[str, str, Facts]], directed: bool
) -> Topology:
    namer = Namer()
    names = {
        node: namer(facts.get("label") or facts.get("name") or node)
        for node, facts in nodes.items()
    }
    links = []
    for one, other, facts in edges:
        ends = names.get(one, one), names.get(other, other)
        with blaming(f"the link from {quote(ends[0])} to {quote(ends[1])}"):
            links.append(Link(None, ends, _capacity(facts)))
    positions = {names[node]: _position(facts) for node, facts in nodes.items()}
    return Topology(positions, links, directed=directed)


def _capacity(facts: Facts) -> float | None:
    if key := next((key for key in _CAPACITY_KEYS if key in facts), None):
        return read_rate(facts[key])
    for text in (
        facts.get("linkspeed", "") + facts.get("linkspeedunits", ""),
        facts.get("linklabel", ""),
    ):
        with suppress(InputError):  # A label may say anything, such as "2-10 Gbps".
            if RATE.fullmatch(text):
                return read_rate(text)
    return None


def _position(facts: Facts) -> tuple[float, float] | None:
    for x, y in (("longitude", "latitude"), ("lon", "lat"), ("x", "y")):
        with suppress(KeyError, InputError):  # Positions serve only the picture.
            return read_number(facts[x], "."), read_number(facts[y], ".")
    return None

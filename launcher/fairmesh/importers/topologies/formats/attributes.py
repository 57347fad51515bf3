"""What the attributes of a graph's nodes and edges mean, whichever format holds them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import chain

from fairmesh.errors import InputError, assume, errors_in, quote, quote_some
from fairmesh.importers.topologies.topology import NetworkLink, Position, Topology
from fairmesh.importers.topologies.units import (
    BITS,
    Unit,
    read_rate,
    read_unit,
    split_heading,
    split_rate,
    warn_of_unit,
)
from fairmesh.reading.numbers import is_blank, read_number, readings
from fairmesh.reading.sheets import snake_case

Attributes = Mapping[str, str]

_CAPACITY_NAMES = ("speedraw", "capacity", "bandwidth", "bw", "speed", "cap", "rate", "")
_IDS = ("id", "source", "target")
_AXES = (("longitude", "latitude"), ("lon", "lat"), ("x", "y"))
_PLAIN_KEYS = {*_IDS, *chain(*_AXES), "pos", "directed", "label", "linklabel", "name"}
_NUMBER = r"\d+(?:[.,]\d+)*"
_SPEED = re.compile(rf"(?<![\w.,])(?:(\d+)\s*[x×*]\s*)?({_NUMBER})\s*([a-z]+(?:/s\w*)?)?", re.I)
# Telephone carriers' names for speeds. An OC or STM level multiplies a base speed.
_CARRIER = re.compile(r"\b(OC|STM|DS|T|E)[- ]?(\d{1,3})c?\b")
_CARRIER_MBPS = {"T1": 1.544, "DS1": 1.544, "E1": 2.048, "E3": 34.368, "T3": 44.736, "DS3": 44.736}
_CARRIER_STEP_MBPS = {"OC": 51.84, "STM": 155.52}


def normalise(pairs: Iterable[tuple[object, object]]) -> Attributes:
    """Keys are in lower case, but for those with a unit, in which b and B differ."""
    attributes = {}
    for given, value in pairs:
        key = str(given).strip()
        if value is not None and not isinstance(value, list | dict):
            text = str(value).strip()
            if key.lower() in _IDS or not is_blank(text):
                attributes[key if _parse_key(key)[1] else key.lower()] = text
    return attributes


def is_understood(key: str) -> bool:
    """Whether `build_topology` has any use for the attribute of this normalised key."""
    name = _parse_key(key)[0]
    return key in _PLAIN_KEYS or name.removesuffix("s").removesuffix("unit") in _CAPACITY_NAMES


def build_topology(
    nodes: Iterable[tuple[str, Attributes]], edges: Iterable[Attributes], graph: Attributes
) -> Topology:
    """Each node comes with its id, and each edge's attributes hold its "source" and "target"."""
    topology = Topology(estimate_source="the lowest speed in their label")
    for node_id, node in nodes:
        if node_id in topology.ids:
            raise InputError(f"two nodes have the id {quote(node_id)}. Give each its own.")
        topology.add_node(
            node_id, node.get("label") or node.get("name") or node_id, _position(node)
        )
    used, graph_units = set(), _by_plain_name(graph)
    for edge in edges:
        source, target = edge.get("source", ""), edge.get("target", "")
        ends = topology.ids.get(source, source), topology.ids.get(target, target)
        link = NetworkLink("", ends, None, directed=_is_directed(edge, graph))
        topology.links.append(link)
        with errors_in(f"the link from {quote(ends[0])} to {quote(ends[1])}"):
            if not (source and target):
                raise InputError('it lacks its "source" or its "target". Add it.')
            if key := _capacity_key(edge):
                used.add(key)
                link.capacity, link.unit = read_rate(edge[key], _unit(key, edge, graph_units))
            else:
                _read_label(link, edge)
    if used:
        assume(f"Capacities come from the attribute {quote_some(sorted(used))}.")
    return topology


def _is_directed(edge: Attributes, graph: Attributes) -> bool:
    word = edge.get("directed", graph.get("directed", "false"))
    if (plain := word.strip().lower()) not in ("true", "1", "false", "0"):
        raise InputError(f'"directed" is {quote(word)}. Make it true or false, or 1 or 0.')
    return plain in ("true", "1")


@lru_cache(maxsize=1024)
def _parse_key(key: str) -> tuple[str, Unit | None]:
    """A key's plain name and unit. LinkSpeed, max_speed and "speed in Mbps" are all "speed"."""
    name, unit = split_heading(key)
    return re.sub(r"^(link|edge|max|data)_?|_in$|_", "", snake_case(name)), unit


def _capacity_key(edge: Attributes) -> str | None:
    keys = {_parse_key(key)[0]: key for key in edge if _parse_key(key) != ("", None)}
    if keys.get("speed") == "linkspeed" and not readings(split_rate(edge["linkspeed"])[0]):
        del keys["speed"]  # The Topology Zoo puts ranges there, as in its labels.
    return next((keys[name] for name in _CAPACITY_NAMES if name in keys), None)


def _by_plain_name(attributes: Attributes) -> Attributes:
    return {_parse_key(key)[0].removesuffix("s"): text for key, text in attributes.items()}


def _unit(key: str, edge: Attributes, graph_units: Attributes) -> Unit | None:
    """The unit in the key itself, or else in an attribute of the edge or of the graph."""
    name, unit = _parse_key(key)
    if unit or name == "speedraw":
        return unit or BITS
    for stated in (_by_plain_name(edge), graph_units):
        if text := stated.get(f"{name}unit") or stated.get("unit"):
            if not (unit := read_unit(text, in_heading=key != "linkspeed")):
                warn_of_unit(text)
            return unit
    return None


def _read_label(link: NetworkLink, edge: Attributes) -> None:
    """The Topology Zoo's labels say anything: "10 Gbps", "2-34 Mbit/s", "<2.5G" or "OC-48"."""
    labels = [edge.get("linkspeed", "") + edge.get("linkspeedunits", ""), edge.get("linklabel")]
    if re.search(r"bps|/s", edge.get("label", ""), re.IGNORECASE):
        labels.append(edge["label"])
    for label in filter(None, labels):
        number, unit = split_rate(label)
        if unit and readings(number):
            link.capacity, link.unit = read_rate(label)
            return
        if speeds := list(filter(None, _speeds(label))):
            link.estimate, link.unit = min(speeds), BITS  # The lowest cannot overload the link.
            return


def _speeds(label: str) -> Iterable[float]:
    unit = None
    for times, number, word in reversed(_SPEED.findall(_CARRIER.sub("", label))):
        # In "2-34 Mbps" and "2 to 34 Mbps", the 2 takes the unit that follows.
        if word.lower() not in ("", "to", "or", "and"):
            unit = read_unit(re.sub(r"(?i)base.*", "", word))
        if unit and readings(number):
            yield float(times or 1) * read_number(number) * unit.bits
    for kind, level in _CARRIER.findall(label):
        yield 1e6 * _CARRIER_MBPS.get(kind + level, _CARRIER_STEP_MBPS.get(kind, 0) * int(level))


def _position(node: Attributes) -> Position | None:
    places = [[node.get(x, ""), node.get(y, "")] for x, y in _AXES]
    for place in [*places, node.get("pos", "").split(", ")]:
        with suppress(InputError, IndexError):  # Positions serve only the picture.
            return read_number(place[0]), read_number(place[1])
    return None

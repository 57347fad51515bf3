"""What the attributes of a graph's nodes and edges mean, whichever format holds them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from fairmesh.errors import InputError, assume, blaming, quote, quote_some
from fairmesh.importers.topologies.topology import Link, Topology
from fairmesh.importers.topologies.units import (
    BITS,
    Unit,
    read_rate,
    read_unit,
    split_heading,
    split_rate,
    warn_of_unit,
)
from fairmesh.reading.names import Namer
from fairmesh.reading.numbers import is_blank, read_number, readings
from fairmesh.reading.sheets import tidy

Facts = Mapping[str, str]

_CAPACITY_NAMES = ("speedraw", "capacity", "bandwidth", "bw", "speed", "cap", "rate", "")
_IDS = ("id", "source", "target")
_NUMBER = r"\d+(?:[.,]\d+)*"
_SPEED = re.compile(rf"(?<![\w.,])(?:(\d+)\s*[x×*]\s*)?({_NUMBER})\s*([a-z]+(?:/s\w*)?)?", re.I)
_CARRIER = re.compile(r"\b(OC|STM|DS|T|E)[- ]?(\d{1,3})c?\b")
_CARRIER_MBPS = {"T1": 1.544, "DS1": 1.544, "E1": 2.048, "E3": 34.368, "T3": 44.736, "DS3": 44.736}
_CARRIER_STEP_MBPS = {"OC": 51.84, "STM": 155.52}


class Edge(NamedTuple):
    source: str
    target: str
    directed: bool
    facts: Facts


def to_facts(pairs: Iterable[tuple[object, object]]) -> Facts:
    """Keys are in lower case, but for those with a unit, in which b and B differ."""
    facts = {}
    for given, value in pairs:
        key = str(given).strip()
        if value is not None and not isinstance(value, list | dict):
            text = str(value).strip()
            if key.lower() in _IDS or not is_blank(text):
                facts[key if _meaning(key)[1] else key.lower()] = text
    return facts


def is_directed(word: str | None, default: bool) -> bool:
    if word is None:
        return default
    if (plain := word.strip().lower()) not in ("true", "1", "false", "0"):
        raise InputError(f'"directed" is {quote(word)}. Make it true or false, or 1 or 0.')
    return plain in ("true", "1")


def build_topology(
    nodes: Iterable[tuple[str, Facts]], edges: Sequence[Edge], whole: Facts
) -> Topology:
    topology, namer = Topology({}, [], estimates="the lowest speed in their label"), Namer()
    for node, facts in nodes:
        if node in topology.ids:
            raise InputError(f"two nodes have the id {quote(node)}. Give each its own.")
        topology.ids[node] = name = namer(facts.get("label") or facts.get("name") or node)
        topology.nodes[name] = _position(facts)
    used = set()
    for source, target, directed, facts in edges:
        ends = topology.ids.get(source, source), topology.ids.get(target, target)
        topology.links.append(link := Link(None, ends, None, directed=directed))
        with blaming(f"the link from {quote(ends[0])} to {quote(ends[1])}"):
            if not (source and target):
                raise InputError('it lacks its "source" or its "target". Add it.')
            if key := _capacity_key(facts):
                used.add(key)
                link.capacity, link.unit = read_rate(facts[key], _unit(key, facts, whole))
            else:
                _read_label(link, facts)
    if used:
        assume(f"Capacities come from the attribute {quote_some(sorted(used))}.")
    return topology


@lru_cache(maxsize=1024)
def _meaning(key: str) -> tuple[str, Unit | None]:
    """Each of LinkSpeed, max_speed and "speed in Mbps" is a speed."""
    name, unit = split_heading(key)
    return re.sub(r"^(link|edge|max|data)_?|_in$|_", "", tidy(name)), unit


def _capacity_key(facts: Facts) -> str | None:
    keys = {_meaning(key)[0]: key for key in facts if _meaning(key) != ("", None)}
    if keys.get("speed") == "linkspeed" and not readings(split_rate(facts["linkspeed"])[0]):
        del keys["speed"]  # The Topology Zoo puts ranges there, as in its labels.
    return next((keys[name] for name in _CAPACITY_NAMES if name in keys), None)


def _unit(key: str, facts: Facts, whole: Facts) -> Unit | None:
    name, unit = _meaning(key)
    if unit or name == "speedraw":
        return unit or BITS
    for holder in (facts, whole):
        stated = {_meaning(other)[0].removesuffix("s"): text for other, text in holder.items()}
        if text := stated.get(f"{name}unit") or stated.get("unit"):
            if not (unit := read_unit(text, shared=key != "linkspeed")):
                warn_of_unit(text)
            return unit
    return None


def _read_label(link: Link, facts: Facts) -> None:
    """The Topology Zoo's labels say anything: "10 Gbps", "2-34 Mbit/s", "<2.5G" or "OC-48"."""
    labels = [facts.get("linkspeed", "") + facts.get("linkspeedunits", ""), facts.get("linklabel")]
    if re.search(r"bps|/s", facts.get("label", ""), re.IGNORECASE):
        labels.append(facts["label"])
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
            yield float(times or 1) * read_number(number, ".") * unit.bits
    for kind, level in _CARRIER.findall(label):
        yield 1e6 * _CARRIER_MBPS.get(kind + level, _CARRIER_STEP_MBPS.get(kind, 0) * int(level))


def _position(facts: Facts) -> tuple[float, float] | None:
    pairs = [("longitude", "latitude"), ("lon", "lat"), ("x", "y")]
    places = [[facts.get(x, ""), facts.get(y, "")] for x, y in pairs]
    for place in [*places, facts.get("pos", "").split(", ")]:
        with suppress(InputError, IndexError):  # Positions serve only the picture.
            return read_number(place[0], "."), read_number(place[1], ".")
    return None

"""REPETITA's .graph and .demands files, in which nodes are referred to by position, from 0."""

import re
from collections.abc import Iterator

from fairmesh.errors import InputError, assume, errors_in, quote
from fairmesh.importers.topologies.topology import Demand, NetworkLink, Topology
from fairmesh.importers.topologies.units import read_amount, read_rate
from fairmesh.reading.numbers import read_number

_COLUMNS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}
_SECTION = re.compile(r"^[^\S\n]*(NODES|EDGES|DEMANDS)[^\S\n]+(\d{1,9})[^\S\n]*$", re.M | re.I)


def is_repetita(text: str) -> bool:
    """Whether a line near the start opens a section, as "NODES 2" does."""
    return bool(_SECTION.search(text, 0, 2_000))


def read_graph(text: str) -> Topology:
    topology = Topology()
    for position, (line, (label, x, y)) in enumerate(_rows(text, "NODES")):
        with errors_in(line):
            at = read_number(x), read_number(y)
        topology.add_node(str(position), label, at if any(at) else None)  # 0 0 means unknown.
    for line, (label, source, target, weight, rate, _) in _rows(text, "EDGES"):
        with errors_in(line):
            ends = _node(source, topology.ids), _node(target, topology.ids)
            length = read_amount(weight)
            topology.links.append(
                NetworkLink(label, ends, *read_rate(rate), length=length, directed=True)
            )
    assume("A link's weight is the length by which paths are chosen.")
    return topology


def read_demands(text: str, topology: Topology) -> list[Demand]:
    ids = topology.ids or {node: node for node in topology.nodes}
    if "0" not in ids:
        assume("The demands number the nodes from 0, in the order of the network's file.")
        ids = {str(position): node for position, node in enumerate(topology.nodes)}
    demands = []
    for line, (label, source, target, rate) in _rows(text, "DEMANDS"):
        with errors_in(line):
            ends = _node(source, ids), _node(target, ids)
            demands.append(Demand(label, ends, *read_rate(rate)))
    return demands


def _node(position: str, ids: dict[str, str]) -> str:
    if position not in ids:
        raise InputError(
            f"the network has no node {quote(position)}. "
            f"Give a position from 0 to {len(ids) - 1:,}."
        )
    return ids[position]


def _rows(text: str, section: str) -> Iterator[tuple[str, list[str]]]:
    """Each row of a section, after its place in the file."""
    columns, inside, stated, count = _COLUMNS[section].split(), False, None, 0
    for number, line in enumerate(text.split("\n"), 1):
        if found := _SECTION.match(line):
            inside = found[1].upper() == section
            stated = int(found[2]) if inside else stated
        elif inside and (words := line.split()) and words[0] != "#":
            is_header = not count and words[0].lower() == "label" and words[-1].isalpha()
            if section == "NODES" and len(words) > len(columns):  # A label may hold spaces.
                words = [" ".join(words[:-2]), *words[-2:]]
            if len(words) != len(columns) or (is_header and line.lower().split() != columns):
                raise InputError(
                    f"line {number} lacks the columns {_COLUMNS[section]}. Correct it."
                )
            if not is_header:
                count += 1
                yield f"line {number}", words
    if stated is None:
        raise InputError(
            f"it has no line such as {section} 5. Give REPETITA's .graph file as the network, "
            "and its .demands file to --demands."
        )
    if count != stated:
        raise InputError(
            f"{section} states {stated:,} rows, and has {count:,}. "
            "Correct the number, or copy the file again."
        )

"""SNDlib's two formats for a network: native and XML."""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from fairmesh.errors import InputError, errors_in, quote
from fairmesh.importers.topologies.topology import Demand, NetworkLink, Position, Topology
from fairmesh.importers.topologies.units import BITS, read_amount, read_rate, read_unit
from fairmesh.reading.numbers import read_number
from fairmesh.reading.text import line_of

_ESTIMATE_SOURCE = "their largest module"
_INDENT = r"^[^\S\n]*+"
_WORD = r"([^\s()]+)"
_GROUP = r"\(([^()]*)\)"
_ENDS = rf"{_WORD}\s*\(\s*{_WORD}\s+{_WORD}\s*\)"
_PATH = re.compile(rf"{_WORD}\s*{_GROUP}")
_ENTRIES = {
    "NODES": rf"{_WORD}(?:\s*\(\s*{_WORD}\s+{_WORD}\s*\))?",
    "LINKS": rf"{_ENDS}\s*{_WORD}(?:\s+[^\s()]+){{3}}\s*{_GROUP}",
    "DEMANDS": rf"{_ENDS}\s*[^\s()]+\s+{_WORD}\s+{_WORD}",
    "ADMISSIBLE_PATHS": rf"{_WORD}\s*\(((?:\s*[^\s()]+\s*\([^()]*\))*)\s*\)",
}


def is_native(text: str) -> bool:
    return bool(
        re.search(rf"{_INDENT}(\?SNDlib|NODES\s*\(|LINKS\s*\()", text, re.M | re.IGNORECASE)
    )


def read_native(text: str) -> Topology:
    text = re.sub(r"#.*", "", text)
    topology = Topology(estimate_source=_ESTIMATE_SOURCE)
    for (name, x, y), line in _entries(text, "NODES"):
        with errors_in(line):
            topology.nodes[name] = _position(x, y)
    for (name, source, target, installed, modules), line in _entries(text, "LINKS"):
        with errors_in(line):
            topology.links.append(_link(name, source, target, installed, modules.split()[::2]))
    for (name, source, target, amount, hops), line in _entries(text, "DEMANDS"):
        with errors_in(line):
            topology.demands.append(_demand(name, source, target, amount, hops))
    demands = {demand.name: demand for demand in topology.demands}
    for (name, paths), line in _entries(text, "ADMISSIBLE_PATHS"):
        if name not in demands:
            raise InputError(f"{line} has paths for {quote(name)}, which is no demand. Correct it.")
        demands[name].paths = {path: links.split() for path, links in _PATH.findall(paths)}
    stated = re.search(r"^[ \t]*unit\s*=[ \t]*(\S+)", text, re.M | re.IGNORECASE)
    return _with_default_unit(topology, stated[1] if stated else "")


def _entries(text: str, section: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """The fields of each entry in a section, and its place in the file."""
    if not (start := re.search(rf"{_INDENT}{section}\s*\(", text, re.M | re.IGNORECASE)):
        return
    entry = re.compile(rf"\s*(?:\)|{_ENTRIES[section]})")
    position, line = start.end(), line_of(text, start.end())
    while found := entry.match(text, position):
        if found[1] is None:
            return
        yield found.groups(), f"line {line + text.count(chr(10), position, found.start(1))}"
        position, line = found.end(), line + found[0].count("\n")
    if not (rest := text[position:].lstrip()):
        raise InputError(f"the file is cut off in {section}. Copy it again.")
    line = line_of(text, len(text) - len(rest))
    raise InputError(f"line {line} is not an entry of {section} as SNDlib writes it. Correct it.")


def read_xml(root: Element) -> Topology:
    topology = Topology(estimate_source=_ESTIMATE_SOURCE)
    for node in root.iter("node"):
        with errors_in(f"node {quote(name := _id(node))}"):
            topology.nodes[name] = _position(_text(node, ".//x"), _text(node, ".//y"))
    for link in root.iter("link"):
        with errors_in(f"link {quote(name := _id(link))}"):
            modules = [_text(module, "capacity") for module in link.iter("addmodule")]
            installed = _text(link, "preinstalledmodule/capacity") or "0"
            source, target = _text(link, "source"), _text(link, "target")
            topology.links.append(_link(name, source, target, installed, modules))
    for demand in root.iter("demand"):
        with errors_in(f"demand {quote(name := _id(demand))}"):
            tags = "source", "target", "demandvalue", "maxpathlength"
            topology.demands.append(_demand(name, *(_text(demand, tag) for tag in tags)))
        for path in demand.iter("admissiblepath"):
            topology.demands[-1].paths[_id(path)] = [_text(x, ".") for x in path.iter("linkid")]
    return _with_default_unit(topology, _text(root, "meta/unit"))


def _with_default_unit(topology: Topology, stated: str) -> Topology:
    """The META section may give a unit for the whole file, such as MBITPERSEC."""
    unit = read_unit(stated)
    items: list[NetworkLink | Demand] = [*topology.links, *topology.demands]
    for item in items:
        item.unit = item.unit or unit
    return topology


def _link(name: str, source: str, target: str, installed: str, modules: list[str]) -> NetworkLink:
    capacity, unit = read_rate(installed)
    if capacity:
        return NetworkLink(name, (source, target), capacity, unit)
    rates = map(read_rate, modules)
    largest, unit = max(rates, key=lambda r: r[0] * (r[1] or BITS).bits, default=(None, None))
    return NetworkLink(name, (source, target), None, unit, largest)


def _position(x: str | None, y: str | None) -> Position | None:
    return (read_number(x), read_number(y)) if x and y else None


def _demand(name: str, source: str, target: str, amount: str, hops: str) -> Demand:
    rate = read_rate(amount)
    hops_max = None if hops.upper() in ("", "UNLIMITED") else int(read_amount(hops))
    return Demand(name, (source, target), *rate, hops_max)


def _id(element: Element) -> str:
    return element.get("id", "").strip()


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()

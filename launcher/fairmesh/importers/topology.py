"""A network of links and demands, as any of its file formats gives it."""

import re
from dataclasses import dataclass, field
from xml.etree import ElementTree

from fairmesh.errors import InputError, printable
from fairmesh.reading.numbers import Mark, read_number

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
RATE = re.compile(r"(.*?\d)\s*(?:([kmgt])|(?=b))(?:b|bps|bits?|b(?:it|its)?/s|b?e)?", re.IGNORECASE)


@dataclass
class Link:
    name: str | None
    ends: tuple[str, str]
    capacity: float | None
    module: float | None = None  # The largest capacity that could be installed.
    length: float | None = None


@dataclass
class Demand:
    name: str | None
    ends: tuple[str, str]
    amount: float
    hops_max: int | None = None
    paths: dict[str, list[str]] = field(default_factory=dict)  # Each is a list of links' names.


@dataclass
class Topology:
    nodes: dict[str, tuple[float, float] | None]
    links: list[Link]
    demands: list[Demand] = field(default_factory=list)
    directed: bool = False


def read_rate(cell: str, mark: Mark | None = ".") -> float:
    """A number, or one with a unit such as Gbps, which gives bits a second."""
    found = RATE.fullmatch(cell)
    prefix = _PREFIXES[(found[2] or "").lower()] if found else 1
    rate = read_number(found[1] if found else cell, mark) * prefix
    if rate < 0:
        raise InputError(f"{rate:g} is below 0. Correct it.")
    return rate


def parse_xml(text: str) -> ElementTree.Element:
    """With tags in lower case and without their namespaces."""
    if "<!ENTITY" in text:
        raise InputError("it defines XML entities, which can be made to fill memory. Remove them.")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML ({printable(str(error))}). Correct it.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root

"""A network of links and demands, as any of its file formats gives it."""

from dataclasses import dataclass, field
from xml.etree import ElementTree

from fairmesh.errors import InputError, printable
from fairmesh.importers.topologies.units import Unit


@dataclass
class Link:
    name: str | None
    ends: tuple[str, str]
    capacity: float | None
    unit: Unit | None = None
    estimate: float | None = None  # For lack of a capacity.
    length: float | None = None
    directed: bool = False

    @property
    def span(self) -> tuple[str, ...]:
        """The same for parallel links."""
        return self.ends if self.directed else tuple(sorted(self.ends))


@dataclass
class Demand:
    name: str | None
    ends: tuple[str, str]
    amount: float
    unit: Unit | None = None
    hops_max: int | None = None
    paths: dict[str, list[str]] = field(default_factory=dict)  # Each is a list of links' names.


@dataclass
class Topology:
    nodes: dict[str, tuple[float, float] | None]
    links: list[Link]
    demands: list[Demand] = field(default_factory=list)
    ids: dict[str, str] = field(default_factory=dict)  # Each node's name, by its id in the file.
    estimates: str = ""  # What the links' estimates are.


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

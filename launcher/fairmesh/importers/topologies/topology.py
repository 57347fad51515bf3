"""A network of links and demands, as any of its file formats gives it."""

from dataclasses import dataclass, field

from fairmesh.importers.topologies.units import Unit
from fairmesh.reading.names import Namer

Position = tuple[float, float]


@dataclass
class NetworkLink:
    name: str  # Empty if the file gives none.
    ends: tuple[str, str]
    capacity: float | None
    unit: Unit | None = None
    estimate: float | None = None  # What the file suggests, where it gives no capacity.
    length: float | None = None
    directed: bool = False

    @property
    def key(self) -> tuple[str, ...]:
        """The ends, in an order that is the same for all parallel links."""
        return self.ends if self.directed else tuple(sorted(self.ends))

    def leaves(self, node: str) -> bool:
        return node == self.ends[0] if self.directed else node in self.ends


@dataclass
class Demand:
    name: str  # Empty if the file gives none.
    ends: tuple[str, str]
    amount: float
    unit: Unit | None = None
    hops_max: int | None = None
    paths: dict[str, list[str]] = field(default_factory=dict)  # Each is a list of links' names.


@dataclass
class Topology:
    nodes: dict[str, Position | None] = field(default_factory=dict)
    links: list[NetworkLink] = field(default_factory=list)
    demands: list[Demand] = field(default_factory=list)
    ids: dict[str, str] = field(default_factory=dict)  # Each node's name, by its id in the file.
    estimate_source: str = ""  # Where the links' estimates come from, for a message.
    _namer: Namer = field(default_factory=Namer)

    def add_node(self, node_id: str, label: str, position: Position | None) -> None:
        """For formats in which nodes have ids, and labels that may repeat."""
        self.ids[node_id] = name = self._namer(label)
        self.nodes[name] = position

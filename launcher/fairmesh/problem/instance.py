"""An instance of the max-min problem, and its file format."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from fairmesh.errors import InputError, errors_in, quote
from fairmesh.files import PathLike, write_text
from fairmesh.problem import graphs, matrices, mps
from fairmesh.problem.fast_json import Positions, read_fast_json
from fairmesh.problem.long_form import read_long_form, write_long_form
from fairmesh.problem.network_map import NO_MAP, NetworkMap
from fairmesh.problem.parsed_rows import AgentNumbers, ParsedRows
from fairmesh.problem.program import MaxMinProgram, is_plain
from fairmesh.problem.splicing import splice
from fairmesh.problem.table import PARTIES, RESOURCES, RowSpec, Table, in_order
from fairmesh.reading.documents import (
    as_float,
    collector_paused,
    require_keys,
    require_object,
    require_version,
    tidy_keys,
)
from fairmesh.reading.syntax import is_json, parse_json, to_json
from fairmesh.reading.text import read_text
from fairmesh_protocol.arrays import Floats, Ints, union
from fairmesh_protocol.limits import COEFFICIENTS_MAX

if TYPE_CHECKING:
    import networkx as nx

FORMAT_VERSION = 2


class Instance:
    """Agents, the resources that they use and the parties that they benefit.

    The arguments have the shape of the file format:

        Instance(
            resources={"uplink": {"capacity": 10, "agents": {"a": 1, "b": 2}}},
            parties={"north": {"agents": {"a": 1}}, "south": {"demand": 2, "agents": {"b": 1}}},
        )

    A party may have a "limit". A demand of 0 makes it idle, and a capacity of 0 is an outage.
    """

    def __init__(
        self,
        resources: Mapping[str, Mapping[str, Any]],
        parties: Mapping[str, Mapping[str, Any]],
        positions: Mapping[str, Sequence[float]] | None = None,
        topology: Mapping[str, Any] | None = None,
    ) -> None:
        numbers = AgentNumbers()
        uses = ParsedRows.read(RESOURCES, resources, numbers)
        gains = ParsedRows.read(PARTIES, parties, numbers)
        places = {} if positions is None else read_positions(positions)
        network_map = NO_MAP if topology is None else NetworkMap.from_dict(topology)
        self._build(uses, gains, numbers.of(places), places, network_map)

    def _build(
        self,
        uses: ParsedRows,
        gains: ParsedRows,
        placed: Ints,
        positions: Positions | bytes,
        network_map: NetworkMap,
    ) -> None:
        self.network_map = network_map  # For fairmesh's own use.
        require_coefficient_count(len(uses.agents) + len(gains.agents))
        names = list(uses.numbers)
        bounded = np.zeros(len(names), np.bool_)
        bounded[uses.members()] = bounded[gains.limited_members()] = True
        order = sorted(np.flatnonzero(bounded).tolist(), key=names.__getitem__)
        self.agents: tuple[str, ...] = tuple(map(names.__getitem__, order))
        ids = np.full(len(names), -1)
        ids[order] = np.arange(len(order))
        self.resources: Table = uses.table(ids, len(order))
        self.parties: Table = gains.table(ids, len(order))
        _require_served(gains, self.parties)
        if not bounded[placed].all():
            listed = union([uses.agents, gains.agents])
            require_listed(map(names.__getitem__, placed), map(names.__getitem__, listed))
        self._positions: Mapping[str, tuple[float, ...]] | bytes = positions
        unused = np.flatnonzero(np.bincount(uses.rows, uses.coefficients, len(uses.names)) == 0)
        self._unused_capacities = {uses.names[row]: float(uses.scales[row]) for row in unused}

    @cached_property
    def positions(self) -> Positions:
        given = self._positions
        if isinstance(given, bytes):
            given = msgspec.json.decode(given, type=Positions)
        return {agent: given[agent] for agent in self.agents if agent in given}

    @cached_property
    def program(self) -> MaxMinProgram:
        """The problem as agents and solvers are given it. This is for fairmesh's own use."""
        return MaxMinProgram.of(self.agents, self.resources, self.parties)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Instance":
        """Build one from all that an instance file holds, version included."""
        fields = tidy_keys(document, "the instance")
        require_version(fields, "instance", FORMAT_VERSION)
        drawing = ["positions", "topology"]
        require_keys(fields, "the instance", ["version", "resources", "parties"], drawing)
        return cls(fields["resources"], fields["parties"], *map(fields.get, drawing))

    @classmethod
    def from_matrices(
        cls,
        A: Any,
        C: Any,
        *,
        agents: Sequence[str] | None = None,
        resources: Sequence[str] | None = None,
        parties: Sequence[str] | None = None,
    ) -> "Instance":
        """Maximise min(Cx) subject to Ax ≤ 1. The matrices may be sparse or dense.

        Names default to x0, r0, p0 and so on, padded with zeros so that they sort in order.
        """
        columns, uses, gains = matrices.to_rows(A, C, agents, resources, parties)
        instance = cls(uses, gains)
        for agent in sorted(set(columns) - set(instance.agents)):
            raise InputError(f"agent {quote(agent)} uses no resource. Fill or remove its column.")
        return instance

    @classmethod
    def from_networkx(cls, graph: "nx.Graph[Any]") -> "Instance":
        """From a graph such as `to_networkx` makes. Only each node's "kind" is required."""
        return cls.from_dict(graphs.from_graph(graph))

    @classmethod
    def load(cls, path: PathLike) -> "Instance":
        """From JSON, or from a table with a row for each coefficient."""
        with errors_in(path), collector_paused():
            text = read_text(path)
            if not (parsed_fast := read_fast_json(text)):
                return cls.from_dict(parse_document(text, path))
            del text
            for parsed in (parsed_fast.uses, parsed_fast.gains):
                parsed.require_numbers(parsed.scales, parsed.coefficients)
            instance = cls.__new__(cls)
            instance._build(*parsed_fast)
            return instance

    def save(self, path: PathLike) -> None:
        """As a table if the name ends in .csv, as a model if in .mps, and otherwise as JSON."""
        writers = {".csv": write_long_form, ".mps": mps.write_mps}
        write, document = writers.get(Path(path).suffix.lower()), self.to_dict()
        write_text(path, write(document) if write else to_json(document) + "\n")

    def to_networkx(self) -> "nx.Graph[tuple[str, str]]":
        """Nodes are (kind, name), and an edge joins each agent to its resources and parties."""
        return graphs.to_graph(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        document = {
            "version": 1 if is_plain(self.resources, self.parties) else FORMAT_VERSION,
            "resources": self.resources.to_dict(self.agents),
            "parties": self.parties.to_dict(self.agents),
        }
        if self.positions:
            positions = self.positions
            document["positions"] = {agent: list(positions[agent]) for agent in sorted(positions)}
        return document | self.network_map.to_entry()

    def loads(self, x: Mapping[str, float | None]) -> dict[str, float]:
        """The fraction of each resource's capacity that the allocation uses.

        For a resource that is down it is 0, or infinity if one of its agents has a value.
        """
        values, table = self._values(x), self.resources
        loads = table.times(values)
        used = table.members.row_of[values[table.members.items] > 0]
        loads[used[table.scales[used] == 0]] = np.inf
        return dict(zip(table.names, loads.tolist(), strict=True))

    def benefits(self, x: Mapping[str, float | None]) -> dict[str, float]:
        """What each party receives, as a multiple of its demand: infinity if it is idle."""
        table = self.parties
        benefits = np.where(table.scales > 0, table.times(self._values(x)), np.inf)
        return dict(zip(table.names, benefits.tolist(), strict=True))

    def _values(self, x: Mapping[str, float | None]) -> Floats:
        return np.array([x[agent] or 0.0 for agent in self.agents])

    def __repr__(self) -> str:
        return (
            f"<Instance of {len(self.agents):,} agents, {len(self.resources.names):,} resources "
            f"and {len(self.parties.names):,} parties>"
        )


def from_parsed(
    uses: ParsedRows, gains: ParsedRows, placed: Ints, positions: Positions, network_map: NetworkMap
) -> Instance:
    """For an importer that has made the arrays itself."""
    instance = Instance.__new__(Instance)
    instance._build(uses, gains, placed, positions, network_map)
    return instance


def with_rows(
    instance: Instance,
    resources: Mapping[str, RowSpec | None],
    parties: Mapping[str, RowSpec | None],
    positions: Mapping[str, tuple[float, ...]],
    network_map: NetworkMap,
    is_agent: Callable[[str], bool],
) -> Instance:
    """A copy with these rows put in, or taken out where None. The outcome must be valid."""
    changed = Instance.__new__(Instance)
    changed.agents, (changed.resources, changed.parties) = splice(
        instance.agents, [(instance.resources, resources), (instance.parties, parties)], is_agent
    )
    changed._positions, changed.network_map = positions, network_map
    changed._unused_capacities = {
        name: size for name, size in instance._unused_capacities.items() if name not in resources
    } | {name: row.scale for name, row in resources.items() if row and not row.agents}
    return changed


def require_coefficient_count(count: int) -> None:
    if count > COEFFICIENTS_MAX:
        raise InputError(f"there are more than {COEFFICIENTS_MAX:,} coefficients. Use fewer.")


def require_instance(instance: object) -> None:
    if not isinstance(instance, Instance):
        raise InputError(
            f"expected an Instance, not a {type(instance).__name__}. "
            "Make one with Instance.load, Instance.from_dict or Instance.from_matrices."
        )


def by_users_names(instance: Instance, values: Floats) -> tuple[dict[str, float], dict[str, float]]:
    """From a value for each of the program's resources, those above 0: by resource and by party."""
    program = instance.program
    real, limits = np.split(values, [len(program.resource_rows)])
    return (
        instance.resources.by_name(program.resource_rows, real),
        instance.parties.by_name(program.limit_rows, limits),
    )


def in_program_order(
    instance: Instance, resources: Mapping[str, float], limits: Mapping[str, float]
) -> Floats:
    """The reverse of `by_users_names`."""
    program = instance.program
    real = in_order(resources, instance.resources.names)[program.resource_rows]
    return np.concatenate([real, in_order(limits, instance.parties.names)[program.limit_rows]])


def rows_document(instance: Instance) -> dict[str, Any]:
    """The document that patches apply to. It has no drawing, and keeps unused resources."""
    unused = instance._unused_capacities.items()
    resources = {name: {"capacity": capacity, "agents": {}} for name, capacity in unused}
    plain = is_plain(instance.resources, instance.parties) and all(size for _, size in unused)
    return {
        "version": 1 if plain else FORMAT_VERSION,
        "resources": resources | instance.resources.to_dict(instance.agents),
        "parties": instance.parties.to_dict(instance.agents),
    }


def parse_document(text: str, path: PathLike) -> Any:
    return parse_json(text) if is_json(text, path) else read_long_form(text)


def _require_served(gains: ParsedRows, parties: Table) -> None:
    if not gains.names:
        raise InputError("there is no party, so there is nothing to share out. Add one.")
    if len(parties.names) < len(gains.names):
        raise InputError(
            f"party {quote(min(set(gains.names) - set(parties.names)))} has no agent, so it can "
            "get nothing. Give it an agent with a coefficient above 0, or remove it."
        )


def read_positions(document: object) -> Positions:
    positions = {}
    for agent, given in require_object(document, '"positions"').items():
        is_list = isinstance(given, list | tuple | np.ndarray)
        positions[agent] = tuple(map(as_float, given)) if is_list else ()
        if not positions[agent] or not all(map(math.isfinite, positions[agent])):
            raise InputError(
                f"the position of agent {quote(agent)} is not a list of finite numbers. "
                "Write it as [x, y] or [x, y, z]."
            )
    return positions


def require_listed(placed: Iterable[str], listed: Iterable[str]) -> None:
    for agent in sorted(set(placed).difference(listed)):
        raise InputError(
            f'"positions" names the agent {quote(agent)}, which is in no resource. '
            "Correct the name, or remove it."
        )

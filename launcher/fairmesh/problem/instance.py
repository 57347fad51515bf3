"""An instance of the max-min problem, and its file format."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from fairmesh.errors import InputError, blaming, quote
from fairmesh.files import PathLike, write_text
from fairmesh.problem import exports
from fairmesh.problem.clean_json import Positions, read_clean_json
from fairmesh.problem.long_form import read_long_form, write_long_form
from fairmesh.problem.table import PARTIES, RESOURCES, Listing, Table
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
from fairmesh_protocol.limits import COEFFICIENTS_MAX

if TYPE_CHECKING:
    import networkx as nx

FORMAT_VERSION = 1


class Instance:
    """Agents, the resources that they use and the parties that they benefit.

    The arguments have the shape of the file format:

        Instance(
            resources={"uplink": {"capacity": 10, "agents": {"a": 1, "b": 2}}},
            parties={"north": {"agents": {"a": 1}}, "south": {"demand": 2, "agents": {"b": 1}}},
        )
    """

    def __init__(
        self,
        resources: Mapping[str, Mapping[str, Any]],
        parties: Mapping[str, Mapping[str, Any]],
        positions: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        uses, gains = Listing.read(RESOURCES, resources), Listing.read(PARTIES, parties)
        self._build(uses, gains, {} if positions is None else _read_positions(positions))

    def _build(self, uses: Listing, gains: Listing, positions: Positions) -> None:
        if len(uses.agents) + len(gains.agents) > COEFFICIENTS_MAX:
            raise InputError(f"there are more than {COEFFICIENTS_MAX:,} coefficients. Use fewer.")
        self.agents: tuple[str, ...] = tuple(sorted(uses.members()))
        ids = dict(zip(self.agents, itertools.count()))
        self.resources: Table = uses.table(ids)
        self.parties: Table = gains.table(ids)
        _require_served(gains, self.parties)
        if strays := list(itertools.filterfalse(ids.__contains__, positions)):
            _require_listed(strays, {*uses.agents, *gains.agents})
            positions = {agent: at for agent, at in positions.items() if agent in ids}
        self.positions = positions
        # A patch may give members to a resource that has none yet.
        unused = np.flatnonzero(np.bincount(uses.rows, uses.coefficients, len(uses.names)) == 0)
        self._unused_capacities = {uses.names[row]: float(uses.scales[row]) for row in unused}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Instance":
        """Build one from all that an instance file holds, version included."""
        fields = tidy_keys(document, "the instance")
        require_version(fields, "instance", FORMAT_VERSION)
        require_keys(fields, "the instance", ["version", "resources", "parties"], ["positions"])
        return cls(fields["resources"], fields["parties"], fields.get("positions"))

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
        uses, gains = _sparse("A", A), _sparse("C", C)
        if uses.shape[1] != gains.shape[1]:
            raise InputError(
                f"A has {uses.shape[1]} columns and C has {gains.shape[1]}. "
                "Give each one column for every agent."
            )
        columns = _names("agents", agents, "x", uses.shape[1])
        instance = cls(
            _rows(uses, _names("resources", resources, "r", uses.shape[0]), columns),
            _rows(gains, _names("parties", parties, "p", gains.shape[0]), columns),
        )
        for agent in sorted(set(columns) - set(instance.agents)):
            raise InputError(f"agent {quote(agent)} uses no resource. Fill or remove its column.")
        return instance

    @classmethod
    def from_networkx(cls, graph: "nx.Graph[Any]") -> "Instance":
        """From a graph such as `to_networkx` makes. Only each node's "kind" is required."""
        return cls.from_dict(exports.from_graph(graph))

    @classmethod
    def load(cls, path: PathLike) -> "Instance":
        """From JSON, or from a table with a row for each coefficient."""
        with blaming(path), collector_paused():
            text = read_text(path)
            if not (clean := read_clean_json(text)):
                return cls.from_dict(parse_instance(text, path))
            del text
            for listing in clean[:2]:
                listing.require_numbers(listing.scales, listing.coefficients)
            instance = cls.__new__(cls)
            instance._build(*clean)
            return instance

    def save(self, path: PathLike) -> None:
        """As a table if the name ends in .csv, as a model if in .mps, and otherwise as JSON."""
        writers = {".csv": write_long_form, ".mps": exports.write_mps}
        write, document = writers.get(Path(path).suffix.lower()), self.to_dict()
        write_text(path, write(document) if write else to_json(document) + "\n")

    def to_networkx(self) -> "nx.Graph[tuple[str, str]]":
        """Nodes are (kind, name), and an edge joins each agent to its resources and parties."""
        return exports.to_graph(self.to_dict())

    def to_dict(self) -> dict[str, Any]:
        document = {
            "version": FORMAT_VERSION,
            "resources": self.resources.to_dict(self.agents),
            "parties": self.parties.to_dict(self.agents),
        }
        if self.positions:
            document["positions"] = {
                agent: list(at) for agent, at in sorted(self.positions.items())
            }
        return document

    def loads(self, x: Mapping[str, float | None]) -> dict[str, float]:
        """The fraction of each resource's capacity that the allocation uses."""
        return self._totals(self.resources, x)

    def benefits(self, x: Mapping[str, float | None]) -> dict[str, float]:
        """What each party receives, as a multiple of its demand."""
        return self._totals(self.parties, x)

    def _totals(self, table: Table, x: Mapping[str, float | None]) -> dict[str, float]:
        values = np.array([x[agent] or 0.0 for agent in self.agents])
        return dict(zip(table.names, table.times(values).tolist(), strict=True))

    def __repr__(self) -> str:
        return (
            f"<Instance of {len(self.agents):,} agents, {len(self.resources.names):,} resources "
            f"and {len(self.parties.names):,} parties>"
        )


def require_instance(instance: object) -> None:
    if not isinstance(instance, Instance):
        raise InputError(
            f"expected an Instance, not a {type(instance).__name__}. "
            "Make one with Instance.load, Instance.from_dict or Instance.from_matrices."
        )


def parse_instance(text: str, path: PathLike) -> Any:
    return parse_json(text) if is_json(text, path) else read_long_form(text)


def _require_served(gains: Listing, parties: Table) -> None:
    if not gains.names:
        raise InputError("there is no party, so there is nothing to share out. Add one.")
    if len(parties.names) < len(gains.names):
        raise InputError(
            f"party {quote(min(set(gains.names) - set(parties.names)))} has no agent, so it can "
            "get nothing. Give it an agent with a coefficient above 0, or remove it."
        )


def _read_positions(document: object) -> Positions:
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


def _require_listed(placed: Sequence[str], listed: set[str]) -> None:
    for agent in sorted(set(placed) - listed):
        raise InputError(
            f'"positions" names the agent {quote(agent)}, which is in no resource. '
            "Correct the name, or remove it."
        )


def _sparse(name: str, matrix: Any) -> "csr_array[np.float64]":
    try:
        given = csr_array(matrix, copy=True)
        sparse = given.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of real numbers: {error}.") from None
    if sparse.ndim != 2:
        raise InputError(f"{name} must have two dimensions. Write a single row as [[...]].")
    sparse.sum_duplicates()
    return sparse


def _names(argument: str, given: Sequence[str] | None, prefix: str, count: int) -> list[str]:
    if given is None:
        digits = len(str(count - 1))
        return [f"{prefix}{number:0{digits}}" for number in range(count)]
    if len(given) != count or len(set(given)) != count:
        raise InputError(f"{argument} must hold {count} different names, to match the matrices.")
    return list(given)


def _rows(matrix: "csr_array[np.float64]", names: list[str], agents: list[str]) -> dict[str, Any]:
    pairs = list(zip([agents[v] for v in matrix.indices], matrix.data.tolist(), strict=True))
    starts = matrix.indptr.tolist()
    return {
        name: {"agents": dict(pairs[starts[row] : starts[row + 1]])}
        for row, name in enumerate(names)
    }

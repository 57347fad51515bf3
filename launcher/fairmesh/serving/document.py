"""A valid instance file in persistent maps, so that a changed copy shares all that it can."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from immutables import Map

from fairmesh.problem.instance import Instance
from fairmesh.problem.network_map import NetworkMap
from fairmesh.problem.table import PARTIES, RESOURCES, RowSpec

SECTIONS = {kind.rows: kind for kind in (RESOURCES, PARTIES)}

RowKey = tuple[str, str]  # A section, and a name in it.
Row = Mapping[str, Any]  # As in a file, with keys in lower case and floats for numbers.
Position = tuple[float, ...]
Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Document:
    """Unlike an Instance, it keeps coefficients of 0, since a patch can remove or change them.

    The order of a Map differs from one process to the next, so sort whatever comes out of one.
    """

    version: int
    sections: Mapping[str, Map[str, Row]]
    positions: Map[str, Position]
    mentions: Map[str, tuple[RowKey, ...]]  # The rows that list each name, even with a 0.
    coefficient_count: int
    agent_count: int
    party_count: int  # Of those that are not idle.
    network_map: NetworkMap

    @classmethod
    def of(cls, rows: Mapping[str, Any], instance: Instance) -> "Document":
        """`rows` has a version and both sections. Its rows are kept, not copied."""
        mentions: defaultdict[str, list[RowKey]] = defaultdict(list)
        for section in SECTIONS:
            for name, row in rows[section].items():
                key = section, name
                for agent in row["agents"]:
                    mentions[agent].append(key)
        return cls(
            rows["version"],
            {section: Map(rows[section]) for section in SECTIONS},
            Map(instance.positions),
            Map(zip(mentions, map(tuple, mentions.values()), strict=True)),
            sum(map(len, mentions.values())),
            len(instance.agents),
            sum(map(_has_demand, rows[PARTIES.rows].values())),
            instance.network_map,
        )

    def to_dict(self) -> dict[str, Any]:
        sections = {
            section: {name: _copy(rows[name]) for name in sorted(rows)}
            for section, rows in self.sections.items()
        }
        positions = {agent: self.positions[agent] for agent in sorted(self.positions)}
        drawing = {"positions": positions, **self.network_map.to_entry()}
        return {"version": self.version, **sections, **drawing}

    def get(self, key: RowKey) -> Row | None:
        return self.sections[key[0]].get(key[1])

    def coefficients(self, key: RowKey) -> Mapping[str, float]:
        """Empty if there is no such row."""
        return row["agents"] if (row := self.get(key)) else {}

    def spec(self, key: RowKey) -> RowSpec | None:
        if (row := self.get(key)) is None:
            return None
        members = {agent: value for agent, value in row["agents"].items() if value}
        return RowSpec(row.get(SECTIONS[key[0]].scale, 1.0), row.get("limit"), members)

    def rows_of(self, agent: str) -> list[RowKey]:
        return [key for key in self.mentions.get(agent, ()) if self.coefficients(key)[agent]]

    def is_agent(self, name: str) -> bool:
        return any(self.coefficients(key)[name] for key in self.mentions.get(name, ()))

    def with_rows(self, rows: Mapping[RowKey, Row | None]) -> "Document":
        """None takes a row out. The position of an agent that leaves goes with it."""
        sections = dict(self.sections)
        coefficient_count, party_count = self.coefficient_count, self.party_count
        toggled: defaultdict[str, set[RowKey]] = defaultdict(set)
        changed: set[str] = set()
        for key, row in rows.items():
            section, name = key
            sections[section] = _updated(sections[section], {name: row})
            before, after = self.coefficients(key), row["agents"] if row else {}
            for agent in before.keys() ^ after.keys():
                toggled[agent].add(key)
            changed.update(agent for agent, _ in before.items() ^ after.items())
            coefficient_count += len(after) - len(before)
            if section == PARTIES.rows:
                party_count += _has_demand(row) - _has_demand(self.get(key))
        mentions = {
            agent: tuple(sorted(keys.symmetric_difference(self.mentions.get(agent, ())))) or None
            for agent, keys in toggled.items()
        }
        new = replace(self, sections=sections, mentions=_updated(self.mentions, mentions))
        were, are = set(filter(self.is_agent, changed)), set(filter(new.is_agent, changed))
        return replace(
            new.with_positions(dict.fromkeys(were - are)),
            coefficient_count=coefficient_count,
            agent_count=self.agent_count + len(are) - len(were),
            party_count=party_count,
        )

    def with_positions(self, moves: Mapping[str, Position | None]) -> "Document":
        return replace(self, positions=_updated(self.positions, moves))


def plain_row(row: Mapping[str, Any]) -> Row:
    """A copy of a valid row, which a program may have given any kind of mapping or number."""
    numbers = {k: float(value) for k, value in row.items() if k != "agents" and value is not None}
    return {**numbers, "agents": {agent: float(value) for agent, value in row["agents"].items()}}


def _copy(row: Row) -> Row:
    return {**row, "agents": dict(row["agents"])}


def _has_demand(party: Row | None) -> bool:
    return party is not None and bool(party.get(PARTIES.scale, 1))


def _updated(target: Map[str, Value], changes: Mapping[str, Value | None]) -> Map[str, Value]:
    for key, value in changes.items():
        if value is not None:
            target = target.set(key, value)
        elif key in target:
            target = target.delete(key)
    return target

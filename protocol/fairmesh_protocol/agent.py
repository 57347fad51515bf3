"""One agent's local input, as a user's own algorithm sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fairmesh_protocol.block import Block, Rows


@dataclass(frozen=True, slots=True)
class Membership:
    """An agent's place in a resource or a party."""

    coefficient: float  # a_iv or c_kv
    members: tuple[str, ...]  # Sorted, and including the agent itself.


@dataclass(frozen=True, slots=True)
class Addressed:
    """A message for each of some neighbours, by name."""

    messages: Mapping[str, Any]


@dataclass(frozen=True)
class Agent:
    """All that an agent knows before the first round."""

    name: str
    resources: Mapping[str, Membership]
    parties: Mapping[str, Membership]

    @cached_property
    def neighbours(self) -> tuple[str, ...]:
        rows = (*self.resources.values(), *self.parties.values())
        return tuple(sorted({member for row in rows for member in row.members} - {self.name}))

    @property
    def safe_value(self) -> float:
        """The most that the agent may use if each resource is split evenly among its members."""
        return min(1 / (use.coefficient * len(use.members)) for use in self.resources.values())

    def to_each(self, messages: Mapping[str, Any]) -> Addressed:
        """Yield this to send neighbours different messages. Those left out hear nothing."""
        return Addressed(dict(messages))


def agents_of(block: Block) -> dict[int, Agent]:
    names = block.names
    assert names is not None, "the launcher sends names along with a user's algorithm"

    def memberships(rows: Rows, row_names: list[str]) -> dict[int, dict[str, Membership]]:
        members = [
            tuple(sorted(names.agents[v] for v in rows.members[row].tolist()))
            for row in range(len(rows.ids))
        ]
        found: dict[int, dict[str, Membership]] = {v: {} for v in block.agents.tolist()}
        columns = (rows.own_agents, rows.own_rows, rows.coefficients[rows.own_slots])
        for v, row, coefficient in zip(*(column.tolist() for column in columns), strict=True):
            found[v][row_names[row]] = Membership(coefficient, members[row])
        return found

    resources = memberships(block.resources, names.resources)
    parties = memberships(block.parties, names.parties)
    return {v: Agent(names.agents[v], resources[v], parties[v]) for v in resources}

"""Agents that have left a resource or limit, and may still be using their shares of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from fairmesh_protocol.service.rows import NO_BLOCK, Key, Leaver


@dataclass
class Departure:
    block: int | None  # None if it left before the service last started.
    revision: int  # The one that the block has to act on.
    rows: set[Key] = field(default_factory=set)


class Departures:
    """What such an agent held may not be handed out until it has stopped."""

    def __init__(self) -> None:
        self.pending: dict[str, Departure] = {}
        self._by_row: dict[Key, set[str]] = {}

    def add(self, agent: str, block: int | None, revision: int, rows: Iterable[Key]) -> None:
        before = self.pending[agent].rows if agent in self.pending else set()
        self.pending[agent] = departure = Departure(block, revision, before.union(rows))
        for key in departure.rows - before:
            self._by_row.setdefault(key, set()).add(agent)

    def end(self, agent: str) -> set[Key]:
        """Returns the rows that it had left."""
        for key in (rows := self.pending.pop(agent).rows):
            self._by_row[key].remove(agent)
            if not self._by_row[key]:
                del self._by_row[key]
        return rows

    def leavers(self, key: Key) -> tuple[Leaver, ...]:
        blocks = {agent: self.pending[agent].block for agent in self._by_row.get(key, ())}
        return tuple(sorted((v, NO_BLOCK if at is None else at) for v, at in blocks.items()))

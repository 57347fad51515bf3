"""Agents that have left a resource or limit, and may still be using their shares of it."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from fairmesh_protocol.service.rows import Key


@dataclass
class Departure:
    block: int | None  # None if it left before the service last started.
    revision: int  # The one that the block has to act on.
    rows: set[Key] = field(default_factory=set)


class Departures:
    """A row is frozen while it has any: no one may take what is not held of it."""

    def __init__(self) -> None:
        self.pending: dict[str, Departure] = {}
        self.frozen: Counter[Key] = Counter()

    def add(self, agent: str, block: int | None, revision: int, rows: Iterable[Key]) -> None:
        before = self.pending[agent].rows if agent in self.pending else set()
        self.pending[agent] = departure = Departure(block, revision, before.union(rows))
        self.frozen.update(departure.rows - before)

    def end(self, agent: str) -> list[Key]:
        """Returns the rows that have thawed."""
        self.frozen.subtract(rows := self.pending.pop(agent).rows)
        for key in (thawed := [key for key in rows if not self.frozen[key]]):
            del self.frozen[key]
        return thawed

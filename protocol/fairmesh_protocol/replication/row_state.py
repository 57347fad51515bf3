"""A resource or party as its members' devices each hold it, such that copies can be merged.

A row is a set of writes. A new write replaces those to the same field that its device has seen, and
`seen` tells a write that was replaced from one that has yet to arrive. So merging is commutative,
associative and idempotent, and nothing is kept of an agent that has left.
"""

from collections.abc import Collection, Iterable
from enum import IntEnum
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from fairmesh_protocol.limits import ID_MAX
from fairmesh_protocol.service.rows import Key

Id = Annotated[int, Meta(ge=0, le=ID_MAX)]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Amount = Annotated[float, Meta(ge=0, le=1.7976931348623157e308)]
Name = Annotated[str, Meta(min_length=1)]
Field = Literal["scale", "limit"]


class Stamp(NamedTuple):
    time: Count  # In milliseconds, and later than every write that the writer has seen.
    writer: Count  # Drawn at each start, so that a device that forgets overwrites nothing unseen.
    clock: Count = 0  # The writer's own, which no other device's can push ahead. 0 if unknown.

    @property
    def rank(self) -> tuple[int, int, int]:
        """Among concurrent writes."""
        return self.clock, self.time, self.writer


SPLIT = Stamp(0, 0)  # Of what the device files hold.


class Agent(NamedTuple):
    name: Name
    home: Id


class Standing(IntEnum):
    """Of concurrent writes the highest counts, so that no share is freed by mistake."""

    WRITTEN_OFF = 0  # It was retired, and its device did not answer. Others may take its share.
    RETIRED = 1  # It is leaving, and the user vouches that it uses nothing if its device is dead.
    LEAVING = 2  # It may be using its share until its own device drops this entry.
    MEMBER = 3


class Setting(Struct, frozen=True, array_like=True, tag=str.lower):
    stamp: Stamp
    field: Field
    value: Amount | None  # None is no limit, or a scale that the device files do not state.


class Entry(Struct, frozen=True, array_like=True, tag=str.lower):
    stamp: Stamp
    agent: Agent
    standing: Standing
    joined: Count
    coefficient: Amount | None = None  # None for a member is as in the file of its device.
    since: Count = 0  # The clock of the device that made it a member. `joined` is a stamp's time.


Write = Setting | Entry


class RowState(Struct, frozen=True, array_like=True, dict=True):
    kind: Literal[0, 2]  # RESOURCE or PARTY.
    name: Name
    writes: frozenset[Write] = frozenset()
    seen: dict[Count, Count] = {}  # The time of each writer's latest write.

    @classmethod
    def blank(cls, key: Key) -> "RowState":
        return cls(2 if key[0] else 0, key[1])

    @property
    def key(self) -> Key:
        return self.kind, self.name

    @cached_property
    def settings(self) -> dict[Field, float | None]:
        """Of concurrent writes the latest counts, by their writers' clocks."""
        settings = (write for write in self.writes if isinstance(write, Setting))
        return {each.field: each.value for each in sorted(settings, key=lambda s: s.stamp.rank)}

    @cached_property
    def entries(self) -> dict[Agent, Entry]:
        """In order of name. A member that was also removed meanwhile has joined anew."""
        entries: dict[Agent, Entry] = {}
        written = (write for write in self.writes if isinstance(write, Entry))
        for entry in sorted(written, key=lambda e: (e.agent, e.standing, e.stamp.rank)):
            rival = entries.get(entry.agent, entry)
            entries[entry.agent] = replace(entry, joined=max(entry.joined, rival.joined))
        return entries

    @cached_property
    def members(self) -> dict[Agent, Entry]:
        return {v: each for v, each in self.entries.items() if each.standing is Standing.MEMBER}

    @cached_property
    def by_name(self) -> dict[str, list[Entry]]:
        named: dict[str, list[Entry]] = {}
        for agent, entry in self.entries.items():
            named.setdefault(agent.name, []).append(entry)
        return named

    @cached_property
    def leavers(self) -> list[Agent]:
        """Those that may still be using their shares."""
        leaving = Standing.LEAVING, Standing.RETIRED
        return [agent for agent, entry in self.entries.items() if entry.standing in leaving]

    @cached_property
    def devices(self) -> set[int]:
        """Those that must hear of each change."""
        return {agent.home for agent in self.entries}

    @property
    def time(self) -> int:
        return max(self.seen.values(), default=0)

    def has_member_on(self, device: int) -> bool:
        return any(agent.home == device for agent in self.members)

    def written(self, writes: Iterable[Write]) -> "RowState":
        new = {_target(write): write for write in writes}
        kept = [write for write in self.writes if _target(write) not in new]
        times = {write.stamp.writer: write.stamp.time for write in new.values()}
        return replace(self, writes=frozenset([*kept, *new.values()]), seen=self.seen | times)

    def released(self, agents: Collection[Agent]) -> "RowState":
        """Only the agents' own device may do this, once their removal is in force."""
        return replace(self, writes=frozenset(w for w in self.writes if _target(w) not in agents))

    def merged(self, other: "RowState") -> "RowState":
        writes = self.writes & other.writes | self._unseen_by(other) | other._unseen_by(self)
        later = {writer: t for writer, t in other.seen.items() if t > self.seen.get(writer, -1)}
        return replace(self, writes=writes, seen=self.seen | later)

    def _unseen_by(self, other: "RowState") -> set[Write]:
        return {w for w in self.writes if w.stamp.time > other.seen.get(w.stamp.writer, -1)}


def _target(write: Write) -> Field | Agent:
    return write.field if isinstance(write, Setting) else write.agent

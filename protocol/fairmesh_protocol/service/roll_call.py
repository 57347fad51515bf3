"""The first round of an epoch, in which the blocks say who takes part.

Patches reach blocks at different times, so two may know different members of a row. Each block's
word counts for its own agents. They then agree on the rows that they share, and need not wait for
the patches to stop.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.rows import Key, Row

INCARNATION_MAX = EVEN_SHARE  # So that the sum over a row's blocks fits an int64.


class Part(Payload, frozen=True):
    """The sender's agents in one row."""

    kind: int
    name: str
    members: Annotated[list[str], Meta(min_length=1)]  # In ascending order.
    joined: list[int]  # For each of them.
    idle: list[str]  # Those that the algorithm leaves out: they are stopped, or the scale is 0.


class Present(Payload, frozen=True):
    incarnation: Annotated[int, Meta(ge=0, lt=INCARNATION_MAX)]  # Drawn at each start of a block.
    parts: list[Part]  # For the region's rows that it shares with the peer.


def present(
    holdings: Holdings, shared: Mapping[int, Collection[Key]], incarnation: int
) -> dict[int, Present]:
    """What to say to each peer."""
    parts = {}
    for key in set[Key]().union(*shared.values()):
        row, members = holdings.rows[key], holdings.own_members(key)
        joined = [since for since, ours in zip(row.joined, row.coefficients, strict=True) if ours]
        stopped = [agent for agent in members if agent in holdings.stopped]
        parts[key] = Part(*key, members, joined, stopped if row.scale else members)
    return {
        peer: Present(incarnation, [parts[key] for key in sorted(keys)])
        for peer, keys in shared.items()
    }


def call_roll(ours: Mapping[int, Present]) -> Program[dict[int, Present]]:
    return exchange(ours, Present, _vet)


class Roster:
    """The region's rows as this epoch has them. A peer that was not heard keeps its members."""

    def __init__(
        self, rows: Sequence[Row], ours: Mapping[int, Present], heard: Mapping[int, Present]
    ) -> None:
        self.idle: dict[Key, list[str]] = defaultdict(list)  # The peers' agents.
        # By row, the peers of which we know none of the members that they state. Such a peer could
        # drop out of our view of the row while it still had a share, so it gets none through us.
        self.strangers: dict[Key, set[int]] = defaultdict(set)
        self.differs = False
        parts: dict[Key, dict[int, Part | None]] = defaultdict(dict)
        for peer, theirs in heard.items():
            listed = {(part.kind, part.name): part for part in theirs.parts}
            for key in ((part.kind, part.name) for part in ours[peer].parts):
                parts[key][peer] = listed.get(key)
        stated = {row.key: self._compare(row, parts[row.key]) for row in rows if row.key in parts}
        self.rows = self._regrouped(rows, stated) if self.differs else list(rows)

    def leave_out(self, peers: Collection[int]) -> None:
        """Count their agents as idle."""
        for row in self.rows if peers else ():
            members = zip(row.members, row.homes, strict=True)
            self.idle[row.key] += [agent for agent, home in members if home in peers]

    def _compare(self, row: Row, parts: Mapping[int, Part | None]) -> dict[int, list[str]]:
        """Returns each peer's members."""
        known: dict[int, list[tuple[str, int]]] = defaultdict(list)
        for agent, home, since in zip(row.members, row.homes, row.joined, strict=True):
            known[home].append((agent, since))
        for peer, part in parts.items():
            said = list(zip(part.members, part.joined, strict=True)) if part else []
            self.idle[row.key] += part.idle if part else []
            if said != known[peer]:
                self.differs = True
                if set(said).isdisjoint(known[peer]):
                    self.strangers[row.key].add(peer)
        return {peer: part.members if part else [] for peer, part in parts.items()}

    def _regrouped(
        self, rows: Sequence[Row], stated: Mapping[Key, Mapping[int, list[str]]]
    ) -> list[Row]:
        slots = {}
        for row in rows:
            said = stated.get(row.key, {})
            known = zip(row.members, row.homes, row.coefficients, strict=True)
            slots[row.key] = [slot for slot in known if slot[1] not in said]
        homes = {agent: home for some in slots.values() for agent, home, _ in some}
        for key, said in stated.items():
            for peer, agents in said.items():
                for agent in agents:
                    # A name may have left one block and joined another, which not all know yet.
                    name = agent if homes.setdefault(agent, peer) == peer else f"{agent}\0{peer}"
                    slots[key].append((name, peer, 0.0))
                    if name != agent and agent in self.idle[key]:
                        self.idle[key].append(name)
        return [_with_slots(row, sorted(slots[row.key])) for row in rows]


def _with_slots(row: Row, slots: list[tuple[str, int, float]]) -> Row:
    members, homes, coefficients = zip(*slots, strict=True)
    return replace(row, members=members, homes=homes, coefficients=coefficients, joined=())


def _vet(peer: int, theirs: Present) -> None:
    for part in theirs.parts:
        members = set(part.members)
        sound = len(members) == len(part.members) and members.issuperset(part.idle)
        fitting = len(members) == len(part.joined)
        require(sound and fitting, Offence.MALFORMED, "a list of members that does not add up")

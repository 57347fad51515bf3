"""A region: the rows that play an epoch together, and the news that waits for its end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fairmesh_protocol.service.epoch import EpochPlay
from fairmesh_protocol.service.rows import Key

INTERRUPTIONS_MAX = 3  # An epoch starts again for news this often. It is then closed to more.


class Stamp(NamedTuple):
    """What all blocks of an epoch agree on."""

    number: int = 0
    cold: bool = False
    growths: int = 0

    def join(self, other: "Stamp") -> "Stamp":
        number, cold, growths = map(max, self, other)
        return Stamp(number, bool(cold), growths)


@dataclass
class Wanted:
    """An epoch that is called for: where it starts from, and how."""

    hops: Mapping[Key, int] = field(default_factory=dict)
    stamp: Stamp = field(default_factory=Stamp)
    peers: frozenset[int] = frozenset()
    resumed: frozenset[int] = frozenset()  # Peers that are to take in their last region.

    def join(self, other: "Wanted") -> "Wanted":
        hops, stamp = most(self.hops, other.hops), self.stamp.join(other.stamp)
        return Wanted(hops, stamp, self.peers | other.peers, self.resumed | other.resumed)


@dataclass(eq=False)
class Region:
    """Its times count the news that its block has had."""

    stamp: Stamp  # Until it begins, the least that it may have.
    hops: dict[Key, int]  # Its rows, and the hops left at each.
    agents: set[str]
    peers: frozenset[int]
    resumed: frozenset[int]
    play: EpochPlay | None = None  # From when it begins.
    begun_at: float = math.inf
    first_begun_at: float = math.inf  # Of the epochs that were abandoned for this one.
    interruptions: int = 0
    closed_at: float = math.inf  # Rows and peers that are newer than this wait for its end.
    partial: bool = False  # Whether it has left any of those out.
    declined_by: set[int] = field(default_factory=set)
    postponed: Wanted = field(default_factory=Wanted)
    over: bool = False  # It has finished, or has become part of another.

    @property
    def wanted(self) -> Wanted:
        """What plays it again."""
        return Wanted(self.hops, self.stamp, self.peers, self.resumed)

    @property
    def closed(self) -> bool:
        return self.closed_at < math.inf

    def meets(self, other: "Region") -> bool:
        apart = self.agents.isdisjoint(other.agents) and self.peers.isdisjoint(other.peers)
        return not (apart and self.hops.keys().isdisjoint(other.hops.keys()))

    def yields_to(self, urgency: float) -> bool:
        """Whether it starts again for news that is worth this part of an epoch."""
        if self.closed or self.play is None:
            return not self.closed
        return self.play.participant.round <= max(urgency * self.play.round_count, 1)


def most(hops: Mapping[Key, int], more: Mapping[Key, int]) -> dict[Key, int]:
    return {**hops} | {key: max(left, hops.get(key, 0)) for key, left in more.items()}

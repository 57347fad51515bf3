"""When a service's block plays an epoch, and on which of its rows.

A change wakes a region: the rows within some hops of it. A region spreads from block to block
with no one in charge, plays an epoch, and falls asleep. Regions that meet become one, and those
that do not are independent. In a block, two regions meet if they share an agent or a peer.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import NamedTuple

import numpy as np

from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.messages import Epoch, Round, Start
from fairmesh_protocol.service.cut import Cut
from fairmesh_protocol.service.epoch import EpochPlay
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.proposals import Proposals
from fairmesh_protocol.service.repair import Repairer
from fairmesh_protocol.service.rows import Key, Row, Update

APART_MAX = 32  # More changed rows than this are repaired as one region, which shares the work.
GROWTHS_MAX = 40  # The hops rise geometrically, so the last reaches everything.
SMALL_CHANGE = 0.21  # Of the larger of a number's old and new values.


class Stamp(NamedTuple):
    """What all blocks of an epoch agree on."""

    number: int = 0
    start: Start = Start.WARM
    growths: int = 0

    def join(self, other: "Stamp") -> "Stamp":
        return Stamp(*map(max, self, other))  # type: ignore[arg-type]


@dataclass(eq=False)
class Region:
    stamp: Stamp = field(default_factory=Stamp)  # Until it begins, the least that it may have.
    hops: dict[Key, int] = field(default_factory=dict)  # Its rows, and the hops left at each.
    agents: set[str] = field(default_factory=set)
    peers: set[int] = field(default_factory=set)
    resumed: set[int] = field(default_factory=set)  # Peers that are to take in their last region.
    play: EpochPlay | None = None  # From when it begins.
    stalled: bool = False  # Out of step with a peer.
    over: bool = False  # It has finished, or has become part of another.
    postponed: dict[Key, int] = field(default_factory=dict)  # Changes that wait for its end,
    postponed_stamp: Stamp = field(default_factory=Stamp)  # and how they are to start.

    def meets(self, other: "Region") -> bool:
        return not (self.agents.isdisjoint(other.agents) and self.peers.isdisjoint(other.peers))

    @property
    def under_way(self) -> bool:
        return self.play is not None and self.play.participant.round > 1 and not self.stalled


@dataclass
class _Heard:
    """How far a peer has come on its present link."""

    stamp: Stamp = field(default_factory=Stamp)
    early: Round | None = None  # Its first round of an epoch that we have yet to begin.
    waiting: Epoch | None = None  # One that it began after finishing the one that we still play.


class Epochs:
    """Tell it what happens. `begin` each region that has no play, and `finish` it at its end."""

    def __init__(self, holdings: Holdings, repairer: Repairer, incarnation: int) -> None:
        self.holdings, self.repairer, self._incarnation = holdings, repairer, incarnation
        self.id, self.peer_ids = holdings.block, holdings.shared.keys()
        self.regions: list[Region] = []
        self.absent: set[int] = set()  # Peers whose links have failed, and may come back.
        self.finished: dict[int, Region] = {}  # By peer, if the last epoch with it has ended.
        self._proposals = Proposals()
        self._heard: dict[int, _Heard] = {}
        self._sent: dict[int, int] = {}  # The number of the last epoch, by peer.
        self._playing: dict[int, Region] = {}  # By peer.

    def update(self, update: Update, first: bool = False) -> None:
        """Values fall to fit at once. An epoch that is under way goes on if only numbers change."""
        holdings = self.holdings
        small = all(_is_near(holdings.rows.get(row.key), row) for row in update.rows)
        start = Start.FULL if first else Start.WARM if small else Start.COLD
        replaced = (row.key for row in update.rows if holdings.rows.get(row.key, row) != row)
        before = {v for key in replaced for v in holdings.own_members(key)}
        changed, regrouped = holdings.update(update)
        left, lost_rows = before - holdings.columns.keys(), changed - holdings.rows.keys()
        self._proposals.forget(left)
        self.repairer.forget(left, lost_rows)
        self.repairer.duals |= dict.fromkeys(lost_rows)
        self.absent &= self.peer_ids
        for facts in (self._heard, self._sent, self.finished):
            for peer in facts.keys() - self.peer_ids:
                del facts[peer]
        changed -= lost_rows
        agents = {v for key in changed for v in holdings.own_members(key)}
        for region in list(self.regions):
            if region.play:
                region.play.outdated |= agents
        for region in list(self.regions):
            if not (
                region.over or (regrouped.isdisjoint(region.hops) and region.peers <= self.peer_ids)
            ):
                self._restart([region], Region())
        seeds = {key: self._reach for key in changed if holdings.links(key)}
        # An agent that has left a row, or whose row links no one, passes the change on itself.
        unseeded = {v for key in changed - seeds.keys() for v in holdings.own_members(key)}
        theirs = (key for v in unseeded | (before - left - agents) for key in holdings.columns[v])
        seeds = dict.fromkeys(theirs, self._reach - 1) | seeds
        apart = [{key: seeds[key]} for key in sorted(seeds)] if len(seeds) <= APART_MAX else [seeds]
        for some in apart:
            self._wake(self._region(some, Stamp(0, start)), may_wait=True)

    def release(self, agents: Iterable[str]) -> None:
        """Their shares have been held up, and can now move."""
        keys = (key for agent in agents for key in self.holdings.columns.get(agent, ()))
        self._wake_around(keys)

    def gain(self, peer: int) -> None:
        if peer in self.absent:
            self.absent.remove(peer)
            self._wake_around(self.holdings.shared[peer], peer)

    def lose(self, peer: int, cause: Exception | None) -> None:
        self._heard.pop(peer, None)
        if peer in self.peer_ids and peer not in self.absent:
            self.absent.add(peer)
            self._wake_around(self.holdings.shared[peer], peer)

    def receive(self, peer: int, message: Epoch | Round) -> bool:
        """Returns whether there may now be something to do."""
        if peer not in self.peer_ids:
            return False
        heard = self._heard.get(peer) or self._heard.setdefault(peer, _Heard())
        region = self._playing.get(peer)
        play = region.play if region and not region.over else None
        if isinstance(message, Epoch):
            stamp = Stamp(message.number, message.start, message.growths)
            require(
                stamp.number > heard.stamp.number, Offence.REPEATED, "an epoch that is no later"
            )
            if heard.waiting is None and play and play.participant.has_heard_all(peer):
                heard.waiting = message
            else:
                heard.waiting = None
                self._join(peer, stamp, message)
            heard.stamp, heard.early = stamp, None
        elif region and play and heard.stamp == region.stamp:
            play.participant.receive(peer, message)
            return play.participant.ready
        elif heard.stamp.number > self._sent.get(peer, 0):
            sound = heard.early is None and message.number == 1 and message.intact
            require(sound, Offence.AHEAD, "a round that cannot be the first of its epoch")
            heard.early = message
        return True

    def begin(self, region: Region) -> dict[int, Epoch]:
        """Send these to the peers, and then advance the region's play."""
        holdings, peers = self.holdings, sorted(region.peers)
        least = max((self._sent.get(peer, 0) for peer in peers), default=0) + 1
        stamp = region.stamp = region.stamp.join(Stamp(least))
        shared = {peer: holdings.shared[peer] & region.hops.keys() for peer in peers}
        cut = Cut(holdings, region.hops, region.agents, peers)
        parts = (holdings, self._proposals, self.repairer, cut, shared)
        region.play = EpochPlay(*parts, stamp.start, self._incarnation)
        messages = {}
        for peer in peers:
            self._playing[peer], self._sent[peer] = region, stamp.number
            self.finished.pop(peer, None)
            if peer in self.absent:
                region.play.participant.lose(peer, ConnectionError("its link is down"))
                continue
            rows = [(*key, region.hops[key]) for key in sorted(shared[peer])]
            messages[peer] = Epoch(*stamp, peer in region.resumed, rows)
            if heard := self._heard.get(peer):
                if heard.early and heard.stamp == stamp:
                    region.play.participant.receive(peer, heard.early)
                heard.early = None
        return messages

    def finish(self, region: Region) -> None:
        """It falls asleep, unless its rim wants to move. Then it plays again, and larger."""
        assert region.play is not None and region.play.repair is not None
        restless, again = region.play.restless(), region.play.repair.worn
        self._proposals.of(list(region.agents))  # Which finds any damage to them.
        self._end(region)
        self.finished |= dict.fromkeys(region.peers, region)
        if restless or again:
            growths = min(region.stamp.growths + bool(restless), GROWTHS_MAX)
            keys = (key for agent in restless for key in self.holdings.columns[agent])
            seeds = _most(region.hops, dict.fromkeys(keys, self.repairer.growth(growths)))
            stamp = Stamp(0, max(region.stamp.start, Start.COLD if again else Start.WARM), growths)
            self._wake(self._region(seeds, stamp, region.peers, region.peers))
        self._wake(self._region(region.postponed, region.postponed_stamp), may_wait=True)
        self._hear_waiting(region.peers)
        self.examine(search=False)

    def examine(self, search: bool = True) -> None:
        """Start all over if the block's memory has been damaged."""
        if self._proposals.take_damage(search):
            self.repairer.forget_all()
            self._wake_around(self.holdings.rows)

    def scramble(self, random: Random) -> None:
        """A fault: all that the algorithm has worked out turns to noise. Shares are spared."""
        self._proposals.scramble(random)
        self.repairer.scramble(random)
        noise = np.random.default_rng(random.getrandbits(32))
        for play in filter(None, (region.play for region in self.regions)):
            play.shares.wanted = play.shares.wanted * np.exp(
                noise.uniform(-10, 10, len(play.shares.wanted))
            )

    @property
    def _reach(self) -> int:
        return self.repairer.reach or 1

    def _region(
        self,
        seeds: Mapping[Key, int],
        stamp: Stamp,
        peers: Iterable[int] = (),
        resumed: Iterable[int] = (),
    ) -> Region:
        holdings, peers = self.holdings, set(peers)
        hops = {key: left for key, left in seeds.items() if key in holdings.rows}
        if self.repairer.reach is not None:
            hops = holdings.spread(hops, self.repairer.cost)
        elif hops or peers:
            hops = dict.fromkeys(filter(holdings.links, holdings.rows), 1)
        region = Region(stamp, hops, set(), peers, set(resumed))
        for key in hops:
            region.agents.update(holdings.own_members(key))
        region.peers.update(
            p for p, keys in holdings.shared.items() if not hops.keys().isdisjoint(keys)
        )
        return region

    def _wake_around(self, keys: Iterable[Key], *peers: int) -> None:
        self._wake(self._region(dict.fromkeys(keys, self._reach), Stamp(0, Start.COLD), peers))

    def _join(self, peer: int, stamp: Stamp, message: Epoch) -> None:
        seeds = {(kind, name): hops for kind, name, hops in message.rows}
        last = self.finished.get(peer) if message.resumes else None
        seeds, resumed = (_most(seeds, last.hops), last.peers) if last else (seeds, set())
        region = next((each for each in self.regions if peer in each.peers), None)
        known = (key for key in seeds if key in self.holdings.rows)
        if region and all(region.hops.get(key, -1) >= seeds[key] for key in known):
            if not region.play:
                region.stamp, region.resumed = region.stamp.join(stamp), region.resumed | resumed
            if region.stamp.join(stamp) == region.stamp:
                return  # The peer has had this epoch or a later one from us, or soon will.
        self._wake(self._region(seeds, stamp, [peer], resumed))

    def _wake(self, news: Region, may_wait: bool = False) -> None:
        """Merge it with all that it meets. Those abandon their epochs, unless it `may_wait`."""
        met = [region for region in self.regions if region.meets(news)]
        if may_wait and met and all(region.under_way for region in met):
            met[0].postponed = _most(met[0].postponed, news.hops)
            met[0].postponed_stamp = met[0].postponed_stamp.join(news.stamp)
        elif met:
            self._restart(met, news)
        elif news.hops or news.peers:
            self.regions.append(news)

    def _restart(self, regions: list[Region], news: Region) -> None:
        for region in regions:
            self._end(region)
            news.hops = _most(_most(region.hops, region.postponed), news.hops)
            news.stamp = news.stamp.join(region.stamp).join(region.postponed_stamp)
            news.peers |= region.peers
            news.resumed |= region.resumed
        # The rows may have changed since those woke, so it may now meet others.
        self._wake(self._region(news.hops, news.stamp, news.peers & self.peer_ids, news.resumed))
        self._hear_waiting(news.peers)

    def _end(self, region: Region) -> None:
        region.over, region.play = True, None
        self.regions.remove(region)
        for peer in region.peers:
            self._playing.pop(peer, None)

    def _hear_waiting(self, peers: Iterable[int]) -> None:
        for peer in sorted(peers):
            if (heard := self._heard.get(peer)) and (message := heard.waiting):
                heard.waiting = None
                self._join(peer, heard.stamp, message)


def _is_near(old: Row | None, new: Row) -> bool:
    if old is None or (old.members, old.joined) != (new.members, new.joined):
        return False
    numbers = zip((old.scale, *old.coefficients), (new.scale, *new.coefficients), strict=True)
    return all(math.isclose(*pair, rel_tol=SMALL_CHANGE) for pair in numbers)


def _most(hops: Mapping[Key, int], more: Mapping[Key, int]) -> dict[Key, int]:
    return {**hops} | {key: max(left, hops.get(key, 0)) for key, left in more.items()}

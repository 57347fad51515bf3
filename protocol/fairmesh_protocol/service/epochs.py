"""When a service's block plays an epoch, and on which of its rows.

A change wakes a region: the rows within some hops of it. A region spreads from block to block
with no one in charge, plays an epoch, and falls asleep. Regions that meet become one, and those
that do not are independent. In a block, two regions meet if they share a row, an agent or a peer.

An epoch starts again for news only a few times. Then it is closed: it takes in no newer row or
peer, and so it finishes however many patches come.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from random import Random

import numpy as np
from msgspec.structs import replace

from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.messages import Decline, Epoch, Round
from fairmesh_protocol.service.cut import Cut
from fairmesh_protocol.service.epoch import EpochPlay
from fairmesh_protocol.service.holdings import Holdings, Revised
from fairmesh_protocol.service.proposals import Proposals
from fairmesh_protocol.service.region import INTERRUPTIONS_MAX, Region, Stamp, Wanted, most
from fairmesh_protocol.service.repair import Repairer
from fairmesh_protocol.service.rows import Key, Row, Update

APART_MAX = 32  # More changed rows than this are repaired as one region, which shares the work.
GROWTHS_MAX = 40  # The hops rise geometrically, so the last reaches everything.
SMALL_CHANGE = 0.11  # Of the larger of a number's old and new values.
# How much of an epoch may be thrown away, to take in each kind of news at once.
NEW_NUMBERS, NEW_MEMBERS, URGENT = 0.0, 0.25, math.inf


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
        self._declines: dict[int, Decline] = {}  # By peer. They have yet to be sent.
        self._now = 0  # Counts updates, and losses and returns of links.
        self._row_since: dict[Key, int] = {}
        self._peer_since: dict[int, int] = {}

    def update(self, update: Update) -> None:
        """Values fall to fit at once. An epoch that is well under way goes on."""
        holdings = self.holdings
        small = all(_is_near(holdings.rows.get(row.key), row) for row in update.rows)
        replaced = (row.key for row in update.rows if holdings.rows.get(row.key, row) != row)
        before = {v for key in replaced for v in holdings.own_members(key)}
        revised = holdings.update(update)
        changed = revised.changed & holdings.rows.keys()
        agents = {v for key in changed for v in holdings.own_members(key)}
        self._now += 1
        self._forget(before, revised.changed)
        for key in changed:
            self._row_since.setdefault(key, self._now)
        self._note_peers()
        self._revise_regions(revised, agents | before)

        seeds = {key: self._reach for key in changed if holdings.links(key)}
        # An agent that has left a row, or whose row links no one, passes the change on itself.
        unseeded = {v for key in changed - seeds.keys() for v in holdings.own_members(key)}
        moved = (before - agents) & holdings.columns.keys()
        theirs = (key for v in unseeded | moved for key in holdings.columns[v])
        seeds = dict.fromkeys(theirs, self._reach - 1) | seeds
        urgency = NEW_MEMBERS if revised.regrouped else NEW_NUMBERS
        if not revised.regrouped.isdisjoint(holdings.claims):
            urgency = URGENT
        apart = [{key: seeds[key]} for key in sorted(seeds)] if len(seeds) <= APART_MAX else [seeds]
        for some in apart:
            self._offer(Wanted(some, Stamp(cold=not small)), urgency)

    def note_stuck(self, agents: Iterable[str]) -> None:
        """Those whose latest values may not be in force. They grant nothing until they return."""
        holdings, before = self.holdings, self.holdings.stuck
        holdings.stuck = frozenset(agents)
        returned = sorted(before - holdings.stuck)
        self._wake_around(key for agent in returned for key in holdings.columns.get(agent, ()))

    def give_up_claims(self) -> None:
        """No recount has come in time to say whether they fit."""
        self.holdings.give_up_claims(list(self.holdings.claims))

    def gain(self, peer: int) -> None:
        if peer in self.absent:
            self._now += 1
            self.absent.remove(peer)
            self._peer_since[peer] = self._now
            self._wake_around(self.holdings.shared[peer], peer)

    def lose(self, peer: int, cause: Exception | None) -> None:
        self._heard.pop(peer, None)
        self._declines.pop(peer, None)
        if peer in self.peer_ids and peer not in self.absent:
            self._now += 1
            self.absent.add(peer)
            self._go_on_without(peer)
            self._wake_around(self.holdings.shared[peer], peer)

    def receive(self, peer: int, message: Epoch | Decline | Round) -> bool:
        """Returns whether there may now be something to do."""
        if peer not in self.peer_ids:
            return False
        heard = self._heard.get(peer) or self._heard.setdefault(peer, _Heard())
        region = self._playing.get(peer)
        play = region.play if region else None
        if isinstance(message, Epoch):
            self._hear_epoch(peer, heard, message)
        elif isinstance(message, Decline):
            if region and play and message.number == region.stamp.number:
                region.declined_by.add(peer)
                play.participant.lose(peer, ConnectionError("it is busy with another epoch"))
        elif region and play and heard.stamp == region.stamp:
            play.participant.receive(peer, message)
            return play.participant.ready
        elif heard.stamp.number > self._sent.get(peer, 0):
            sound = heard.early is None and message.number == 1 and message.intact
            require(sound, Offence.AHEAD, "a round that cannot be the first of its epoch")
            heard.early = message
        return True

    def take_declines(self) -> dict[int, Decline]:
        """Send these to the peers."""
        declines, self._declines = self._declines, {}
        return declines

    def begin(self, region: Region) -> dict[int, Epoch]:
        """Send these to the peers, and then advance the region's play."""
        holdings, peers = self.holdings, sorted(region.peers)
        least = max((self._sent.get(peer, 0) for peer in peers), default=0) + 1
        stamp = region.stamp = region.stamp.join(Stamp(least))
        shared = {peer: holdings.shared[peer] & region.hops.keys() for peer in peers}
        cut = Cut(holdings, region.hops, region.agents, peers)
        parts = (holdings, self._proposals, self.repairer, cut, shared)
        play = region.play = EpochPlay(*parts, stamp.cold, self._incarnation)
        region.begun_at, region.first_begun_at = self._now, min(region.first_begun_at, self._now)
        if region.closed:  # Its agents may be in rows that it has left out.
            play.outdated |= region.agents
        messages = {}
        for peer in peers:
            self.finished.pop(peer, None)
            if peer in self.absent or self._peer_since[peer] > region.closed_at:
                region.partial |= peer not in self.absent
                play.participant.lose(peer, ConnectionError("its link is down, or is too new"))
                if peer in self._heard:  # It may be in the epoch that we have abandoned.
                    self._decline(peer)
                continue
            self._playing[peer], self._sent[peer] = region, stamp.number
            rows = [(*key, region.hops[key]) for key in sorted(shared[peer])]
            messages[peer] = Epoch(*stamp, peer in region.resumed, region.closed, rows)
            if heard := self._heard.get(peer):
                if heard.early and heard.stamp == stamp:
                    play.participant.receive(peer, heard.early)
                heard.early = None
        return messages

    def finish(self, region: Region) -> None:
        """It falls asleep, unless its rim wants to move. Then it plays again, and larger."""
        assert region.play is not None and region.play.repair is not None
        restless, worn = region.play.restless(), region.play.repair.worn
        self._proposals.of(list(region.agents))  # Which finds any damage to them.
        self._end(region)
        peers = region.peers.intersection(self.peer_ids)
        self.finished |= dict.fromkeys(peers, region)
        if restless or worn or region.partial:
            growths = min(region.stamp.growths + bool(restless), GROWTHS_MAX)
            keys = (key for agent in restless for key in self.holdings.columns[agent])
            seeds = most(region.hops, dict.fromkeys(keys, self.repairer.growth(growths)))
            stamp = Stamp(0, region.stamp.cold or worn or region.partial, growths)
            self._offer(Wanted(seeds, stamp, peers, peers), URGENT)
        self._offer(region.postponed, NEW_NUMBERS)
        self._hear_waiting(peers)
        self.examine(search=False)

    def examine(self, search: bool = True) -> None:
        """Start all over if the block's memory has been damaged."""
        if self._proposals.take_damage(search):
            self.repairer.forget_all()
            self._wake(self._region(self._around(self.holdings.rows)))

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

    def _forget(self, agents: Iterable[str], keys: Iterable[Key]) -> None:
        """Those of these that the block no longer has."""
        left = {agent for agent in agents if agent not in self.holdings.columns}
        lost = {key for key in keys if key not in self.holdings.rows}
        self._proposals.forget(left)
        self.repairer.forget(left, lost)
        self.repairer.duals |= dict.fromkeys(lost)
        for key in lost:
            self._row_since.pop(key, None)

    def _note_peers(self) -> None:
        for peer in self._peer_since.keys() - self.peer_ids:
            self._go_on_without(peer)
            self.absent.discard(peer)
            for facts in (self._heard, self._sent, self.finished, self._declines, self._peer_since):
                facts.pop(peer, None)
        for peer in self.peer_ids - self._peer_since.keys():
            self._peer_since[peer] = self._now

    def _go_on_without(self, peer: int) -> None:
        if (region := self._playing.pop(peer, None)) and region.play:
            region.play.participant.lose(peer, ConnectionError("its link is down"))

    def _revise_regions(self, revised: Revised, agents: set[str]) -> None:
        for region in self.regions:
            if region.play:
                region.play.outdated |= agents & region.agents
                region.play.copy.dropped |= {x for x in revised.dropped if x[0] in region.hops}
        for region in list(self.regions):
            intact = revised.regrouped.isdisjoint(region.hops) and region.peers <= self.peer_ids
            if not (region.play or region.over or intact):
                self._restart([region], Wanted())

    def _hear_epoch(self, peer: int, heard: _Heard, message: Epoch) -> None:
        stamp = Stamp(message.number, message.cold, message.growths)
        require(stamp.number > heard.stamp.number, Offence.REPEATED, "an epoch that is no later")
        if heard.waiting and heard.waiting.resumes:
            message = replace(message, resumes=True)
        heard.stamp, heard.early, heard.waiting = stamp, None, None
        region = self._playing.get(peer)
        play = region.play if region else None
        if region and play and (play.participant.has_heard_all(peer) or peer in region.declined_by):
            heard.waiting = message
        else:
            self._join(peer, stamp, message)

    def _hear_waiting(self, peers: Iterable[int]) -> None:
        for peer in sorted(peers):
            if (heard := self._heard.get(peer)) and (message := heard.waiting):
                heard.waiting = None
                self._join(peer, heard.stamp, message)

    def _join(self, peer: int, stamp: Stamp, message: Epoch) -> None:
        seeds = {(kind, name): hops for kind, name, hops in message.rows}
        wanted = Wanted(seeds, stamp, frozenset([peer]))
        if message.resumes and (last := self.finished.get(peer)):
            wanted = wanted.join(Wanted(last.hops, resumed=last.peers))
        if not self._has_joined(peer, wanted):
            news = self._region(wanted)
            met = [region for region in self.regions if region.meets(news)]
            closed = [region for region in met if self._peer_since[peer] > region.closed_at]
            if closed and not any(peer in each.peers for each in met if each not in closed):
                closed[0].postponed = closed[0].postponed.join(wanted)
                self._decline(peer)
                return
            self._restart(met, wanted)
        if message.closed and (region := self._region_with(peer)) and not region.closed:
            # As early as may be, or each newcomer could bring in a newer one.
            region.closed_at = max(min(region.first_begun_at, self._now), self._peer_since[peer])
            region.interruptions = 2 * INTERRUPTIONS_MAX

    def _region_with(self, peer: int) -> Region | None:
        return next((region for region in self.regions if peer in region.peers), None)

    def _has_joined(self, peer: int, wanted: Wanted) -> bool:
        """Whether the peer has had this epoch or a later one from us, or soon will."""
        region = self._region_with(peer)
        if region is None or self._peer_since[peer] > region.closed_at:
            return False
        for key, hops in wanted.hops.items():
            if region.hops.get(key, -1) < hops and key in self.holdings.rows:
                if self._row_since[key] <= region.closed_at:
                    return False
                region.postponed = region.postponed.join(Wanted({key: hops}, Stamp(cold=True)))
        if region.play is None:
            region.stamp = region.stamp.join(wanted.stamp)
            region.resumed |= wanted.resumed
            return True
        return peer in self._playing and region.stamp.join(wanted.stamp) == region.stamp

    def _decline(self, peer: int) -> None:
        self._go_on_without(peer)
        number = self._heard[peer].stamp.number
        self._declines[peer] = Decline(number)
        self._sent[peer] = max(self._sent.get(peer, 0), number)

    def _around(self, keys: Iterable[Key], *peers: int) -> Wanted:
        return Wanted(dict.fromkeys(keys, self._reach), Stamp(cold=True), frozenset(peers))

    def _wake_around(self, keys: Iterable[Key], *peers: int) -> None:
        self._offer(self._around(keys, *peers), URGENT)

    def _offer(self, wanted: Wanted, urgency: float) -> None:
        """It waits for the end of any epoch that it meets and that does not yield to it."""
        news = self._region(wanted)
        for region in self.regions:
            if region.meets(news) and not region.yields_to(urgency):
                region.postponed = region.postponed.join(wanted)
                return
        self._wake(news)

    def _region(self, wanted: Wanted, closed_at: float = math.inf) -> Region:
        holdings, peers, newer = self.holdings, wanted.peers.intersection(self.peer_ids), []

        def admits(key: Key) -> bool:
            if self._row_since[key] > closed_at:
                newer.append(key)
            return self._row_since[key] <= closed_at

        hops = {key: left for key, left in wanted.hops.items() if key in holdings.rows}
        if self.repairer.reach is not None:
            hops = holdings.spread(hops, self.repairer.cost, admits)
        elif hops or peers:
            hops = dict.fromkeys(filter(admits, filter(holdings.links, holdings.rows)), 1)
        agents = {agent for key in hops for agent in holdings.own_members(key)}
        peers |= {p for p, keys in holdings.shared.items() if not hops.keys().isdisjoint(keys)}
        region = Region(wanted.stamp, hops, agents, peers, wanted.resumed, closed_at=closed_at)
        region.postponed = Wanted({key: wanted.hops.get(key, 0) for key in newer})
        region.partial = bool(newer)
        return region

    def _wake(self, news: Region) -> None:
        if met := [region for region in self.regions if region.meets(news)]:
            self._restart(met, news.wanted)
        elif news.hops or news.peers:
            self.regions.append(news)

    def _restart(self, regions: list[Region], wanted: Wanted) -> None:
        """Make one region of all these, and of any that it then meets. Their epochs are abandoned.

        No more of an abandoned epoch's grants are sent or taken.
        """
        ended, postponed = list[Region](), Wanted()
        while True:
            for region in regions:
                self._end(region)
                wanted, postponed = wanted.join(region.wanted), postponed.join(region.postponed)
            ended += regions
            closed_at = max((region.closed_at for region in ended), default=math.inf)
            if closed_at == math.inf:
                wanted, postponed = wanted.join(postponed), Wanted()
            news = self._region(wanted, closed_at)
            if not (regions := [region for region in self.regions if region.meets(news)]):
                break
        counts = (region.interruptions + (region.begun_at < self._now) for region in ended)
        news.interruptions = max(counts, default=0)
        news.first_begun_at = min((region.first_begun_at for region in ended), default=math.inf)
        if not news.closed and self._is_time_to_close(news):
            news.closed_at = self._now
        news.postponed = news.postponed.join(postponed)
        if news.hops or news.peers:
            self.regions.append(news)
        else:
            self._offer(news.postponed, NEW_NUMBERS)
        self._hear_waiting(wanted.peers)

    def _is_time_to_close(self, region: Region) -> bool:
        """It waits a little longer for a leaver's release, without which it cannot recount."""
        if INTERRUPTIONS_MAX <= region.interruptions < 2 * INTERRUPTIONS_MAX:
            rows = map(self.holdings.rows.__getitem__, region.hops)
            return all(home in row.homes for row in rows for _, home in row.leavers)
        return region.interruptions >= INTERRUPTIONS_MAX

    def _end(self, region: Region) -> None:
        if region.play:
            region.play.participant.abandon()
        region.over, region.play = True, None
        self.regions.remove(region)
        for peer in region.peers:
            self._playing.pop(peer, None)
        self._forget(region.agents, region.hops)  # Its epoch has kept what left meanwhile.


def _is_near(old: Row | None, new: Row) -> bool:
    if old is None or (old.members, old.joined) != (new.members, new.joined):
        return False
    numbers = zip((old.scale, *old.coefficients), (new.scale, *new.coefficients), strict=True)
    return all(math.isclose(*pair, rel_tol=SMALL_CHANGE) for pair in numbers)

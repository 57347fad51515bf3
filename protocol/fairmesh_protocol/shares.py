"""Shares: an algorithm only proposes, and capacity moves by escrow.

Each member of a resource starts with an even share and never uses more than its shares cover.
A giver lowers its share and its value before its grant leaves, so a message that is lost can
strand capacity but never create it.
"""

import zlib
from typing import NamedTuple

import numpy as np

from fairmesh_protocol.arrays import (
    NO_INTS,
    Floats,
    Ints,
    Mask,
    Ragged,
    among,
    group_maxima,
    group_sums,
    positions_by_label,
    union,
)
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError, Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange

SETTLING_ROUNDS = 2


class Needs(Payload, frozen=True):
    """What the sender's agents need and hold, by slot, in the resources shared with the peer."""

    needed: Ints
    held: Ints


class Grant(NamedTuple):
    resource: int
    giver: int
    taker: int
    total: int  # All that this giver has ever granted this taker, so a repeat adds nothing.


class Statement(Payload, frozen=True):
    """All that must survive a restart."""

    held: Ints  # For each of the block's own slots.
    ledger: list[Grant]  # What it has granted to other blocks, and taken from them.


class Transfers(NamedTuple):
    givers: Ints  # Slots.
    takers: Ints
    amounts: Ints


class Shares:
    """What a block's agents hold of each resource, and the values that this allows them."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self._rows = rows = block.resources
        self.held: Ints = np.zeros(len(rows.homes), np.int64)  # By slot, and 0 in foreign ones.
        self.held[rows.own_slots] = EVEN_SHARE
        self.needed: Ints = self.held.copy()
        self.wanted = block.safe_values
        self._seal = zlib.crc32(self.wanted.tobytes())
        self._totals: dict[tuple[int, int, int], int] = {}

    @classmethod
    def restored(cls, block: Block, statement: Statement | None) -> "Shares":
        """Without a statement, everything may have been granted away, so nothing is held."""
        shares, own = cls(block), block.resources.own_slots
        shares.held[own] = statement.held if statement else 0
        shares._totals = {grant[:3]: grant.total for grant in statement.ledger} if statement else {}
        return shares

    def statement(self) -> Statement:
        ledger = [Grant(*key, total) for key, total in self._totals.items()]
        return Statement(self.held[self._rows.own_slots], ledger)

    def close_ledger(self) -> None:
        """No grant that was sent before this may be taken after it."""
        self._totals = {}

    @property
    def intact(self) -> bool:
        """Whether what is wanted is still what was proposed."""
        return self._seal == zlib.crc32(self.wanted.tobytes())

    @property
    def has_traded(self) -> bool:
        """Whether any share has crossed to or from another block."""
        return bool(self._totals)

    @property
    def values(self) -> Floats:
        """What each agent may use now: all that it wants, or as much as its shares cover."""
        held, needed = self.held[self._rows.own_slots], self.needed[self._rows.own_slots]
        # A need is rounded down, so a share that meets it covers the last part of a unit too.
        covered = self.block.even_values * (np.where(held < needed, held, held + 2) / EVEN_SHARE)
        return np.minimum(self.wanted, self.block.tightest(covered))

    def want(self, values: Floats) -> None:
        if not (np.isfinite(values) & (values >= 0)).all():
            raise LocalError("the algorithm proposed a negative or non-finite value")
        block, rows = self.block, self._rows
        sizes = rows.members.sizes[rows.own_rows]
        whole_resource = block.tightest(block.even_values * sizes)
        self.wanted = np.where(values > whole_resource * (1 + 1e-13), whole_resource, values)
        self._seal = zlib.crc32(self.wanted.tobytes())
        even_shares = np.minimum(self.wanted[block.users] / block.even_values, sizes)
        # Rounded down, so that a proposal that exactly fills a resource comes through unchanged.
        # That can overdraw the resource by one part in EVEN_SHARE at the most.
        self.needed[rows.own_slots] = even_shares * EVEN_SHARE

    def give(self, transfers: Transfers) -> dict[int, list[Grant]]:
        """Part with our side of the transfers, and only then return the grants for each peer."""
        rows = self._rows
        ours = rows.homes[transfers.givers] == self.block.id
        givers, takers, amounts = (column[ours] for column in transfers)
        np.subtract.at(self.held, givers, amounts)
        grants: dict[int, list[Grant]] = {}
        for home, chosen in positions_by_label(rows.homes[takers]).items():
            if home == self.block.id:
                np.add.at(self.held, takers[chosen], amounts[chosen])
            else:
                grants[home] = [self._grant(givers[t], takers[t], amounts[t]) for t in chosen]
        return grants

    def take(self, grants: list[Grant]) -> None:
        for grant in grants:
            news = self.news(grant)
            self._totals[grant[:3]] = self._totals.get(grant[:3], 0) + news
            self.held[self.slot(grant.resource, grant.taker, self.block.id)] += news

    def news(self, grant: Grant) -> int:
        """How much of a grant's running total has not been counted yet."""
        return max(grant.total - self._totals.get(grant[:3], 0), 0)

    def slot(self, resource: int, agent: int, home: int) -> int:
        """The slot that a grant names, which must exist and belong to the block `home`."""
        rows = self._rows
        row = min(int(rows.ids.searchsorted(resource)), len(rows.ids) - 1)
        members = rows.members[row]
        place = min(int(members.searchsorted(agent)), len(members) - 1)
        slot = int(rows.members.starts[row]) + place
        require(
            (rows.ids[row], members[place], rows.homes[slot]) == (resource, agent, home),
            Offence.MALFORMED,
            "a grant names an agent that cannot give or take in that resource",
        )
        return slot

    def _grant(self, giver: int, taker: int, amount: int) -> Grant:
        members = self._rows.members
        resource = int(self._rows.ids[members.row_of[giver]])
        key = (resource, int(members.items[giver]), int(members.items[taker]))
        self._totals[key] = self._totals.get(key, 0) + int(amount)
        return Grant(*key, self._totals[key])


def settle(shares: Shares, proposed: Floats) -> Program[None]:
    """Move shares towards the proposal: announce needs, then grant surpluses."""
    block, rows = shares.block, shares.block.resources
    shares.want(proposed)
    needed, held = shares.needed.copy(), shares.held.copy()
    whole = rows.members.sizes[rows.members.row_of] * EVEN_SHARE

    def vet_needs(peer: int, needs: Needs) -> None:
        limit = whole[rows.border(peer).theirs]
        for units in (needs.needed, needs.held):
            require(len(units) == len(limit), Offence.MALFORMED, "needs for the wrong slots")
            in_range = (units >= 0) & (units <= limit)
            require(in_range.all(), Offence.MALFORMED, "a share outside its resource")

    def vet_grants(peer: int, grants: list[Grant]) -> None:
        left: dict[int, int] = {}
        for grant in grants:
            shares.slot(grant.resource, grant.taker, block.id)
            giver = shares.slot(grant.resource, grant.giver, peer)
            left[giver] = left.get(giver, int(held[giver])) - shares.news(grant)
            require(left[giver] >= 0, Offence.OVERDRAWN, "a grant of more than the giver held")

    slots = {peer: rows.border(peer).ours for peer in block.peers}
    announced = {peer: Needs(needed[ours], held[ours]) for peer, ours in slots.items()}
    heard = yield from exchange(announced, Needs, vet_needs)
    for peer, needs in heard.items():
        theirs = rows.border(peer).theirs
        needed[theirs], held[theirs] = needs.needed, needs.held
    if lost := [peer for peer in block.peers if peer not in heard]:
        shares.want(np.where(_left_alone(block, lost), block.safe_values, proposed))

    given = shares.give(match(rows.members, needed, held))
    granted = {peer: given.get(peer, []) for peer in block.peers}
    for grants in (yield from exchange(granted, list[Grant], vet_grants)).values():
        shares.take(grants)


def _left_alone(block: Block, lost: list[int]) -> Mask:
    """The agents that lost neighbours and have no one left to trade with."""
    rows = block.resources
    live = ~np.isin(rows.homes, lost)
    company = group_sums(rows.members.row_of, live.astype(np.int64), len(rows.ids))[rows.own_rows]
    bereft = among(block.agents, union(block.borders[peer].ours for peer in lost))
    alone: Mask = group_maxima(block.users, company, len(block.agents)) == 1
    return bereft & alone


def match(members: Ragged, needed: Ints, held: Ints) -> Transfers:
    """Pair each resource's surpluses with its shortfalls, both in the order of its members.

    Where more is needed than is held, all needs shrink by one factor.
    """
    row_of = members.row_of
    supply, demand = (group_sums(row_of, units, len(members)) for units in (held, needed))
    fraction = (supply / np.maximum(demand, 1))[row_of]
    target = np.where(fraction < 1, (needed * fraction.clip(max=1)).astype(np.int64), needed)

    spare = _running_totals(members, np.maximum(held - target, 0))
    short = _running_totals(members, np.maximum(target - held, 0))
    last = members.starts[1:] - 1
    moved = np.minimum(spare[last], short[last])
    if not moved.any():
        return Transfers(NO_INTS, NO_INTS, NO_INTS)

    # Lay all that moves end to end, and cut it wherever a giver's or a taker's part ends.
    offset = (moved.cumsum() - moved)[row_of]
    giver_ends = offset + np.minimum(spare, moved[row_of])
    taker_ends = offset + np.minimum(short, moved[row_of])
    cuts = union([giver_ends, taker_ends])
    cuts = cuts[cuts > 0]
    amounts = np.diff(cuts, prepend=0)
    return Transfers(giver_ends.searchsorted(cuts), taker_ends.searchsorted(cuts), amounts)


def _running_totals(members: Ragged, units: Ints) -> Ints:
    """The sum up to and including each slot, starting afresh in each row."""
    totals: Ints = units.cumsum()
    before_row: Ints = (totals - units)[members.starts[:-1]]
    return totals - before_row[members.row_of]

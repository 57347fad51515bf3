"""Shares: an algorithm only proposes, and capacity moves by escrow.

Each member of a resource starts with an even share and never uses more than its shares cover.
A giver lowers its share and its value before its grant leaves, so a message that is lost can
strand capacity but never create it.
"""

import zlib
from typing import NamedTuple

import numpy as np

from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, Mask, positions_by_label
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError, Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload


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

    def where(self, chosen: Mask) -> "Transfers":
        return Transfers(*(column[chosen] for column in self))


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
        self.stuck = NO_INTS  # Agents whose value is not known to be in force. They give nothing.
        self.frozen = NO_INTS  # Resources that an agent which has left may still be using.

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

    def withdraw(self, transfers: Transfers) -> Transfers:
        """Lower the shares of our givers, and return their transfers. No one has gained yet."""
        ours = transfers.where(self._rows.homes[transfers.givers] == self.block.id)
        np.subtract.at(self.held, ours.givers, ours.amounts)
        return ours

    def give(self, withdrawn: Transfers) -> dict[int, list[Grant]]:
        """Pass on what was withdrawn, and return the grants for each peer."""
        rows = self._rows
        stuck = np.isin(rows.members.items[withdrawn.givers], self.stuck)
        np.add.at(self.held, withdrawn.givers[stuck], withdrawn.amounts[stuck])
        givers, takers, amounts = withdrawn.where(~stuck)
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

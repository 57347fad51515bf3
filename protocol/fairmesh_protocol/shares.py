"""Shares: an algorithm only proposes, and capacity moves by escrow.

Each member of a resource starts with an even share and never uses more than its shares cover.
A giver lowers its share and its value before its grant leaves, so a message that is lost can
strand capacity but never create it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fairmesh_protocol.arrays import NO_INTS, Floats, Ints
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload


class Grant(NamedTuple):
    """All that one block has granted another in a resource."""

    resource: int
    giver: int
    taker: int
    total: int


class Statement(Payload, frozen=True):
    """All that must survive a restart."""

    held: Ints
    given: Ints
    taken: Ints


class Shares:
    """What a block's agents hold of each resource, and the values that this allows them."""

    def __init__(self, block: Block, size: int | None = None) -> None:
        """Every resource counts as `size` even shares, or else as one for each member."""
        self.block = block
        self._rows = rows = block.resources
        self.sizes: Ints = rows.members.sizes if size is None else np.full(len(rows.ids), size)
        self.starts_even = size is None  # As in a run. A service goes on from its last epoch.
        coefficients = rows.coefficients[rows.own_slots]
        self._even_values: Floats = 1 / (coefficients * self.sizes[rows.own_rows])
        self.held: Ints = np.full(len(rows.own_slots), EVEN_SHARE)  # For each of our slots.
        self.needed: Ints = self.held.copy()
        self.in_use: Ints = np.zeros_like(self.held)  # Not to be given, even if it is not needed.
        self.wanted = block.tightest(self._even_values)
        self.ceiling: Floats = np.full(len(block.agents), np.inf)  # On what each may want.
        # Running totals, by part of a shared resource, so that a repeat adds nothing.
        self._given: Ints = np.zeros_like(rows.parts.sizes)
        self._taken: Ints = self._given.copy()
        self.barred: Ints = NO_INTS  # The parts that are given nothing.

    @classmethod
    def restored(cls, block: Block, statement: Statement | None) -> "Shares":
        """Without a statement, everything may have been granted away, so nothing is held."""
        shares = cls(block)
        shares.held[:] = statement.held if statement else 0
        if statement:
            shares._given[:], shares._taken[:] = statement.given, statement.taken
        return shares

    def statement(self) -> Statement:
        return Statement(self.held.copy(), self._given.copy(), self._taken.copy())

    def ledger(self) -> list[Grant]:
        """What the block has granted to other blocks, and taken from them."""
        parts = self._rows.parts
        resources, theirs = self._rows.ids[parts.row_of], parts.homes.items
        ours = np.full_like(theirs, self.block.id)
        lines = [[resources, ours, theirs, self._given], [resources, theirs, ours, self._taken]]
        entries = np.concatenate(lines, axis=1).T
        return [Grant(*entry) for entry in entries[entries[:, -1] > 0].tolist()]

    @property
    def has_traded(self) -> bool:
        """Whether any share has crossed to or from another block."""
        return bool(self._given.any() or self._taken.any())

    @property
    def values(self) -> Floats:
        """What each agent may use now: all that it wants, or as much as its shares cover."""
        held, needed = self.held, self.needed
        # A need is rounded down, so a share that meets it covers the last part of a unit too.
        # What is held beyond the need may be granted at any time, even if `wanted` is damaged.
        covered = self._even_values * (np.where(held < needed, held, needed + 2) / EVEN_SHARE)
        return np.minimum(self.wanted, self.block.tightest(covered))

    def want(self, values: Floats) -> None:
        if not (np.isfinite(values) & (values >= 0)).all():
            raise LocalError("the algorithm proposed a negative or non-finite value")
        block, rows = self.block, self._rows
        sizes = self.sizes[rows.own_rows]
        whole_resource = block.tightest(self._even_values * sizes)
        values = np.minimum(values, self.ceiling)
        self.wanted = np.where(values > whole_resource * (1 + 1e-13), whole_resource, values)
        even_shares = np.minimum(self.wanted[block.users] / self._even_values, sizes)
        # Rounded down, so that a proposal that exactly fills a resource comes through unchanged.
        # That can overdraw the resource by one part in EVEN_SHARE at the most.
        self.needed = (even_shares * EVEN_SHARE).astype(np.int64)

    def settle_for(self, allowed: Ints) -> None:
        """Want no more than these shares cover. A few units beyond them then change no value."""
        covered = self._even_values * (allowed / EVEN_SHARE)
        covered[allowed >= self.needed] = np.inf
        self.want(np.minimum(self.wanted, self.block.tightest(covered)))
        self.needed = np.minimum(self.needed, allowed)

    def give(self, due: Ints) -> Ints:
        """Pay what is due to each part, and then our own agents, out of what no agent needs.

        Returns the running total of grants to each part.
        """
        own, parts = self._rows.own_by_row, self._rows.parts
        spare = np.maximum(self.held - np.maximum(self.needed, self.in_use), 0)
        left = own.sums(spare)
        paid = parts.homes.first_come(due, left[parts.rows])
        paid[self.barred] = 0
        self._given += paid
        self.held -= spare
        left[parts.rows] -= parts.homes.sums(paid)
        left -= self._deal(left)
        self.held += own.first_come(spare, left)
        return self._given

    def take(self, totals: Mapping[int, Ints]) -> None:
        """Given the running totals of each peer's grants, in the resources shared with it."""
        own, parts = self._rows.own_by_row, self._rows.parts
        news = np.zeros_like(self._taken)
        for peer, theirs in totals.items():
            news[parts.of(peer)] = self.news(peer, theirs)
        if news.any():
            self._taken += news
            gained = np.zeros(len(own), np.int64)
            gained[parts.rows] = parts.homes.sums(news)
            unneeded = gained - self._deal(gained)
            self.held[own.starts[:-1]] += unneeded

    def news(self, peer: int, totals: Ints) -> Ints:
        """How much of a peer's running totals has not been counted yet."""
        news: Ints = np.maximum(totals - self._taken[self._rows.parts.of(peer)], 0)
        return news

    def _deal(self, units: Ints) -> Ints:
        """Meet our agents' shortfalls from so many units of each resource. Returns those used."""
        own = self._rows.own_by_row
        dealt = own.first_come(np.maximum(self.needed - self.held, 0), units)
        self.held += dealt
        return own.sums(dealt)

"""Local input: all that a block of agents knows before the first round.

A block is a set of agents that run as one, over arrays. A lone agent is a block of one. Agents,
resources and parties are known by integer ids, and no answer depends on more than their order.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from fairmesh_protocol.arrays import (
    NO_INTS,
    Floats,
    Ints,
    Mask,
    Ragged,
    distinct,
    group_minima,
    positions_by_label,
    positions_in,
    tally,
    union,
)


class Border(NamedTuple):
    """What a block and one peer have in common, in an order that both can derive."""

    ours: Ints
    theirs: Ints


NO_BORDER = Border(NO_INTS, NO_INTS)


class Parts(NamedTuple):
    """The rows that a block shares with its peers. A part is one block's members of one row."""

    rows: Ints  # Their positions among the block's rows.
    homes: Ragged  # For each, the blocks that have a part in it, in ascending order.
    row_of: Ints  # By part: the position of its row,
    sizes: Ints  # and its number of members.
    by_home: dict[int, Ints]

    def of(self, home: int) -> Ints:
        """That block's parts, in order of row."""
        return self.by_home.get(home, NO_INTS)

    def shared_with(self, peer: int) -> Ints:
        return self.row_of[self.of(peer)]


class Rows(Struct, frozen=True, eq=False, dict=True):
    """The resources, or the parties, of a block's agents. A slot is one member of one row."""

    ids: Ints  # Ascending.
    members: Ragged  # Agent ids, ascending in each row.
    homes: Ints  # By slot: the block that runs the member.
    coefficients: Floats  # By slot: a_iv or c_kv, and 0 where the member is in another block.

    @cached_property
    def own_slots(self) -> Ints:
        return np.flatnonzero(self.coefficients)

    @cached_property
    def own_rows(self) -> Ints:
        return self.members.row_of[self.own_slots]

    @cached_property
    def own_agents(self) -> Ints:
        return self.members.items[self.own_slots]

    @cached_property
    def own_by_row(self) -> Ragged:
        return Ragged.from_sizes(
            np.bincount(self.own_rows, minlength=len(self.ids)), self.own_slots
        )

    @cached_property
    def parts(self) -> Parts:
        shared = self.own_by_row.sizes < self.members.sizes
        rows, sizes = np.flatnonzero(shared), self.members.sizes
        keys, span = self.homes[shared.repeat(sizes)], self.homes.max(initial=0) + 1
        keys += (rows * span).repeat(sizes[rows])
        keys, sizes = tally(keys)
        row_of, homes = np.divmod(keys, span)
        by_row = Ragged(np.append(row_of.searchsorted(rows), len(keys)), homes)
        return Parts(rows, by_row, row_of, sizes, positions_by_label(homes))

    @cached_property
    def borders(self) -> dict[int, Border]:
        """For each peer, our slots and its slots in the rows that we share with it."""
        foreign = np.flatnonzero(self.coefficients == 0)
        borders = {}
        for peer, positions in positions_by_label(self.homes[foreign]).items():
            theirs = foreign[positions]
            shared_rows = distinct(self.members.row_of[theirs])
            borders[peer] = Border(self.own_by_row.take(shared_rows).items, theirs)
        return borders

    def border(self, peer: int) -> Border:
        return self.borders.get(peer, NO_BORDER)


class Names(Struct, frozen=True):
    """What the user calls the things in a block's input. Only users' algorithms are told."""

    agents: dict[int, str]
    resources: list[str]  # By row.
    parties: list[str]


class Block(Struct, frozen=True, eq=False, dict=True):
    id: int
    agents: Ints  # Ascending.
    resources: Rows
    parties: Rows
    names: Names | None = None
    # In a service, ids differ from block to block, and a region may keep a peer in no row.
    linked: list[int] = []
    party_marks: Ints | None = None  # For each party, a number that all of its blocks share.

    @cached_property
    def peers(self) -> list[int]:
        """The blocks that run a neighbour of one of our agents, in ascending order."""
        homes = tally(np.concatenate([self.resources.homes, self.parties.homes]))[0]
        return sorted({*homes.tolist(), *self.linked} - {self.id})

    @cached_property
    def borders(self) -> dict[int, Border]:
        """For each peer, the ids of our agents and of its agents that have a neighbour across."""
        both = (self.resources, self.parties)
        return {
            peer: Border(
                ours=union(rows.members.items[rows.border(peer).ours] for rows in both),
                theirs=union(rows.members.items[rows.border(peer).theirs] for rows in both),
            )
            for peer in self.peers
        }

    @cached_property
    def users(self) -> Ints:
        """For each of our resource slots, the position of its agent in `agents`."""
        return positions_in(self.agents, self.resources.own_agents)

    @cached_property
    def stopped(self) -> Ints:
        """The positions of the agents that are in no resource. They take 0, and serve no party."""
        return np.flatnonzero(np.bincount(self.users, minlength=len(self.agents)) == 0)

    @cached_property
    def servers(self) -> Ints:
        """For each of our party slots, the position of its agent in `agents`."""
        return positions_in(self.agents, self.parties.own_agents)

    @property
    def serving(self) -> Mask:
        """Which agents serve a party."""
        return np.bincount(self.servers, minlength=len(self.agents)) > 0

    @cached_property
    def even_values(self) -> Floats:
        """For each of our resource slots, the value that uses an even split of the resource."""
        resources = self.resources
        sizes = resources.members.sizes[resources.own_rows]
        return 1 / (resources.coefficients[resources.own_slots] * sizes)

    @property
    def safe_values(self) -> Floats:
        """The most that each agent may use if every resource is split evenly among its members."""
        return self.tightest(self.even_values)

    def tightest(self, limits: Floats) -> Floats:
        """Each agent's least limit, given one limit for each of our resource slots."""
        least = group_minima(self.users, limits, len(self.agents))
        least[self.stopped] = 0
        return least

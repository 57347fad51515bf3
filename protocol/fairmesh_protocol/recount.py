"""Shares that outlast a change of the problem, and the recount that wins stranded ones back.

A share is a fraction of its resource, so a member that is told of a lower capacity needs no one's
help to respect it. Capacity that no member holds, because its holder left, lost its journal or
missed a grant, is found by a recount in which every member says what it holds.
"""

import zlib
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, distinct, look_up, pair_keys
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.shares import Shares
from fairmesh_protocol.wire import encode

INCARNATION_MAX = EVEN_SHARE  # So that the incarnations of a row's members add up within an int64.
INCOMPLETE = -1


class LocalInput(Struct, frozen=True, eq=False):
    """A block's local input as of one revision."""

    revision: int
    block: Block
    joined: Ints  # By resource slot: the revision since which the member has been one.
    founded: Ints  # Resources that no one has had a share of before.


class Holdings(Payload, frozen=True):
    """What a block holds and uses, in terms that a later input can be matched against."""

    slots: Ints  # Pair keys of resource and agent, ascending.
    joined: Ints
    sizes: Ints
    held: Ints
    agents: Ints
    values: Floats

    @classmethod
    def of(cls, told: LocalInput, shares: Shares) -> "Holdings":
        rows = told.block.resources
        own, sizes = rows.own_slots, rows.members.sizes[rows.own_rows]
        slots = pair_keys(rows.ids[rows.own_rows], rows.own_agents)
        return cls(
            slots, told.joined[own], sizes, shares.held[own], told.block.agents, shares.values
        )


NOTHING = Holdings(NO_INTS, NO_INTS, NO_INTS, NO_INTS, NO_INTS, np.empty(0))


def carry_over(before: Holdings, told: LocalInput) -> Shares:
    """The same fractions of the same resources. No value rises, and a newcomer has nothing."""
    shares, rows = Shares(told.block), told.block.resources
    now = Holdings.of(told, shares)
    old_held, old_sizes, old_joined = (
        look_up(now.slots, before.slots, column, default)
        for column, default in ((before.held, 0), (before.sizes, 1), (before.joined, -1))
    )
    # Units are parts of an even share, whose size follows the number of members.
    wholes, rest = np.divmod(old_held, old_sizes)
    kept = np.where(old_joined == now.joined, wholes * now.sizes + rest * now.sizes // old_sizes, 0)
    founded = np.isin(rows.ids[rows.own_rows], told.founded)
    shares.held[rows.own_slots] = np.where(founded, EVEN_SHARE, kept)
    if told.revision or len(before.agents):
        shares.want(look_up(now.agents, before.agents, before.values, 0.0))
    return shares


class Present(Payload, frozen=True):
    incarnation: Annotated[int, Meta(ge=0, lt=INCARNATION_MAX)]  # Drawn at each start of a block.
    rows: int  # A checksum of the rows that it shares with the peer.


def call_roll(told: LocalInput, incarnation: int) -> Program[dict[int, int]]:
    """One round, which gives the incarnation of each peer that has been given the same rows."""
    ours = {peer: Present(incarnation, _checksum(told, peer)) for peer in told.block.peers}

    def vet(peer: int, theirs: Present) -> None:
        require(theirs.rows == ours[peer].rows, Offence.MALFORMED, "it has been told of other rows")

    heard = yield from exchange(ours, Present, vet)
    return {told.block.id: incarnation} | {peer: each.incarnation for peer, each in heard.items()}


def _checksum(told: LocalInput, peer: int) -> int:
    parts = []
    for rows in (told.block.parties, told.block.resources):
        shared = distinct(rows.members.row_of[rows.border(peer).theirs])
        slots = rows.members.slots(shared)
        parts += [rows.ids[shared], rows.members.items[slots], rows.homes[slots]]
    return zlib.crc32(encode([*parts, told.joined[slots]]))


class Count(Payload, frozen=True):
    """By slot, in the resources shared with the peer."""

    held: Ints
    incarnation_sums: Ints  # Over the resource's members, if the sender met them all.


def recount(shares: Shares, incarnations: Mapping[int, int]) -> Program[None]:
    """One round, after which each member adds an even part of what no one holds.

    A grant counts only within its epoch, so none is under way while members count. That fails only
    if a member plays one epoch in two incarnations, and then the others' sums of them differ.
    """
    block, rows = shares.block, shares.block.resources
    members, starts = rows.members, rows.members.starts[:-1]
    blocks, numbers = np.array(sorted(incarnations.items())).T
    met = look_up(rows.homes, blocks, numbers, INCOMPLETE)
    met[np.isin(members.items, shares.stuck)] = INCOMPLETE  # It may use more than it holds.
    all_met = (np.minimum.reduceat(met, starts) > INCOMPLETE) & ~np.isin(rows.ids, shares.frozen)
    ours = np.where(all_met, np.add.reduceat(met, starts), INCOMPLETE)[members.row_of]
    held, sums = shares.held.copy(), np.where(rows.homes == block.id, ours, INCOMPLETE)

    def vet(peer: int, count: Count) -> None:
        whole = members.sizes[members.row_of[rows.border(peer).theirs]] * EVEN_SHARE
        fitting = len(count.held) == len(count.incarnation_sums) == len(whole)
        in_range = fitting and ((count.held >= 0) & (count.held <= whole)).all()
        require(in_range, Offence.MALFORMED, "a count that does not fit the shared resources")

    slots = {peer: rows.border(peer).ours for peer in block.peers}
    counts = {peer: Count(held[own], ours[own]) for peer, own in slots.items()}
    for peer, count in (yield from exchange(counts, Count, vet)).items():
        theirs = rows.border(peer).theirs
        held[theirs], sums[theirs] = count.held, count.incarnation_sums
    agreed = all_met & np.logical_and.reduceat(sums == ours, starts)
    unheld = (members.sizes * EVEN_SHARE - np.add.reduceat(held, starts)).clip(0)
    shares.held[rows.own_slots] += (agreed * unheld // members.sizes)[rows.own_rows]

"""The two rounds with which an epoch wins back capacity that no one holds.

Capacity is stranded when its holder leaves, loses its journal or misses a grant. The roll call
finds out who takes part, and in the recount each member of a resource says what it holds.
"""

import zlib
from collections.abc import Mapping
from typing import Annotated

import numpy as np
from msgspec import Meta

from fairmesh_protocol.arrays import Ints, distinct, look_up
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.shares import Shares
from fairmesh_protocol.wire import encode

INCARNATION_MAX = EVEN_SHARE  # So that the sum over a row's members fits an int64.
INCOMPLETE = -1


class Present(Payload, frozen=True):
    incarnation: Annotated[int, Meta(ge=0, lt=INCARNATION_MAX)]  # Drawn at each start of a block.
    rows: int  # A checksum of the rows that it shares with the peer.


def call_roll(local: LocalInput, incarnation: int) -> Program[dict[int, int]]:
    """One round, which gives the incarnation of each peer that has been given the same rows."""
    ours = {peer: Present(incarnation, _checksum(local, peer)) for peer in local.block.peers}

    def vet(peer: int, theirs: Present) -> None:
        require(theirs.rows == ours[peer].rows, Offence.MALFORMED, "it has been told of other rows")

    heard = yield from exchange(ours, Present, vet)
    return {local.block.id: incarnation} | {peer: each.incarnation for peer, each in heard.items()}


def _checksum(local: LocalInput, peer: int) -> int:
    parts = []
    for rows in (local.block.parties, local.block.resources):
        shared = distinct(rows.members.row_of[rows.border(peer).theirs])
        slots = rows.members.slots(shared)
        parts += [rows.ids[shared], rows.members.items[slots], rows.homes[slots]]
    return zlib.crc32(encode([*parts, local.joined[slots]]))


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

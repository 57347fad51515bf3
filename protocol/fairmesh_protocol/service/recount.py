"""The two rounds with which an epoch wins back capacity that no one holds.

Capacity is stranded when its holder leaves, loses its journal or misses a grant. The roll call
finds out who takes part, and in the recount each block says what it holds of a resource.
"""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from msgspec import Meta

from fairmesh_protocol.arrays import Ints, look_up
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.shares import Shares

INCARNATION_MAX = EVEN_SHARE  # So that the sum over a row's blocks fits an int64.
INCOMPLETE = -1


class OutOfStep(Exception):
    """A peer has another version of a row. The one that is behind will begin another epoch."""


class Present(Payload, frozen=True):
    incarnation: Annotated[int, Meta(ge=0, lt=INCARNATION_MAX)]  # Drawn at each start of a block.
    rows: int  # A checksum of the region's rows that it shares with the peer.
    stopped: list[str]  # Its members of those rows that must take 0.


def call_roll(ours: Mapping[int, Present]) -> Program[dict[int, Present]]:
    heard = yield from exchange(ours, Present, lambda peer, theirs: None)
    if any(theirs.rows != ours[peer].rows for peer, theirs in heard.items()):
        raise OutOfStep
    return heard


class Count(Payload, frozen=True):
    """For each resource shared with the peer."""

    held: Ints  # By all of the sender's agents.
    incarnation_sums: Ints  # Over the resource's blocks, if the sender met them all.


def recount(shares: Shares, incarnations: Mapping[int, int]) -> Program[None]:
    """One round, after which each member adds an even part of what no one holds.

    A grant counts only within its epoch, so none is under way while blocks count. That fails only
    if a block plays one epoch in two incarnations, and then the others' sums of them differ.
    """
    block, rows = shares.block, shares.block.resources
    parts, own, sizes = rows.parts, rows.own_by_row, rows.members.sizes
    held, ours = own.sums(shares.held), _incarnation_sums(shares, incarnations)

    def vet(peer: int, count: Count) -> None:
        whole = sizes[parts.shared_with(peer)] * EVEN_SHARE
        fitting = len(count.held) == len(count.incarnation_sums) == len(whole)
        in_range = fitting and ((count.held >= 0) & (count.held <= whole)).all()
        require(in_range, Offence.MALFORMED, "a count that does not fit the shared resources")

    shared = {peer: parts.shared_with(peer) for peer in block.peers}
    counts = {peer: Count(held[some], ours[some]) for peer, some in shared.items()}
    heard = yield from exchange(counts, Count, vet)
    agreed = ours != INCOMPLETE
    for peer, some in shared.items():
        if count := heard.get(peer):
            held[some] += count.held
        agreed[some] &= count.incarnation_sums == ours[some] if count else False
    unheld = agreed * (sizes * EVEN_SHARE - held)
    # Devices that each founded a row of one name hold too much between them when they meet.
    for slot in np.flatnonzero(unheld[rows.own_rows] < 0):
        row = rows.own_rows[slot]
        shares.held[slot] = int(shares.held[slot]) * int(sizes[row]) * EVEN_SHARE // int(held[row])
    each, rest = np.divmod(unheld.clip(0), sizes)
    shares.held += each[rows.own_rows]
    shares.held[own.starts[:-1]] += rest * (rows.homes[rows.members.starts[:-1]] == block.id)


def _incarnation_sums(shares: Shares, incarnations: Mapping[int, int]) -> Ints:
    rows = shares.block.resources
    blocks, numbers = np.array(sorted(incarnations.items())).T
    met = look_up(rows.parts.homes.items, blocks, numbers, INCOMPLETE)
    sums = np.full(len(rows.ids), incarnations[shares.block.id])
    sums[rows.parts.rows] = rows.parts.homes.sums(met)
    sums[rows.parts.row_of[met == INCOMPLETE]] = INCOMPLETE
    sums[np.isin(rows.ids, shares.frozen)] = INCOMPLETE
    if len(shares.stuck):  # They may use more than they hold.
        sums[rows.members.row_of[np.isin(rows.members.items, shares.stuck)]] = INCOMPLETE
    return sums

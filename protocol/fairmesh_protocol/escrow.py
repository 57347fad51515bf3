"""The escrow rounds: the last two, in which shares move towards what the algorithm proposed."""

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
    union,
)
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, Publish, exchange
from fairmesh_protocol.shares import Grant, Shares, Transfers

ESCROW_ROUNDS = 2


class Needs(Payload, frozen=True):
    """What the sender's agents need and hold, by slot, in the resources shared with the peer."""

    needed: Ints
    held: Ints


def run_escrow(shares: Shares, proposed: Floats) -> Program[None]:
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

    outgoing = shares.withdraw(match(rows.members, needed, held))
    yield Publish()
    given = shares.give(outgoing)
    granted = {peer: given.get(peer, []) for peer in block.peers}
    for grants in (yield from exchange(granted, list[Grant], vet_grants)).values():
        shares.take(grants)


def _left_alone(block: Block, lost: list[int]) -> Mask:
    """The agents that lost neighbours and have no one left to trade with."""
    rows = block.resources
    live = ~np.isin(rows.homes, lost)
    live_sizes = group_sums(rows.members.row_of, live.astype(np.int64), len(rows.ids))
    lost_a_peer = among(block.agents, union(block.borders[peer].ours for peer in lost))
    alone: Mask = group_maxima(block.users, live_sizes[rows.own_rows], len(block.agents)) == 1
    return lost_a_peer & alone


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

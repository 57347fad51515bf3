"""The second round of an epoch, which wins back capacity that no one holds.

Capacity is stranded when its holder leaves, loses its journal or misses a grant. Each block says
what it holds of a resource, and if all of them were counted, they share out the rest.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fairmesh_protocol.arrays import Floats, Ints, Mask, look_up
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.program import Program, exchange
from fairmesh_protocol.shares import Shares

INCOMPLETE = -1


class Count(Payload, frozen=True):
    """For each resource shared with the peer."""

    held: Ints  # By all of the sender's agents.
    claimed: Ints  # The same, but with their claims to a new row.
    incarnation_sums: Ints  # Over the resource's blocks, if the sender met them all.


class Recounted(NamedTuple):
    """For each of the block's resources."""

    complete: Mask  # Whether all of its blocks were counted.
    room: Floats  # The fraction that those who were counted now hold.


def recount(
    shares: Shares, claimed: Ints, incarnations: Mapping[int, int], uncertain: Mask
) -> Program[Recounted]:
    """One round, after which the members share out what no one holds.

    `claimed` is what each of our slots holds if all claims to its resource fit together. Nothing is
    added to a resource that is `uncertain`.

    A grant counts only within its epoch, so none is under way while blocks count. That fails only
    if a block plays one epoch in two incarnations, and then the others' sums of them differ.
    """
    block, rows = shares.block, shares.block.resources
    parts, own, whole = rows.parts, rows.own_by_row, shares.sizes * EVEN_SHARE
    totals = np.array([own.sums(shares.held), own.sums(claimed)])
    ours = np.where(uncertain, INCOMPLETE, _incarnation_sums(shares, incarnations))

    def vet(peer: int, count: Count) -> None:
        most = whole[parts.shared_with(peer)]
        fitting = len(count.held) == len(count.claimed) == len(count.incarnation_sums) == len(most)
        require(fitting, Offence.MALFORMED, "a count that does not fit the shared resources")
        in_range = (count.held >= 0) & (count.held <= count.claimed) & (count.claimed <= most)
        require(in_range.all(), Offence.MALFORMED, "a count outside its resource")

    shared, stated = {peer: parts.shared_with(peer) for peer in block.peers}, totals.clip(0, whole)
    counts = {
        peer: Count(stated[0, some], stated[1, some], ours[some]) for peer, some in shared.items()
    }
    heard = yield from exchange(counts, Count, vet)
    complete = ours != INCOMPLETE
    for peer, some in shared.items():
        if count := heard.get(peer):
            totals[:, some] += count.held, count.claimed
        complete[some] &= count.incarnation_sums == ours[some] if count else False
    claims_fit = complete & (totals[1] <= whole)
    shares.held = np.where(claims_fit[rows.own_rows], claimed, shares.held)
    held = np.where(claims_fit, totals[1], totals[0])
    # Too much is held when devices meet that each founded a row of one name. Little is held of a
    # new limit, and shares in proportion to use let it be tightened later with no harm.
    scaled = (held > whole) | (complete & (held > 0) & (held < whole // 2))
    _scale_to_whole(shares, held, scaled)
    each, rest = np.divmod((complete & ~scaled) * (whole - held), rows.members.sizes)
    shares.held += each[rows.own_rows]
    shares.held[own.starts[:-1]] += rest * (rows.homes[rows.members.starts[:-1]] == block.id)
    return Recounted(complete, np.where(complete, 1.0, (held / whole).clip(0, 1)))


def _scale_to_whole(shares: Shares, held: Ints, chosen: Mask) -> None:
    own_rows, whole = shares.block.resources.own_rows, shares.sizes * EVEN_SHARE
    for slot in np.flatnonzero(chosen[own_rows]):
        row = own_rows[slot]
        shares.held[slot] = int(shares.held[slot]) * int(whole[row]) // int(held[row])


def _incarnation_sums(shares: Shares, incarnations: Mapping[int, int]) -> Ints:
    rows = shares.block.resources
    blocks, numbers = np.array(sorted(incarnations.items())).T
    met = look_up(rows.parts.homes.items, blocks, numbers, INCOMPLETE)
    sums = np.full(len(rows.ids), incarnations[shares.block.id])
    sums[rows.parts.rows] = rows.parts.homes.sums(met)
    sums[rows.parts.row_of[met == INCOMPLETE]] = INCOMPLETE
    return sums

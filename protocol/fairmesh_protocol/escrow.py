"""The escrow rounds: the last two, in which shares move towards what the algorithm proposed.

Blocks trade by the resource and not by the agent, and each deals with its own agents itself. All
sums are exact, so the values do not depend on how the agents are divided into blocks.
"""

import numpy as np

from fairmesh_protocol.arrays import (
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
from fairmesh_protocol.shares import Shares

ESCROW_ROUNDS = 2


class Needs(Payload, frozen=True):
    """What the sender's agents hold and need in all, in each resource shared with the peer.

    Every member may ask for a whole resource, so a need takes two numbers.
    """

    held: Ints
    needed_shares: Ints  # Whole even shares,
    needed_units: Ints  # and the units that are left over.


def run_escrow(shares: Shares, proposed: Floats) -> Program[None]:
    """Move shares towards the proposal: announce needs, then grant surpluses."""
    block, rows = shares.block, shares.block.resources
    parts = rows.parts
    sizes = shares.sizes[parts.row_of]
    most = np.array([sizes * EVEN_SHARE, sizes * parts.sizes, np.full_like(sizes, EVEN_SHARE - 1)])
    stated = np.zeros_like(most)  # By part, the three lines of Needs. 0 for a lost peer.

    def vet_needs(peer: int, needs: Needs) -> None:
        lines, limits = _lines(needs), most[:, parts.of(peer)]
        fitting = all(len(line) == limits.shape[1] for line in lines)
        require(fitting, Offence.MALFORMED, "needs for the wrong resources")
        require(_within(np.array(lines), limits), Offence.MALFORMED, "a share outside its resource")

    def vet_grants(peer: int, totals: Ints) -> None:
        fitting = len(totals) == len(parts.of(peer)) and (totals >= 0).all()
        require(fitting, Offence.MALFORMED, "grants that do not fit the shared resources")
        covered = shares.news(peer, totals) <= stated[0, parts.of(peer)]
        require(covered.all(), Offence.OVERDRAWN, "a grant of more than the giver held")

    shares.want(proposed)
    totals = _own_totals(shares)
    announced = {peer: Needs(*totals[:, parts.shared_with(peer)]) for peer in block.peers}
    heard = yield from exchange(announced, Needs, vet_needs)
    for peer, needs in heard.items():
        stated[:, parts.of(peer)] = _lines(needs)
    lost = [peer for peer in block.peers if peer not in heard]
    if lost and shares.starts_even:
        shares.want(np.where(_left_alone(block, lost), block.safe_values, proposed))
        totals = _own_totals(shares)
    stated[:, parts.of(block.id)] = totals[:, parts.rows]
    totals[:, parts.rows] = parts.homes.sums(stated)
    surplus = stated[0] - _ration(shares, totals, stated)

    yield Publish()
    granted = shares.give(_due(parts.homes, surplus, parts.of(block.id)))
    grants = {peer: granted[parts.of(peer)] for peer in block.peers}
    shares.take((yield from exchange(grants, Ints, vet_grants)))


def _lines(needs: Needs) -> tuple[Ints, Ints, Ints]:
    return needs.held, needs.needed_shares, needs.needed_units


def _within(units: Ints, limits: Ints) -> bool:
    return bool(((units >= 0) & (units <= limits)).all())


def _own_totals(shares: Shares) -> Ints:
    """The three lines of Needs, for each of the block's resources."""
    sums = shares.block.resources.own_by_row.sums
    wholes, units = np.divmod(shares.needed, EVEN_SHARE)
    carried, units = np.divmod(sums(units), EVEN_SHARE)
    return np.array([sums(shares.held), sums(wholes) + carried, units])


def _left_alone(block: Block, lost: list[int]) -> Mask:
    """The agents that lost neighbours and have no one left to trade with."""
    rows = block.resources
    live = ~np.isin(rows.homes, lost)
    live_sizes = group_sums(rows.members.row_of, live.astype(np.int64), len(rows.ids))
    lost_a_peer = among(block.agents, union(block.borders[peer].ours for peer in lost))
    alone: Mask = group_maxima(block.users, live_sizes[rows.own_rows], len(block.agents)) == 1
    return lost_a_peer & alone


def _ration(shares: Shares, totals: Ints, stated: Ints) -> Ints:
    """Where more is needed than is held, shrink all needs by one factor. Returns each part's."""
    rows, (supply, wholes, units) = shares.block.resources, totals
    needed: Ints = stated[1] * EVEN_SHARE + stated[2]  # It can overflow only where it is replaced.
    scarce = wholes > (supply - units) // EVEN_SHARE
    if not scarce.any():
        return needed

    def shrunk(needs: Ints, row_of: Ints) -> Ints:
        """In Python's integers, since the products take up to 150 bits."""
        demand = wholes[row_of].astype(object) * EVEN_SHARE + units[row_of]
        rationed: Ints = (needs.astype(object) * supply[row_of] // demand).astype(np.int64)
        return rationed

    cut = scarce[rows.parts.row_of]
    exact = stated[1, cut].astype(object) * EVEN_SHARE + stated[2, cut]
    needed[cut] = shrunk(exact, rows.parts.row_of[cut])
    allowed, cut = shares.needed.copy(), scarce[rows.own_rows]
    allowed[cut] = shrunk(allowed[cut], rows.own_rows[cut])
    shares.settle_for(allowed)
    return needed


def _due(homes: Ragged, surplus: Ints, ours: Ints) -> Ints:
    """What we owe each part. In each row, surpluses meet shortfalls in order of block.

    Lay a row's surpluses end to end, and its shortfalls beside them. What overlaps ours is due.
    """
    spare, short = np.maximum(surplus, 0), np.maximum(-surplus, 0)
    start = homes.sums_before(spare)[ours]
    return homes.first_come(short, start + spare[ours]) - homes.first_come(short, start)

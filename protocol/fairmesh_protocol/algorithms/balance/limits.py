"""Finding the resources that are nothing but a cap on one party's benefit.

A price on such a row would dwarf the prices of the party's other resources, and leave its agents
blind to those. So the row lowers the party's weight instead.
"""

import numpy as np

from fairmesh_protocol.algorithms.shared_rows import ABSENT
from fairmesh_protocol.arrays import Floats, Ints, Mask
from fairmesh_protocol.block import Block

LINES = 4  # The least and the greatest of the members' parties, and of their ratios c / a.
PROPORTIONAL = 1e-9  # Ratios that differ by less are one ratio, rounded.


def candidates(block: Block) -> Mask:
    """Our resource slots whose agent serves one party of that size, and has another resource."""
    uses, gains, count = block.resources, block.parties, len(block.agents)
    party_sizes = np.zeros(count, np.int64)
    party_sizes[block.servers] = gains.members.sizes[gains.own_rows]
    party_sizes[np.bincount(block.servers, minlength=count) != 1] = 0
    fitting = uses.members.sizes[uses.own_rows] == party_sizes[block.users]
    found: Mask = fitting & (np.bincount(block.users, ~fitting, count) > 0)[block.users]
    return found


def describe(block: Block, slots: Mask, ignored: Mask, lines: Floats) -> None:
    """Put our part into lines of minima, which have a number for each resource."""
    uses, gains = block.resources, block.parties
    slots = slots & ~ignored
    gain_of = np.zeros(len(block.agents), np.int64)
    gain_of[block.servers] = np.arange(len(block.servers))
    chosen = gain_of[block.users[slots]]
    parties = _marks(block)[gains.own_rows[chosen]].astype(np.float64)
    ratios = np.log(gains.coefficients[gains.own_slots[chosen]])
    ratios -= np.log(uses.coefficients[uses.own_slots[slots]])
    for line, numbers in zip(lines, (parties, -parties, ratios, -ratios), strict=True):
        np.minimum.at(line, uses.own_rows[slots], numbers)
    lines[0, uses.own_rows[~(slots | ignored)]] = -ABSENT


def find(block: Block, lines: Floats) -> tuple[Ints, Ints]:
    """From all members' parts: the rows that are limits, and the party row of each."""
    agreed = (lines[0] == -lines[1]) & (abs(lines[2] + lines[3]) < PROPORTIONAL)
    order = (marks := _marks(block)).argsort()
    rows = np.flatnonzero(agreed & np.isin(lines[0], marks))
    return rows, order[marks[order].searchsorted(lines[0, rows])]


def _marks(block: Block) -> Ints:
    return block.parties.ids if block.party_marks is None else block.party_marks

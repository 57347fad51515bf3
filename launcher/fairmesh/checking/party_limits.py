"""Recognising the resources that only say how much one party can use."""

from typing import NamedTuple

import numpy as np

from fairmesh.problem.table import Table
from fairmesh_protocol.arrays import Floats, Ints, Mask, group_maxima

PROPORTIONAL = 1e-12  # Ratios that differ by less than this differ by rounding.


class Limits(NamedTuple):
    caps: Floats  # The greatest benefit that each party's limit allows, or infinity.
    rows: Ints  # The resource that is each party's limit, or −1.


def find_limits(resources: Table, parties: Table) -> Limits:
    """A limit has its party's members, with proportional coefficients. The tightest one counts."""
    caps, rows = np.full(len(parties.names), np.inf), np.full(len(parties.names), -1)
    uses, gains = resources.matrix, parties.matrix
    by_members: dict[bytes, list[int]] = {}
    for party, members in enumerate(_members(parties)):
        by_members.setdefault(members, []).append(party)
    for row, members in enumerate(_members(resources)):
        for party in by_members.get(members, ()):
            gained = gains.data[gains.indptr[party] : gains.indptr[party + 1]]
            ratios = (gained / uses.data[uses.indptr[row] : uses.indptr[row + 1]]).tolist()
            if max(ratios) <= min(ratios) * (1 + PROPORTIONAL) and min(ratios) < caps[party]:
                caps[party], rows[party] = min(ratios), row
    return Limits(caps, rows)


def find_private(parties: Table) -> Mask:
    """The parties whose agents serve nobody else. Such a party can always shed an excess."""
    members = parties.members
    served = np.bincount(members.items)[members.items]
    return group_maxima(members.row_of, served, len(members)) <= 1


def _members(table: Table) -> list[bytes]:
    items, starts = table.members.items.astype(np.int64).tobytes(), table.members.starts * 8
    return [items[a:b] for a, b in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)]

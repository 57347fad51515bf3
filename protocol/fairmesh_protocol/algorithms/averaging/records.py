"""An agent's record is its local input, in the form in which averaging sends it."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import astuple

from fairmesh_protocol.arrays import Floats, Ints, Mask, distinct, is_ascending, pair_keys
from fairmesh_protocol.block import Block, Rows
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.limits import COEFFICIENT_MAX, COEFFICIENT_MIN, ID_MAX
from fairmesh_protocol.messages import Payload

RESOURCE, PARTY = 0, 1


class Records(Payload, frozen=True):
    """One entry for each coefficient, in order of agent and then of edge.

    An edge is a hyperedge of the network: 2i for resource i, and 2k + 1 for party k.
    """

    agents: Ints
    edges: Ints
    sizes: Ints  # How many members the edge has in all.
    coefficients: Floats

    @classmethod
    def of(cls, block: Block) -> "Records":
        return cls.merge([_entries(block.resources, RESOURCE), _entries(block.parties, PARTY)])

    @classmethod
    def merge(cls, parts: Sequence["Records"]) -> "Records":
        columns = zip(*map(astuple, parts), strict=True)
        merged = cls(*(np.concatenate(column) for column in columns))
        return merged.select(pair_keys(merged.agents, merged.edges).argsort(kind="stable"))

    def select(self, chosen: Ints | Mask) -> "Records":
        return Records(*(column[chosen] for column in astuple(self)))

    def require_well_formed(self) -> None:
        lengths = {len(column) for column in astuple(self)}
        require(len(lengths) == 1, Offence.MALFORMED, "ragged records")
        if not len(self.agents):
            return
        for column, least, greatest in (
            (self.agents, 0, ID_MAX),
            (self.edges, 0, ID_MAX),
            (self.sizes, 1, ID_MAX),
            (self.coefficients, COEFFICIENT_MIN, COEFFICIENT_MAX),
        ):
            in_range = least <= column.min() and column.max() <= greatest
            require(in_range, Offence.MALFORMED, "a record holds a number out of range")
        in_order = is_ascending(pair_keys(self.agents, self.edges))
        require(in_order, Offence.MALFORMED, "records out of order")
        users = distinct(self.agents[self.edges % 2 == RESOURCE])
        all_limited = len(users) == len(distinct(self.agents))
        require(all_limited, Offence.MALFORMED, "the record of an agent with no resource")


def _entries(rows: Rows, kind: int) -> Records:
    return Records(
        rows.own_agents,
        2 * rows.ids[rows.own_rows] + kind,
        rows.members.sizes[rows.own_rows],
        rows.coefficients[rows.own_slots],
    )

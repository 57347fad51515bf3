"""Shares that outlast a patch or a restart.

A share is a fraction of its resource, so a member that learns of a lower capacity needs no one's
help to respect it.
"""

import numpy as np
from msgspec import Struct

from fairmesh_protocol.arrays import NO_INTS, Floats, Ints, look_up, pair_keys
from fairmesh_protocol.block import Block
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.shares import Shares


class LocalInput(Struct, frozen=True, eq=False):
    """A block's local input as of one revision."""

    revision: int
    block: Block
    joined: Ints  # By resource slot: the revision in which the member joined.
    founded: Ints  # Resources that no one has had a share of before.

    @classmethod
    def for_run(cls, block: Block) -> "LocalInput":
        return cls(0, block, NO_INTS, NO_INTS)


class Holdings(Payload, frozen=True):
    """What a block holds and uses, in terms that a later input can be matched against."""

    slots: Ints  # Pair keys of resource and agent, ascending.
    joined: Ints
    sizes: Ints
    held: Ints
    agents: Ints
    values: Floats

    @classmethod
    def of(cls, local: LocalInput, shares: Shares) -> "Holdings":
        rows = local.block.resources
        own, sizes = rows.own_slots, rows.members.sizes[rows.own_rows]
        slots = pair_keys(rows.ids[rows.own_rows], rows.own_agents)
        return cls(
            slots, local.joined[own], sizes, shares.held.copy(), local.block.agents, shares.values
        )


NOTHING = Holdings(NO_INTS, NO_INTS, NO_INTS, NO_INTS, NO_INTS, np.empty(0))


def carry_over(before: Holdings, local: LocalInput) -> Shares:
    """The same fractions of the same resources. No value rises, and a newcomer has nothing."""
    shares, rows = Shares(local.block), local.block.resources
    now = Holdings.of(local, shares)
    old_held, old_sizes, old_joined = (
        look_up(now.slots, before.slots, column, default)
        for column, default in ((before.held, 0), (before.sizes, 1), (before.joined, -1))
    )
    # Units are parts of an even share, whose size follows the number of members.
    wholes, rest = np.divmod(old_held, old_sizes)
    kept = np.where(old_joined == now.joined, wholes * now.sizes + rest * now.sizes // old_sizes, 0)
    founded = np.isin(rows.ids[rows.own_rows], local.founded)
    shares.held = np.where(founded, EVEN_SHARE, kept)
    if local.revision or len(before.agents):
        shares.want(look_up(now.agents, before.agents, before.values, 0.0))
    return shares
